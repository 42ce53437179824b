"""How time grows with the covariates and with the rows: the scalable paper's Figure 5.

Usage: python -m cost.growth FIGURE.png
"""

import statistics
import sys
from functools import partial

import numpy as np
from matplotlib import pyplot
from workloads import print_row, timed

import ctmle

ORDERS = {
    "greedy": ["greedy"],
    "logistic": ["logistic"],
    "partial correlation": ["partial_correlation"],
    "SL-C-TMLE": ["logistic", "partial_correlation"],
}
COLOURS = ("#000000", "#0072B2", "#009E73", "#D55E00")
PANELS = {
    "covariates (n = 1,000)": {p: (1000, p) for p in range(10, 101, 10)},
    "rows (p = 20)": {n: (n, 20) for n in (1000, 2000, 5000, 10_000, 15_000, 20_000)},
}


def seconds(orders, n, p, seed):
    """As in the paper, all variables are independent."""
    rng = np.random.default_rng(seed)
    y, a, w = rng.normal(size=n), rng.integers(2, size=n), rng.normal(size=(n, p))
    arguments = {"Y": y, "A": a, "W": w, "Q": np.zeros((n, 2)), "orders": orders}
    return timed(ctmle.ctmleSL, arguments, repeats=1, warm_up=False)[0]


def main():
    seconds(["greedy"], 100, 2, seed=0)
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, (label, shapes) in zip(axes, PANELS.items(), strict=True):
        print_row(label, *shapes)
        for (name, orders), colour in zip(ORDERS.items(), COLOURS, strict=True):
            medians = [
                statistics.median(map(partial(seconds, orders, *shape), range(3)))
                for shape in shapes.values()
            ]
            print_row(name, *(f"{median:.2f}" for median in medians))
            ax.plot(list(shapes), medians, "o-", color=colour, markersize=4, label=name)
        ax.set(xlabel=label, ylabel="seconds (median of 3)", ylim=(0, None))
        ax.locator_params(axis="x", nbins=5)
        ax.xaxis.set_major_formatter("{x:,.0f}")
    axes[0].legend(frameon=False)
    figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()

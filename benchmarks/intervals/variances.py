"""How often each kind of interval covers the truth, on one split and on the mean of ten.

Usage: python -m intervals.variances DESIGN [DESIGN ...] [--reps 200] [--n-boot 200]
"""

from functools import partial

import numpy as np
import pandas as pd

import ctmle
from ctmle import studies
from intervals.simulation import options_parser, report

DESIGNS = {
    "simulation-1": (studies.scalable(1), ctmle.ctmleSL),
    "simulation-4": (studies.scalable(4), ctmle.ctmleSL),
    "simulation-4-all": (studies.scalable(4), partial(ctmle.ctmleSL, g_rows="all")),
    "positivity-2": (studies.positivity(2), ctmle.ctmleTruncation),
}
REPEATS = 10


def intervals(design, estimator, n_boot, data, seed):
    """The estimates from the misspecified outcome model, with each of their intervals."""
    fit = partial(estimator, design.misspecified, "A ~ .", data=data, seed=seed)
    one, robust, many = fit(), fit(variance="robust"), fit(repeats=REPEATS)
    rows = {
        "one split, influence": (one.est, one.se),
        "one split, robust": (one.est, robust.se),
        "mean, influence": (many.est, many.se),
    }
    if n_boot:
        se = fit(repeats=REPEATS, variance="bootstrap", n_boot=n_boot).se
        averaged_away = (1 - 1 / REPEATS) * many.splits["estimate"].var()
        rows["one split, bootstrap"] = (one.est, se)  # Repeats do not change the resamples.
        rows["mean, bootstrap"] = (many.est, se)
        rows["mean, bootstrap less the splits' variance"] = (
            many.est,
            np.sqrt(max(se**2 - averaged_away, se**2 / REPEATS)),
        )
    table = {name: (est, est - 1.96 * se, est + 1.96 * se) for name, (est, se) in rows.items()}
    return pd.DataFrame.from_dict(table, orient="index", columns=["estimate", "lower", "upper"])


def main():
    parser = options_parser(__doc__, reps=200)
    parser.add_argument(
        "designs", nargs="+", choices=DESIGNS, metavar="DESIGN", help=", ".join(DESIGNS)
    )
    options = parser.parse_args()
    for name in options.designs:
        design, estimator = DESIGNS[name]
        print(name)
        report(design, {name: partial(intervals, design, estimator, options.n_boot)}, options)


if __name__ == "__main__":
    main()

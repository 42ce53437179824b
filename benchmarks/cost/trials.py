"""The cost of many regimes and of sequential trials.

Usage: python -m cost.trials [--regimes] [--growth]
"""

import argparse
import tracemalloc
import warnings
from functools import partial

import numpy as np
from arena.periods import table
from arena.protocols import UNTREATED, initiation
from workloads import in_new_process, peak_mib, print_row, timed

import ctmle
from cost.regimes import call


def cohort(n, periods, **options):
    design = partial(initiation, periods=periods, **options)
    return table(design, n, np.random.default_rng(1), lambda _, natural: natural)


FAMILIES = {
    "a time to start": (50, lambda k: f"~ period > {k}", {"start": -3, "stays": 6, "rate": -5}),
    "a threshold": (12, lambda k: f"~ lag(A) == 1 | L > {k / 25 - 1:g}", {"stays": 4, "rate": -4}),
}


def peak_of(arguments):
    """The most bytes that a call holds at once."""
    tracemalloc.start()
    timed(ctmle.ctmleLong, arguments, 1, False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def regimes():
    print_row("regimes", "2: seconds", "50 over 2", "2: MiB", "50 over 2")
    print_row("---", *["---:"] * 4)
    for name, (periods, rule, options) in FAMILIES.items():
        data = cohort(20_000, periods, **options)
        two, fifty = (
            call(data, regimes={str(k): rule(k) for k in own}) for own in ((0, 49), range(50))
        )
        few, many = (timed(ctmle.ctmleLong, each, 2)[0] for each in (two, fifty))
        small, large = map(peak_of, (two, fifty))
        print_row(
            name, f"{few:.2f}", f"{many / few:.1f}", f"{small / 2**20:.0f}", f"{large / small:.1f}"
        )


def cost(n):
    given = {"eligible": UNTREATED[0], "times": 6}
    timed(ctmle.ctmleLong, call(cohort(500, 8), **given), 1, warm_up=False)
    data = cohort(n, 24, start=-3.5, rate=-4.5)
    seconds, fit = timed(ctmle.ctmleLong, call(data, **given), 1, warm_up=False)
    return fit.n_entries, seconds, peak_mib()


def growth():
    print_row("subjects", "entries", "seconds", "whole process (MiB)")
    print_row(*["---:"] * 4)
    for n in (10_000, 100_000):
        entries, seconds, peak = in_new_process(cost, n)
        print_row(f"{n:,}", f"{entries:,}", f"{seconds:.1f}", f"{peak:,.0f}")


def main():
    parser, parts = argparse.ArgumentParser(description=__doc__.splitlines()[0]), (regimes, growth)
    for part in parts:
        parser.add_argument(f"--{part.__name__}", action="store_true")
    options = vars(parser.parse_args())
    warnings.simplefilter("ignore", ctmle.CTMLEWarning)
    for part in (part for part in parts if options[part.__name__]):
        part()


if __name__ == "__main__":
    main()

"""How often each kind of interval covers the truth.

Usage: python benchmarks/intervals.py DESIGN [DESIGN ...] [--reps 200] [--n-boot 200]
"""

import argparse
from dataclasses import replace
from functools import partial

import pandas as pd

import ctmle
from ctmle import studies

DESIGNS = {
    "simulation-1": (studies.scalable(1), ctmle.ctmleDiscrete),
    "simulation-4": (studies.scalable(4), ctmle.ctmleDiscrete),
    "positivity-0": (studies.positivity(0), ctmle.ctmleTruncation),
    "positivity-2": (studies.positivity(2), ctmle.ctmleTruncation),
    # Without an outcome formula, HAL fits the outcome too.
    "kang-schafer": (replace(studies.kang_schafer(True, 500), misspecified="Y"), ctmle.ctmleHAL),
}


def intervals(design, estimator, n_boot, data, seed):
    """One estimate, from the misspecified outcome model, with each of its intervals."""
    fit = partial(estimator, design.misspecified, "A ~ .", data=data, seed=seed)
    fits = {variance: fit(variance=variance) for variance in ("influence", "robust")}
    rows = {name: (each.est, *each.CI) for name, each in fits.items()}
    if n_boot:
        resampled = fit(variance="bootstrap", n_boot=n_boot)
        rows["bootstrap"] = (resampled.est, *resampled.CI)
        rows["bootstrap, percentile"] = (resampled.est, *resampled.conf_int(method="percentile"))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "designs", nargs="+", choices=DESIGNS, metavar="DESIGN", help=", ".join(DESIGNS)
    )
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--n-boot", type=int, default=200, help="0 leaves the bootstrap out")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name in options.designs:
        design, estimator = DESIGNS[name]
        estimators = {name: partial(intervals, design, estimator, options.n_boot)}
        table = studies.run(design, estimators, options.reps, seed=1, n_jobs=options.jobs).summary()
        table["length / (3.92 se)"] = table["length"] / (2 * 1.96 * table["se"])
        print(f"{design.name}, {estimator.__name__}\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()

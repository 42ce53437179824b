"""ctmleAuto's time beside DoubleML's, its growth, and how much it hangs on the seed.

Usage: python -m cost.auto [--acic FOLDER] [--growth] [--seeds] [--right-heart rhc.csv]

--acic takes the 2016 folder of arena/competitions.py, and needs `pip install doubleml lightgbm`.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arena.competitions import data_2016
from workloads import claims_data, in_new_process, peak_mib, print_row, timed, tutorial_data

import ctmle


def double_ml(data, threads):
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    x = pd.get_dummies(data.drop(columns=["A", "Y"]), drop_first=True, dtype=float).to_numpy()
    trees = {"num_leaves": 4, "verbose": -1, "n_jobs": threads}
    learners = LGBMRegressor(n_estimators=500, **trees), LGBMClassifier(n_estimators=100, **trees)
    DoubleMLIRM(
        DoubleMLData.from_arrays(x, data.Y, data.A), *learners, n_folds=5, score="ATTE"
    ).fit()


def beside_double_ml(folder):
    calls = {
        "ctmleAuto": lambda data: ctmle.ctmleAuto("Y", "A ~ .", data=data, estimand="ATT", seed=1),
        "DoubleMLIRM, one thread": lambda data: double_ml(data, 1),
        "DoubleMLIRM, two": lambda data: double_ml(data, 2),
    }
    seconds = {name: [] for name in calls}
    for data in (data_2016(folder, number)[0] for number in range(0, 77, 7)):
        for name, call in calls.items():
            start = time.perf_counter()
            call(data)
            seconds[name].append(time.perf_counter() - start)
    means = pd.DataFrame(seconds)[1:].mean()  # The first data set pays for the imports.
    print(pd.DataFrame({"seconds": means, "ours over it": means["ctmleAuto"] / means}).round(2))


def cost(n, p, share):
    def data(n):
        given = claims_data(n, p, share) if share else tutorial_data(n, p)[0]
        return {name: given[name] for name in ("Y", "A", "W")}

    timed(ctmle.ctmleAuto, data(2000), repeats=1, warm_up=False)
    return timed(ctmle.ctmleAuto, data(n), repeats=1, warm_up=False)[0], peak_mib()


def growth():
    print_row("n", "p", "ones", "seconds", "whole process (MiB)")
    print_row(*["---:"] * 5)
    for n, p, share in (*((10**k, 50, None) for k in (4, 5, 6)), (200_000, 6000, 0.005)):
        seconds, peak = in_new_process(cost, n, p, share)
        print_row(
            f"{n:,}",
            f"{p:,}",
            f"{share:.1%}" if share else "dense",
            f"{seconds:.1f}",
            f"{peak:,.0f}",
        )


def over_seeds(name, *models, data):
    fits = [ctmle.ctmleAuto(*models, data=data, seed=seed) for seed in range(1, 21)]
    estimates, error = [fit.est for fit in fits], np.mean([fit.se for fit in fits])
    spread = np.std(estimates, ddof=1) / error
    print(f"{name}: {np.mean(estimates):.2f}, se {error:.2f}; sd over seeds / se {spread:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--acic", type=Path)
    parser.add_argument("--growth", action="store_true")
    parser.add_argument("--seeds", action="store_true")
    parser.add_argument("--right-heart")
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if options.acic:
        beside_double_ml(options.acic)
    if options.growth:
        growth()
    if options.seeds:
        over_seeds("NHEFS", "wt82_71", "qsmk ~ .", data=ctmle.load_data("nhefs"))
    if options.right_heart:
        data = pd.read_csv(options.right_heart, keep_default_na=False)
        over_seeds("right heart", "Y", "A ~ .", data=data)


if __name__ == "__main__":
    main()

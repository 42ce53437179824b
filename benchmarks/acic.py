"""ctmleAuto on the data sets of the ACIC 2016 competition, beside its published entries.

Usage: python benchmarks/acic.py FOLDER [--replicates 1 2 3] [--plot docs/acic.png]

To make FOLDER, install the authors' R package, aciccomp2016 (GitHub's vdorie/aciccomp). Write
`input_2016` to x.csv.xz. For each replicate J, call `dgp_2016(input_2016, I, J)` for the 77
settings I. Write its `z` and `y` to dataJ.csv.xz as the columns aI and yI. Write truthJ.csv, with a
row for each `setting`: `satt` is the mean of y.1 - y.0 among the treated, and `sd` is y's. The
entries' own answers are optional, in entriesJ.csv, with the columns setting, entry, est, lower
and upper.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import ctmle

OURS = {"population": "ctmleAuto", "sample": "ctmleAuto, target='sample'"}


def data_sets(folder, replicate):
    covariates, data = (
        pd.read_csv(folder / f"{name}.csv.xz") for name in ("x", f"data{replicate}")
    )
    for setting in range(1, data.shape[1] // 2 + 1):
        yield setting, covariates.assign(a=data[f"a{setting}"], y=data[f"y{setting}"])


def answers(setting, data, seed):
    rows = []
    for target, name in OURS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ctmle.CTMLEWarning)
            fit = ctmle.ctmleAuto(
                "y", "a ~ .", data=data, estimand="ATT", target=target, seed=seed, n_jobs=1
            )
        rows.append((setting, name, fit.est, *fit.CI))
    # The last candidate is what collaborative=False gives.
    return [*rows, (setting, "collaborative=False", fit.path["estimate"].iloc[-1], np.nan, np.nan)]


def scored(folder, replicate, jobs):
    tasks = (
        delayed(answers)(*each, 100 * replicate + each[0]) for each in data_sets(folder, replicate)
    )
    rows = [row for each in Parallel(jobs)(tasks) for row in each]
    table = pd.DataFrame(rows, columns=["setting", "entry", "estimate", "lower", "upper"])
    if (entries := folder / f"entries{replicate}.csv").exists():
        table = pd.concat([table, pd.read_csv(entries).rename(columns={"est": "estimate"})])
    table = table.merge(pd.read_csv(folder / f"truth{replicate}.csv"))
    return table.assign(
        squared=((table.estimate - table.satt) / table.sd) ** 2,
        covered=table.satt.between(table.lower, table.upper).where(table.lower.notna()) * 100.0,
        length=(table.upper - table.lower) / table.sd,
    )


def summary(table):
    groups = table.astype({"covered": float}).groupby("entry")
    rmse = np.sqrt(groups.squared.mean())
    columns = {"rmse": rmse, "rmse_mcse": groups.squared.sem() / (2 * rmse)}
    columns |= {"coverage": groups.covered.mean(), "coverage_mcse": groups.covered.sem()}
    return pd.DataFrame(columns | {"length": groups.length.mean()}).sort_values("rmse")


def plot(table, path):
    from matplotlib import pyplot

    table = table.drop([OURS["population"], "collaborative=False"]).rename(
        {OURS["sample"]: "ctmleAuto"}
    )
    colours = np.where(table.index == "ctmleAuto", "#D55E00", "#9db8c9")
    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=(8, 5.2), sharey=True, layout="constrained", width_ratios=(2, 1)
    )
    left.bar_label(left.barh(table.index, table.rmse, color=colours), fmt="%.4f", padding=3, size=8)
    left.set(
        xlabel="root mean squared error, in the outcome's standard deviations",
        ylim=(len(table) - 0.4, -0.6),
    )
    left.margins(x=0.12)
    left.tick_params(axis="y", labelsize=8)
    right.scatter(table.coverage, table.index, c=colours)
    right.axvline(95, color="#666666", linestyle=":")
    right.set(xlabel="coverage of the 95% interval (%)", xlim=(0, 103))
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--plot")
    parser.add_argument("--save", help="a CSV file for every answer")
    options = parser.parse_args()
    table = pd.concat(scored(options.folder, each, options.jobs) for each in options.replicates)
    if options.save:
        table.to_csv(options.save, index=False)
    print(summary(table).round(4).to_string())
    if options.plot:
        plot(summary(table), options.plot)


if __name__ == "__main__":
    main()

"""The data sets of two competitions, and the standing among their published entries.

ACIC 2016: install the authors' R package, aciccomp2016 (GitHub's vdorie/aciccomp). Write
`input_2016` to x.csv.xz. For each replicate J, call `dgp_2016(input_2016, I, J)` for the 77
settings I. Write its `z` and `y` to dataJ.csv.xz as the columns aI and yI. Write truthJ.csv, with a
row for each `setting`: `satt` is the mean of y.1 - y.0 among the treated, and `sd` is y's. The
entries' own answers go in entriesJ.csv, with the columns setting, entry, est, lower
and upper.

ACIC 2019: from the organisers' generators for the low-dimensional track, write designK.csv.xz with
the columns rep, y, a and the covariates. truth.csv has each `design`'s `ate`, and entries.csv each
`entry`'s `rmse` and `coverage` on each `design`.

RealCause (Neal, Huang and Raghupathi 2020): from their generated lalonde_psid data sets, write the
covariates to psid-x.csv.xz, and each `sample`'s `t` and `y` to psid-draws.csv.xz.
"""

from functools import cache

import numpy as np
import pandas as pd

OURS = "ctmleAuto"
ASIDE_2019 = (21, 57, 63)
"""The method was tuned on the other nine designs; and for 2016 on the
settings that three does not divide."""

PSID_EFFECT = -13_365

read = cache(pd.read_csv)


def data_2016(folder, number):
    """The data sets are numbered from 0, through the 77 settings of each replicate."""
    replicate, setting = (each + 1 for each in divmod(number, 77))
    own = read(folder / f"data{replicate}.csv.xz")
    truth = read(folder / f"truth{replicate}.csv").set_index("setting").loc[setting]
    data = read(folder / "x.csv.xz").assign(A=own[f"a{setting}"], Y=own[f"y{setting}"])
    return data, truth.satt, truth.sd


def designs_2019(folder):
    return read(folder / "truth.csv").design.tolist()


def data_2019(folder, design, number):
    rows = read(folder / f"design{design}.csv.xz")
    own = rows[rows.rep == rows.rep.unique()[number]].drop(columns="rep")
    truth = read(folder / "truth.csv").set_index("design").ate[design]
    return own.rename(columns={"y": "Y", "a": "A"}), truth, 1.0


def standing_2016(folder, ours, only_aside=False):
    """Each entry's RMSE in the outcome's standard deviations, on the data sets that we answered."""
    parts = [ours.assign(entry=OURS)]
    for replicate in range(1, ours.number.max() // 77 + 2):
        own = read(folder / f"entries{replicate}.csv").merge(read(folder / f"truth{replicate}.csv"))
        own = own.assign(
            number=77 * (replicate - 1) + own.setting - 1,
            error=(own.est - own.satt) / own.sd,
            covered=own.satt.between(own.lower, own.upper),
        )
        parts.append(own[own.number.isin(ours.number)])
    table = pd.concat(parts).eval("squared = error ** 2").astype({"covered": float})
    groups = table[(table.number % 77 % 3 == 2) | (not only_aside)].groupby("entry")
    rmse = np.sqrt(groups.squared.mean())
    columns = {"error": rmse, "mcse": groups.squared.sem() / (2 * rmse)}
    return pd.DataFrame(columns | {"coverage": 100 * groups.covered.mean()}).sort_values("error")


def standing_2019(folder, ours):
    """The geometric mean, over the designs in ``ours``, of each entry's RMSE over the winner's."""
    table = read(folder / "entries.csv")
    table = table[table.design.isin(list(ours))]
    rows = [
        (design, OURS, np.sqrt(np.mean(own.error**2)), own.covered.mean())
        for design, own in ours.items()
    ]
    table = pd.concat([table, pd.DataFrame(rows, columns=["design", "entry", "rmse", "coverage"])])
    rmse = table.pivot(index="design", columns="entry", values="rmse")
    score = np.exp(np.log(rmse.div(rmse["BART"], axis=0)).mean())
    noise = [((own.error**2).sem() / (2 * (own.error**2).mean())) ** 2 for own in ours.values()]
    mcse = pd.Series({OURS: score[OURS] * np.sqrt(sum(noise)) / len(noise)})
    coverage = 100 * table.groupby("entry").coverage.mean()
    return pd.DataFrame({"error": score, "mcse": mcse, "coverage": coverage}).sort_values("error")


def plot(standings, path, most=12):
    """The best entries of each of the ``standings``, by its title."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, len(standings), figsize=(9, 3.8), layout="constrained")
    for ax, ((title, unit), whole) in zip(axes, standings.items(), strict=True):
        table = whole[: max(most, whole.index.get_loc(OURS) + 1)]
        bars = ax.barh(
            table.index, table.error, color=np.where(table.index == OURS, "#D55E00", "#9db8c9")
        )
        ax.bar_label(bars, fmt="%.2f" if table.error.min() > 0.1 else "%.4f", padding=3, size=8)
        ax.set(xlabel=unit, ylim=(len(table) - 0.4, -0.6))
        ax.set_title(f"{title}\nthe best {len(table)} of {len(whole)}", size=10)
        ax.margins(x=0.15)
        ax.tick_params(axis="y", labelsize=8)
    figure.savefig(path, dpi=110)


def data_psid(folder, number):
    draws = read(folder / "psid-draws.csv.xz")
    own = draws[draws["sample"] == draws["sample"].unique()[number]]
    data = read(folder / "psid-x.csv.xz").assign(A=own.t.to_numpy(), Y=own.y.to_numpy())
    return data, PSID_EFFECT, 1.0

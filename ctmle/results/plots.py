"""Plots of results. Each returns matplotlib axes, and draws on ``ax`` if given one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.results.diagnostics import balance, check_result
from ctmle.results.result import Result
from ctmle.targeting.estimands import ESTIMANDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#666666"
"""From Okabe and Ito's palette, which colour-blind readers can tell apart."""

_MOST_LABELS = 25


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    """``ax``, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def label_rows(ax: "Axes", labels: Sequence[Any]) -> None:
    """Put users' labels down the side, first at the top. A dollar sign is not mathematics."""
    ax.set_yticks(range(len(labels)), [str(label) for label in labels], parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _legend_above(ax: "Axes", handles: list[Any] | None = None) -> None:
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)


def plot_path(fit: Result, ax: "Axes | None" = None) -> "Axes":
    """Each candidate's estimate (left axis) and cross-validated risk (right), and the choice."""
    check_result(fit)
    if isinstance(fit.cv_res, str):
        raise InputError(
            "This fit selected nothing, so it has no path. Plot a C-TMLE of type 1 or 2."
        )
    path, risk, ax = fit.path, fit.cv_res.penlikelihood, axes(ax)
    kind, scored = path.columns[0], np.flatnonzero(np.isfinite(risk))
    twin = ax.twinx()
    handles = [
        *ax.plot(path.index, path["estimate"], "o-", color=BLUE, markersize=4, label="estimate"),
        *twin.plot(
            scored + 1,
            risk[scored],
            "s--",
            color=ORANGE,
            markersize=3,
            label="cross-validated risk",
        ),
        ax.axvline(fit.best_k, color=GREY, linestyle=":", label="selected"),
    ]
    if fit.last_step is not None:
        handles += ax.plot(
            fit.best_k, fit.est, "*", color="black", markersize=11, label="after the last step"
        )
    labels = [f"{label:.3g}" if isinstance(label, float) else str(label) for label in path[kind]]
    labels += [f"({k + 1})" for k in scored[len(labels) :]]
    shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    ax.set_xticks(
        [k + 1 for k in shown],
        [labels[k] for k in shown],
        rotation=45,
        ha="right",
        rotation_mode="anchor",
        parse_math=False,
    )
    ax.set_xlabel("term added" if kind == "term" else kind)
    ax.set_ylabel(ESTIMANDS[fit.estimand].description, color=BLUE)
    twin.set_ylabel("cross-validated risk", color=ORANGE)
    twin.ticklabel_format(axis="y", useOffset=False)
    _legend_above(ax, handles)
    return ax


def plot_overlap(fit: Result, ax: "Axes | None" = None, *, bins: int = 40) -> "Axes":
    """Histograms of the selected propensity score: the treated upwards, the controls downwards."""
    check_result(fit)
    edges, ax = np.linspace(0, 1, checks.whole("bins", bins, 1) + 1), axes(ax)
    for arm, name, sign, colour in ((1, "treated", 1, ORANGE), (0, "control", -1, BLUE)):
        counts = np.histogram(fit.g1W[fit._data.a == arm], edges)[0]
        label = f"{name} (n = {counts.sum():,})"
        ax.bar(
            edges[:-1],
            sign * counts,
            1 / bins,
            align="edge",
            color=colour,
            edgecolor="white",
            linewidth=0.5,
            label=label,
        )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlim=(0, 1), xlabel="propensity score", ylabel="people")
    _legend_above(ax)
    return ax


def plot_balance(fit: Result, ax: "Axes | None" = None, *, top: int = 30) -> "Axes":
    """The sizes of ``balance(fit)``, for the ``top`` columns that are most out of balance."""
    table = balance(fit).abs()
    largest = table.loc[table.max(axis=1).nlargest(checks.whole("top", top, 1)).index]
    shown = largest.sort_values("before", ascending=False)
    ax, lines = axes(ax, 1.4 + 0.25 * len(shown)), np.arange(len(shown))
    ax.hlines(lines, shown["before"], shown["after"], color="#cccccc", zorder=1)
    ax.scatter(
        shown["before"], lines, facecolors="white", edgecolors=ORANGE, label="before weighting"
    )
    ax.scatter(shown["after"], lines, color=BLUE, s=20, label="after weighting")
    ax.axvline(0.1, color=GREY, linestyle=":", label="0.1")
    label_rows(ax, list(shown.index))
    part = f" (largest {len(shown)} of {len(table)})" if len(shown) < len(table) else ""
    ax.set_xlabel(f"absolute standardised mean difference{part}")
    ax.set_xlim(left=-0.01 * ax.get_xlim()[1])
    _legend_above(ax)
    return ax


def _estimates(fits: Any) -> pd.DataFrame:
    if isinstance(fits, Result | pd.DataFrame):
        fits = [fits]
    if not isinstance(fits, Mapping | list | tuple) or not len(fits):
        raise InputError("fits must be a dict or a list of results, or of tables from compare().")
    frames = []
    for name, fit in fits.items() if isinstance(fits, Mapping) else ((None, fit) for fit in fits):
        if isinstance(fit, pd.DataFrame) and {"estimate", "lower", "upper", "estimand"} <= set(fit):
            frames.append(
                fit if name is None else fit.set_axis([f"{name}: {row}" for row in fit.index])
            )
        else:
            check_result(fit)
            frames.append(fit.to_frame().set_axis([fit.method if name is None else name]))
    table = pd.concat(frames)
    if table["estimand"].nunique() > 1:
        raise InputError("These fits have different estimands. Give each its own plot.")
    return table


def plot_forest(fits: Any, ax: "Axes | None" = None) -> "Axes":
    """Estimates and 95% intervals, from a dict or list of results and ``compare`` tables."""
    table = _estimates(fits)
    estimand, lines = ESTIMANDS[table["estimand"].iloc[0]], np.arange(len(table))
    ax = axes(ax, 1.2 + 0.32 * len(table))
    ax.axvline(float(estimand.reported(0.0)), color=GREY, linestyle=":")
    ax.hlines(lines, table["lower"], table["upper"], color=BLUE)
    ax.plot(table["estimate"], lines, "s", color=BLUE)
    for line, row in enumerate(table.itertuples()):
        interval = "" if np.isnan(row.lower) else f" ({row.lower:#.3g}, {row.upper:#.3g})"
        ax.text(
            1.02,
            line,
            f"{row.estimate:#.3g}{interval}",
            va="center",
            transform=ax.get_yaxis_transform(),
        )
    if estimand.is_ratio:
        from matplotlib.ticker import MaxNLocator, NullLocator

        ax.set_xscale("log")
        ax.xaxis.set_major_locator(MaxNLocator(6))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter("{x:g}")
    label_rows(ax, list(table.index))
    ax.set_xlabel(f"{estimand.description}, with 95% interval")
    return ax

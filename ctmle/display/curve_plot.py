"""The plot of a time to an event: each arm's risk, its band, and the numbers at risk."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ctmle.analysis.value import Analysis, analysis_of
from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.display.plots import BLUE, ORANGE, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = {"simultaneous": ("band_lower", "band_upper"), "pointwise": ("lower", "upper")}
_LINE_POINTS = 13


def _numbers_at_risk(ax: "Axes", analysis: Analysis) -> None:
    rows, names = analysis.rows, analysis.question.arm_names
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= analysis.question.times[-1]]

    def write(text: str, time: float, line: float, left: float = 0, **style: object) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        options: dict = place | style
        ax.annotate(
            text,
            (time, 0),
            (-left, -44 - _LINE_POINTS * line),
            size=9,
            annotation_clip=False,
            parse_math=False,
            **options,
        )

    write("number at risk", 0, 0, left=24, ha="right", weight="bold")
    for line, (arm, colour) in enumerate(((1, ORANGE), (0, BLUE)), start=1):
        times = np.sort(rows.y[rows.a == arm])
        write(names[arm], 0, line, left=24, ha="right", color=colour)
        for tick in ticks:
            write(
                f"{len(times) - np.searchsorted(times, tick):,}",
                tick,
                line,
                ha="center",
                color=colour,
            )


def plot_curves(
    fit: Any,
    ax: "Axes | None" = None,
    *,
    band: str = "simultaneous",
    scale: str = "risk",
) -> "Axes":
    """Each arm's adjusted curve with its 95% band, above the unweighted numbers at risk.

    Parameters
    ----------
    band : {"simultaneous", "pointwise", "none"}
    scale : {"risk", "survival"}
        Survival is one less the risk. With competing events it has no meaning.
    """
    analysis = analysis_of(fit)
    if analysis.curves is None:
        raise InputError(f"fit must be the result of ctmleSurv, not {type(fit).__name__}.")
    band = checks.choice("band", band, (*_LIMITS, "none"))
    is_risk = checks.choice("scale", scale, ("risk", "survival")) == "risk"
    if analysis.question.has_competing and not is_risk:
        raise InputError(
            "With competing events, one less the risk is not survival. Use scale='risk'."
        )
    ax, curves, names = (
        axes(ax, 4.8),
        analysis.curves.table(analysis.question.times),
        analysis.question.arm_names,
    )
    for arm, colour, style in ((1, ORANGE, "-"), (0, BLUE, "--")):
        own = curves[curves["arm"] == arm]
        time = np.append(0, own["time"])
        lines = np.pad(own[["risk", *_LIMITS.get(band, ())]].T, ((0, 0), (1, 0)))
        line, *limits = lines if is_risk else 1 - lines
        ax.step(time, line, style, where="post", color=colour, label=f"if {names[arm]}")
        if limits:
            ax.fill_between(
                time, limits[0], limits[1], step="post", color=colour, alpha=0.15, linewidth=0
            )
    title = (
        None
        if band == "none"
        else f"shaded: 95% {band} {'band' if band == 'simultaneous' else 'intervals'}"
    )
    legend = ax.legend(
        title=title,
        title_fontsize=9,
        frameon=False,
        loc="upper left" if is_risk else "lower left",
        alignment="left",
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set(xlim=(0, 1.02 * fit.times[-1] or 1), ylabel=f"adjusted {scale}")
    ax.set_xlabel(analysis.question.clock, parse_math=False)
    ax.set_ylim(*((0, None) if is_risk else (None, 1)))
    ax.spines[["top", "right"]].set_visible(False)
    _numbers_at_risk(ax, analysis)
    return ax

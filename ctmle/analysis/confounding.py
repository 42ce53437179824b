"""How far an omitted confounder could move a fit, and how strong the measured ones are."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle.analysis.rows import Rows
from ctmle.analysis.scores import Scores, covariate, scores_of
from ctmle.analysis.value import Analysis
from ctmle.core import checks
from ctmle.core.errors import InputError, one_analysis
from ctmle.core.question import Question
from ctmle.core.stored import Stored
from ctmle.core.terms import TermMatrix
from ctmle.inference.omitted import Omitted
from ctmle.inference.sensitivity import e_value
from ctmle.kernels.arrays import Array
from ctmle.search.refitting import refitted

_STRONGEST = 0.999


@dataclass(frozen=True, eq=False)
class Confounding(Stored):
    """The bounds at one strength. ``measured`` has each benchmark's name, ``cf_y`` and ``cf_d``."""

    question: Question
    omitted: Omitted
    cf_y: float
    cf_d: float
    rho: float
    measured: tuple[tuple[str, float, float], ...]
    e_value: tuple[float, float] | None


def _squares(scores: Scores) -> tuple[Array, Array]:
    """Each row's part (n) in σ², and in ν².

    The weights' own squares would carry g's error. Twice their expectation less those squares does
    not, to first order; but it is used only while it is no less than a constant g would give.
    """
    design, share = scores.design, scores.design.mean(scores.population)
    plain = (scores.inverse * scores.counted).sum(axis=0) ** 2 / share**2
    corrected = 2 * scores.population * scores.inverse.sum(axis=0) / share**2 - plain
    least = 0.9 * np.sum(1 / design.mean(scores.counted))
    is_sound = design.mean(corrected) > least
    return scores.residuals**2 / (1 - scores.leverages), corrected if is_sound else plain


def _omitted(analysis: Analysis, scores: Scores) -> Omitted:
    design, (residuals, weights) = scores.design, _squares(scores)
    sigma2, nu2 = design.mean(residuals), design.mean(weights)
    scale = float(np.sqrt(sigma2 * nu2))
    curve = (sigma2 * weights + nu2 * residuals) / (2 * scale or 1)
    covariance = design.covariance([analysis.influence["difference"], curve])
    return Omitted(analysis.answer, scale, float(covariance[1, 1]), float(covariance[0, 1]))


def _without(rows: Rows, name: str | None) -> TermMatrix:
    """The covariates but one: as the caller has them, or of very many, their terms' columns."""
    if rows.variable_count > len(rows.variables):
        own = re.compile(rf"(?<![\w.]){re.escape(name or '')}(?![\w.])")
        kept = [j for j, each in enumerate(rows.column_names) if not (name and own.search(each))]
        return TermMatrix.of_numbers(rows.columns[kept], [rows.column_names[j] for j in kept])
    columns = [np.empty((0, rows.n))]
    for variable in (rows.with_values(each) for each in rows.variables if each.name != name):
        x = np.asarray(variable.values, dtype=float)
        gaps, levels = np.isnan(x), np.arange(1, len(variable.levels))[:, None]
        columns.append(x == levels if variable.levels else np.where(gaps, np.nanmedian(x), x)[None])
        columns.append(gaps[None][: int(gaps.any())])
    values = np.vstack(columns)
    return TermMatrix.of_numbers(values, [f"V{j}" for j in range(len(values))])


def _share(gain: float) -> float:
    return float(np.clip(gain, 0, _STRONGEST))


def _measured(analysis: Analysis, names: list[str]) -> tuple[tuple[str, float, float], ...]:
    """What each covariate adds to the default learners, which are fitted with it and without."""
    rows, choice = analysis.rows, analysis.account.choice

    def squares(name: str | None) -> Array:
        x, folds = _without(rows, name), None if choice is None else choice.folds
        fits = refitted(rows.y, rows.a, rows.observed, rows.design, x, folds)
        return rows.design.mean(np.array(_squares(Scores.of(analysis, *fits))))

    with one_analysis():
        sigma2, nu2 = squares(None) if names else (1, 1)
        shorts = {name: squares(name) for name in names}
    return tuple(
        (name, _share(own[0] / (sigma2 or 1) - 1), _share(nu2 / own[1] - 1))
        for name, own in shorts.items()
    )


def confounding(analysis: Analysis, cf_y: Any, cf_d: Any, rho: Any, benchmark: Any) -> Confounding:
    scores = scores_of(analysis, "sensitivity")
    if analysis.estimand.is_ratio:
        raise InputError(
            f"sensitivity bounds a difference, not estimand={analysis.estimand.name!r}. Fit with "
            "estimand='ATE', or use e_value()."
        )
    cf_y, cf_d = checks.number("cf_y", cf_y, 0, 1, "[)"), checks.number("cf_d", cf_d, 0, 1, "[)")
    rho = checks.number("rho", rho, -1, 1, "[]")
    given = [] if benchmark is None else checks.one_or_several(benchmark)
    names = list(dict.fromkeys(covariate(analysis, each, "benchmark").name for each in given))
    per_unit = analysis.log_risk_ratio_per_unit()
    values = None if np.isnan(per_unit) else e_value(analysis.answer, per_unit, 0.05)
    return Confounding(
        analysis.question,
        _omitted(analysis, scores),
        cf_y,
        cf_d,
        rho,
        _measured(analysis, names),
        values and (values.estimate, values.limit),
    )

"""From the fits of a time to an event to their ``Analysis``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctmle.analysis.account import Account
from ctmle.analysis.rows import Rows
from ctmle.analysis.value import Analysis, Fitted
from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.follow_up import EVENT, FollowUp
from ctmle.inference.curves import RiskCurves
from ctmle.kernels.arrays import Array
from ctmle.pipeline.cautions.curves import warn_of_curves
from ctmle.pipeline.kind import Run
from ctmle.results.survival import SurvivalResult
from ctmle.search.automatic import floors
from ctmle.search.problem import Selection
from ctmle.search.survival import CurveFit


def statistic(fit: CurveFit) -> Array:
    return fit.risks


def _path(selection: Selection) -> dict[str, Any]:
    """An estimate is the mean risk difference at the horizons."""
    candidates = selection.candidates()
    return {
        "term": candidates.labels,
        "clever_covariate": candidates.covariate,
        "estimate": candidates.means[1] - candidates.means[0],
        "loss": candidates.loss,
        "cv_risk": selection.validation.risk[: len(candidates.labels)],
    }


def _events(follow_up: FollowUp, a: Array, weights: Array) -> tuple[Array, ...]:
    order = np.argsort(follow_up.time, kind="stable")
    order = order[follow_up.status[order] == EVENT]
    both = np.stack([follow_up.time[order], weights[order]])
    return both[:, a[order] == 0], both[:, a[order] == 1]


def result(run: Run) -> SurvivalResult:
    """The mean of the splits' curves, with the first one's path."""
    fits, sample, resamples = run.fits, run.sample, run.resamples
    first: CurveFit = fits[0]
    assert sample.follow_up is not None
    method, g = first.method, first.score.g
    curves = RiskCurves.over_splits(
        method.grid, [fit.risks for fit in fits], [fit.covariance for fit in fits], sample.design.df
    )
    inverse = 1 / np.where(sample.a == 1, g, 1 - g)
    if not method.grid.exact:
        curves = replace(
            curves, events=_events(sample.follow_up, sample.a, sample.weights * inverse)
        )
    if resamples is not None:
        flat = resamples.values.reshape(len(resamples.values), -1)
        curves = replace(curves, covariance=resamples.covariance(flat, first.risks.ravel()))
    control, treated = np.mean([fit.influence for fit in fits], axis=0)
    account = Account(
        run.name,
        run.interval(None if resamples is None else resamples.values, first.widening),
        first.models,
        run.choice(path=first.selection and _path(first.selection)),
        "curve",
        floors(sample, method.gbound),
        run.kept,
        floors_fall=method.gbound is None and first.models[-1].role == "censoring",
    )
    if first.problem.settings.repeats > len(fits):
        warn(Code.UNUSED, "repeats is unused: there are no terms to select among.")
    warn_of_curves(sample, first)
    analysis = Analysis(
        replace(run.provenance.question, times=tuple(method.times.tolist())),
        replace(
            Rows.of(sample, run.provenance, sample.y),
            endings=sample.follow_up.counts(method.times[-1]),
        ),
        Fitted(g, inverse),
        account,
        curves.at_the_end(),
        tuple(curves.risks[:, -1].tolist()),
        {"EY0": control, "EY1": treated, "difference": treated - control},
        curves,
    )
    return SurvivalResult(analysis)

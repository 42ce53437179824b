"""From the fits of a time to an event to their ``Analysis``."""

from dataclasses import replace

import numpy as np

from ctmle.analysis.account import Account, Adjusting
from ctmle.analysis.rows import Rows
from ctmle.analysis.value import Analysis, Fitted
from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.follow_up import CENSORED, EVENT, FollowUp
from ctmle.core.sample import Sample
from ctmle.inference.means import Means, mean_over_splits
from ctmle.kernels.arrays import Array
from ctmle.pipeline.run import Run
from ctmle.port.conclusion import choice_of
from ctmle.results.survival import SurvivalResult
from ctmle.survival.cautions import warn_of_curves
from ctmle.survival.censoring import PREFIX
from ctmle.survival.curve_fit import CurveFit
from ctmle.survival.kind import RisksOverTime


def statistic(fit: CurveFit) -> Array:
    return fit.risks


def _events(follow_up: FollowUp, a: Array, weights: Array) -> tuple[Array, ...]:
    order = np.argsort(follow_up.time, kind="stable")
    order = order[follow_up.status[order] == EVENT]
    both = np.stack([follow_up.time[order], weights[order]])
    return both[:, a[order] == 0], both[:, a[order] == 1]


def _known(follow_up: FollowUp, a: Array, weights: Array, ends: Array) -> Array:
    """(2, T): each arm's effective number of those who were not censored before each end."""
    until = np.where(
        follow_up.status == CENSORED, ends.searchsorted(follow_up.time, "right"), len(ends)
    )
    sums, squares = (
        np.array([np.bincount(until, own * (a == arm), len(ends) + 1) for arm in (0, 1)])
        for own in (weights, weights**2)
    )
    sums, squares = (each[:, :0:-1].cumsum(axis=1)[:, ::-1] for each in (sums, squares))
    return (sums**2 / squares.clip(1e-300)).clip(1)


def _adjusting(sample: Sample, fit: CurveFit) -> Adjusting | None:
    """The stepwise search has its own words, and a plain TMLE has every term."""
    if fit.selection is None or fit.selection.by != "agreement":
        return None
    x, hazard, full = sample.candidates, fit.models[0], None
    if fit.full is not None:
        full = Means(fit.full.risks, fit.full.covariance, sample.design.df).readings.difference()
    own, used = set(x.term_names), x.terms_with(set(range(len(x.names))).difference(fit.left_out))
    return Adjusting(
        used if hazard.stack and hazard.adjusts else hazard.terms,
        x.terms_with(fit.left_out),
        tuple(name for name in fit.selection.selected if name in used),
        not np.ptp(fit.score.g),
        full,
        tuple(name.removeprefix(PREFIX) for name in fit.selection.selected if name not in own),
    )


def result(run: Run) -> SurvivalResult:
    """The mean of the splits' curves, with the first one's path."""
    fits, sample, resamples = run.fits, run.sample, run.resamples
    first: CurveFit = fits[0]
    assert sample.follow_up is not None
    method, g = first.options, first.score.g
    risks, covariance = mean_over_splits([f.risks for f in fits], [f.covariance for f in fits])
    if resamples is not None:
        flat = resamples.values.reshape(len(resamples.values), -1)
        covariance = resamples.covariance(flat, first.risks.ravel())
    grid, inverse = method.grid, 1 / np.where(sample.a == 1, g, 1 - g)
    weighted = sample.follow_up, sample.a, sample.weights * inverse
    kind = RisksOverTime(
        grid, None if grid.exact else _events(*weighted), _known(*weighted, grid.ends)
    )
    signs = (risks <= 1e-12) * 1 - (risks >= 1 - 1e-9)
    means = Means(risks, covariance, sample.design.df, True, signs * kind.known)
    control, treated = np.mean([fit.influence for fit in fits], axis=0)
    account = Account(
        run.name,
        run.interval(None if resamples is None else resamples.values, first.widening),
        first.models,
        choice_of(run, path=first.path),
        "curve",
        first.floors,
        run.kept,
        floors_fall=method.gbound is None and first.models[-1].role == "censoring",
        adjusting=_adjusting(sample, first),
    )
    if first.problem.settings.repeats > len(fits):
        warn(Code.UNUSED, "repeats is unused: nothing in this fit hangs on a split into folds.")
    warn_of_curves(sample, first)
    analysis = Analysis(
        replace(run.provenance.question, times=tuple(method.times.tolist())),
        replace(
            Rows.of(sample, run.provenance, sample.y),
            endings=sample.follow_up.counts(method.times[-1]),
        ),
        Fitted(g, inverse, full_g=first.full_score.g),
        account,
        means.readings.headline(),
        means,
        {"EY0": control, "EY1": treated, "difference": treated - control},
        kind,
    )
    return SurvivalResult(analysis)

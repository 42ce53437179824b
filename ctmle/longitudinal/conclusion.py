"""From the fits of a treatment that changes over time to their ``Analysis``."""

import numpy as np

from ctmle.analysis.account import Account, Adjusting
from ctmle.analysis.rows import Rows
from ctmle.analysis.value import Analysis, Fitted
from ctmle.core.histories import Histories
from ctmle.core.models import Form, Model
from ctmle.core.sample import Sample
from ctmle.inference.eventless import eventless_size
from ctmle.inference.intervals import Wald
from ctmle.inference.means import Means, mean_over_splits
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.cautions import warn_of_regimes
from ctmle.longitudinal.followers import followers_of
from ctmle.longitudinal.kind import Regimes
from ctmle.longitudinal.method import LongFit
from ctmle.pipeline.run import Run
from ctmle.port.conclusion import choice_of
from ctmle.results.long import LongResult

_FEW_UNITS = 100
"""Below this many, R's ltmle takes Student's quantile."""


def statistic(fit: LongFit) -> Array:
    return fit.means


def _events(histories: Histories, fit: LongFit) -> tuple[Array, Array]:
    """(R, H) each: the followers' events, and their signed size where none had one, or all."""
    plan, weights = histories.plan, fit.problem.sample.weights[histories.subject]
    events, sizes = np.zeros((2, len(plan.names), len(plan.horizons)))
    for regime, follows in enumerate(histories.follows):
        own = weights * fit.weights.inverses(fit.chosen, regime)[0][0]
        for h, horizon in enumerate(plan.horizons):
            is_last = (histories.period == horizon) | (
                histories.ended & (histories.period < horizon)
            )
            rows = follows & histories.is_seen & is_last
            events[regime, h] = histories.y[rows].sum()
            sizes[regime, h] = eventless_size(histories.y[rows], own[rows])
    return events, sizes * (not fit.as_ltmle)


def _endings(histories: Histories) -> tuple[int, int, int]:
    is_last, events = ~histories.continues, int((histories.y[histories.ended] == 1).sum())
    is_lost = is_last & (histories.may_continue | ~histories.is_seen)
    return events, int(histories.ended.sum()) - events, int(is_lost.sum())


def _models(histories: Histories, fit: LongFit, is_lost: bool) -> tuple[Model, ...]:
    """One for each role, and then every stack."""
    pool = histories.columns
    roles = {"outcome": pool.outcome, "treatment": pool.treatment, "censoring": pool.censoring}

    def model(role: str) -> Model:
        stacks = [each.stack for each in fit.models if each.stack and each.role.startswith(role)]
        learners = tuple(dict.fromkeys(name for each in stacks for name in each.names))
        is_logistic = role != "outcome" or histories.is_risk or fit.as_ltmle
        kind: Form = "default" if stacks else "logistic" if is_logistic else "linear"
        terms = pool.covariate_terms(roles[role])
        learned = bool(stacks)
        return Model(role, kind, bool(terms), None, learners, learned, learned, terms=terms)

    return (*map(model, [*roles][: 2 + is_lost]), *fit.models)


def _adjusting(histories: Histories, fit: LongFit, df: float, is_lost: bool) -> Adjusting:
    pool, full = histories.columns, None
    if fit.chosen is not fit.last:
        assert fit.path is not None
        full = Wald(fit.path["estimate"][-1], fit.path["se"][-1] ** 2, df)
    of_treatment, of_censoring = (
        pool.covariate_terms(each[np.isin(each, fit.chosen.columns)])
        for each in (pool.treatment, pool.censoring)
    )
    return Adjusting(
        pool.covariate_terms(pool.outcome),
        (),
        of_treatment,
        False,
        full,
        of_censoring if is_lost else (),
        is_tighter=len(fit.chosen.columns) == len(fit.last.columns),
    )


def _df(sample: Sample, fit: LongFit) -> float:
    design = sample.design
    if not fit.as_ltmle or design.counts[1] > 1 or design.replicates is not None:
        return design.df
    return design.counts[0] - 1 if design.counts[0] < _FEW_UNITS else np.inf


def result(run: Run) -> LongResult:
    """The mean over the splits, with the first one's choice and weights."""
    fits, sample, resamples = run.fits, run.sample, run.resamples
    first: LongFit = fits[0]
    histories = sample.histories
    assert histories is not None
    means, covariance = mean_over_splits([f.means for f in fits], [f.covariance for f in fits])
    if resamples is not None:
        flat = resamples.values.reshape(len(resamples.values), -1)
        covariance = resamples.covariance(flat, first.means.ravel())
    events, eventless = _events(histories, first) if histories.is_risk else (None, None)
    df, followers = _df(sample, first), followers_of(histories, first, first.last)
    value = Means(means, covariance, df, histories.is_risk, eventless, first.as_ltmle)
    kind = Regimes(histories.plan, followers, len(histories.a), _endings(histories), events)
    is_lost = bool((~histories.is_seen | (histories.may_continue & ~histories.continues)).any())
    account = Account(
        run.name,
        run.interval(None if resamples is None else resamples.values, first.widening),
        _models(histories, first, is_lost),
        choice_of(run, path=first.path),
        "sequential",
        (first.chosen.floor,) * 2,
        histories.columns.covariate_terms(histories.columns.kept),
        adjusting=_adjusting(histories, first, df, is_lost),
        cap=first.chosen.cap,
    )
    warn_of_regimes(sample, followers, first.weights.following.of_own_treatment)
    control, treated = np.mean([fit.influence for fit in fits], axis=0)[[0, -1]]
    return LongResult(
        Analysis(
            run.provenance.question,
            Rows.of(sample, run.provenance, sample.y),
            Fitted(np.zeros(0), np.zeros(0)),
            account,
            value.readings.headline(),
            value,
            {"EY0": control, "EY1": treated, "difference": treated - control},
            kind,
        )
    )

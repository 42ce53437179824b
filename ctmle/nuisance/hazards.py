"""The initial fit of the causes' hazards: a GLM, or a cross-fitted stack."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from ctmle.core.folds import FoldSource
from ctmle.core.follow_up import Periods, Spells
from ctmle.core.memory import check_dense
from ctmle.core.models import Model, Stack
from ctmle.core.options import Settings
from ctmle.core.rng import task_seeds
from ctmle.core.sample import OutcomeDesign, Sample
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array, blocks
from ctmle.kernels.matrices import dense
from ctmle.learners.cross_fitting import by_fold, held_out
from ctmle.learners.default_stack import default_stack, model_of
from ctmle.learners.stacking import stack_of
from ctmle.learners.task import Predictor, Task
from ctmle.nuisance.pooled_logistic import PooledLogistic, standardised
from ctmle.nuisance.working_model import relevant_columns

_KNOTS = 4
"""A learned hazard is read at this many periods, and its logit is a straight line between them."""
_CONTROLS_FOR_AN_EVENT, _FEWEST_CONTROLS = 5, 5000
"""Periods without the event are sampled. That shifts only the intercept, which is fitted again."""
_FEWEST_EVENTS = 10
"""With fewer, a cause's hazard has its baselines alone."""


@dataclass(frozen=True)
class Hazard:
    """One cause's ``chances`` (2, T, n), with its regression's ``x`` and ``information``."""

    chances: Array
    x: Array
    information: Array
    model: Model


def columns_by_arm(design: OutcomeDesign, a: Array) -> Array:
    """A formula's columns (2, p, n), standardised."""
    check_dense("A hazard's formula", *design.observed.shape)
    return standardised(np.stack([dense(design.under(arm)).T for arm in (0, 1)]), a)


def _regression(name: str, model: PooledLogistic, x: Array) -> Hazard:
    x = x[:, x.any(axis=(0, 2))]
    fit = model.fit(x)
    odds = fit.baselines[:, :, None] * fit.row_odds(x)[:, None]
    odds *= 1 if model.offset is None else model.offset
    chances = np.divide(odds, 1 + odds, out=odds)
    return Hazard(
        chances,
        x,
        fit.information,
        Model(name, "logistic", bool(x.size), is_separated=fit.is_separated),
    )


def _sampled_cells(spells: Spells, seed: int) -> tuple[Array, Array, Array]:
    """The rows and periods of every event and of some periods without one, and which are events."""
    cases, quiet = np.flatnonzero(spells.ends), spells.periods - spells.ends
    wanted = min(int(quiet.sum()), max(_CONTROLS_FOR_AN_EVENT * len(cases), _FEWEST_CONTROLS))
    drawn = np.sort(np.random.default_rng(seed).choice(int(quiet.sum()), wanted, replace=False))
    rows = np.searchsorted(quiet.cumsum(), drawn, side="right")
    periods = np.append(spells.periods[cases] - 1, drawn - (quiet.cumsum() - quiet)[rows])
    return np.append(cases, rows), periods, (np.arange(len(periods)) < len(cases)) * 1.0


def _terms(covariates: TermMatrix, a: Array | float, period: Array | float) -> TermMatrix:
    first = np.array([np.broadcast_to(each, covariates.n) for each in (a, period)], dtype=float)
    return TermMatrix.of_numbers(first, ["A", "period"]).joined(covariates)


def _learned(
    name: str, model: PooledLogistic, sample: Sample, source: FoldSource, labels: Array
) -> Hazard:
    """The stack's held-out odds, with free baselines and a line in each covariate that matters."""
    covariates, T = sample.candidates, model.length
    rows, periods, y = _sampled_cells(model.spells, task_seeds(source.rng, 1)[0])
    people = FoldSource(source.rng, sample.design.units[rows], clustered=True)
    x, weights = _terms(covariates.take(rows), sample.a[rows], periods), sample.weights[rows]
    task = Task(x, y, weights / weights.mean(), True, "batched", people, forced=(0,))
    learners = default_stack(y, True, sample.design.counts[0])
    knots = np.unique(np.quantile(periods, np.linspace(0.05, 0.95, _KNOTS)))

    def evaluate(v: int, predictors: list[Predictor]) -> tuple[Array, Array]:
        cells = x.take(np.flatnonzero(labels[rows] == v))
        own = covariates.take(np.flatnonzero(labels == v))
        versions = [[_terms(own, arm, knot) for knot in knots] for arm in (0, 1)]
        at_knots = [[list(map(each, arm)) for arm in versions] for each in predictors]
        return np.array([each(cells) for each in predictors]), np.array(at_knots)

    folds = by_fold(learners, task, labels[rows], evaluate)
    unseen = held_out(labels[rows], lambda v, _: folds[v][0]).T
    stack = stack_of(learners, unseen, y, task.weights, convex=True)
    at_knots = np.tensordot(stack.shares, held_out(labels, lambda v, _: folds[v][1]), 1)
    links = logit(at_knots.clip(1e-6, 1 - 1e-6))
    shares = np.array([np.interp(np.arange(T), knots, each) for each in np.eye(len(knots))]).T
    offset = np.empty((2, T, sample.n))
    for part in blocks(sample.n, 2 * T):
        offset[..., part] = np.exp(shares @ (links[..., part] - links.mean()))
    lines = covariates.dense([j - 2 for j in relevant_columns(task) if j >= 2])
    hazard = _regression(
        name, replace(model, offset=offset), standardised(np.stack([lines] * 2), sample.a)
    )
    return replace(hazard, model=replace(model_of(name, learners, stack), is_recalibrated=True))


def initial_hazards(
    sample: Sample, periods: Periods, settings: Settings, source: FoldSource
) -> list[Hazard]:
    """For the event, and for any competing one."""
    models = {
        name: PooledLogistic(each, periods.length, sample.a, sample.weights)
        for name, each in zip(("event", "competing event"), periods.causes, strict=False)
    }
    if sample.outcome_design is not None:
        x = columns_by_arm(sample.outcome_design, sample.a)
        return [_regression(name, model, x) for name, model in models.items()]
    labels, hazards = sample.folds, []
    if labels is None:
        classes = sample.a + 2 * sum(
            k * each.ends for k, each in enumerate(periods.causes[::-1], 1)
        )
        labels = source.draw_evenly(classes, settings.V)
    for name, model in models.items():
        ends, quiet = model.spells.ends, model.spells.periods > model.spells.ends
        is_spread = all(len(np.unique(labels[each])) == labels.max() + 1 for each in (ends, quiet))
        if sample.candidates.names and is_spread and ends.sum() >= _FEWEST_EVENTS:
            hazards.append(_learned(name, model, sample, source, labels))
        else:
            hazard = _regression(name, model, np.empty((2, 0, sample.n)))
            alone = Stack(("each arm's baseline",), np.zeros(1), np.ones(1))
            noted = replace(hazard.model, stack=alone, is_simplified=bool(sample.candidates.names))
            hazards.append(replace(hazard, model=noted))
    return hazards

"""The method of ``ctmleSurv``: the stepwise search on a hazard, and then the whole curve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.follow_up import Grid, Periods
from ctmle.core.models import Model
from ctmle.core.options import Settings
from ctmle.core.parallel import one_blas_thread
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array
from ctmle.nuisance.censoring import JointModels, JointScore, JointTerms
from ctmle.nuisance.hazards import Hazard, initial_hazards
from ctmle.nuisance.pooled_logistic import PooledLogistic
from ctmle.search.automatic import floors
from ctmle.search.orderings import BY_LOSS
from ctmle.search.problem import Selection, Start
from ctmle.search.stepwise_cv import Choice, Stepwise
from ctmle.targeting.hazard import HazardTargeting
from ctmle.targeting.whole_curve import risks_and_curves, spread_of_risks, target_curve

_PENALTY = 3.0
"""The log-likelihood that a candidate must gain if it doubles the variance."""
_SEARCH = Stepwise((BY_LOSS,), patience=10)


@dataclass(frozen=True)
class CurveFit:
    """The ``risks`` (2, T), their ``covariance`` (2T, 2T), and the ``score`` that targeted them.

    ``influence`` (2, n) is that of the last risks, and the errors are ``widening`` times its own.
    ``full_score`` has every term. ``again`` repeats the selection on other folds.
    """

    problem: Start
    risks: Array
    covariance: Array
    score: JointScore
    full_score: JointScore
    selection: Selection | None
    models: tuple[Model, ...]
    method: "Survival"
    influence: Array
    widening: float = 1.0
    again: Callable[[Array, FoldSource], "CurveFit"] | None = None


def _floors(sample: Sample, periods: Periods, gbound: float | None) -> Array:
    """(2, T). By default an arm's floor falls with its own chance of still being followed."""
    of_arms = np.array(floors(sample, gbound))[:, None].repeat(periods.length, axis=1)
    if gbound is not None:
        return of_arms
    censoring = PooledLogistic(periods.censoring, periods.length, sample.a, sample.weights)
    odds = censoring.fit(np.empty((2, 0, sample.n))).baselines
    return of_arms * np.cumprod(1 / (1 + odds), axis=1).clip(1e-12)


def _has_every_column(sample: Sample, periods: Periods) -> bool:
    """Whether the full models of the treatment and of censoring hold all that the hazards' does."""
    hazard, censoring = sample.outcome_design, sample.censoring_design
    if hazard is None:
        return False
    needed = {hazard.names[j] for j in np.setdiff1d(np.arange(len(hazard.names)), hazard.varying)}
    is_censored = censoring is not None and periods.censoring.ends.any()
    held = set(sample.candidates.names).intersection(
        censoring.names if censoring and is_censored else sample.candidates.names
    )
    return needed - {"Intercept"} <= held


@dataclass(frozen=True)
class Survival:
    """``times`` are the horizons, of which the last ends the ``grid``."""

    grid: Grid
    times: Array
    gbound: float | None
    collaborative: bool

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> CurveFit:
        with one_blas_thread:
            return self._fit(sample, settings, source)

    def _fit(self, sample: Sample, settings: Settings, source: FoldSource) -> CurveFit:
        assert sample.follow_up is not None
        periods = self.grid.periods(sample.follow_up)
        hazards = initial_hazards(sample, periods, settings, source)
        terms = JointTerms(sample, periods)
        initial = (
            hazards[0].chances[None]
            if len(hazards) == 1
            else np.stack([each.chances for each in hazards])
        )
        hazards = [replace(each, chances=own) for each, own in zip(hazards, initial, strict=True)]
        worth = (
            np.arange(periods.length)[:, None] <= self.grid.ends.searchsorted(self.times)
        ).mean(axis=1)
        targeting = HazardTargeting(
            periods, sample.a, sample.weights, worth, _floors(sample, periods, self.gbound)
        )
        problem = Start(terms.sample, settings, source, targeting, initial)
        everything = tuple(range(len(terms.sample.candidates.terms)))
        whole = JointModels(terms, sample.weights, everything).first
        full, is_separated = whole.p, whole.fit[0].censoring.is_separated
        models = (
            *(each.model for each in hazards),
            Model("treatment", "logistic", bool(sample.candidates.names)),
        )
        if periods.censoring.ends.any():
            models += (
                Model(
                    "censoring",
                    "logistic",
                    bool(terms.split(everything)[1]),
                    is_separated=is_separated,
                ),
            )

        def finished(
            state: Array, score: JointScore, selection: Selection | None, fits: list[Hazard]
        ) -> CurveFit:
            target_curve(targeting, state, score)
            risks, curves = risks_and_curves(
                targeting, state, score, fits if sample.origin is None else []
            )
            if sample.design.rule.unsampled is not None:
                curves = sample.design.finite(curves, spread_of_risks(targeting, state))
            covariance = np.zeros(0)
            if sample.origin is None:
                covariance = sample.design.covariance(curves.reshape(-1, sample.n))
            return CurveFit(
                problem,
                risks,
                covariance,
                score,
                full,
                selection,
                models,
                self,
                curves[:, -1].copy(),
            )

        if not (self.collaborative and terms.sample.free_terms):
            epsilon = targeting.fit(initial, [full], problem.all_rows)[0]
            fits = [] if _has_every_column(sample, periods) else hazards
            return finished(targeting.update(initial, full, epsilon), full, None, fits)

        def mean_square(state: Array, score: JointScore) -> float:
            curve = targeting.influence(state, score).of(problem.estimand)
            return float(sample.design.mean(curve**2)) or 1.0

        def chosen(choice: Choice) -> CurveFit:
            state, score = choice.chosen.offset, choice.chosen.g
            fit = finished(state, score, choice.selection, hazards)
            # The few heaviest rows usually miss their share of the events.
            shortfall = targeting.expected_variance(state, score) / mean_square(state, score)
            return replace(
                fit,
                covariance=fit.covariance * max(1, shortfall),
                widening=max(1, shortfall) ** 0.5,
            )

        least = mean_square(initial, JointModels(terms, sample.weights, ()).first.p)
        problem = replace(problem, targeting=replace(targeting, penalty=_PENALTY / least))
        first, again = _SEARCH.search(
            problem, lambda rows: JointModels(terms, rows.weight, terms.sample.forced)
        )
        return replace(chosen(first), again=lambda folds, _: chosen(again(folds)))

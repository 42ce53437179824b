"""The method of ``ctmleAuto``: cross-fitted stacks, and a short sequence of propensity scores."""

from dataclasses import dataclass, replace

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Learner, Settings
from ctmle.core.parallel import one_blas_thread, progress_bar
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array
from ctmle.nuisance.cross_fitted import CrossFitted
from ctmle.nuisance.outcome import InitialFit
from ctmle.nuisance.working_model import Basis
from ctmle.search import agreement
from ctmle.search.problem import Fit, Problem, Stacked, Targeted, Validation
from ctmle.search.sequence import Scores, SequenceSearch
from ctmle.targeting.protocol import ArmCurves
from ctmle.targeting.sandwich import arm_curves

CONSTANT = "no covariates"
ON_RELEVANT = "the outcome's covariates"
FULL = "all covariates"
KEPT = "the kept terms"
"""What each propensity score is given."""


def floors(sample: Sample, gbound: float | None) -> tuple[float, float]:
    """The least chance of being in each arm and observed.

    By default it is 5/(√n ln n) (Gruber et al. 2022), for an arm of half the rows. A smaller arm's
    is smaller in proportion, so that a rare treatment's ordinary scores are not clipped.
    """
    if gbound is not None:
        return gbound, gbound
    shares = sample.design.mean(np.stack([1 - sample.a, sample.a]) * sample.observed)
    bound = min(5 / (np.sqrt(sample.n) * np.log(sample.n)), 0.1)
    control, treated = (bound * np.minimum(2 * shares, 1)).tolist()
    return control, treated


@dataclass(frozen=True)
class Automatic:
    """Empty libraries stand for the default stacks."""

    outcome_library: tuple[Learner, ...]
    treatment_library: tuple[Learner, ...]
    gbound: float | None
    collaborative: bool
    over_covariates: bool

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> Fit:
        classes = sample.observed * (1 + sample.a + 2 * sample.y * settings.binomial)
        labels = source.draw_evenly(classes, settings.V) if sample.folds is None else sample.folds
        models = CrossFitted(sample, settings, source, sample.checked_folds(labels))
        with one_blas_thread, progress_bar("Models", 3) as advance:
            q, working = models.outcome(self.outcome_library)
            advance()
            scores, basis = self._scores(models, working.relevant), working.basis
            needed_g = scores.get(ON_RELEVANT, scores[FULL])
            if not self.outcome_library:
                q, basis = models.recalibrated_outcome(q, working, needed_g)
            advance()
            offered = scores if self.collaborative else {FULL: scores[FULL]}
            fit = self._select(models, self._problem(models, q), offered, needed_g, basis)
            advance()
        return replace(fit, again=lambda _, source: self(sample, settings, source))

    def _problem(self, models: CrossFitted, q: Array) -> Problem:
        sample = models.sample
        if not sample.observed.all() and "pDelta1" not in sample.supplied:
            sample = replace(sample, supplied={"pDelta1": models.p_observed().T})
        problem = Problem.start(
            sample, models.settings, models.source, True, InitialFit(q, models.models["outcome"])
        )
        targeting = problem.targeting
        has_gaps = targeting.p_observed is not None
        limits = problem.estimand.needed_limits(floors(sample, self.gbound), has_gaps)
        return replace(problem, targeting=replace(targeting, limits=limits, weighted=True))

    def _scores(self, models: CrossFitted, relevant: list[int]) -> dict[str, Array]:
        """The unbounded candidates, from the simplest up. Each holds the forced terms."""
        terms, library = models.sample.candidates, self.treatment_library
        forced, everything = terms.columns_of(models.sample.forced), list(range(len(terms.names)))
        relevant, kept = sorted({*relevant, *forced}), models.columns(forced)
        balanced = models.columns(everything if models.can_balance_all else relevant)
        full = models.score(
            "treatment", library, terms, kept if library else balanced, is_full=True
        )
        scores = {
            KEPT if forced else CONSTANT: models.score(CONSTANT, (), models.columns([]), kept)
        }
        if relevant != everything:
            x, model = models.columns(relevant), f"treatment, given {ON_RELEVANT}"
            scores[ON_RELEVANT] = models.score(model, (), x, x)
        return scores | {FULL: full}

    def _select(
        self,
        models: CrossFitted,
        problem: Problem,
        scores: dict[str, Array],
        needed_g: Array,
        basis: Basis,
    ) -> Fit:
        targeting, design, labels = problem.targeting, problem.sample.design, list(scores)
        g = targeting.bounded(np.array(list(scores.values())))
        search = SequenceSearch(problem, "g", labels, Scores(g))
        fits = [search.targeted(k) for k in range(len(labels))]
        pairs = [(fit.g, fit.offset) for fit in fits]
        arms, estimand = arm_curves(targeting, problem.offset, pairs, basis), problem.estimand
        values = np.array([problem.contrast(fit) for fit in fits])
        covariance = design.covariance(each.of(estimand) for each in arms)
        best, risk, variance = agreement.choose(values, covariance)
        widening = np.sqrt(variance / covariance[best, best]) if covariance[best, best] else 1.0
        if not design.clustered:  # Clusters have their own degrees of freedom.
            curve = arms[best].of(estimand)
            widening *= agreement.for_few_rows(design.weights * (curve - design.mean(curve)))
        widened = replace(arms[best], curves=arms[best].curves * widening)
        chosen = self._in_target(problem, widened, fits[best])
        if estimand.is_mean and problem.sample.other_arms is None:
            chosen = self._with_other_arm(problem, chosen, scores[FULL], basis)
        own = (
            self._in_target(problem, *each).of(estimand) for each in zip(arms, fits, strict=True)
        )
        stacked = Stacked(
            arms=chosen,
            errors=np.sqrt(list(map(design.variance, own))),
            widening=float(widening),
            needed_g=targeting.bounded(needed_g),
            full_g=scores[FULL],
            over_covariates=self.over_covariates,
        )
        selection = replace(search.selection(best, Validation(risk), models.labels), by="agreement")
        return Fit(problem, fits[best], selection, tuple(models.models.values()), stacked=stacked)

    def _in_target(self, problem: Problem, arms: ArmCurves, fit: Targeted) -> ArmCurves:
        if not self.over_covariates:
            return arms
        spread = problem.targeting.spread(fit.offset)
        return replace(arms, curves=problem.sample.design.finite(arms.curves + spread, spread))

    def _with_other_arm(
        self, problem: Problem, own: ArmCurves, g: Array, basis: Basis
    ) -> ArmCurves:
        """An arm's mean, with the other's beside it. That has the full ``g``: none was chosen."""
        estimand = problem.estimand.mirrored()
        limits = estimand.needed_limits(
            problem.targeting.limits.floors, problem.targeting.p_observed is not None
        )
        targeting = replace(problem.targeting, estimand=estimand, limits=limits)
        fit = replace(problem, targeting=targeting).target(targeting.bounded(g))
        (other,) = arm_curves(targeting, problem.offset, [(fit.g, fit.offset)], basis)
        other = self._in_target(problem, other, fit)
        is_own = np.array(problem.estimand.signs, dtype=bool)
        return ArmCurves(
            np.where(is_own, own.means, other.means),
            np.where(is_own[:, None], own.curves, other.curves),
        )

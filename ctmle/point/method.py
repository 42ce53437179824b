"""The method of ``ctmleAuto``: cross-fitted stacks, and a short sequence of propensity scores."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.models import Model
from ctmle.core.options import SMALLEST_BOUND, Learner, Settings
from ctmle.core.parallel import one_blas_thread, progress_bar
from ctmle.core.sample import Sample
from ctmle.core.scale import Scale
from ctmle.engine.choice import (
    CONSTANT,
    FULL,
    KEPT,
    KNOWN,
    ON_RELEVANT,
    Candidate,
    choose,
    floors,
    one_for_each,
)
from ctmle.engine.cross_fitted import CrossFitted, even_folds
from ctmle.engine.outcome import Adjusted, LearnedOutcome
from ctmle.engine.propensity import LearnedScores
from ctmle.kernels.arrays import Array
from ctmle.kernels.fluctuation_values import Measures
from ctmle.point.sandwich import arm_curves
from ctmle.port.nuisance.outcome import InitialFit
from ctmle.port.search.problem import (
    Candidates,
    Fit,
    Problem,
    Selection,
    Stacked,
    Targeted,
    Validation,
)
from ctmle.port.targeting.protocol import ArmCurves


class _Tried(NamedTuple):
    """One score's targeting of one fit. ``arms`` is for these very rows."""

    label: str
    adjusted: Adjusted
    problem: Problem
    fit: Targeted
    arms: ArmCurves
    implied: Array

    @classmethod
    def of(cls, label: str, problem: Problem, adjusted: Adjusted, g: Array) -> "_Tried":
        targeting, links = problem.targeting, adjusted.links
        initial = replace(problem.initial, q=problem.predictions(links))
        problem = replace(
            problem, offset=np.ascontiguousarray(targeting.limited(links)), initial=initial
        )
        fit = problem.target(targeting.bounded(g))
        curves = arm_curves(targeting, adjusted, fit.g, fit.offset, problem.sample.design.clustered)
        return cls(label, adjusted, problem, fit, *curves)

    def candidate(self, is_exposed: bool) -> Candidate:
        value, curve = self.problem.contrast(self.fit), self.arms.of(self.problem.estimand)
        return Candidate(np.array([value]), curve[None], is_exposed)


def _candidates(tried: list[_Tried]) -> Candidates:
    epsilons, measures = np.zeros((len(tried), 2, 2)), []
    for epsilon, (_, _, problem, fit, _, _) in zip(epsilons, tried, strict=True):
        epsilon[:, 0] = (fit.offset - problem.offset)[:, 0]
        measures.append(
            problem.targeting.measure(problem.offset, fit.g[None], epsilon[None], problem.all_rows)
        )
    labels, first = [each.label for each in tried], np.ones(len(tried), dtype=int)
    return Candidates.of("g", labels, first, epsilons, Measures.joined(measures))


@dataclass(frozen=True)
class Automatic:
    """Empty libraries stand for the default stacks."""

    outcome_library: tuple[Learner, ...]
    treatment_library: tuple[Learner, ...]
    gbound: float | None
    collaborative: bool
    over_covariates: bool

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> Fit:
        labels = even_folds(sample, settings, source) if sample.folds is None else sample.folds
        fits = CrossFitted(sample, settings, source, sample.checked_folds(labels))
        with one_blas_thread, progress_bar("Models", 3) as advance:
            outcome = LearnedOutcome.fit(fits, self.outcome_library)
            advance()
            learned = None
            if "g1W" not in sample.supplied:
                learned = LearnedScores(fits, self.treatment_library, not outcome.is_refitted)
            scores = self._scores(fits, learned, outcome.relevant)
            advance()
            fit = self._select(self._problem(outcome), outcome, learned, scores)
            advance()
        return replace(fit, again=lambda _, source: self(sample, settings, source))

    def _scores(
        self, fits: CrossFitted, learned: LearnedScores | None, relevant: list[int]
    ) -> dict[str, Array]:
        """The unbounded candidates, from the simplest up."""
        if learned is None:
            fits.models["treatment"] = Model("treatment", "supplied", None)
            return {KNOWN: fits.sample.supplied["g1W"]}
        full = learned.full(relevant)
        scores = {KEPT if fits.sample.forced else CONSTANT: learned.simplest()}
        if len(relevant) < len(fits.sample.candidates.names):
            scores[ON_RELEVANT] = learned.on(f"treatment, given {ON_RELEVANT}", relevant)
        return scores | {FULL: full}

    def _problem(self, outcome: LearnedOutcome) -> Problem:
        fits = outcome.fits
        sample, settings = fits.sample, fits.settings
        if not sample.observed.all() and "pDelta1" not in sample.supplied:
            sample = replace(sample, supplied={"pDelta1": fits.p_observed().T})
        if outcome.logistic and not settings.binomial:
            settings = replace(settings, linear=False, Qbounds=None, alpha=1 - 1e-12)
        middle = Scale.of(sample.y, settings).from_unit(np.full((2, sample.n), 0.5))
        problem = Problem.start(
            sample, settings, fits.source, True, InitialFit(middle, fits.models["outcome"])
        )
        targeting = problem.targeting
        has_gaps = targeting.p_observed is not None
        is_exact = "g1W" in fits.sample.supplied and not has_gaps and self.gbound is None
        least = floors(sample, SMALLEST_BOUND if is_exact else self.gbound)
        limits = problem.estimand.needed_limits(least, has_gaps)
        return replace(problem, targeting=replace(targeting, limits=limits, weighted=True))

    def _select(
        self,
        problem: Problem,
        outcome: LearnedOutcome,
        learned: LearnedScores | None,
        scores: dict[str, Array],
    ) -> Fit:
        """The simplest score also targets a fit without the covariates that only g speaks for."""
        targeting, design, estimand = problem.targeting, problem.sample.design, problem.estimand
        sample, full_g = problem.sample, [*scores.values()][-1]
        needed_g, offered = scores.get(ON_RELEVANT, full_g), list(scores.items())
        offered = offered if self.collaborative else offered[-1:]
        gaps = np.outer(estimand.signs, targeting.population * targeting.weights)
        *lean, whole = outcome.adjusted(learned, needed_g, full_g, gaps, len(offered) > 1)
        tried = [_Tried.of(offered[0][0], problem, each, offered[0][1]) for each in lean]
        tried += [_Tried.of(label, problem, whole, g) for label, g in offered]
        exposed = len(lean) if outcome.is_refitted else len(tried) - 1
        best, risk, widenings = choose(
            [each.candidate(k < exposed) for k, each in enumerate(tried)],
            design,
        )
        chosen, shown = tried[best], one_for_each([each.label for each in tried], best, risk)
        arms = self._in_target(chosen, widenings[best])
        if estimand.is_mean and problem.sample.other_arms is None:
            arms = self._with_other_arm(problem, arms, whole, full_g)
        left_out = set(outcome.fits.of_clusters).difference(
            outcome.relevant, learned.of_clusters if learned and best >= len(lean) else ()
        )
        stacked = Stacked(
            arms=arms,
            errors=np.sqrt(
                [design.variance(self._in_target(tried[k]).of(estimand)) for k in shown]
            ),
            widening=float(widenings[best]),
            full=self._in_target(tried[-1], widenings[-1]),
            needed_g=targeting.bounded(needed_g),
            full_g=full_g,
            over_covariates=self.over_covariates,
            implied=chosen.implied,
            held_out=problem.predictions(whole.honest),
            leverages=whole.leverages,
            columns={
                FULL: list(range(len(sample.candidates.names))),
                ON_RELEVANT: outcome.relevant,
            }.get(chosen.label, sample.candidates.columns_of(sample.forced)),
            left_out=sorted(left_out) if outcome.is_refitted else [],
        )
        candidates, fits = _candidates([tried[k] for k in shown]), outcome.fits
        selection = Selection(
            shown.index(best),
            chosen.label,
            Validation(risk[shown]),
            lambda: candidates,
            fits.labels,
            by="agreement",
            labels=candidates.labels,
        )
        return Fit(
            chosen.problem, chosen.fit, selection, tuple(fits.models.values()), stacked=stacked
        )

    def _in_target(self, tried: _Tried, widening: float = 1.0) -> ArmCurves:
        curves = tried.arms.curves * widening
        if self.over_covariates:
            spread = tried.problem.targeting.spread(tried.fit.offset)
            curves = tried.problem.sample.design.finite(curves + spread, spread)
        return replace(tried.arms, curves=curves)

    def _with_other_arm(
        self, problem: Problem, own: ArmCurves, adjusted: Adjusted, g: Array
    ) -> ArmCurves:
        """An arm's mean, with the other's beside it. That has the full ``g``: none was chosen."""
        estimand = problem.estimand.mirrored()
        limits = estimand.needed_limits(
            problem.targeting.limits.floors, problem.targeting.p_observed is not None
        )
        mirrored = replace(
            problem, targeting=replace(problem.targeting, estimand=estimand, limits=limits)
        )
        other = self._in_target(_Tried.of(FULL, mirrored, adjusted, g))
        is_own = np.array(problem.estimand.signs, dtype=bool)
        return ArmCurves(
            np.where(is_own, own.means, other.means),
            np.where(is_own[:, None], own.curves, other.curves),
        )

"""Sequences of one propensity score truncated at its quantiles (Ju's thesis, chapter 4)."""

from dataclasses import dataclass, replace

import numpy as np

from ctmle.core.folds import FoldSource, check_arms
from ctmle.core.options import SMALLEST_BOUND, Settings
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array
from ctmle.nuisance.scores import OneScore
from ctmle.search.problem import Candidates, Fit, Problem, Selection, Validation
from ctmle.search.selection import minimisers
from ctmle.search.sequence import Scores, Stage, build_candidates, search_sequence, with_last_step
from ctmle.targeting.fluctuation import Measures, Rows

_MULTI_VIEW_SPLITS = 10


@dataclass(frozen=True)
class Truncation:
    """The method of ``ctmleTruncation``."""

    score: OneScore
    quantiles: Array
    side: str
    selector: str

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> Fit:
        problem = Problem.start(sample, settings, source, per_arm=True)
        g = self.score.fit(sample, settings.engine, source)
        scores = self._truncated(problem, g, problem.all_rows)
        select = self._collaboratively if self.selector == "ctmle" else self._by_rival
        fit = replace(select(problem, scores), glm_terms=self.score.glm_terms(sample))
        low, high = self._cutoffs(g)
        k = self.quantiles.tolist().index(fit.final_label)
        hidden = (self.side != "lower" and high[k] > 1 - settings.gbound) or (
            self.side != "upper" and low[k] < settings.gbound
        )
        if hidden and settings.gbound > SMALLEST_BOUND:
            warning = (
                f"gbound={settings.gbound:g} is tighter than the selected truncation, so it hides "
                "the adaptive bound. Leave gbound at 0."
            )
            return replace(fit, warnings=(warning,))
        return fit

    def _cutoffs(self, g: Array) -> tuple[Array, Array]:
        count = len(self.quantiles)
        low = np.zeros(count) if self.side == "upper" else np.quantile(g, 1 - self.quantiles)
        high = np.ones(count) if self.side == "lower" else np.quantile(g, self.quantiles)
        return low, high

    def _truncated(self, problem: Problem, g: Array, rows: Rows) -> Scores:
        """``g`` truncated at each of its quantiles among the training rows."""
        low, high = map(problem.targeting.bounded, self._cutoffs(g[rows.mask]))
        return Scores(g.clip(low[:, None], high[:, None]))

    def _refitted(self, problem: Problem, rows: Rows) -> Array:
        return self.score.fit(problem.sample, problem.settings.engine, problem.source, rows.mask)

    def _collaboratively(self, problem: Problem, scores: Scores) -> Fit:
        """Algorithm 7. The folds take their fluctuation points from the full data, as it says."""
        folds, labels = problem.folds(), self.quantiles.tolist()
        trained = [self._refitted(problem, rows) for rows in problem.training_sets(folds)]

        def stage(v: int, rows: Rows) -> Stage:
            return Stage.of(rows, self._truncated(problem, trained[v], rows))

        fit = search_sequence(problem, "quantile", labels, scores, folds, stage, shared_points=True)
        later = slice(labels.index(fit.final_label) + 1, None)
        return with_last_step(fit, labels[later], scores.g[later]) if labels[later] else fit

    def _by_rival(self, problem: Problem, scores: Scores) -> Fit:
        """Plain TMLE at the quantile of cross-validated likelihood or multi-view validation."""
        epsilon, full = build_candidates(problem, Stage.of(problem.all_rows, scores), points=[])
        folds = problem.folds() if self.selector == "cv" else None
        risk = (
            self._multi_view_error(problem, full)
            if folds is None
            else self._deviance(problem, folds)
        )
        best, labels = int(minimisers(risk)[0]), tuple(self.quantiles.tolist())
        candidates = Candidates.of(
            "quantile", labels, np.ones(len(labels), dtype=int), epsilon, full
        )
        selection = Selection(best, labels[best], Validation(risk), lambda: candidates, folds)
        return Fit(problem, problem.target(scores.g[best].copy()), selection)

    def _deviance(self, problem: Problem, folds: Array) -> Array:
        """The treatment's negative log-likelihood on the validation rows."""
        total, a = np.zeros(len(self.quantiles)), problem.sample.a
        for rows in problem.training_sets(folds):
            g = self._truncated(problem, self._refitted(problem, rows), rows).g[:, ~rows.mask]
            total -= np.log(np.where(a[~rows.mask] == 1, g, 1 - g)).sum(axis=1)
        return total

    def _multi_view_error(self, problem: Problem, full: Measures) -> Array:
        """Variance, plus the squared gap from a half's estimate to the other's least truncated."""
        sample, squared_bias = problem.sample, []
        for _ in range(_MULTI_VIEW_SPLITS):
            effects = []
            for rows in problem.training_sets(
                check_arms(problem.source.draw(sample.n, 2), sample.a)
            ):
                scores = self._truncated(problem, self._refitted(problem, rows), rows)
                effects.append(
                    build_candidates(problem, Stage.of(rows, scores), points=[])[1].effect
                )
            squared_bias += [(effects[0] - effects[1][-1]) ** 2, (effects[1] - effects[0][-1]) ** 2]
        return problem.targeting.scale.width**2 * (
            full.variance[0] / sample.n + np.mean(squared_bias, axis=0)
        )

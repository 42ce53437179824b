"""The propensity scores of the short sequence, from cross-fitted stacks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from ctmle.core.models import Model
from ctmle.core.options import Learner
from ctmle.engine.cross_fitted import CrossFitted
from ctmle.engine.working_model import WorkingModel
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import moments
from ctmle.learners.default_stack import MOST_COLUMNS, SPLINES, TREES
from ctmle.learners.recalibration import recalibrated
from ctmle.learners.ridge import logistic_mode, ridge_coefficients
from ctmle.learners.task import Task

_EVIDENT = 1.35
"""The held-out log-likelihood that a score must gain over a constant: a one-sided test at 5%."""
_SLOPE_PRECISION = 4.0
_CLUSTER_LEVEL, _CLUSTER_PRIOR_SD = 0.02, 1.0
_ROWS_FOR_ANOTHER, _MOST_WORK = 3, 6e10
"""An outcome's fit adjusts for all other columns, given so many rows for each, and while the rows
times the square of the columns stay under this."""
_ROWS_FOR_A_COLUMN = 10
"""Of the smaller arm, for a score to be recalibrated on every column."""


def calibrated(g: Array, a: Array, weights: Array) -> Array:
    """Held-out scores with their logit's slope refitted, or a constant if they predict nothing.

    In a trial, weights that follow chance only add variance.
    """
    share, link = np.average(a, weights=weights), logit(g.clip(1e-6, 1 - 1e-6))
    x = np.stack([np.ones(len(a)), link - link.mean()])
    coef = logistic_mode(x, a, weights, np.array([0, _SLOPE_PRECISION]), link)
    g = expit(link + coef @ x).clip(1e-12, 1 - 1e-12)
    gain = weights @ np.log(np.where(a == 1, g / share, (1 - g) / (1 - share)))
    return g if coef[1] > -1 and gain > _EVIDENT * np.mean(weights**2) else np.full(len(a), share)


@dataclass
class LearnedScores:
    """Unbounded scores (n), each of which holds the kept terms.

    With ``balances``, as when nothing recalibrates the outcome's fit, each is regressed again on
    its own columns, so that it does not shrink.
    """

    fits: CrossFitted
    library: tuple[Learner, ...]
    balances: bool

    @cached_property
    def _kept(self) -> list[int]:
        return self.fits.sample.candidates.columns_of(self.fits.sample.forced)

    @cached_property
    def _is_by_cluster(self) -> bool:
        """Whether a cluster's rows all get the same treatment."""
        sample, clusters = self.fits.sample, self.fits.clusters
        return clusters is not None and bool(clusters.own_columns(sample.a[None], sample.weights))

    @cached_property
    def working(self) -> WorkingModel | None:
        """The treatment's splines on all rows, if it varies with the rows' own covariates."""
        fits = self.fits
        if self._is_by_cluster or not fits.of_rows:
            return None
        return WorkingModel.lenient(self._task(fits.of_rows))

    @cached_property
    def of_clusters(self) -> list[int]:
        """The clusters' own columns that their treatment follows."""
        fits, a = self.fits, self.fits.sample.a
        if fits.clusters is None:
            return []
        x = fits.sample.candidates.dense(fits.of_clusters)
        return [fits.of_clusters[j] for j in fits.clusters.predictors(x, a, x[:0], _CLUSTER_LEVEL)]

    def _task(self, columns: list[int]) -> Task:
        task = self.fits.task(self.fits.columns(columns), self.fits.sample.a, True)
        return replace(task, is_thorough=False)

    def _constant(self) -> Array:
        return np.full(self.fits.sample.n, self.fits.sample.design.mean(self.fits.sample.a))

    def _regressed(self, g: Array, columns: list[int]) -> Array:
        fits = self.fits
        if not columns:
            return g
        return recalibrated(g, self._task(columns), fits.labels)

    def _with_clusters(self, g: Array, columns: list[int]) -> Array:
        """Each cluster has the weight of one row."""
        sample, clusters = self.fits.sample, self.fits.clusters
        if clusters is None or not (own := [j for j in self.of_clusters if j in columns]):
            return g
        x, weights = sample.candidates.dense(own), clusters.averaging.sum(axis=0)
        slopes = ridge_coefficients(x.copy(), sample.a, weights, True, _CLUSTER_PRIOR_SD)[1:]
        link = logit(g) + slopes @ (x - x.mean(axis=1, keepdims=True))
        return expit(
            link
            + logistic_mode(np.ones((1, sample.n)), sample.a, sample.weights, np.zeros(1), link)
        )

    def _learned(self, role: str, columns: list[int], balanced: list[int]) -> Array:
        """Trees seldom add to a score, nor do splines unless they bent on all rows."""
        fits, g, working = self.fits, self._constant(), self.working
        own = sorted(set(columns).intersection(fits.of_rows))
        if own and working is not None:
            task = self._task(own)
            bent, used = (
                {fits.of_rows[j] for j in each} for each in (working.bent(), working.used())
            )
            flexible = [k for k, j in enumerate(own) if j in used]
            learners = fits.default(working.task if own == fits.of_rows else task)
            dropped = (TREES,) if bent.intersection(own) else (TREES, SPLINES)
            learners = tuple(each for each in learners if each.name not in dropped)
            g = calibrated(
                fits.stacked(role, learners, replace(task, flexible=tuple(flexible))),
                task.y,
                task.weights,
            )
            fits.note(role, is_recalibrated=True, is_simplified=False)
        balanced = [j for j in balanced if j not in fits.of_clusters] if self.balances else []
        return self._regressed(self._with_clusters(g, columns), sorted({*balanced, *self._kept}))

    def others(self, g: Array, relevant: list[int]) -> list[int]:
        """The columns that only the full score ``g`` speaks for; of too many, the closest to it."""
        fits, sample = self.fits, self.fits.sample
        others = sorted(set(fits.of_rows).difference(relevant))
        is_short = _ROWS_FOR_ANOTHER * len(fits.of_rows) > sample.observed.sum()
        if is_short or self.working is None or not np.ptp(g):
            others = []
        if len(others) > (most := int(np.sqrt(_MOST_WORK / sample.n))):
            x, w = sample.candidates.values[others], sample.weights
            sizes = np.abs(x @ (w * (sample.a - w @ sample.a / sample.n)))
            sizes /= np.sqrt(moments(x.T, w)[1] + 1e-300)
            others = [others[k] for k in np.argsort(-sizes)[:most]]
        return sorted({*others, *self.of_clusters}.difference(relevant))

    def terms(self, g: Array) -> Array:
        """(k, n): the treatment's splines, if the full score ``g`` predicts anything."""
        if self.working is None or not np.ptp(g):
            return np.empty((0, len(g)))
        return self.working.terms(self.working.task.x)

    def directions(self, g: Array, relevant: list[int]) -> Array:
        """(k, n): all that the treatment follows, beyond the ``relevant`` columns."""
        others = self.fits.sample.candidates.dense(self.others(g, relevant))
        return np.vstack([others, self.terms(g), g[None][: int(np.ptp(g) > 0)]])

    def simplest(self) -> Array:
        return self._regressed(self._constant(), self._kept)

    def on(self, role: str, columns: list[int]) -> Array:
        return self._learned(role, columns, columns)

    def full(self, relevant: list[int]) -> Array:
        fits, sample = self.fits, self.fits.sample
        if self.library:
            g = fits.stacked(
                "treatment", self.library, fits.task(sample.candidates, sample.a, True)
            )
            fits.note("treatment", is_recalibrated=bool(self._kept))
            return self._regressed(g, self._kept)
        everything = list(range(len(sample.candidates.names)))
        smaller = min(sample.a.sum(), sample.n - sample.a.sum())
        can_balance = len(everything) <= min(MOST_COLUMNS, smaller / _ROWS_FOR_A_COLUMN)
        g = self._learned("treatment", everything, everything if can_balance else relevant)
        fits.models.setdefault("treatment", Model("treatment", "logistic", bool(np.ptp(g))))
        return g

"""The outcome's fit of ``ctmleAuto``: a cross-fitted stack, and the regressions that end it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ctmle.core.options import Learner
from ctmle.core.sample import ByArm
from ctmle.engine.cross_fitted import CrossFitted
from ctmle.engine.propensity import LearnedScores
from ctmle.engine.regression import Adjustment, Block, Regressions
from ctmle.engine.working_model import WorkingModel, screened
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix, is_sparse
from ctmle.learners.default_stack import features
from ctmle.learners.ridge import logistic_mode

# All set on the arena's tuning designs
_SKEWED, _HEAVY_TAILED, _CLIPPED_AT = 2.0, 30.0, 6.0
"""Of the residuals: a skewness, a kurtosis, and a number of standard deviations."""
_CLEAR_INTERACTION, _SUPPORT = 30.0, 15.0
"""A term with the treatment is refitted from this squared t statistic, and these rows' worth."""
_FREE, _OTHERS, _SLOPE = (1e-6, 0.16), (2.0, 0.66), 4.0
"""Precisions, for least squares and a logistic fit: of what the outcome depends on, of the other
columns, and of the stack's own slope."""
_MOST_INFLATION = 4.0
"""Of the estimate's variance, by the splines' terms. Beyond it they are shrunk."""
_CLUSTER_LEVEL = 0.05

_BENT, _OF_TREATMENT = ("terms", "terms by arm"), ("others", "treatment's terms", "full g")


class Adjusted(NamedTuple):
    """An outcome's fit: its ``links`` (2, n), and the ``regression`` whose sandwich it has.

    ``honest`` links and their ``leverages`` give residuals that no choice of terms has flattered.
    """

    links: Array
    regression: Adjustment
    honest: Array
    leverages: Array


def _moment(values: Array, order: int) -> float:
    return float(np.mean((values - values.mean()) ** order) / (values.std() ** order + 1e-300))


def _is_supported(terms: Array, a: Array) -> Array:
    """The mask of the ``terms`` (2, m, n) whose effect rests on enough rows of each arm.

    One that rests on a few would take their misfit for a huge effect.
    """
    effects = terms[1] - terms[0]
    squares = (effects - np.median(effects, axis=1, keepdims=True)) ** 2
    by_arm = (squares[:, a == arm] for arm in (0, 1))
    return np.min(
        [own.sum(axis=1) ** 2 > _SUPPORT * (own**2).sum(axis=1) for own in by_arm], axis=0
    )


@dataclass(frozen=True)
class LearnedOutcome:
    """A stack's held-out ``links`` (2, n), and the candidates' columns that are ``relevant``.

    A ``logistic`` fit is of the outcome on its range. A skewed outcome such as a cost has one too:
    that is nearly a log link, and gives no negative mean.
    """

    fits: CrossFitted
    links: Array
    y: Array
    logistic: bool
    working: WorkingModel
    columns: list[int]
    relevant: list[int]
    is_refitted: bool

    @classmethod
    def fit(cls, fits: CrossFitted, library: tuple[Learner, ...]) -> "LearnedOutcome":
        sample, binomial = fits.sample, fits.settings.binomial
        columns = list(range(len(sample.candidates.names))) if library else fits.of_rows
        task = fits.task_by_arm(fits.columns(columns), sample.y, binomial)
        rows = None if sample.observed.all() else np.flatnonzero(sample.observed)
        working, y, is_skewed = WorkingModel.of(screened(task.take(rows))), sample.y, False
        if not (binomial or library):
            # Learners would follow a few huge values, so they get a tamer outcome.
            residuals = working.residuals()[0]
            if is_skewed := bool(y.min() >= 0 and _moment(residuals, 3) > _SKEWED):
                y = (y - y.min()) / np.ptp(y)
                task = replace(task, y=np.arcsinh(y / y[sample.observed].mean()))
            elif _moment(residuals, 4) > _HEAVY_TAILED:
                fitted = working.splines.links(working.features.of(task.x))
                limit = _CLIPPED_AT * np.sqrt(
                    np.sort(residuals**2)[: int(0.99 * len(residuals))].mean()
                )
                task = replace(task, y=fitted + (y - fitted).clip(-limit, limit))
            working = working if task.y is sample.y else WorkingModel.of(screened(task.take(rows)))
        learners = library or fits.default(working.task, bagged=True)
        q = fits.by_arm(
            "outcome", learners, working.narrowed(task), sample.observed, sample.outcome_design
        )
        first, own = len(task.forced), task.y - np.where(sample.a == 1, q[1], q[0])
        relevant = {columns[j - first] for j in working.relevant() if j >= first}
        relevant |= set(sample.candidates.columns_of(sample.forced))
        if fits.clusters and not library:
            x = sample.candidates.dense(fits.of_clusters)
            found = fits.clusters.predictors(
                x, own * sample.observed, sample.a[None], _CLUSTER_LEVEL
            )
            relevant |= {fits.of_clusters[j] for j in found}
        fits.note("outcome", is_recalibrated=not library, is_skewed=is_skewed)
        links = logit(q.clip(1e-9, 1 - 1e-9)) if binomial else q
        links = _on_its_range(fits, q, y) if is_skewed else links
        return cls(
            fits, links, y, binomial or is_skewed, working, columns, sorted(relevant), not library
        )

    def _lines(self, columns: list[int]) -> Matrix:
        x = self.fits.columns(columns)
        if is_sparse(x.values) or not columns:
            return x.values
        return features(self.fits.task(x, self.y, False), False)[0].of(x)

    def _regressions(
        self, scores: LearnedScores | None, needed_g: Array, full_g: Array
    ) -> Regressions:
        fits, sample, links = self.fits, self.fits.sample, self.links
        by_arm, own = ByArm.of(sample), np.where(sample.a == 1, links[1], links[0])
        fitted, weights = expit(own) if self.logistic else own, sample.weights * sample.observed
        noise = (
            weights
            @ (self.y - fitted) ** 2
            / (weights @ (fitted * (1 - fitted)) if self.logistic else weights.sum())
        )
        unit = noise if self.logistic and not fits.settings.binomial else 1.0
        free, weak = (unit * each[self.logistic] for each in (_FREE, _OTHERS))
        x = sample.treatment_columns().joined(fits.columns(self.columns))
        terms, varying = self.working.terms_by_arm(x, by_arm, _CLEAR_INTERACTION * self.is_refitted)
        parts = {
            "arms": Block(np.hstack([np.ones((2, 1, sample.n)), by_arm.values]), 1e-6 * unit),
            "terms": Block.standardised(terms, free),
            "terms by arm": Block.standardised(varying[:, _is_supported(varying, sample.a)], free),
            "relevant": Block.standardised(self._lines(self.relevant), free),
        }
        if self.is_refitted:
            slope = _SLOPE * (1.0 if fits.settings.binomial else noise)
            parts["stack"] = Block((links - links.mean(axis=1, keepdims=True))[:, None], slope)
            parts["g"] = Block.standardised(needed_g[None], free)
        if self.is_refitted and scores is not None:
            parts["others"] = Block.standardised(
                self._lines(scores.others(full_g, self.relevant)), weak
            )
            parts["full g"] = Block.standardised(full_g[None], free)
            parts["treatment's terms"] = Block.standardised(scores.terms(full_g), weak)
        return Regressions(parts, self.y, sample.a, weights, links, self.logistic)

    def adjusted(
        self, scores: LearnedScores | None, needed_g: Array, full_g: Array, gaps: Array, both: bool
    ) -> list[Adjusted]:
        """With all that the treatment follows; and if ``both``, first with the outcome's own alone.

        ``gaps`` (2, n) weights the fit into the estimate.
        """
        regressions, design = self._regressions(scores, needed_g, full_g), self.fits.sample.design
        if not self.is_refitted:
            return [
                Adjusted(self.links, Adjustment.on(regressions), self.links, np.zeros(len(self.y)))
            ]
        found = []
        for without in (_OF_TREATMENT, ()) if both and scores and np.ptp(full_g) else ((),):
            plain = Adjustment.on(regressions, (*without, *_BENT))
            whole, limit = Adjustment.on(regressions, without), np.sum(plain.influence(gaps) ** 2)
            for size in 10.0 ** np.arange(-2, 5):
                # A term can reach far beyond its data when the other arm is imagined.
                if np.sum(whole.influence(gaps) ** 2) <= _MOST_INFLATION * limit:
                    break
                shrunk = dict.fromkeys(_BENT, size * regressions.curvature.mean())
                whole = replace(whole, precisions={**whole.precisions, **shrunk})
            found.append(Adjusted(whole.links, whole, plain.links, plain.leverages(design)))
        return found


def _on_its_range(fits: CrossFitted, q: Array, y: Array) -> Array:
    """The logits (2, n) of a skewed outcome ``y`` in [0, 1], from a fit of its tamer form."""
    sample = fits.sample
    weights, treatment = sample.weights * sample.observed, ByArm.of(sample).values
    index = Block.standardised(q[:, None], 0).values
    x = np.hstack([np.ones_like(index), treatment, index, index**2, index * treatment[:, :1]])
    mean = np.average(y, weights=weights)
    noise = np.average((y - mean) ** 2, weights=weights) / mean
    precisions = noise * np.r_[0, np.full(len(x[0]) - 3, _FREE[1]), _SLOPE, _SLOPE]
    own = np.where(sample.a == 1, x[1], x[0])
    return logit(mean) + logistic_mode(own, y, weights, precisions, logit(mean)) @ x

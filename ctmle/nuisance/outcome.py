"""The initial fit of the outcome regression: supplied, a GLM, or the Super Learner."""

from dataclasses import dataclass

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Settings
from ctmle.core.sample import OutcomeDesign, Sample
from ctmle.core.scale import Scale
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import glm_coefficients, glm_mean
from ctmle.nuisance.learners import Task
from ctmle.nuisance.super_learner import cross_fit, mixture

_FOLDS = 10


@dataclass(frozen=True)
class InitialFit:
    """Predictions (2, n) on the outcome's own scale, and any Super Learner's weights."""

    q: Array
    weights: tuple[tuple[str, float], ...] = ()


def glm_predictions(
    design: OutcomeDesign, y: Array, binomial: bool, engine: str, weight: Array | None = None
) -> Array:
    """A GLM's predictions under both arms, (2, n)."""
    return _under_both_arms(
        design, glm_coefficients(design.observed, y, binomial, engine, weight), binomial
    )


def _under_both_arms(design: OutcomeDesign, coef: Array, binomial: bool) -> Array:
    return np.stack([glm_mean(design.under(arm), coef, binomial) for arm in (0, 1)])


def _glm(design: OutcomeDesign, y: Array, settings: Settings, source: FoldSource) -> Array:
    if not settings.cross_validate_initial:
        # The model that the user named goes to statsmodels. A resample's copy is throw-away.
        engine = "statsmodels" if source.groups is None else settings.engine
        return glm_predictions(design, y, settings.binomial, engine)
    labels, q = source.draw(len(y), _FOLDS), np.empty((2, len(y)))
    for v in range(labels.max() + 1):
        out = labels == v
        coef = glm_coefficients(design.observed[~out], y[~out], settings.binomial, settings.engine)
        q[:, out] = _under_both_arms(design.take(out), coef, settings.binomial)
    return q


def _super_learner(
    sample: Sample, scale: Scale, settings: Settings, source: FoldSource
) -> InitialFit:
    y = scale.to_unit(scale.clip(sample.y))
    task = Task(
        sample.covariates.after("A", sample.a), y, settings.binomial, settings.engine, source
    )
    arms: list[TermMatrix] = [
        sample.covariates.after("A", np.full(sample.n, arm)) for arm in (0.0, 1.0)
    ]
    labels = source.draw(sample.n, _FOLDS)
    fits = cross_fit(settings.learners, task, labels, lambda fit: np.stack([fit(x) for x in arms]))
    held_out = fits.held_out()
    weights, _ = mixture(np.where(sample.a[:, None] == 1, held_out[1], held_out[0]), y)
    q = (held_out if settings.cross_validate_initial else fits.from_all) @ weights
    names = [learner.name for learner in settings.learners]
    return InitialFit(scale.from_unit(q), tuple(zip(names, weights.tolist(), strict=True)))


def initial_fit(sample: Sample, scale: Scale, settings: Settings, source: FoldSource) -> InitialFit:
    """The user's Q, else their formula, else the Super Learner."""
    if "Q" in sample.supplied:
        return InitialFit(np.ascontiguousarray(scale.clip(sample.supplied["Q"].T)))
    if sample.outcome_design is None:
        return _super_learner(sample, scale, settings, source)
    # R fits Qform to the outcome less its minimum, which matters when there is no intercept.
    shift = scale.low if settings.shift_outcome else 0.0
    return InitialFit(
        _glm(sample.outcome_design, scale.clip(sample.y) - shift, settings, source) + shift
    )

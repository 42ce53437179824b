"""The estimators that the papers compare C-TMLE with (Ju, Wyss et al. 2019, section 2).

Each gives the arms' means (2), control then treated, and their influence curves (2, n), or None
where no valid one is known. The weighting estimators treat g as known.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctmle.core.sample import OutcomeDesign
from ctmle.inference.influence import arm_weights
from ctmle.kernels.aliasing import orthogonalised
from ctmle.kernels.arrays import Array
from ctmle.nuisance.outcome import glm_predictions
from ctmle.nuisance.outcome_adaptive import balancing_score
from ctmle.search.problem import Fit

Means = tuple[Array, Array | None]


def _augmented(fit: Fit, q: Array, weights: Array) -> Means:
    """The mean of ``q`` plus the weighted mean residual."""
    terms = q + weights * (fit.problem.outcome() - q)
    return terms.mean(axis=1), terms - terms.mean(axis=1, keepdims=True)


def _normalised(fit: Fit, q: Array, g: Array) -> Means:
    """As ``_augmented``, with weights that average 1 in each arm."""
    weights = arm_weights(fit.problem.sample.a, g)
    weights /= weights.mean(axis=1, keepdims=True)
    # Shifting q by the weighted mean residual carries the normalisation into the influence curve.
    shift = (weights * (fit.problem.outcome() - q)).mean(axis=1, keepdims=True)
    return _augmented(fit, q + shift, weights)


def _weights(fit: Fit) -> Array:
    return arm_weights(fit.problem.sample.a, fit.chosen.g)


def _no_model(fit: Fit) -> Array:
    return np.zeros((2, fit.problem.sample.n))


def _g_computation(fit: Fit) -> Means:
    """With a GLM, the influence curve is its coefficients' sandwich, by the delta method."""
    problem = fit.problem
    q, design, a = problem.initial.q, problem.sample.outcome_design, problem.sample.a
    means = q.mean(axis=1)
    if design is None or problem.settings.cross_validate_initial:
        return means, None
    kept, basis, factor = orthogonalised(design.observed)
    slopes = q * (1 - q) if problem.settings.binomial else np.ones_like(q)
    information = basis.T * np.where(a == 1, slopes[1], slopes[0]) @ basis
    gradients = np.column_stack([slopes[arm] @ design.under(arm)[:, kept] for arm in (0, 1)])
    leverage = (
        basis @ np.linalg.lstsq(information, np.linalg.solve(factor.T, gradients), rcond=None)[0]
    )
    residual = problem.outcome() - np.where(a == 1, q[1], q[0])
    return means, q - means[:, None] + leverage.T * residual


def _weighted_regression(fit: Fit) -> Means:
    """The outcome formula, or else a main-terms GLM, refitted with inverse probability weights."""
    sample, settings = fit.problem.sample, fit.problem.settings
    covariates = sample.covariates if sample.covariates.terms else sample.candidates
    design = sample.outcome_design or OutcomeDesign.main_terms(sample.a, covariates)
    weights = _weights(fit)
    q = glm_predictions(
        design, fit.problem.outcome(), settings.binomial, settings.engine, weights.sum(axis=0)
    )
    return q.mean(axis=1), _augmented(fit, q, weights)[1]


def _tmle(fit: Fit) -> Means:
    q = fit.problem.predictions(fit.chosen.offset)
    return q.mean(axis=1), _augmented(fit, q, _weights(fit))[1]


def _outcome_adaptive(fit: Fit) -> Means:
    """Shortreed and Ertefaie's. Its g is selected and omits instruments: there is no curve."""
    sample, settings = replace(fit.problem.sample, y=fit.problem.outcome()), fit.problem.settings
    g = balancing_score(sample, settings.binomial, settings.engine, settings.gbound)
    return _normalised(fit, _no_model(fit), g)[0], None


OUTCOME_ADAPTIVE = "OAL IPW"

RIVALS: dict[str, Callable[[Fit], Means]] = {
    "unadjusted": lambda fit: _normalised(fit, _no_model(fit), np.full(fit.problem.sample.n, 0.5)),
    "G-computation": _g_computation,
    "IPW": lambda fit: _augmented(fit, _no_model(fit), _weights(fit)),
    "Hajek IPW": lambda fit: _normalised(fit, _no_model(fit), fit.chosen.g),
    "A-IPW": lambda fit: _augmented(fit, fit.problem.initial.q, _weights(fit)),
    "Hajek bias-corrected": lambda fit: _normalised(fit, fit.problem.initial.q, fit.chosen.g),
    "weighted regression": _weighted_regression,
    "TMLE": _tmle,
    OUTCOME_ADAPTIVE: _outcome_adaptive,
}

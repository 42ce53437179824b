"""Sequences from the outcome-adaptive lasso, HAL and OHAL (Ju, Benkeser and van der Laan)."""

from dataclasses import dataclass

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Settings
from ctmle.core.sample import OutcomeDesign, Sample
from ctmle.core.scale import Scale
from ctmle.kernels.arrays import Array
from ctmle.nuisance import hal
from ctmle.nuisance.glmnet import PathOptions
from ctmle.nuisance.hal_basis import BasisOptions
from ctmle.nuisance.outcome import InitialFit, glm_predictions
from ctmle.nuisance.outcome_adaptive import outcome_strengths, rescaled
from ctmle.search.lasso_sequence import search_lasso_path
from ctmle.search.problem import Fit, Problem

_PATH = PathOptions(binomial=True, nlambda=30, lambda_min_ratio=1e-3, standardize=False)


@dataclass(frozen=True)
class OutcomeAdaptive:
    """The method of ``ctmleOAL``."""

    gamma: float

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> Fit:
        x, strengths = outcome_strengths(sample, settings.binomial, settings.engine)
        problem = Problem.start(sample, settings, source, per_arm=True)
        return search_lasso_path(problem, rescaled(x, strengths, self.gamma), _PATH)


@dataclass(frozen=True)
class HighlyAdaptive:
    """The method of ``ctmleHAL``. With a ``gamma`` it is OHAL.

    With ``gives_initial_fit`` the outcome's HAL is the initial fit, besides giving the weights.
    """

    basis: BasisOptions
    gamma: float | None
    stratify: bool
    gives_initial_fit: bool

    def __call__(self, sample: Sample, settings: Settings, source: FoldSource) -> Fit:
        covariates = sample.candidates.values.T
        x, initial = self.basis.build(covariates).evaluate(covariates), None
        if self.gives_initial_fit or self.gamma is not None:
            y = Scale.of(sample.y, settings).clip(sample.y)
            outcome_fit = _by_arm if self.stratify else _additive
            q, strengths = outcome_fit(x, y, sample, settings, source)
            initial = InitialFit(q) if self.gives_initial_fit else None
        problem = Problem.start(sample, settings, source, per_arm=True, initial=initial)
        if self.gamma is None:
            return search_lasso_path(problem, x, hal.path_options(binomial=True))
        return search_lasso_path(problem, rescaled(x, strengths, self.gamma), _PATH)


def _additive(
    x: Array, y: Array, sample: Sample, settings: Settings, source: FoldSource
) -> tuple[Array, Array]:
    """One HAL with an unpenalised term for the treatment: its predictions (2, n), and |α|."""
    if not x.shape[1]:
        arms_only = OutcomeDesign.main_terms(sample.a, sample.candidates)
        return glm_predictions(arms_only, y, settings.binomial, settings.engine), np.zeros(0)
    features = np.vstack([sample.a, x.T]).T
    fit = hal.fit_on_basis(features, y, settings.binomial, source, unpenalised=1)
    q = np.empty((2, sample.n))
    for arm in (0, 1):
        features[:, 0] = arm
        q[arm] = fit.predict(features)[0]
    return q, np.abs(fit.coefs[0, 1:])


def _by_arm(
    x: Array, y: Array, sample: Sample, settings: Settings, source: FoldSource
) -> tuple[Array, Array]:
    """One HAL for each arm: their predictions (2, n), and the mean of their |α|."""
    arms = (np.flatnonzero(sample.a == arm) for arm in (0, 1))
    fits = [
        hal.fit_on_basis(x[rows], y[rows], settings.binomial, source.within(rows)) for rows in arms
    ]
    strengths = np.abs([fit.coefs[0] for fit in fits]).mean(axis=0)
    return np.vstack([fit.predict(x) for fit in fits]), strengths

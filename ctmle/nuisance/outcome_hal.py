"""The outcome's highly adaptive lasso: an initial fit, and the size |α| of each coefficient."""

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Settings
from ctmle.core.sample import Sample
from ctmle.core.scale import Scale
from ctmle.kernels.arrays import Array
from ctmle.nuisance import hal
from ctmle.nuisance.glmnet import LassoPath
from ctmle.nuisance.outcome import InitialFit, glm_predictions


def _lasso(
    x: Array, rows: Array, unpenalised: int, sample: Sample, settings: Settings, source: FoldSource
) -> tuple[LassoPath, Array]:
    """The cross-validated fit to ``rows``, and its held-out predictions of them."""
    y = Scale.of(sample.y, settings).clip(sample.y)[rows]
    x = x if len(rows) == len(x) else x[rows]
    labels = source.within(rows).draw_for_glmnet(len(rows), hal.FOLDS)
    cv = hal.cross_validated(x, y, sample.weights[rows], settings.binomial, labels, unpenalised)
    penalty, held_out = cv.lambda_min, np.empty(len(rows))
    for v, path in enumerate(cv.by_fold):
        held_out[labels == v] = path.at(penalty).predict(x[labels == v])[0]
    return cv.path.at(penalty), held_out


def additive_hal(
    x: Array, sample: Sample, settings: Settings, source: FoldSource
) -> tuple[InitialFit, Array]:
    """One HAL on the basis ``x`` (n, k), with unpenalised terms for the treatment."""
    if not x.shape[1]:
        y, weights = Scale.of(sample.y, settings).clip(sample.y), sample.weights * sample.observed
        arms_only = sample.main_terms(sample.candidates)
        q = glm_predictions(arms_only, y, weights, settings.binomial, settings.engine)
        return InitialFit(q), np.zeros(0)
    treatment, rows = sample.treatment_columns().values, np.flatnonzero(sample.observed)
    features, q, held_out = np.vstack([treatment, x.T]).T, np.empty((2, sample.n)), sample.y.copy()
    fit, held_out[rows] = _lasso(features, rows, len(treatment), sample, settings, source)
    for arm in (0, 1):
        features[:, : len(treatment)] = sample.treatment_columns(arm).values.T
        q[arm] = fit.predict(features)[0]
    return InitialFit(q, held_out=held_out), np.abs(fit.coefs[0, len(treatment) :])


def hal_by_arm(
    x: Array, sample: Sample, settings: Settings, source: FoldSource
) -> tuple[InitialFit, Array]:
    """One HAL for each arm. A function's |α| is the mean of the two."""
    q, strengths, held_out = np.empty((2, sample.n)), np.empty((2, x.shape[1])), sample.y.copy()
    for arm in (0, 1):
        rows = np.flatnonzero((sample.a == arm) & sample.observed)
        fit, held_out[rows] = _lasso(x, rows, 0, sample, settings, source)
        q[arm], strengths[arm] = fit.predict(x)[0], np.abs(fit.coefs[0])
    return InitialFit(q, held_out=held_out), strengths.mean(axis=0)

"""The GLM of an outcome's formula, with its predictions under each treatment."""

import numpy as np
from scipy.special import expit

from ctmle.core.sample import OutcomeDesign
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import glm_coefficients
from ctmle.learners.cross_fitting import held_out


def glm_predictions(
    design: OutcomeDesign, y: Array, weights: Array, binomial: bool, engine: str
) -> Array:
    """A GLM's predictions under both arms, (2, n), from the rows whose weight is not 0."""
    rows = slice(None) if weights.all() else np.flatnonzero(weights)
    x = design.observed if weights.all() else design.observed[rows]
    links = design.links(glm_coefficients(x, y[rows], binomial, engine, weights[rows]))
    return expit(links) if binomial else links


def held_out_glm(
    design: OutcomeDesign, y: Array, weights: Array, binomial: bool, engine: str, labels: Array
) -> Array:
    """As ``glm_predictions``, with each row's from the folds of ``labels`` that do not hold it."""

    def predict(v: int, rows: Array) -> Array:
        return glm_predictions(design, y, weights * (labels != v), binomial, engine)[:, rows]

    return held_out(labels, predict)

"""Stated models, which are fitted to all rows with next to no prior."""

import numpy as np

from ctmle.engine.regression import FLAT_PRECISION
from ctmle.kernels.arrays import Array
from ctmle.learners.ridge import logistic_mode, units_of


def logistic_links(
    x: Array,
    response: Array,
    weights: Array,
    precisions: Array | float = FLAT_PRECISION,
    offsets: Array | float = 0.0,
) -> Array:
    """(m): of a regression on an intercept and ``x`` (k, m), with a prior for each column's
    unit."""
    columns = np.ones((1 + len(x), len(response)))
    if len(x):
        means, units = units_of(x, weights)
        np.divide(x - means[:, None], units[:, None], out=columns[1:])
    precisions = np.append(0, np.broadcast_to(precisions, len(x)))
    return offsets + logistic_mode(columns, response, weights, precisions, offsets) @ columns

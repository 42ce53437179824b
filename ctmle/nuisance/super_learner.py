"""The Super Learner: the best non-negative mixture of learners' held-out predictions."""

import numpy as np

from ctmle.core.errors import warn
from ctmle.kernels.arrays import Array


def mixture(held_out: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The shares of the held-out predictions (n, K), and each learner's mean squared error."""
    from scipy.optimize import nnls

    risk = np.average((held_out - y[:, None]) ** 2, axis=0, weights=weights)
    root = np.sqrt(weights)
    shares = nnls(held_out * root[:, None], y * root)[0]
    if not shares.any():  # R would predict 0 for everyone.
        shares[np.argmin(risk)] = 1
        if len(shares) > 1:
            warn(
                "The Super Learner gave every learner a weight of 0, so the best single one is "
                "used. Add 'SL.mean' to the library, or give an outcome formula."
            )
    return shares / shares.sum(), risk

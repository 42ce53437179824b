"""The Super Learner: the best non-negative mixture of learners' held-out predictions."""

import numpy as np

from ctmle.core.cautions import Code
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
                Code.TUNING,
                "The Super Learner gave every learner a weight of 0, so the best single one is "
                "used. Add 'SL.mean' to the library, or give an outcome formula.",
            )
    return shares / shares.sum(), risk


def convex_mixture(held_out: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """As ``mixture``, but the best shares that sum to 1, whatever the outcome's origin."""
    from scipy.optimize import nnls

    errors = (held_out - y[:, None]) * np.sqrt(weights / weights.sum())[:, None]
    risk = np.einsum("ik,ik->k", errors, errors)
    factor = np.linalg.qr(errors / np.sqrt(risk.min() + 1e-300), mode="r")
    # The errors are homogeneous in the shares, so any pull of the sum to 1 finds the ratios.
    shares = nnls(np.vstack([factor, np.ones(len(risk))]), np.eye(len(factor) + 1)[-1])[0]
    return shares / shares.sum(), risk

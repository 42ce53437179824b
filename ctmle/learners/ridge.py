"""A regression whose light penalty serves only to keep its coefficients finite."""

import numpy as np

from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import moments
from ctmle.kernels.quiet import silenced


def ridge_coefficients(
    x: Array, y: Array, weights: Array, binomial: bool, prior_sd: float
) -> Array:
    """The intercept and the slopes of ``y`` on ``x`` (k, n), which is overwritten.

    A logistic fit has a normal prior on the log odds ratio across each column: from one end to the
    other of a 0/1 column, or over two standard deviations. Least squares needs none.
    """
    mean = float(np.average(y, weights=weights))
    if not len(x):
        return np.array([np.log(mean / (1 - mean)) if binomial else mean])
    means, variances = moments(x.T, weights)
    ranges = np.ptp(x, axis=1)
    spreads = np.where(ranges > 1e-12 * np.abs(means), 2 * np.sqrt(variances), np.inf)
    if binomial:
        is_two_valued = ((x == x.min(axis=1)[:, None]) | (x == x.max(axis=1)[:, None])).all(axis=1)
        spreads = np.where(is_two_valued & (spreads < np.inf), ranges, spreads)
    x -= means[:, None]
    x /= spreads[:, None]
    if binomial:
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(C=prior_sd**2, solver="newton-cholesky", tol=1e-6)
        with silenced("sklearn"):
            model.fit(x.T, y, weights)
        if model.n_iter_[0] >= model.max_iter:
            raise np.linalg.LinAlgError("A logistic regression did not converge. Use fewer terms.")
        slopes, centre = model.coef_[0], model.intercept_[0]
    else:
        root = np.sqrt(weights)
        x *= root
        slopes, centre = np.linalg.lstsq(x @ x.T, x @ (root * (y - mean)), rcond=1e-13)[0], mean
    return np.append(centre - (slopes / spreads) @ means, slopes / spreads)

"""A GLM on sparse columns, by Newton's method on the Gram matrix. statsmodels takes none."""

import numpy as np
from scipy.special import expit

from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix, dense, extremes, scaled, stacked

_SMALLEST_PIVOT = 1e-11
"""A column is aliased when less than this share of its squared length is new."""


def gram(x: Matrix, weights: Array) -> Array:
    """xᵀ diag(weights) x, dense, for ``x`` (n, k)."""
    return dense(scaled(x.T, weights) @ x)


def independent_in_order(products: Array) -> Array:
    """The positions of the columns that earlier ones do not span, from their Gram matrix."""
    floors = _SMALLEST_PIVOT * np.diag(products)
    try:
        if (np.diag(np.linalg.cholesky(products)) ** 2 > floors).all():
            return np.arange(len(products))
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(products)
    kept: list[int] = []
    for j in range(len(products)):
        rest = products[j, j:] - factor[: len(kept), j] @ factor[: len(kept), j:]
        if rest[0] > floors[j]:
            factor[len(kept), j:] = rest / np.sqrt(rest[0])
            kept.append(j)
    return np.array(kept, dtype=np.int64)


def _centred(x: Matrix) -> tuple[Matrix, Array]:
    """``x`` less the means of its full columns, if its first is an intercept, and those means.

    A Gram matrix loses the digits of a column such as a year unless it is centred.
    """
    centres, (low, high) = np.zeros(x.shape[1]), extremes(x)
    full = np.flatnonzero((low > 0) | (high < 0))[1:]
    if not (low[0] == high[0] == 1 and len(full)):
        return x, centres
    values, rest = dense(x[:, full]), np.setdiff1d(np.arange(x.shape[1]), full)
    centres[full] = np.where(low[full] == high[full], low[full], values.mean(axis=0))
    both = stacked([x[:, rest].T, (values - centres[full]).T])
    return both[np.argsort(np.append(rest, full))].T, centres


def sparse_glm(x: Matrix, y: Array, binomial: bool, weights: Array) -> Array:
    """The coefficients on ``x`` (n, k), with 0 for an aliased column."""
    from scipy.linalg import cho_factor, cho_solve

    x, centres = _centred(x)
    information = gram(x, weights)
    kept = independent_in_order(information)
    x, information, coef = x[:, kept], information[np.ix_(kept, kept)], np.zeros(len(kept))

    def loss(link: Array) -> float:
        return weights @ (np.logaddexp(0, link) - y * link if binomial else (y - link) ** 2 / 2)

    link = np.zeros(len(y))
    for _ in range(100):
        fitted = expit(link) if binomial else link
        if binomial:  # The floor keeps the matrix invertible when a rare code predicts perfectly.
            information = gram(x, weights * (fitted * (1 - fitted) + 1e-13))
        score = (weights * (y - fitted)) @ x
        step = cho_solve(cho_factor(information, check_finite=False), score, check_finite=False)
        change, before = x @ step, loss(link)
        while loss(link + change) > before * (1 + 1e-12) and np.abs(change).max() > 1e-9:
            step, change = step / 2, change / 2
        coef, link = coef + step, link + change
        if score @ step <= 1e-13 * (before + (1 if binomial else 1e-10 * weights @ y**2)):
            result = np.zeros(len(centres))
            result[kept] = coef
            result[0] -= centres @ result
            return result
    raise np.linalg.LinAlgError("A regression did not converge. Use fewer terms.")

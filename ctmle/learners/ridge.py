"""Regressions with a normal prior on their coefficients.

scikit-learn's take neither a fraction as the outcome nor a prior for each column, and on a few
hundred rows its checks take ten times as long as these fits.
"""

import numpy as np
from scipy.special import logit

from ctmle.kernels.arrays import Array, inverse_logit
from ctmle.kernels.matrices import moments

WEAK_PRECISION = 0.16
"""Of a prior that keeps a logistic fit finite: a standard deviation of 2.5 for a column's unit
(Gelman et al. 2008)."""
_PENALTIES = np.logspace(-4, 3, 40)
"""Those that the evidence chooses among, for each unit of weight."""


def units_of(x: Array, weights: Array) -> tuple[Array, Array]:
    """The means and units of ``x`` (k, n): the range of a two-valued column, or else two standard
    deviations. A constant's is infinite."""
    means, variances = moments(x.T, weights)
    low, high = x.min(axis=1, keepdims=True), x.max(axis=1, keepdims=True)
    ranges, is_two_valued = (high - low)[:, 0], ((x == low) | (x == high)).all(axis=1)
    varies = (ranges > 1e-12 * np.abs(means)) & (variances > 0)
    return means, np.where(varies, np.where(is_two_valued, ranges, 2 * np.sqrt(variances)), np.inf)


def descent(
    coef: Array, links: Array, step: Array, change: Array, y: Array, weights: Array, prior: Array
) -> float:
    """The share of Newton's ``step``, with its ``change`` of the links, that lowers a logistic
    loss.

    One that moves no link by over 1 always does, which spares computing the loss.
    """

    def loss(share: float) -> float:
        own = links + share * change
        softplus = np.maximum(own, 0) + np.log1p(np.exp(-np.abs(own)))
        return float(weights @ (softplus - y * own) + prior @ (coef + share * step) ** 2 / 2)

    share = 1.0
    if np.abs(change).max(initial=0) > 1:
        lowest = loss(0) * (1 + 1e-12)
        while loss(share) > lowest:
            share /= 2
    return share


def logistic_mode(
    x: Array, y: Array, weights: Array, precisions: Array, offset: Array | float = 0.0
) -> Array:
    """The coefficients of ``x`` (k, n), by Newton's method from 0."""
    coef, link = np.zeros(len(x)), offset + np.zeros(len(y))
    for _ in range(100):
        p = inverse_logit(link)
        rooted, score = (
            x * np.sqrt(weights * p * (1 - p)),
            x @ (weights * (y - p)) - precisions * coef,
        )
        step = np.linalg.solve(rooted @ rooted.T + np.diag(precisions + 1e-12), score)
        if step @ score < 1e-9:
            return coef + step
        change = step @ x
        share = descent(coef, link, step, change, y, weights, precisions)
        coef, link = coef + share * step, link + share * change
    raise np.linalg.LinAlgError("A logistic regression did not converge. Use fewer terms.")


def ridge_coefficients(
    x: Array, y: Array, weights: Array, binomial: bool, prior_sd: float
) -> Array:
    """The intercept and the slopes of ``y`` on ``x`` (k, n), which is overwritten.

    A logistic fit has a prior on the log odds ratio across each column's unit, to keep it finite.
    Least squares needs none.
    """
    mean = float(np.average(y, weights=weights))
    centre = logit(np.clip(mean, 1e-12, 1 - 1e-12)) if binomial else mean
    if not len(x):
        return np.array([centre])
    means, units = units_of(x, weights)
    x -= means[:, None]
    x /= units[:, None]
    if binomial:
        precisions = np.append(0, np.full(len(x), prior_sd**-2.0))
        coef = logistic_mode(np.vstack([np.ones(len(y)), x]), y, weights, precisions, centre)
        slopes, centre = coef[1:], centre + coef[0]
    else:
        root = np.sqrt(weights)
        x *= root
        slopes = np.linalg.lstsq(x @ x.T, x @ (root * (y - mean)), rcond=1e-13)[0]
    return np.append(centre - (slopes / units) @ means, slopes / units)


class Ridge:
    """Least squares of ``y`` on ``x`` (k, n), which hardly penalises the columns ``free``."""

    def __init__(self, x: Array, y: Array, weights: Array, free: tuple[int, ...]) -> None:
        self._means, self._units = units_of(x, weights)
        self._units[list(free)] /= 30
        self._centre, self._weight, root = (
            np.average(y, weights=weights),
            weights.sum(),
            np.sqrt(weights),
        )
        z, own = (
            (x - self._means[:, None]) * (root / self._units[:, None]),
            (y - self._centre) * root,
        )
        self._gram, self._along, self._square, self._n = z @ z.T, z @ own, own @ own, len(y)

    def likeliest_penalty(self, is_noise_known: bool) -> float:
        """That of greatest marginal likelihood. A known noise is 1 for a row of weight 1."""
        sizes, directions = np.linalg.eigh(self._gram)
        sizes, penalties = sizes.clip(0), self._weight * _PENALTIES[:, None] / 4
        explained = ((self._along @ directions) ** 2 / (sizes + penalties)).sum(axis=1)
        left = np.maximum(self._square - explained, 1e-300)
        fit = left if is_noise_known else self._n * np.log(left)
        return float(penalties[np.argmin(fit + np.log1p(sizes / penalties).sum(axis=1)), 0])

    def coefficients(self, penalty: float) -> Array:
        """The intercept and the slopes."""
        slopes = np.linalg.solve(self._gram + penalty * np.eye(len(self._gram)), self._along)
        return np.append(self._centre - slopes / self._units @ self._means, slopes / self._units)

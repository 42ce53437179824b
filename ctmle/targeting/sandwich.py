"""Influence curves of the arms' means that allow for the fit of the outcome.

D* weights a row's residual by its clever covariate. That is all of the row's influence only if g
balances what the outcome's fit depends on. A collaborative g need not, and the estimate then moves
with the fit's coefficients too. Their sandwich is added here, so that a constant g gives the
variance of a regression, and a balancing g that of D*.
"""

from collections.abc import Sequence

import numpy as np

from ctmle.kernels.arrays import Array, blocks
from ctmle.nuisance.working_model import Basis
from ctmle.targeting.fluctuation import Targeting
from ctmle.targeting.protocol import ArmCurves

_TERMS = 128
"""About as many as a basis has. It sets the size of a block of rows."""


def _own(targeting: Targeting, by_arm: Array) -> Array:
    return np.where(targeting.a == 1, by_arm[1], by_arm[0])


def _slopes(targeting: Targeting, offset: Array) -> Array:
    """(2, n): the change in the fit for a unit of its link."""
    q = targeting.response(offset)
    return q * (1 - q) if targeting.scale.logistic else np.ones_like(q)


def fluctuation_weights(targeting: Targeting, g: Array, offset: Array) -> Array:
    """(2, n): how each arm's mean moves with each residual through a weighted fluctuation."""
    slopes, weights = _slopes(targeting, offset) * targeting.weights, targeting.arm_weights(g)
    totals = np.einsum("ai,ai->a", slopes, weights)
    return weights * (slopes @ targeting.population / np.where(totals > 0, totals, 1))[:, None]


def through_the_fit(targeting: Targeting, offset: Array, basis: Basis, weights: Array) -> Array:
    """(K, 2, n): what a regression on ``basis`` adds to each of K ``fluctuation_weights``."""
    slopes = _slopes(targeting, offset) * targeting.weights
    parts = list(blocks(len(targeting.y), _TERMS))
    curvature = _own(targeting, slopes) * targeting.observed
    information, imbalance = np.zeros(()), np.zeros(())
    for rows in parts:
        by_arm = np.stack([basis(arm, rows) for arm in (0, 1)])
        own = np.where(targeting.a[rows] == 1, by_arm[1], by_arm[0])
        information = information + (own * curvature[rows]) @ own.T
        gaps = (targeting.population[rows] - weights[..., rows]) * slopes[:, rows]
        imbalance = imbalance + np.einsum("kai,aji->kaj", gaps, by_arm)
    units = np.sqrt(np.diag(information))
    units[units == 0] = np.inf
    inverse = np.linalg.pinv(information / np.outer(units, units), 1e-11, hermitian=True)
    coef, added = imbalance / units @ inverse / units, np.empty(weights.shape)
    for rows in parts:
        added[..., rows] = coef @ np.where(targeting.a[rows] == 1, basis(1, rows), basis(0, rows))
    return added * targeting.observed


def _residuals(targeting: Targeting, offset: Array, own: Array, overall: Array) -> Array:
    """The residuals (n), made large enough for a variance under the weights ``overall`` (n).

    A fluctuation with the weights ``own`` (2, n) draws the fit towards its heaviest rows, which is
    undone as in a jackknife. And the few heaviest rows usually miss their share of large residuals,
    or of events, so an arm's variance is at least what its rows' expected squares give, with one
    more event than it has.
    """
    slopes, weights = _own(targeting, _slopes(targeting, offset)), targeting.weights
    residuals = (targeting.y - _own(targeting, targeting.response(offset))) * targeting.observed
    for arm in (0, 1):
        rows = np.flatnonzero((targeting.a == arm) & targeting.observed)
        pulls, r = own[arm, rows] * weights[rows] * slopes[rows], residuals[rows]
        expected = (
            slopes[rows] + 1 / len(rows)
            if targeting.scale.logistic
            else np.average(r**2, weights=weights[rows])
        )
        r = r / (1 - np.minimum(pulls / (pulls.sum() or 1), 0.5))
        squares = (overall[rows] * weights[rows]) ** 2
        found = squares @ r**2
        residuals[rows] = r * np.sqrt(max(1, np.sum(squares * expected) / found)) if found else r
    return residuals


def arm_curves(
    targeting: Targeting,
    initial: Array,
    fits: Sequence[tuple[Array, Array]],
    basis: Basis,
) -> list[ArmCurves]:
    """For each (g, offset) of ``fits``, which are weighted fluctuations of the offset ``initial``.

    ``basis`` is that of a regression that stands for the initial fit. The means are those of these
    very rows, given their covariates. The outcome must be unscaled.
    """
    own = np.array([fluctuation_weights(targeting, g, offset) for g, offset in fits])
    weights, results = own + through_the_fit(targeting, initial, basis, own), []
    for k, (_, offset) in enumerate(fits):
        means = targeting.means(targeting.response(offset))
        overall = targeting.estimand.linear(weights[k])
        curves = weights[k] * _residuals(targeting, offset, own[k], overall)
        results.append(ArmCurves(means, curves))
    return results

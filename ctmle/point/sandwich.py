"""Influence curves of the arms' means that allow for the fit of the outcome.

D* weights a row's residual by its clever covariate. That is all of the row's influence only if g
balances what the outcome's fit depends on. A collaborative g need not, and the estimate then moves
with the fit's coefficients too. Their sandwich is added here, so that a constant g gives the
variance of a regression, and a balancing g that of D*.
"""

import numpy as np

from ctmle.engine.outcome import Adjusted
from ctmle.kernels.arrays import Array
from ctmle.port.targeting.fluctuation import Targeting
from ctmle.port.targeting.protocol import ArmCurves

_HONEST = 0.6
"""The held-out residuals' share in the variance. On the arena's tuning designs of little noise they
alone made intervals up to 1.5 times too wide, and the refitted ones alone 1.4 times too narrow."""


def _own(targeting: Targeting, by_arm: Array) -> Array:
    return np.where(targeting.a == 1, by_arm[1], by_arm[0])


def _slopes(targeting: Targeting, offset: Array) -> Array:
    """(2, n): the change in the fit for a unit of its link."""
    q = targeting.response(offset)
    return q * (1 - q) if targeting.scale.logistic else np.ones_like(q)


def _fluctuation_weights(targeting: Targeting, g: Array, offset: Array) -> Array:
    """(2, n): how each arm's mean moves with each residual through a weighted fluctuation."""
    slopes, weights = _slopes(targeting, offset) * targeting.weights, targeting.arm_weights(g)
    totals = np.einsum("ai,ai->a", slopes, weights)
    return weights * (slopes @ targeting.population / np.where(totals > 0, totals, 1))[:, None]


def _enlarged(
    targeting: Targeting, offset: Array, residuals: Array, own: Array, overall: Array
) -> Array:
    """The ``residuals`` (n), made large enough for a variance under the weights ``overall`` (n).

    A fluctuation with the weights ``own`` (2, n) draws the fit towards its heaviest rows, which is
    undone as in a jackknife. And the few heaviest rows usually miss their share of large residuals,
    or of events, so an arm's variance is at least what its rows' expected squares give, with one
    more event than it has.
    """
    slopes, weights = _own(targeting, _slopes(targeting, offset)), targeting.weights
    is_binary = targeting.scale.logistic and np.isin(targeting.y, (0, 1)).all()
    for arm in (0, 1):
        rows = np.flatnonzero((targeting.a == arm) & targeting.observed)
        pulls, r = own[arm, rows] * weights[rows] * slopes[rows], residuals[rows]
        expected = slopes[rows] + 1 / len(rows)
        if not is_binary:
            expected = slopes[rows] * (weights[rows] @ r**2) / (weights[rows] @ slopes[rows] or 1)
        r = r / (1 - np.minimum(pulls / (pulls.sum() or 1), 0.5))
        squares = (overall[rows] * weights[rows]) ** 2
        found = squares @ r**2
        residuals[rows] = r * np.sqrt(max(1, squares @ expected / found)) if found else r
    return residuals


def arm_curves(
    targeting: Targeting, fit: Adjusted, g: Array, offset: Array, is_clustered: bool
) -> tuple[ArmCurves, Array]:
    """For the ``offset`` that a weighted fluctuation of ``fit`` with ``g`` gave.

    The means are those of these very rows, given their covariates. The second result (2, n) is the
    weight that each gives every row's outcome.
    """
    own = _fluctuation_weights(targeting, g, offset)
    gaps = (targeting.population - own) * targeting.weights
    weights = own + [fit.regression.influence(gaps * arm[:, None]) for arm in np.eye(2)]
    overall = targeting.estimand.linear(weights)
    honest, flattered = (
        (targeting.y - _own(targeting, targeting.response(links))) * targeting.observed
        for links in (fit.honest + offset - targeting.limited(fit.links), offset)
    )
    ratio = np.sum((overall * flattered) ** 2) / (np.sum((overall * honest) ** 2) or 1)
    # A few clusters need the jackknife's correction, and rows only the unbiased one.
    left = (1 - fit.leverages) ** (1 if is_clustered else 0.5)
    residuals = honest * np.sqrt(_HONEST + (1 - _HONEST) * ratio) / left
    residuals = _enlarged(targeting, offset, residuals, own, overall)
    return ArmCurves(targeting.arm_means(offset), weights * residuals * targeting.unit), weights

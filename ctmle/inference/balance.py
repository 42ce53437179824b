"""Standardised mean differences, before and after weighting."""

import numpy as np

from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix, extremes, moments
from ctmle.targeting.estimands import Estimand


def compared_groups(estimand: Estimand, a: Array, weights: Array, inverse: Array) -> Array:
    """(2, 2, n): before and after weighting, each row's weight in the control and treated group.

    ``inverse`` (n) is a row's weight in its own arm's mean. An arm's mean alone is set against the
    whole population, which takes the other arm's place.
    """
    groups = np.stack([1 - a, a]) * weights * np.stack([np.ones(len(a)), inverse])[:, None]
    if estimand.is_mean:
        groups[:, estimand.signs.index(0)] = weights
    return groups


def standardised_differences(x: Matrix, groups: Array, estimand: Estimand) -> Array:
    """(columns, 2) for ``x`` (n, columns), over a standard deviation from before weighting.

    That is the estimand's own population's, or where that is both arms, their pooled one.
    """
    (before, variances), (after, _) = (
        np.array([moments(x, group) for group in pair]).swapaxes(0, 1) for pair in groups
    )
    counts = np.count_nonzero(groups[0], axis=1)[:, None]
    variances = variances * counts / (counts - 1)
    own = estimand.signs.index(0) if estimand.is_mean else estimand.among
    variance = variances.mean(axis=0)
    if own is not None:
        variance = np.where(variances[own] > 1e-12 * variance, variances[own], variance)
    differences = np.column_stack([before[1] - before[0], after[1] - after[0]])
    varies = np.less(*extremes(x))[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(varies, differences / np.sqrt(variance)[:, None], 0.0)

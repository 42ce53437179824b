"""How much of a population has no counterpart among those who followed a regime."""

import numpy as np

from ctmle.kernels.arrays import Array

POOR = 0.1
"""The share without a counterpart from which the overlap is poor."""
_HARDLY = 0.02
"""Of the average chance."""
_BY_CHANCE = 10
"""Followers' worth: under randomisation, more lie below them all once in e¹⁰ times."""


def share_unsupported(chances: Array, follows: Array, weights: Array) -> float:
    """The share who have hardly any chance of following, or less than every follower."""
    below = np.average(chances < chances[follows].min() - 1e-9, weights=weights)
    least = _HARDLY * np.average(follows, weights=weights)
    hardly = np.average(chances <= least, weights=weights)
    return float(max(hardly, below * (below * follows.sum() > _BY_CHANCE)))

"""How much of a population has no counterpart among those who followed a regime."""

import numpy as np

from ctmle.kernels.arrays import Array

POOR = 0.1
"""The share without a counterpart from which the overlap is poor."""
_BY_CHANCE = 5
"""Followers' worth: under randomisation, more lie below them all once in e⁵ times."""


def share_unsupported(chances: Array, follows: Array, weights: Array, floor: float) -> float:
    """The share whose chance of following is at the ``floor``, or below every follower's."""
    below = np.average(chances < chances[follows].min(), weights=weights)
    at_floor = np.average(chances <= floor, weights=weights)
    return float(max(at_floor, below * (below * follows.sum() > _BY_CHANCE)))

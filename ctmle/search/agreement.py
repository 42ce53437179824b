"""Choosing along a short sequence by how well each estimate agrees with the later ones.

A simpler g gives less variance, and is right only if the outcome's fit needs no more help. Its bias
shows as a gap to the estimates of richer scores, beyond what chance explains (Goldenshluger and
Lepski's rule). The constants were set on simulations.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ctmle.kernels.arrays import Array

_CHANCE_TO_FIRST, _CHANCE = 1.5, 3.0
"""A squared gap counts as bias beyond this many times its variance. The step to the first
candidate trusts the outcome's fit alone, so less is put down to chance there."""

_LEAST_GAIN = 0.1
"""The share of variance that the first candidate must save to beat the last."""

_DOUBT = 0.3
"""The share of a squared gap, seen or expected, that is added to the chosen one's variance."""


class Choice(NamedTuple):
    """The ``best`` candidate, each one's estimated squared error, and the best's ``variance``."""

    best: int
    risk: Array
    variance: float


def choose(values: Array, covariance: Array) -> Choice:
    """Among K estimates, from the simplest g up. The second has the outcome's covariates."""
    own, count = np.diag(covariance), len(values)
    expected = np.maximum(own[:, None] + own - 2 * covariance, 0)
    seen, chance = (values[:, None] - values) ** 2, np.full((count, count), _CHANCE)
    chance[0, :2] = _CHANCE_TO_FIRST
    bias = np.triu(np.maximum(seen - chance * expected, 0)).max(axis=1)
    risk = own * np.linspace(1, 1 + _LEAST_GAIN, count)[::-1] + bias
    best = count - 1 - int(risk[::-1].argmin())
    # A bias too small to be seen may still be there.
    doubt = seen[best, -1] + expected[best, min(max(best, 1), count - 1)]
    return Choice(best, risk, float(own[best] + _DOUBT * doubt))


def for_few_rows(totals: Array) -> float:
    """What widens a normal interval to Student's, when its variance rests on few of the ``totals``.

    The degrees of freedom are Satterthwaite's.
    """
    squares = (totals / (np.abs(totals).max() or 1)) ** 2
    df = 3 * squares.sum() ** 2 / (squares @ squares or 1)
    return float(stdtrit(max(df, 5), 0.975) / stdtrit(1e9, 0.975))

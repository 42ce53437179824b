"""How much a subject who was censored inside a period counts in that period's risk.

A life table counts one who was followed for a share s of the period as s of an event-free subject.
That is exact only if the hazard falls within the period. If the hazard is constant there, the exact
weight is the odds of an event by s over the odds of one by the period's end, which is a little
under s.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ctmle.core.histories import Histories
from ctmle.engine.stated import logistic_links
from ctmle.kernels.arrays import Array
from ctmle.learners.ridge import WEAK_PRECISION

_SETTLED, _MOST_ROUNDS = 1e-4, 50


class LifeTable(NamedTuple):
    """Each row's ``counts`` (N): 1 if its outcome is known, 0 if nothing is, or else between.

    A censored row's count falls as the hazard rises, so it tells less of the hazard than its count
    suggests. ``information`` (N) is the derivative of the risk times the count, over the count.
    """

    counts: Array
    information: Array


def _of_one_period(shares: Array, ended: Array, x: Array, sampling: Array) -> LifeTable:
    """The counts depend on the hazard, and its fit on the counts, so the two take turns."""
    counts = shares
    for _ in range(_MOST_ROUNDS):
        links = logistic_links(x, ended * 1.0, sampling * counts, WEAK_PRECISION)
        hazards, before = np.logaddexp(0, links), counts
        counts = shares * exprel(hazards * shares) / exprel(hazards)
        if np.abs(counts - before).mean() < _SETTLED:
            break
    slopes = 1 - (1 - shares) * np.exp(hazards * shares)
    return LifeTable(counts, slopes / np.where(counts > 0, counts, 1))


def life_table(histories: Histories, sampling: Array, columns: Array) -> LifeTable:
    """The hazard of any event is fitted on some ``columns``, with ``sampling`` weights (N)."""
    pool = histories.columns
    counts = histories.is_seen * (1.0 if histories.shares is None else histories.shares)
    information = np.ones(len(counts))
    for period in np.unique(histories.period[histories.is_cut_short]):
        rows = histories.rows(period)
        if (ended := histories.ended[rows]).any():
            x = pool.values[pool.at(period, columns), rows]
            counts[rows], information[rows] = _of_one_period(counts[rows], ended, x, sampling[rows])
    return LifeTable(counts, information)

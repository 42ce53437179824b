"""Who followed each regime, and with what weights."""

from dataclasses import dataclass

import numpy as np

from ctmle.core.histories import Histories
from ctmle.core.stored import Stored
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.method import LongFit


@dataclass(frozen=True, eq=False)
class Followers(Stored):
    """Of each regime in each period (R, T): their ``counts``, their ``effective`` number, and the
    share whose weight is ``bounded``. ``quartiles`` (R, T, 5) run from the least weight to the
    largest. ``throughout`` (R, n) marks the subjects who never left the regime."""

    counts: Array
    effective: Array
    bounded: Array
    quartiles: Array
    throughout: Array


def followers_of(histories: Histories, fit: LongFit) -> Followers:
    sample = fit.problem.sample
    figures = np.empty((*histories.followers.shape, 7))
    for regime, (own, follows) in enumerate(zip(figures, histories.follows, strict=True)):
        bounded, whole = (each[0] for each in fit.weights.inverses(fit.candidates[-1], regime))
        for line, part in zip(own, map(histories.rows, range(histories.length)), strict=True):
            rows = part.start + np.flatnonzero(follows[part] & histories.is_seen[part])
            inverse = bounded[rows]
            both = inverse * sample.weights[histories.subject[rows]]
            line[:2] = both.sum() ** 2 / (both @ both), np.mean(inverse < whole[rows])
            line[2:] = np.quantile(inverse, np.linspace(0, 1, 5))
    throughout = [np.bincount(histories.subject, ~each) == 0 for each in histories.follows]
    return Followers(
        histories.followers,
        figures[..., 0],
        figures[..., 1],
        figures[..., 2:],
        np.array(throughout),
    )

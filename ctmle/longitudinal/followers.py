"""Who followed each regime, and with what weights."""

import numpy as np

from ctmle.analysis.followers import Followers, weight_figures
from ctmle.core.histories import Histories
from ctmle.longitudinal.method import LongFit


def followers_of(histories: Histories, fit: LongFit) -> Followers:
    sample = fit.problem.sample
    figures = np.empty((*histories.followers.shape, 7))
    for regime, (own, follows) in enumerate(zip(figures, histories.follows, strict=True)):
        bounded, whole = (each[0] for each in fit.weights.inverses(fit.candidates[-1], regime))
        for line, part in zip(own, map(histories.rows, range(histories.length)), strict=True):
            rows = part.start + np.flatnonzero(follows[part] & histories.is_seen[part])
            line[:] = weight_figures(
                bounded[rows], whole[rows], sample.weights[histories.subject[rows]]
            )
    throughout = [np.bincount(histories.subject, ~each) == 0 for each in histories.follows]
    return Followers(
        histories.followers,
        figures[..., 0],
        figures[..., 1],
        figures[..., 2:],
        np.array(throughout),
    )

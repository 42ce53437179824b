"""Who followed each regime, and with what weights."""

import numpy as np

from ctmle.analysis.followers import Followers, weight_figures
from ctmle.core.histories import Histories
from ctmle.longitudinal.method import LongFit


def followers_of(histories: Histories, fit: LongFit) -> Followers:
    sample = fit.problem.sample
    figures = np.empty((*histories.followers.shape, 7))
    for regime, lines in enumerate(figures):
        for period, own in enumerate(fit.weights.of(fit.candidates[-1], regime)):
            rows = histories.rows(period).start + own.rows
            seen, sampling = histories.is_seen[rows], sample.weights[histories.subject[rows]]
            lines[period] = weight_figures(own.bounded[0, seen], own.whole[0, seen], sampling[seen])
    throughout = [np.bincount(histories.subject, ~each) == 0 for each in histories.follows]
    return Followers(
        histories.followers,
        figures[..., 0],
        figures[..., 1],
        figures[..., 2:],
        np.array(throughout),
    )

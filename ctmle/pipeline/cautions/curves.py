"""Warnings about risk curves that were computed, but should not be trusted."""

import numpy as np

from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.follow_up import EVENT
from ctmle.search.automatic import floors
from ctmle.search.survival import CurveFit, Survival

_FEW_AT_RISK, _FEW_EVENTS = 10, 5
_SMALL_CHANCE, _MANY_ROWS = 0.05, 0.1


def warn_of_curves(method: Survival, fit: CurveFit) -> None:
    """Warn of few rows at risk, few events, heavy censoring and poor overlap."""
    sample, horizons = fit.problem.sample, method.times
    assert sample.follow_up is not None
    (time, status, _), score = sample.follow_up, fit.full_score
    for arm, name in enumerate(("control", "treated")):
        own = sample.a == arm
        at_risk = own.sum() - np.sort(time[own]).searchsorted(horizons)
        if (few := np.flatnonzero(at_risk < _FEW_AT_RISK)).size:
            warn(
                Code.FEW_ROWS,
                f"Only {at_risk[few[0]]} {name} rows remain at risk at time {horizons[few[0]]:g}, "
                "so the curve and its interval are rough from there on. Use an earlier horizon.",
            )
        events = np.count_nonzero(own & (status == EVENT) & (time <= horizons[-1]))
        if events < _FEW_EVENTS:
            warn(
                Code.FEW_ROWS,
                f"Only {events} {name} rows have the event by time {horizons[-1]:g}, so the "
                "intervals are rough. Report the counts beside them.",
            )
        followed = np.ones(sample.n)
        for odds in score.baselines[arm]:
            followed /= 1 + odds * score.row_odds[arm]
        if (share := sample.design.mean(followed < _SMALL_CHANCE)) > _MANY_ROWS:
            warn(
                Code.FOLLOW_UP,
                f"In the {name} arm, {share:.0%} of the rows would have under a "
                f"{_SMALL_CHANCE:.0%} chance of staying uncensored to time {horizons[-1]:g}. Their "
                "risk rests on the hazard's model. Use an earlier horizon.",
            )
    chances = np.stack([1 - fit.score.g, fit.score.g])
    least = np.array(floors(sample, method.gbound))
    if (share := sample.design.mean(np.any(chances <= least[:, None], axis=0) * 1.0)) > _MANY_ROWS:
        warn(
            Code.OVERLAP,
            f"{share:.0%} of the propensity scores sit at gbound={least.max():.3g}: the arms "
            "overlap poorly (positivity), and the intervals may be too narrow. Consider another "
            "population, by subset=.",
        )

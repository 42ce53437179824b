"""How much of a population has no counterpart among those who followed a regime."""

import numpy as np

from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.estimands import Estimand
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array

POOR = 0.1
"""The share without a counterpart from which the overlap is poor."""
_HARDLY = 0.02
"""Of the average chance."""
_BY_CHANCE = 10
"""Followers' worth: under randomisation, more lie below them all once in e¹⁰ times."""


def warn_of_overlap(share: float, who: str, what: str, remedy: str) -> bool:
    """If that ``share`` of ``who`` is too many to have almost no chance of ``what``."""
    if share > POOR:
        warn(
            Code.OVERLAP,
            f"Given all covariates, {share:.0%} of {who} have almost no chance of {what}: the arms "
            "overlap poorly (positivity). For them the estimate rests on the outcome's model, by "
            f"extrapolation. {remedy}",
        )
    return share > POOR


def warn_of_arms(estimand: Estimand, g: Array, sample: Sample) -> None:
    """The same for a treatment that is given once, with the full ``g``."""
    weights = sample.weights * estimand.population(sample.a)
    who = estimand.who.replace("everyone", "the rows")
    for arm in estimand.scored_arms:
        share = share_unsupported(
            g if arm else 1 - g, sample.a == arm, weights, sample.weights, sample.design.units
        )
        others = "estimand='ATO'" + f", or {('ATC', 'ATT')[arm]!r}" * (estimand.among is None)
        remedy = f"Consider a population that the data can speak for: {others}."
        warn_of_overlap(share, who, f"the {('control', 'treated')[arm]} arm", remedy)


def share_unsupported(
    chances: Array, follows: Array, population: Array, weights: Array, units: Array
) -> float:
    """The share of a ``population`` with hardly any chance to follow, or less than any follower.

    The rows of one of the ``units`` count as one follower.
    """
    below = np.average(chances < chances[follows].min() - 1e-9, weights=population)
    least = _HARDLY * np.average(follows, weights=weights)
    hardly = np.average(chances <= least, weights=population)
    return float(max(hardly, below * (below * len(np.unique(units[follows])) > _BY_CHANCE)))

"""Warnings about regimes' means that were computed, but should not be trusted."""

import numpy as np

from ctmle.analysis.followers import Followers
from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.histories import Histories
from ctmle.core.sample import Sample
from ctmle.core.sampling import SamplingDesign
from ctmle.core.terms import TermMatrix
from ctmle.engine.overlap import share_unsupported, warn_of_overlap
from ctmle.kernels.arrays import Array
from ctmle.pipeline.determined import warn_if_determined

_FEW_FOLLOWERS, _FEW_EFFECTIVE, _FEW_EVENTS = 20, 8, 5
_MANY_BOUNDED = 0.3
_MOST_ROWS = 20_000


def _warn_if_determined(histories: Histories) -> None:
    """An event is judged over all periods, and a final outcome in its own."""
    pool, is_asked = histories.columns, histories.plan.is_event
    rows = np.flatnonzero(
        histories.is_seen & (is_asked | (histories.period == histories.length - 1))
    )
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    own = np.setdiff1d(np.flatnonzero(pool.depths == 0), pool.varying)
    if len(own) and len(rows) > 1:
        x = TermMatrix.of_numbers(pool.values[np.ix_(own, rows)], [pool.names[j] for j in own])
        y, design = histories.y[rows], SamplingDesign.simple(len(rows))
        pooled = Sample(y, histories.a[rows], np.ones(len(rows), dtype=bool), design, x, x)
        warn_if_determined(pooled, y, "The outcome")


def _unsupported(sample: Sample, regime: int, chances: Array) -> tuple[float, int]:
    """Of those who kept to a regime so far, the largest share that could hardly go on; and when."""
    histories, shares = sample.histories, []
    assert histories is not None
    follows = histories.follows[regime]
    so_far = (histories.previous < 0) | follows[histories.previous]
    for part in map(histories.rows, range(histories.length)):
        rows = part.start + np.flatnonzero(so_far[part])
        own, weights = follows[rows], sample.weights[histories.subject[rows]]
        share = share_unsupported(
            np.where(own, chances[rows], 1 - chances[rows]),
            own,
            weights,
            weights,
            sample.design.units[histories.subject[rows]],
        )
        shares.append(share * (own.sum() >= _FEW_FOLLOWERS))
    return max(shares), int(np.argmax(shares))


def warn_of_regimes(sample: Sample, own: Followers, chances: Array) -> None:
    """Of few followers, few events, and poor overlap. ``chances`` (N) are of the rows' own
    treatments, given all covariates."""
    histories = sample.histories
    assert histories is not None
    plan = histories.plan
    _warn_if_determined(histories)
    for k, name in enumerate(plan.names):
        end, count = f"{plan.clock} {plan.periods[-1]}", own.counts[k, -1]
        events = int(np.nansum(histories.y[histories.follows[k] & histories.is_due]))
        if count < _FEW_FOLLOWERS:
            warn(
                Code.FEW_ROWS,
                f"Only {count} subject{'s follow' if count > 1 else ' follows'} the regime "
                f"{name!r} through {end}, so its estimate rests on the outcome's model, and its "
                "interval is rough. Use earlier times, or a regime that more follow.",
            )
        elif own.effective[k, -1] < _FEW_EFFECTIVE:
            warn(
                Code.HEAVY_WEIGHTS,
                f"The {count:,} subjects who follow the regime {name!r} through {end} are worth "
                f"{own.effective[k, -1]:.1f} of equal weight, so its interval is rough. Use "
                "earlier times, or raise gbound.",
            )
        elif histories.is_risk and events < _FEW_EVENTS:
            warn(
                Code.FEW_ROWS,
                f"Only {events} of those who follow the regime {name!r} have the event, so its "
                "intervals are rough. Report the counts beside them.",
            )
        share, period = _unsupported(sample, k, chances)
        who = f"those still on the regime {name!r}" if period else "the subjects"
        regime = "it" if period else f"the regime {name!r}"
        what = f"following {regime} at {plan.clock} {plan.periods[period]}"
        is_poor = warn_of_overlap(
            share, who, what, "Use a regime that they can follow, or subset=."
        )
        if own.bounded[k, -1] > _MANY_BOUNDED and not is_poor:
            warn(
                Code.OVERLAP,
                f"Given all covariates, {own.bounded[k, -1]:.0%} of those who follow the regime "
                f"{name!r} through {end} have their weight bounded. The weights then adjust for "
                "less, and the estimate leans on the outcome's model. Use earlier times, or a "
                "lower gbound.",
            )

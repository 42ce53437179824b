"""Warnings about regimes' means that were computed, but should not be trusted."""

import numpy as np

from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.histories import Histories
from ctmle.core.sample import Sample
from ctmle.core.sampling import SamplingDesign
from ctmle.core.terms import TermMatrix
from ctmle.inference.regimes import Followers, RegimeMeans
from ctmle.pipeline.cautions.determined import warn_if_determined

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


def warn_of_regimes(sample: Sample, regimes: RegimeMeans, full: Followers) -> None:
    """Warn of few followers, few events, and poor overlap in the ``full`` weights."""
    histories, plan, own = sample.histories, regimes.plan, regimes.followers
    assert histories is not None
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
        elif regimes.is_risk and events < _FEW_EVENTS:
            warn(
                Code.FEW_ROWS,
                f"Only {events} of those who follow the regime {name!r} have the event, so its "
                "intervals are rough. Report the counts beside them.",
            )
        if full.bounded[k, -1] > _MANY_BOUNDED:
            warn(
                Code.OVERLAP,
                f"Given all covariates, {full.bounded[k, -1]:.0%} of those who follow the regime "
                f"{name!r} through {end} have their weight bounded. The weights then adjust for "
                "less, and the estimate leans on the outcome's model. Use earlier times, or a "
                "lower gbound.",
            )

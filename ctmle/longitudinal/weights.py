"""The short sequence for regimes: the covariates that their weights are given, and their bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctmle.engine.choice import CONSTANT, FULL, KEPT, least_chance
from ctmle.engine.relevance import Relevance
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.following import Chances, Following, shares_following

_NO_INSTRUMENTS, _TIGHTLY = "all but apparent instruments", ", tightly bounded"

_TIGHT = 4.0
"""The tighter cap. Set on the arena's tuning designs."""


class Weighting(NamedTuple):
    """One candidate: the ``chances`` that are given some ``columns``, or None for equal weights.

    They have a ``floor``; or else no weight is over ``cap`` times the equal one.
    """

    label: str
    columns: Array
    chances: Chances | None
    floor: float | None = None
    cap: float | None = None


@dataclass(frozen=True)
class RegimeWeights:
    """``floor`` is the caller's bound, which stays as it is."""

    following: Following
    floor: float | None

    @cached_property
    def _shares(self) -> list[Chances]:
        fits = self.following.fits
        regimes = range(len(fits.histories.plan.names))
        return [shares_following(fits.histories, fits.weights, each) for each in regimes]

    def inverses(self, weighting: Weighting, regime: int) -> tuple[Array, Array]:
        """(2, N) each, for the two ``Chances``: the followers' weights, and those not bounded."""
        follows, own = self.following.histories.follows[regime], weighting.chances
        chances = np.array(self._shares[regime] if own is None else own)
        least = (
            np.divide(self._shares[regime], weighting.cap)
            if weighting.cap
            else weighting.floor or 0
        )
        chances = chances.clip(1e-100)
        return follows / np.maximum(chances, least), follows / chances

    @cached_property
    def equal(self) -> Weighting:
        return Weighting(CONSTANT, np.zeros(0, dtype=np.int64), None, self.floor)

    def undone(self, weighting: Weighting) -> float:
        """What the bound leaves undone of the weighting, over what it lets be done.

        Weighting moves the followers' mean log weight, much as it moves the estimate. So this
        share of the gap to equal weights estimates the bound's bias.
        """
        histories, left, done = self.following.histories, 0.0, 0.0
        for regime, follows in enumerate(histories.follows):
            rows = np.flatnonzero(follows & histories.is_seen)
            bounded, whole = (each[0, rows] for each in self.inverses(weighting, regime))
            period, weights = histories.period[rows], self.following.fits.weights[rows]
            before, after, at_most = (
                np.sum(np.bincount(period, own * np.log(whole)) / np.bincount(period, own))
                for own in (weights, weights * bounded, weights * whole)
            )
            left, done = left + at_most - after, done + after - before
        return min(left / done, 1.0) if done > 1e-9 else 0.0

    def _is_over(self, weighting: Weighting, cap: float) -> bool:
        regimes, capped = range(len(self._shares)), weighting._replace(cap=cap)
        return any(np.less(*self.inverses(capped, each)).any() for each in regimes)

    def sequence(self, relevance: Callable[[], Relevance] | None) -> list[Weighting]:
        """From the simplest up; without a way to find the columns' ``relevance``, only the last."""
        following, pool = self.following, self.following.histories.columns
        cap = None if self.floor else 1 / (2 * least_chance(following.fits.sample.n))

        def on(label: str, columns: Array) -> Weighting:
            return Weighting(label, columns, following.given(columns), self.floor, cap)

        everything = np.union1d(
            pool.treatment, pool.censoring if following.has_losses else pool.kept
        )
        held = np.intersect1d(everything, np.union1d(pool.kept, pool.of_treatment_alone))
        sequence = [on(FULL, everything)]
        if relevance is None or len(held) == len(everything):
            return sequence
        found = relevance()
        needed = np.union1d(held, np.setdiff1d(everything, found.instruments))
        if len(held) < len(needed) < len(everything):
            sequence.insert(0, on(_NO_INSTRUMENTS, needed))
        if cap and len(held) < len(needed) and self._is_over(sequence[0], _TIGHT):
            sequence.insert(0, sequence[0]._replace(label=sequence[0].label + _TIGHTLY, cap=_TIGHT))
        # The simplest leaves all adjusting to the outcome's regressions, if they have the columns.
        depended_on = np.intersect1d(everything, found.depends_on)
        if np.isin(depended_on, np.union1d(held, pool.outcome)).all() and not found.miss_more:
            sequence.insert(0, on(KEPT, held) if len(pool.kept) else self.equal)
        return sequence

"""Inference from some regimes' means at several times, and who followed them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ctmle.core.histories import Plan
from ctmle.core.stored import Stored
from ctmle.inference.bands import band_quantile
from ctmle.inference.curves import Readings, risk_limits
from ctmle.inference.intervals import Wald, critical_value
from ctmle.kernels.arrays import Array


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


@dataclass(frozen=True, eq=False)
class RegimeMeans(Stored):
    """The ``values`` (R, H) at a plan's horizons, and their ``covariance``, regime by regime.

    The subjects had so many ``rows``. Their ``endings`` count the events, the competing events and
    the losses. With ``as_ltmle`` a risk's interval is symmetric, as R's is. ``events`` (R, H) are
    those of the followers, and ``eventless`` is their signed size where none had one, or all.
    """

    plan: Plan
    values: Array
    covariance: Array
    df: float
    followers: Followers
    rows: int
    endings: tuple[int, int, int]
    is_risk: bool
    as_ltmle: bool
    events: Array | None = None
    eventless: Array | None = None

    @property
    def _sizes(self) -> Array:
        return np.zeros_like(self.values) if self.eventless is None else self.eventless

    def pair(self, regime: int, h: int) -> Readings:
        """The reference and the ``regime``, at the horizon ``h`` from 0."""
        places = np.array([0, regime]) * self.values.shape[1] + h
        return Readings(
            self.values.ravel()[None, places],
            self.covariance[np.ix_(places, places)][None],
            self.df,
            self._sizes.ravel()[None, places],
        )

    def at_the_end(self) -> dict[str, Wald]:
        """Of the last regime, named as an estimand's effects are."""
        slopes = {"EY0": (1, 0), "EY1": (0, 1), "difference": (-1, 1)}
        pair = self.pair(*(size - 1 for size in self.values.shape))
        return {name: pair.linear(each) for name, each in slopes.items()}

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance).clip(0)).reshape(self.values.shape)

    @cached_property
    def _band_quantile(self) -> float:
        """Over all regimes and times."""
        return band_quantile(self.covariance / (self.errors.max() or 1) ** 2)

    def limits(self, simultaneous: bool = False) -> tuple[Array, Array]:
        """(R, H) each, at 95%."""
        quantile = critical_value(self.df)
        quantile *= self._band_quantile / 1.96 if simultaneous else 1
        if self.is_risk and not self.as_ltmle:
            return risk_limits(self.values, self.errors, quantile, self._sizes)
        lower, upper = (self.values + sign * quantile * self.errors for sign in (-1, 1))
        return (lower.clip(0, 1), upper.clip(0, 1)) if self.is_risk else (lower, upper)

    def _frame(self, key: str, periods: Array, figures: dict[str, Array]) -> pd.DataFrame:
        names = self.plan.names
        keys = {key: periods.repeat(len(names)), "regime": list(names) * len(periods)}
        return pd.DataFrame(keys | {name: each.T.ravel() for name, each in figures.items()})

    def table(self) -> pd.DataFrame:
        names = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")
        figures = (self.values, self.errors, *self.limits(), *self.limits(True))
        times = self.plan.values[list(self.plan.horizons)]
        return self._frame("time", times, dict(zip(names, figures, strict=True)))

    def followers_table(self) -> pd.DataFrame:
        own = self.followers
        figures = {"n": own.counts, "effective_n": own.effective}
        figures |= {"largest_weight": own.quartiles[..., -1], "share_bounded": own.bounded}
        return self._frame("period", self.plan.values, figures)

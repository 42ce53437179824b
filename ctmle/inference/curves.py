"""Inference from two risk curves and their covariance: intervals, a band, and effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctmle.core.follow_up import Grid
from ctmle.core.stored import Stored
from ctmle.inference.bands import band_quantile
from ctmle.inference.eventless import half_widths, reach
from ctmle.inference.intervals import Wald, critical_value
from ctmle.kernels.arrays import Array


class Readings(NamedTuple):
    """The arms' ``values`` (H, 2) at H times, and their ``covariance`` (H, 2, 2).

    ``eventless`` (H, 2) has the signed size behind a risk that no one had, which counts ``scale``
    times in the value.
    """

    values: Array
    covariance: Array
    df: float
    eventless: Array
    scale: float = 1.0

    def linear(self, slopes: Sequence[float], h: int = 0) -> Wald:
        """The arms' values at the time ``h``, summed by ``slopes``."""
        variance = float(np.dot(slopes, self.covariance[h] @ slopes))
        wald = Wald(float(self.values[h] @ slopes), max(variance, 0), self.df)
        return wald.with_eventless(np.multiply(slopes, self.scale), self.eventless[h])

    def ratio(self) -> Wald | None:
        """Of the first treated value to the control's; None if either is 0."""
        control, treated = self.values[0]
        if min(control, treated) <= 1e-12 or (self.scale * self.eventless[0]).max() > 0:
            return None
        wald = self.linear((-1 / control, 1 / treated))
        return replace(wald, value=float(np.log(treated / control)), is_ratio=True)


def risk_limits(
    values: Array, errors: Array, quantile: float, eventless: Array
) -> tuple[Array, Array]:
    """Limits of some curves' risks (k, H), symmetric on the scale of log(-log(1 - risk)).

    Before a curve's first event the upper limit is that event's, since a risk cannot fall. After
    its last survivor, likewise, the lower limit is the last one known. Where there is none to
    borrow, it is Wilson's for the ``eventless`` size.
    """
    inside = (values > 1e-12) & (values < 1 - 1e-9) & (eventless == 0)
    risks = np.where(inside, values, 0.5)
    hazard = -np.log1p(-risks)
    factor = np.exp(np.minimum(quantile * errors / ((1 - risks) * hazard), 50))
    lower = np.where(inside, -np.expm1(-hazard / factor), 0)
    upper = np.where(inside, -np.expm1(-hazard * factor), 1)
    later = np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
    earlier = np.maximum.accumulate(lower, axis=1)
    down, up = half_widths(quantile * errors, reach(eventless, quantile)[None])
    earlier = np.where((earlier == 0) & (eventless < 0), (values - down).clip(0), earlier)
    later = np.where((later == 1) & (eventless > 0), (values + up).clip(None, 1), later)
    return np.where(inside, lower, earlier), np.where(inside, upper, later)


def mean_over_splits(values: Sequence[Array], covariances: Sequence[Array]) -> tuple[Array, Array]:
    """The splits' mean, and the mean of each one's covariance plus its squared deviation."""
    mean = np.mean(values, axis=0)
    deviations = (np.array(values) - mean).reshape(len(values), -1)
    return mean, np.mean(covariances, axis=0) + deviations.T @ deviations / len(values)


@dataclass(frozen=True)
class RiskCurves(Stored):
    """The ``risks`` (2, T) at a grid's ends, and their ``covariance`` (2T, 2T), arm by arm.

    ``events`` has each arm's sorted times of the event and their weights, (2, m). They share out a
    period's rise in the risk. Release 0.3.0 kept none, and its rise is a straight line.
    ``known`` (2, T) is the effective number whose fate is known at each end.
    """

    grid: Grid
    risks: Array
    covariance: Array
    df: float
    events: tuple[Array, ...] | None = None
    known: Array | None = None

    @classmethod
    def over_splits(
        cls, grid: Grid, risks: Sequence[Array], covariances: Sequence[Array], df: float
    ) -> "RiskCurves":
        return cls(grid, *mean_over_splits(risks, covariances), df)

    @cached_property
    def _band_quantile(self) -> float:
        """Over both arms and all times."""
        return band_quantile(self.covariance)

    def _limits(self, read: Readings, errors: Array, simultaneous: bool) -> tuple[Array, Array]:
        quantile = critical_value(self.df) * (self._band_quantile / 1.96 if simultaneous else 1)
        return risk_limits(read.values.T, errors, quantile, read.eventless.T)

    def table(self, times: Sequence[float] = (), with_band: bool = True) -> pd.DataFrame:
        """A row for each arm, at each of the grid's ends and of some further ``times``."""
        every = np.union1d(self.grid.ends, times)
        read = self.at(every)
        risks, errors = read.values.T, np.sqrt(np.einsum("haa->ah", read.covariance).clip(0))
        figures = [risks, errors, *self._limits(read, errors, False)]
        figures += self._limits(read, errors, True) if with_band else ()
        names = ("risk", "se", "lower", "upper", "band_lower", "band_upper")
        columns = {name: each.T.ravel() for name, each in zip(names, figures, strict=False)}
        return pd.DataFrame({"time": every.repeat(2), "arm": np.tile([0, 1], len(every))} | columns)

    def _inside(self, times: Array, k: Array) -> tuple[Array, Array]:
        """The share (H, 2) of period k's rise that comes by each time, and its variance."""
        starts, ends = np.append(-np.inf, self.grid.ends)[k], self.grid.ends[k]
        shares, variances = np.zeros((2, len(times), 2))
        if self.events is None and not self.grid.exact:
            shares[k > 0] = ((times - starts)[k > 0] / (ends - starts)[k > 0])[:, None]
        for arm, (when, weights) in enumerate(self.events or ()):
            first, now, last = (when.searchsorted(each, "right") for each in (starts, times, ends))
            sums, squares = (np.append(0, each.cumsum()) for each in (weights, weights**2))
            total = np.where(last > first, sums[last] - sums[first], np.inf)
            shares[:, arm] = share = (sums[now] - sums[first]) / total
            variances[:, arm] = share * (1 - share) * (squares[last] - squares[first]) / total**2
        shares[times == ends] = 1
        return shares, variances

    def at(self, times: Sequence[float] | Array) -> Readings:
        """The risks at any ``times`` up to the grid's end."""
        times, T = np.asarray(times, dtype=float), len(self.grid.ends)
        k = self.grid.ends.searchsorted(times)
        shares, variances = self._inside(times, k)
        # Each reading is of two ends in each arm: (H, arm, end).
        weights = np.stack([(1 - shares) * (k > 0)[:, None], shares], axis=2)
        places = np.stack([np.maximum(k - 1, 0), k], axis=1)[:, None] + np.array([[0], [T]])
        risks = self.risks.ravel()[places]
        block = self.covariance[places[:, :, :, None, None], places[:, None, None]]
        covariance = np.einsum("hae,haebf,hbf->hab", weights, block, weights)
        rises = risks[..., 1] - risks[..., 0] * (k > 0)[:, None]
        covariance[:, [0, 1], [0, 1]] += rises**2 * variances
        values = (weights * risks).sum(axis=2)
        known = np.zeros_like(values) if self.known is None else self.known[:, k].T
        signs = (values <= 1e-12) * 1 - (values >= 1 - 1e-9)
        return Readings(values, covariance, self.df, known * signs)

    def area(self, time: float) -> Readings:
        """The area under each curve, up to ``time``. Unseen events would come halfway there."""
        ends = self.grid.ends
        lengths, k = np.tile((time - self.grid.jumps).clip(0), (2, 1)), ends.searchsorted(time)
        for arm, (when, weights) in enumerate(self.events or () if time < ends[k] else ()):
            own = weights * (ends.searchsorted(when) == k)
            lengths[arm, k] = own @ (time - when).clip(0) / (own.sum() or 1)
        both = (np.eye(2)[:, :, None] * -np.diff(lengths, append=0)).reshape(2, -1)
        return Readings(
            (both @ self.risks.ravel())[None],
            (both @ self.covariance @ both.T)[None],
            self.df,
            self.at([time]).eventless.clip(0),
            time / 2,
        )

    def quantiles(self, risk: float) -> Array:
        """(arm, 3): when each curve reaches ``risk``, and when its upper and its lower limit do.

        That is Brookmeyer and Crowley's interval. A time that does not come is infinite. A curve
        that rests at ``risk`` itself reaches it halfway along that step, as in R's survfit.
        """
        times = np.unique(
            np.concatenate([self.grid.ends, *(each[0] for each in self.events or ())])
        )
        times = times[times <= self.grid.ends[-1]]
        table, found = self.table(times.tolist(), with_band=False), np.empty((2, 3))
        later = np.append(times, np.inf)
        for arm, own in table.groupby("arm"):
            is_open = own.risk <= 1e-12  # Before its first event, an arm's upper limit is borrowed.
            for k, line in enumerate((own.risk, own.upper.mask(is_open, 0), own.lower)):
                reached, passed = (
                    np.append(line >= risk + slack, True).argmax() for slack in (-1e-9, 1e-9)
                )
                found[arm, k] = (later[reached] + times[min(int(passed), len(times) - 1)]) / 2
        return found

    def at_the_end(self) -> dict[str, Wald]:
        """The last risks and their difference, named as an estimand's effects are."""
        slopes = {"EY0": (1, 0), "EY1": (0, 1), "difference": (-1, 1)}
        return {name: self.at(self.grid.ends[-1:]).linear(each) for name, each in slopes.items()}

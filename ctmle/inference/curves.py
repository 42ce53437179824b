"""Inference from two risk curves and their covariance: intervals, a band, and effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ctmle.core.follow_up import Grid
from ctmle.core.stored import Stored
from ctmle.inference.intervals import Wald
from ctmle.kernels.arrays import Array

_DRAWS = 10_000


@dataclass(frozen=True)
class RiskCurves(Stored):
    """The ``risks`` (2, T) at a grid's ends, and their ``covariance`` (2T, 2T), arm by arm."""

    grid: Grid
    risks: Array
    covariance: Array
    df: float

    @classmethod
    def over_splits(
        cls, grid: Grid, risks: Sequence[Array], covariances: Sequence[Array], df: float
    ) -> "RiskCurves":
        """The splits' mean, with the mean of each one's covariance plus its squared deviation."""
        mean = np.mean(risks, axis=0)
        deviations = (np.array(risks) - mean).reshape(len(risks), -1)
        return cls(
            grid, mean, np.mean(covariances, axis=0) + deviations.T @ deviations / len(risks), df
        )

    @property
    def errors(self) -> Array:
        """(2, T)."""
        return np.sqrt(np.diag(self.covariance).clip(0)).reshape(2, -1)

    @cached_property
    def _band_quantile(self) -> float:
        """The 95% quantile of the largest standardised error, over both arms and all times."""
        errors = self.errors.ravel()
        varies = errors > 1e-12
        if not varies.any():
            return 1.96
        correlation = self.covariance[np.ix_(varies, varies)] / np.outer(
            errors[varies], errors[varies]
        )
        sizes, directions = np.linalg.eigh(correlation)
        root = directions * np.sqrt(sizes.clip(0)) @ directions.T
        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root
        return max(float(np.quantile(np.abs(draws).max(axis=1), 0.95)), 1.96)

    def limits(self, simultaneous: bool) -> tuple[Array, Array]:
        """95% limits (2, T), symmetric on the scale of log(-log(1 - risk)).

        Before an arm's first event the upper limit is that event's, since a risk cannot fall. After
        its last survivor, likewise, the lower limit is the last one known.
        """
        quantile = Wald(0, 1, self.df).half_width() * (
            self._band_quantile / 1.96 if simultaneous else 1
        )
        inside = (self.risks > 1e-12) & (self.risks < 1 - 1e-9)
        risks = np.where(inside, self.risks, 0.5)
        hazard = -np.log1p(-risks)
        factor = np.exp(np.minimum(quantile * self.errors / ((1 - risks) * hazard), 50))
        lower = np.where(inside, -np.expm1(-hazard / factor), 0)
        upper = np.where(inside, -np.expm1(-hazard * factor), 1)
        later = np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
        return np.where(inside, lower, np.maximum.accumulate(lower, axis=1)), np.where(
            inside, upper, later
        )

    def table(self) -> pd.DataFrame:
        """A row for each time and arm."""
        ends, names = self.grid.ends, ("risk", "se", "lower", "upper", "band_lower", "band_upper")
        figures = self.risks, self.errors, *self.limits(False), *self.limits(True)
        columns = {name: each.T.ravel() for name, each in zip(names, figures, strict=True)}
        return pd.DataFrame({"time": ends.repeat(2), "arm": np.tile([0, 1], len(ends))} | columns)

    def reading(self, time: float) -> Array:
        """The weights (T) that read a curve at ``time``: as steps, or on a coarse grid as lines."""
        ends, weights = self.grid.ends, np.zeros(len(self.grid.ends) + 1)
        k = int(np.searchsorted(ends, time, side="right"))
        share = (
            0.0
            if self.grid.exact or k in (0, len(ends))
            else (time - ends[k - 1]) / (ends[k] - ends[k - 1])
        )
        weights[k] = 1 - share
        weights[min(k + 1, len(ends))] += share
        return weights[1:]

    def area(self, time: float) -> Array:
        """The weights (T) that give the area under a curve, up to ``time``."""
        return -np.diff(np.append((time - self.grid.jumps).clip(0), 0))

    def linear(self, slopes: Sequence[float], weights: Array) -> Wald:
        """The arms' curves, summed over time by ``weights`` and over the arms by ``slopes``."""
        both = np.outer(slopes, weights).ravel()
        return Wald(
            float(both @ self.risks.ravel()), max(float(both @ self.covariance @ both), 0), self.df
        )

    def at_the_end(self) -> dict[str, Wald]:
        """The last risks and their difference, named as an estimand's effects are."""
        last = np.arange(len(self.grid.ends)) == len(self.grid.ends) - 1
        slopes = {"EY0": (1, 0), "EY1": (0, 1), "difference": (-1, 1)}
        return {name: self.linear(each, last) for name, each in slopes.items()}

    def ratio(self, weights: Array) -> Wald | None:
        """Of the treated risk to the control's; None if either is 0."""
        control, treated = self.risks @ weights
        if min(control, treated) <= 1e-12:
            return None
        variance = self.linear((-1 / control, 1 / treated), weights).variance
        return Wald(float(np.log(treated / control)), variance, self.df, is_ratio=True)

"""Wald intervals and tests."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ctmle.core.stored import Stored


@dataclass(frozen=True)
class Wald(Stored):
    """An estimate and its variance on the scale of inference, which for a ratio is the log."""

    value: float
    variance: float
    df: float = math.inf
    is_ratio: bool = False

    def _reported(self, value: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(value) if self.is_ratio else value)

    @property
    def estimate(self) -> float:
        return self._reported(self.value)

    def half_width(self, alpha: float = 0.05) -> float:
        """Student's, or normal. The normal one at 95% uses R's rounded 1.96."""
        if self.df < math.inf:
            quantile = stdtrit(self.df, 1 - alpha / 2)
        else:
            quantile = 1.96 if alpha == 0.05 else ndtri(1 - alpha / 2)
        return float(quantile * np.sqrt(self.variance))

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        half = self.half_width(alpha)
        return self._reported(self.value - half), self._reported(self.value + half)

    @property
    def p_value(self) -> float:
        """The two-sided test that the value is 0."""
        if self.variance == 0:
            return float(self.value == 0)
        statistic = -abs(self.value) / np.sqrt(self.variance)
        return float(2 * (stdtr(self.df, statistic) if self.df < math.inf else ndtr(statistic)))

"""The result of ``ctmleSurv``."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ctmle.analysis.wald_fields import estimates_frame
from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.inference.sensitivity import log_risk_ratio_per_unit
from ctmle.inputs.surv import days
from ctmle.results import migration
from ctmle.results.base import BaseResult, view
from ctmle.results.estimate import Estimate

_HEADINGS = {
    "difference": "Risk difference at",
    "ratio": "Risk ratio at",
    "rmst": "Difference in mean time without the event, up to",
}


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalResult(BaseResult):
    """Each arm's risk of the event over time, and the effects on it. Immutable and picklable.

    ``docs/survival.md`` lists every field.
    """

    times = view("_analysis.question.times", "The horizons.")
    _curves = view("_analysis.curves", "The risks, with their covariance.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_analysis" in state else migration.of_survival(state))

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's risk at each time of the grid, with pointwise and simultaneous limits."""
        return self._curves.table()

    def effect(self, time: float | None = None, scale: str = "difference") -> Estimate:
        """The treated against the controls at ``time``, by default the last horizon.

        Parameters
        ----------
        scale : {"difference", "ratio", "rmst"}
            Of the risks; or the difference in the restricted mean time without the event, which is
            the area above the risk curve.
        """
        scale, curves, last = checks.choice("scale", scale, _HEADINGS), self._curves, self.times[-1]
        time = days("time", time, self._analysis.question.counts_days)
        time = last if time is None else checks.number("time", time, 0, math.inf, "[)")
        if time > last:
            raise InputError(
                f"time={time:g} is past the last horizon, {last:g}. Fit with later times."
            )
        weights, per_unit = curves.reading(time), 1.0
        if scale == "ratio":
            if (wald := curves.ratio(weights)) is None:
                raise InputError(f"An arm has no event by time {time:g}. Use scale='difference'.")
        elif scale == "rmst":
            wald, per_unit = curves.linear((1, -1), curves.area(time)), math.nan
        else:
            wald = curves.linear((-1, 1), weights)
            per_unit = log_risk_ratio_per_unit(tuple(curves.risks @ weights), None)
        interval = self._analysis.account.interval
        origin = "the influence curve" if interval.reruns is None else interval.rerun_on
        return Estimate.of(
            self.method, scale, wald, f"{_HEADINGS[scale]} {time:g}", origin, per_unit
        )

    def to_frame(self) -> pd.DataFrame:
        """The risk difference at each horizon, with the columns of ``compare``."""
        walds = {f"{self.method} at {time:g}": self.effect(time)._wald for time in self.times}
        return estimates_frame(walds, "difference")

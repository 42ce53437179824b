"""The result of ``ctmleLong``."""

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import pandas as pd

from ctmle.analysis.wald_fields import estimates_frame
from ctmle.core import checks
from ctmle.core.errors import InputError, listing, suggestion
from ctmle.inputs.period_order import places
from ctmle.results.base import BaseResult
from ctmle.results.estimate import Estimate
from ctmle.results.record import view


@dataclass(frozen=True, eq=False, repr=False)
class LongResult(BaseResult):
    """Each regime's risk or mean, and their effects. Immutable and picklable.

    ``nobs`` counts subjects. ``docs/regimes.md`` lists every field.
    """

    regimes = view("_analysis.kind.plan.names", "The regimes' names, the reference first.")
    _plan = view("_analysis.kind.plan", "The regimes and the periods.")
    _followers = view("_analysis.kind.followers", "Their counts and weights.")
    _read = view("_analysis.means.readings", "The means, with their covariance at each time.")

    def _frame(self, key: str, periods: Any, figures: dict[str, Any]) -> pd.DataFrame:
        names = self.regimes
        keys = {key: periods.repeat(len(names)), "regime": list(names) * len(periods)}
        return pd.DataFrame(keys | figures, copy=True)

    @property
    def g1W(self) -> NoReturn:  # type: ignore[override]
        raise AttributeError("A treatment that changes has no one g1W. See fit.followers.")

    @property
    def outcome(self) -> str:
        """How the outcome was read: "event" or "final"."""
        return "event" if self._plan.is_event else "final"

    @property
    def times(self) -> tuple[Any, ...]:
        """The periods that were estimated at."""
        plan = self._plan
        return tuple(pd.Index(plan.values[list(plan.horizons)]).tolist())

    @property
    def means(self) -> pd.DataFrame:
        """Each regime's risk or mean at each time, with its interval and its band."""
        times = self._plan.values[list(self._plan.horizons)]
        return self._frame("time", times, self._analysis.means.figures())

    @property
    def followers(self) -> pd.DataFrame:
        """Those who follow each regime through each period, and their weights."""
        own = self._followers
        figures = {"n": own.counts, "effective_n": own.effective}
        figures |= {"largest_weight": own.quartiles[..., -1], "share_bounded": own.bounded}
        return self._frame(
            "period", self._plan.values, {k: v.T.ravel() for k, v in figures.items()}
        )

    def _horizon(self, time: Any) -> int:
        if time is None:
            return len(self.times) - 1
        try:
            (place,) = places("time", time, pd.Index(self.times))
        except ValueError:
            plan = self._plan
            known = listing(plan.periods[each] for each in plan.horizons).replace("'", "")
            raise InputError(
                f"time={time!r:.60} is not one of this fit's times: {known}. Name it in times=, or "
                "fit with times='all'."
            ) from None
        return place

    def _regime(self, regime: Any) -> int:
        names = self.regimes
        if len(names) == 1:
            raise InputError(
                "This fit has one regime, so no effect. See fit.means, or add another."
            )
        if regime is None:
            return len(names) - 1
        if str(regime) == names[0]:
            raise InputError(
                f"regime={regime!r} is the reference. Name one of {listing(names[1:])}."
            )
        if str(regime) not in names:
            raise InputError(
                f"regime={regime!r:.60} is not one of this fit's. "
                f"{suggestion(str(regime), names[1:])}"
            )
        return names.index(str(regime))

    def effect(self, time: Any = None, scale: str = "difference", regime: Any = None) -> Estimate:
        """A ``regime`` against the reference at one of the times; by default the last of each.

        Parameters
        ----------
        scale : {"difference", "ratio"}
        """
        scale = checks.choice("scale", scale, ("difference", "ratio"))
        h, k, plan = self._horizon(time), self._regime(regime), self._plan
        question, interval = self._analysis.question, self._analysis.account.interval
        wald = (self._read.difference if scale == "difference" else self._read.ratio)(k, h)
        at = plan.when(h)
        if wald is None:
            raise InputError(
                f"A regime's {question.measure} is not positive {at}. Use scale='difference'."
            )
        heading = (
            f"{question.measure.capitalize()} {scale} {at}, {plan.names[k]} vs {plan.names[0]}"
        )
        origin = "the influence curve" if interval.reruns is None else interval.rerun_on
        asked = replace(question, treated=plan.rules[k], control=plan.rules[0])
        return Estimate.of(
            self.method, scale, wald, heading, origin, math.nan, (asked,), self._analysis.people
        )

    def to_frame(self) -> pd.DataFrame:
        """Each regime's difference from the reference at each time, with ``compare``'s columns."""
        self._regime(None)
        plan = self._plan
        walds = {
            f"{name} vs {plan.names[0]} {plan.when(h)}": self._read.difference(k, h)
            for h in range(len(plan.horizons))
            for k, name in enumerate(plan.names[1:], start=1)
        }
        return estimates_frame(walds, "difference")

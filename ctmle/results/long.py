"""The result of ``ctmleLong``."""

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import pandas as pd

from ctmle.analysis.wald_fields import estimates_frame
from ctmle.core import checks
from ctmle.core.errors import InputError, listing, suggestion
from ctmle.display.regimes import when
from ctmle.inputs.period_order import places
from ctmle.results.base import BaseResult
from ctmle.results.estimate import Estimate
from ctmle.results.record import view


@dataclass(frozen=True, eq=False, repr=False)
class LongResult(BaseResult):
    """Each regime's risk or mean, and their effects. Immutable and picklable.

    ``nobs`` counts subjects. ``docs/regimes.md`` lists every field.
    """

    regimes = view("_analysis.regimes.plan.names", "The regimes' names, the reference first.")
    _means = view("_analysis.regimes", "The means, with their covariance.")

    @property
    def g1W(self) -> NoReturn:  # type: ignore[override]
        raise AttributeError("A treatment that changes has no one g1W. See fit.followers.")

    @property
    def outcome(self) -> str:
        """How the outcome was read: "event" or "final"."""
        return "event" if self._means.plan.is_event else "final"

    @property
    def times(self) -> tuple[Any, ...]:
        """The periods that were estimated at."""
        plan = self._means.plan
        return tuple(pd.Index(plan.values[list(plan.horizons)]).tolist())

    @property
    def means(self) -> pd.DataFrame:
        """Each regime's risk or mean at each time, with its interval and its band."""
        return self._means.table()

    @property
    def followers(self) -> pd.DataFrame:
        """Those who follow each regime through each period, and their weights."""
        return self._means.followers_table()

    def _horizon(self, time: Any) -> int:
        if time is None:
            return len(self.times) - 1
        try:
            (place,) = places("time", time, pd.Index(self.times))
        except ValueError:
            plan = self._means.plan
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
        h, k, plan = self._horizon(time), self._regime(regime), self._means.plan
        question, interval, pair = (
            self._analysis.question,
            self._analysis.account.interval,
            self._means.pair(k, h),
        )
        wald = pair.linear((-1, 1)) if scale == "difference" else pair.ratio()
        at = when(plan, h)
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
        plan = self._means.plan
        walds = {
            f"{name} vs {plan.names[0]} {when(plan, h)}": self._means.pair(k, h).linear((-1, 1))
            for h in range(len(plan.horizons))
            for k, name in enumerate(plan.names[1:], start=1)
        }
        return estimates_frame(walds, "difference")

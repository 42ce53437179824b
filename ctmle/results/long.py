"""The result of ``ctmleLong``."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError, listing
from ctmle.inputs.period_order import places
from ctmle.results.estimate import Estimate
from ctmle.results.record import view
from ctmle.results.regimes import RegimesResult


@dataclass(frozen=True, eq=False, repr=False)
class LongResult(RegimesResult):
    """Each regime's risk or mean, and their effects. Immutable and picklable.

    ``nobs`` counts subjects. ``docs/regimes.md`` lists every field.
    """

    n_entries = view("_analysis.rows.n", "Those into sequential trials; else the subjects.")

    @property
    def outcome(self) -> str:
        """How the outcome was read: "event" or "final"."""
        return "event" if self._plan.is_event else "final"

    @property
    def times(self) -> tuple[Any, ...]:
        """The periods that were estimated at."""
        plan = self._plan
        return tuple(pd.Index(plan.values[list(plan.horizons)]).tolist())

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

    def effect(self, time: Any = None, scale: str = "difference", regime: Any = None) -> Estimate:
        """A ``regime`` against the reference at one of the times; by default the last of each.

        Parameters
        ----------
        scale : {"difference", "ratio"}
        """
        scale = checks.choice("scale", scale, ("difference", "ratio"))
        h = self._horizon(time)
        return self._effect(self._regime(regime), h, scale)

"""The links of a regime's chain, on subjects' periods."""

from typing import NamedTuple

import numpy as np

from ctmle.core.histories import Histories, Plan
from ctmle.engine.chain import Step
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.life_table import LifeTable


class PeriodStep(NamedTuple):
    """A ``step`` on the ``rows`` of a ``period``.

    One that ``is_onward`` leads out of the period, past the losses after it.
    """

    period: int
    rows: slice
    is_onward: bool
    step: Step

    def keeps_treatment(self, plan: Plan, regime: int) -> bool:
        """Of a period's two steps only the first moves the natural value, or it would move
        twice."""
        return self.is_onward and plan.is_event and plan.natural[regime]


def steps_to(horizon: int, histories: Histories, y: Array, table: LifeTable) -> list[PeriodStep]:
    """In the order of time, for the outcome ``y`` (N) by the period ``horizon``.

    Those lost after a period are known to have had no event in it, so that takes two steps. A row
    counts in the first of them as it does in the life ``table``.
    """
    steps, is_event = [], histories.plan.is_event
    for period in range(horizon + 1):
        rows, is_last = histories.rows(period), period == horizon
        subjects, continues = histories.subject[rows], histories.continues[rows]
        is_open = histories.may_continue[rows] & (not is_last)
        goes_onward = not is_last and not (is_event and np.array_equal(continues, is_open))
        if is_event or is_last:
            source = np.flatnonzero(is_open) if goes_onward else slice(None)
            own, is_seen = np.nan_to_num(y[rows]), histories.is_seen[rows]
            shares = np.where(is_seen, table.counts[rows], 1.0)
            step = Step(subjects, is_seen, own, is_open, source, shares, table.information[rows])
            steps.append(PeriodStep(period, rows, False, step))
        if goes_onward:
            step = Step(subjects, continues, np.zeros(len(continues)), continues)
            steps.append(PeriodStep(period, rows, True, step))
    return steps

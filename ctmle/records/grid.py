"""The rows of a table of periods, and the records that each one sees."""

from dataclasses import dataclass

import numpy as np

from ctmle.core.memory import check_memory
from ctmle.kernels.arrays import Array
from ctmle.records.schedule import Schedule
from ctmle.records.visits import Visits

OUTSIDE = -1
"""The mark of a record from no later than the entry, or from after the periods."""
IN_LAST_PERIOD = -2
"""The mark of a record from within its subject's last period, which no row sees."""


@dataclass(frozen=True)
class Grid:
    """The result's rows.

    Attributes
    ----------
    subject, period, start, record : (rows)
        The period counts from 0, and starts on the records' clock. The latest record by then may
        be an earlier subject's, or -1.
    first_row : (records)
        The first row that sees a record, or one of the two marks.
    lasts, holds_the_end, cut_short, share : (subjects)
        Each subject's last row; whether follow-up ended by that period's end, and whether before
        it; and the share of the period that was followed.
    """

    subject: Array
    period: Array
    start: Array
    record: Array
    first_row: Array
    lasts: Array
    holds_the_end: Array
    cut_short: Array
    share: Array

    @classmethod
    def of(
        cls, visits: Visits, entries: Array, exits: Array, schedule: Schedule, width: int
    ) -> "Grid":
        """The table will have ``width`` further columns."""
        room = visits.room
        followed = exits - entries
        everyone = np.arange(len(entries))
        counts = schedule.covering(everyone, followed - room).clip(1, schedule.most)
        check_memory(
            f"A table of {counts.sum():,} periods", 8 * (width + 9) * counts.sum(), "Raise every."
        )
        offsets = counts.cumsum() - counts
        subject = everyone.repeat(counts)
        period = np.arange(len(subject)) - offsets.repeat(counts)
        last_start = schedule.end(everyone, counts - 1)
        last_end = schedule.end(everyone, counts)

        # Each record is first seen by the period that starts at or after it.
        elapsed = visits.time - visits.repeated(entries + room)
        seen = schedule.covering(visits.subject, elapsed)
        is_late = seen >= visits.repeated(counts)
        is_outside = (seen == 0) | (elapsed > visits.repeated(np.minimum(followed, last_end)))
        first_row = seen + visits.repeated(offsets)
        own = np.flatnonzero(~is_late)
        record = np.full(len(subject), -1)
        np.maximum.at(record, first_row[own], own)
        first_row[is_late] = IN_LAST_PERIOD
        first_row[is_outside] = OUTSIDE
        return cls(
            subject,
            period,
            start=entries.repeat(counts) + schedule.end(subject, period),
            record=np.maximum.accumulate(record),
            first_row=first_row.astype(np.min_scalar_type(-len(subject) - 1)),
            lasts=offsets + counts - 1,
            holds_the_end=followed <= last_end + room,
            cut_short=followed < last_end - room,
            share=((followed - last_start) / (last_end - last_start)).clip(0, 1),
        )

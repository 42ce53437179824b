"""``person_periods``: from dated records to a row for each subject and period."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, listing, suggestion, warn
from ctmle.core.memory import check_memory
from ctmle.formula import columns
from ctmle.inputs.status import censored_values
from ctmle.kernels.arrays import Array
from ctmle.records.clock import period_ends, read_length, read_times
from ctmle.records.frames import as_frame, check_named
from ctmle.records.visits import Visits


@dataclass(frozen=True)
class _Grid:
    """The result's rows: each one's ``subject``, its ``period`` from 0, its ``start`` on the
    records' clock, and the latest ``record`` by then. A last row may be ``cut_short``, so that
    only a ``share`` of it was followed."""

    subject: Array
    period: Array
    start: Array
    record: Array
    lasts: Array
    holds_the_end: Array
    cut_short: Array
    share: Array

    @classmethod
    def of(cls, visits: Visits, entries: Array, exits: Array, ends: Array, width: int) -> "_Grid":
        followed, room = exits - entries, visits.room
        counts = ends.searchsorted(followed - room).clip(1, len(ends) - 1)
        check_memory(
            f"A table of {counts.sum():,} periods", 8 * (width + 8) * counts.sum(), "Raise every."
        )
        offsets, subject = counts.cumsum() - counts, np.arange(len(counts)).repeat(counts)
        period = np.arange(len(subject)) - offsets[subject]
        # Each record is first seen by the period that starts at or after it.
        seen = ends.searchsorted(visits.time - entries[visits.subject] - room)
        own = np.flatnonzero(seen < counts[visits.subject])
        record = np.full(len(subject), -1)
        np.maximum.at(record, offsets[visits.subject[own]] + seen[own], own)
        return cls(
            subject,
            period,
            entries[subject] + ends[period],
            np.maximum.accumulate(record),
            offsets + counts - 1,
            followed <= ends[counts] + room,
            followed < ends[counts] - room,
            ((followed - ends[counts - 1]) / np.diff(ends)[counts - 1]).clip(0, 1),
        )


def _exits(visits: Visits, frame: pd.DataFrame, end: str, stops: Array) -> tuple[Array, bool]:
    """When each subject's follow-up ended, and whether the records are start-stop intervals."""
    last, stops = visits.at_the_end(frame[end]), stops[visits.order]
    visits.refuse(np.flatnonzero(last < 0), f"has no {end!r} in its last record. Fill it in.")
    exits, room = stops[last], visits.room
    visits.refuse(
        visits.subject[stops < visits.time - room],
        f"has a record whose {end!r} is before its start. Correct it, or drop records that were "
        "made after the follow-up ended.",
    )
    is_interval = np.abs(stops - exits[visits.subject]) > room
    overlaps = (stops[:-1] > visits.time[1:] + room) & (np.diff(visits.time) > room)
    by_intervals = np.bincount(visits.subject, is_interval)[visits.subject[1:]] > 0
    visits.refuse(
        visits.subject[1:][overlaps & by_intervals & (np.diff(visits.subject) == 0)],
        f"has intervals that overlap: one's {end!r} is after the next one's start. Each must stop "
        "by then, or all must have the end of follow-up.",
    )
    return exits, bool(is_interval.any())


def _entries(visits: Visits, entry: str, times: Array) -> Array:
    times = times[visits.order]
    first, last = (each.reduceat(times, visits.firsts) for each in (np.fmin, np.fmax))
    visits.refuse(np.flatnonzero(np.isnan(first)), f"has no {entry!r}. Fill it in.")
    visits.refuse(
        np.flatnonzero(last - first > visits.room), f"has several values of {entry!r}. Keep one."
    )
    return first


def _statuses(
    visits: Visits, grid: _Grid, name: str, column: pd.Series, censored: Any, is_intervals: bool
) -> tuple[Array, Array]:
    """Each row's status, and the mask of the subjects who were censored within a period."""
    last, label = visits.at_the_end(column), f"The status {name!r}"
    visits.refuse(np.flatnonzero(last < 0), f"has no {name!r} in its last record. Fill it in.")
    final = columns.plain(label, pd.Series(column.array.take(visits.order[last])))
    none = censored_values(label, name, final, censored)
    is_event = ~np.any([np.zeros(len(final)), *(columns.equals(final, k) for k in none)], axis=0)
    if is_intervals:
        earlier = np.delete(visits.order, visits.lasts)
        own = pd.Series(column.array.take(earlier)).dropna()
        if count := int((~own.astype(object).isin(none)).sum()):
            warn(
                Code.CODING,
                f"{count:,} intervals have an event in {name!r} but are not their subject's last, "
                "which alone is read. For the time to the first event, drop the records after it.",
            )
    codes = final.to_numpy(dtype=float if final.dtype == float else object)
    if (codes[is_event] == 0).any():
        if codes[is_event].any():
            raise InputError(f"{label} has 0 as one of several events. Give it another code.")
        codes = np.ones(len(codes))
    status, is_lost = np.zeros(len(grid.subject), dtype=codes.dtype), ~is_event & grid.cut_short
    status[grid.lasts[is_event & grid.holds_the_end]] = codes[is_event & grid.holds_the_end]
    status[grid.lasts[is_lost]] = np.nan
    return status, is_lost


def _limits(carry: Any, names: list[str], kind: str) -> dict[str, float]:
    """How long each column's values stay good."""
    given = carry if isinstance(carry, Mapping) else dict.fromkeys(names, carry)
    for name in (name for name in given if name not in names):
        raise InputError(
            f"carry names {name!r}, which is not carried. {suggestion(str(name), names)}"
        )
    return {k: read_length("carry", v, kind, "[]") for k, v in given.items() if v is not None}


def _carried(
    visits: Visits, grid: _Grid, name: str, column: pd.Series, limit: float, unit: str
) -> tuple[Any, str]:
    """A column's last known values, and what to say of them."""
    record = visits.last_known(column, grid.record, grid.subject)
    ages = np.where(record < 0, np.nan, grid.start - visits.time[record])
    is_good, old = (
        ages <= limit + visits.room,
        ages[(ages > visits.room) & (ages <= limit + visits.room)],
    )
    values = column.array.take(np.where(is_good, visits.order[record], -1), allow_fill=True)
    parts = [f"{np.count_nonzero(~is_good):,} missing"] * (not is_good.all())
    if len(old):
        parts.insert(
            0,
            f"{len(old):,} carried forward, for {old.mean():.4g}{unit} on average and "
            f"{old.max():.4g} at most",
        )
    return values, "; ".join(parts)


def person_periods(
    records: Any,
    *,
    subject: str,
    time: str,
    every: Any,
    end: str,
    status: str,
    entry: str | None = None,
    carry: Any = None,
    censored: Any = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """The table that ``ctmleLong`` reads, from irregular visits or start-stop rows.

    It has the subject, ``period`` from 1, each other column's last known value at or before the
    period's start, and the status. That is 0 in a period that was completed, the event's code in
    the period that holds it, and missing in one that a censoring cut short. The last column,
    ``share_followed``, is the share of such a period that was followed, and 1 in any other.

    Parameters
    ----------
    records : data frame
        In any order. Records of one time may each hold some of the values.
    subject, time : str
        The columns of whose record it is, and of when it was made or starts: numbers or dates.
    every : number or numbers
        A period's length, in days for dates; or the periods' ends. Period k runs from just after
        (k - 1) * every up to and including k * every, counted from the subject's entry.
    end, status : str
        When and how follow-up ended, read from the subject's last record.
    entry : str, optional
        By default the subject's first record. Earlier records give baseline values.
    carry : number or dict, optional
        How long a value stays good, or that for some columns by name. By default for ever.
    censored : optional
        The status, or a list of them, that means censored. By default 0, or a factor's first level.
    verbose : bool
        Whether to print what the grid cost, which ``attrs["grid"]`` keeps.

    Examples
    --------
    >>> import pandas as pd
    >>> from ctmle import person_periods
    >>> visits = pd.DataFrame({"id": 7, "day": [0, 300, 500], "ldl": [160, 140, 120],
    ...                        "futime": 800, "died": 1})
    >>> person_periods(visits, subject="id", time="day", every=365, end="futime", status="died")
    3 periods of 1 subjects. 0 were censored within a period, whose status is missing.
    ldl: 2 carried forward, for 147.5 on average and 230 at most.
       id  period  ldl  died  share_followed
    0   7       1  160   0.0             1.0
    1   7       2  140   0.0             1.0
    2   7       3  120   1.0             1.0
    """
    frame, verbose = as_frame("records", records), checks.flag("verbose", verbose)
    roles = {"subject": subject, "time": time, "end": end, "status": status}
    check_named(frame, roles | ({} if entry is None else {"entry": entry}))
    names = [name for name in frame.columns if name not in roles.values()]
    for name in ("period", "share_followed"):
        if name in (subject, status, *names):
            raise InputError(f"records has a column {name!r}, which the result needs. Rename it.")
    for name in (name for name in (subject, time) if columns.is_missing(frame[name]).any()):
        raise InputError(f"{name!r} is missing in some records. Fill it in, or drop them.")
    clocks = {name: read_times(repr(name), frame[name]) for name in (time, end, entry) if name}
    if len({each.kind for each in clocks.values()}) > 1:
        found = listing(f"{name}: {each.kind}" for name, each in clocks.items())
        raise InputError(f"The times are of different kinds ({found}). Put them on one clock.")
    kind, room = clocks[time].kind, 2 * sum(each.slack for each in clocks.values())
    limits = _limits(carry, names, kind)
    visits = Visits.of(frame[subject], subject, clocks.pop(time).values, room)
    for name in (end, status, *names):
        visits.check_agreement(name, frame[name])
    exits, is_intervals = _exits(visits, frame, end, clocks.pop(end).values)
    entries = visits.time[visits.firsts]
    if entry is not None:
        entries = _entries(visits, entry, clocks.pop(entry).values)
    visits.refuse(
        np.flatnonzero(exits < entries - room),
        f"has its {end!r} before its {entry!r}. Correct it, or leave the subject out.",
    )
    ends = period_ends(every, kind, (exits - entries).max())
    grid = _Grid.of(visits, entries, exits, ends, len(names))
    statuses, is_lost = _statuses(visits, grid, status, frame[status], censored, is_intervals)
    shares = np.ones(len(grid.subject))
    shares[grid.lasts[is_lost]] = grid.share[is_lost]
    table = {subject: visits.subjects.take(grid.subject), "period": grid.period + 1}
    notes = [
        f"{len(grid.subject):,} periods of {len(entries):,} subjects. {is_lost.sum():,} were "
        "censored within a period, whose status is missing."
    ]
    by_cost: dict[str, list[str]] = {}
    for name in names:
        limit, unit = limits.get(name, np.inf), " days" * (kind != "numbers")
        table[name], cost = _carried(visits, grid, name, frame[name], limit, unit)
        by_cost.setdefault(cost, []).extend([str(name)] * (name != entry))
    notes += [f"{', '.join(own)}: {cost}." for cost, own in by_cost.items() if cost and own]
    result = pd.DataFrame(table | {status: statuses, "share_followed": shares}, copy=False)
    result.attrs["grid"] = "\n".join(notes)
    if verbose:
        print(result.attrs["grid"])
    return result

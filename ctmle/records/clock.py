"""The columns of times of one table, put on one clock."""

from collections.abc import Mapping
from datetime import timezone, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, listing, warn
from ctmle.kernels.arrays import Array
from ctmle.records.times import OPEN_END, Times, as_dates, from_local, to_local

_YEAR = 365.25


class Clock(NamedTuple):
    """What the times have in common: their ``kind``, and the ``zone`` whose calendar counts.

    Times that are closer than ``room`` are one.
    """

    kind: str
    room: float
    zone: tzinfo | None

    def is_date_only(self, values: Array) -> bool:
        """Whether all of these are midnights."""
        return self.kind == "dates" and _time_of_day(values, self.zone) == 0


def kind_of(times: Mapping[str, Times]) -> str:
    kinds = {each.kind for each in times.values() if not np.isnan(each.values).all()}
    if len(kinds) > 1:
        found = listing(f"{name}: {each.kind}" for name, each in times.items())
        raise InputError(f"The times are of different kinds ({found}). Put them on one clock.")
    return kinds.pop()


def _time_of_day(instants: Array, zone: tzinfo | None) -> float | None:
    """The one that all ``instants`` have in a ``zone``, in seconds, if they are on as many days."""
    for some in (instants[:100], instants):
        distinct = pd.unique(some[~np.isnan(some)]) if zone else some[~np.isnan(some)]
        shown = to_local(distinct, zone)
        seconds = np.round((shown - np.floor(shown)) * 86400)
        if (seconds != seconds[:1]).any() or (zone and len(pd.unique(shown)) < len(shown)):
            return None
    return float(seconds[0]) if len(seconds) else 0.0


def _zone_of_dates(values: Mapping[str, Array], end: str, zones: list[tzinfo]) -> tzinfo | None:
    """The zone, if any, in which all records and entries have one time of day.

    Such times stand for dates, which a change of the clocks must not move to another period.
    """
    merits = {}
    for place, zone in enumerate([*zones, timezone.utc]):
        found = {_time_of_day(own, zone) for name, own in values.items() if name != end}
        if len(found) == 1 and None not in found:
            is_midnight = found == {0} and place < len(zones)
            merits[_time_of_day(values[end], zone) in found, is_midnight, -place] = zone
    return merits[max(merits)] if merits else None


def on_one_clock(
    times: Mapping[str, Times], end: str, is_daily: bool
) -> tuple[Clock, dict[str, Array]]:
    """The clock, and each column's times on it. The first column that has a zone lends its own.

    ``is_daily`` says that no period is shorter than a day.
    """
    clock = Clock(kind_of(times), 2 * sum(each.slack for each in times.values()), None)
    values = {name: each.values for name, each in times.items()}
    zones = list({str(each.zone): each.zone for each in times.values() if each.zone}.values())
    if not zones:
        return clock, values
    if without := [name for name, each in times.items() if each.zone is None]:
        found = f"There is no time zone in {listing(without)}, unlike in the other times"
        remedy = "Say where those times were taken, with .dt.tz_localize()."
        if len(zones) > 1:
            raise InputError(f"{found}, which have several. {remedy}")
        warn(Code.CODING, f"{found}, so theirs is assumed: {zones[0]}. {remedy}")
        values |= {name: from_local(values[name], zones[0]) for name in without}
    if is_daily and (zone := _zone_of_dates(values, end, zones)):
        return clock, {name: to_local(own, zone) for name, own in values.items()}
    return clock._replace(zone=zones[0]), values


def check_open_end(name: str, ends: Times, records: Times, has_horizon: bool) -> None:
    """A register marks a follow-up that goes on by a far date, which must not count as followed.

    If the periods have a last one, that date may do no harm, and it only gets a warning.
    """
    latest = np.fmax.reduce(ends.values)
    beyond = latest - records.values.max()
    if ends.kind == "dates" and beyond > 20 * _YEAR:
        date = as_dates(to_local(np.array([latest]), ends.zone if beyond < 1e5 else None))[0]
        is_round = date.year >= 2049 and (date.month, date.day) in ((12, 31), (1, 1))
        if not (is_round or beyond > 200 * _YEAR):
            return
        text, is_sure = str(date.date()), True
    elif ends.kind == "numbers" and latest in (9999, 99999, 999999, 9999999, 99999999):
        others = ends.values[ends.values < latest]
        if max(others.max(initial=0), records.values.max()) > latest / 2:
            return
        text, is_sure = f"{latest:.0f}", False
    else:
        return
    count = np.count_nonzero(ends.values == latest)
    message = f"{name!r} is {text} in {count:,} records, which looks like an open end. {OPEN_END}"
    if is_sure and not has_horizon:
        raise InputError(message)
    warn(Code.CODING, message)

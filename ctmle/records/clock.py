"""Times as numbers, whether a study wrote numbers, dates or durations."""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from ctmle.core import checks
from ctmle.core.errors import InputError, listing
from ctmle.formula.rounding import as_written, slack
from ctmle.kernels.arrays import Array

_DAY = pd.Timedelta(days=1)
_IN_DAYS = 1e-9
"""More than rounding leaves in a count of days since 1970, and under a millisecond."""


class Times(NamedTuple):
    """The ``values``, with NaN for a gap, which rounding may have moved by their ``slack``.

    Their ``kind`` is "numbers"; or "dates" or "durations", which come in days.
    """

    values: Array
    kind: str
    slack: float


def read_times(label: str, column: pd.Series) -> Times:
    if types.is_numeric_dtype(column.dtype) and not types.is_bool_dtype(column.dtype):
        times = column.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(times).any():
            raise InputError(f"{label} is infinite in some rows. Give real times.")
        return Times(as_written(times), "numbers", slack(times))
    kind = types.infer_dtype(column.dropna().iloc[:1000].to_numpy(object))
    try:
        if kind.startswith("timedelta"):
            days, kind = pd.to_timedelta(column) / _DAY, "durations"
        elif kind.startswith("date") or kind == "string":
            dates = pd.to_datetime(column, format="ISO8601" if kind == "string" else None)
            days, kind = (dates.dt.tz_localize(None) - pd.Timestamp(0)) / _DAY, "dates"
        else:
            raise ValueError(kind)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"{label} must hold numbers or dates, not {listing(column.dropna().unique(), 2)}. "
            "Convert it with pandas.to_numeric or pandas.to_datetime."
        ) from None
    return Times(days.to_numpy(dtype=float, na_value=np.nan), kind, _IN_DAYS)


def read_length(argument: str, value: Any, kind: str, brackets: str = "()") -> float:
    """A length of time, in the unit of times of this ``kind``."""
    if isinstance(value, timedelta | np.timedelta64):
        if kind == "numbers":
            raise InputError(f"{argument} is a duration, but the times are numbers. Give a number.")
        value = pd.Timedelta(value) / _DAY
    return checks.number(argument, value, 0, np.inf, brackets)


def period_ends(every: Any, kind: str, longest: float) -> Array:
    """From 0 on. With one length for all, they reach past the ``longest`` follow-up."""
    if isinstance(every, str) or not np.iterable(every):
        length = read_length("every", every, kind)
        if longest / length > 1e6:
            raise InputError(f"every={every!r} makes over a million periods. Check its unit.")
        return length * np.arange(longest // length + 2)
    ends = np.array([0, *(read_length("every", each, kind) for each in every)])
    if len(ends) < 2 or (np.diff(ends) <= 0).any():
        raise InputError("every must be a period's length, or the periods' ends in rising order.")
    return ends

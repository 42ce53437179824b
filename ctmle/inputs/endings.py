"""The outcome of subjects' periods: an event that ends their rows, or a final value."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError, listing
from ctmle.formula import columns
from ctmle.inputs import binary
from ctmle.inputs.panel import Panel
from ctmle.inputs.status import NO_EVENT
from ctmle.kernels.arrays import Array

_MOST_CAUSES = 10


class Endings(NamedTuple):
    """``y`` and ``ended`` are as in ``Histories``. ``event`` is the value that counts as 1, if one
    does. A final outcome ``is_repeated`` if it is measured anew in every period."""

    y: Array
    ended: Array
    is_event: bool
    event: Any
    competing: tuple[Any, ...] = ()
    is_repeated: bool = False


def _looks_like_an_event(values: pd.Series, is_early: Array, continues: Array) -> bool:
    """Of the known ``values``. An event is recorded in every period, and has few kinds."""
    kinds = binary.distinct(values)
    if not is_early.any() or len(kinds) > _MOST_CAUSES:
        return False
    if values.dtype != float or set(kinds) <= {0, 1}:
        return True
    return all(isinstance(each, int) for each in kinds) and not values[continues].any()


def _event(
    label: str, values: pd.Series, known: Array, panel: Panel, cause: Any, length: int
) -> Endings:
    kinds, continues = binary.distinct(values), panel.continues[known]
    none: Any = 0
    if values.dtype != float:
        none = values[continues].mode().iloc[0] if continues.any() else kinds[0]
    ended = np.zeros(len(known), dtype=bool)
    ended[known] = ~columns.equals(values, none)
    panel.refuse(
        ended & panel.continues,
        lambda who, when, _: (
            f"{who} has rows after its event, where {label} is not {none!r} at {when}. Drop the "
            "later rows; or, if this outcome can come and go, pass outcome='final'."
        ),
    )
    panel.refuse(
        ~known & panel.continues & (panel.period < length),
        lambda who, when, _: (
            f"{label} is missing for {who} at {when}, which says that the subject was lost, but "
            f"rows follow. Fill in {none!r}, or drop the later rows."
        ),
    )
    causes = [each for each in kinds if each != none]
    for each in (each for each in causes if NO_EVENT.search(str(each))):
        raise InputError(
            f"{label} has {each!r} beside {none!r}, and it would count as an event. Recode it as "
            f"{none!r}, or as missing where the subject was lost during that period."
        )
    if not causes:
        raise InputError(f"{label} has no event: it is {none!r} in every row. Check the column.")
    if cause is None and len(causes) > 1:
        raise InputError(
            f"{label} has the events {listing(causes)}. For competing events, name the one of "
            f"interest, as in cause={causes[0]!r}. For a measurement, pass outcome='final'."
        )
    if cause is not None and not (np.isscalar(cause) and cause in causes):
        raise InputError(
            f"cause={cause!r} is not an event of {label}: those are {listing(causes)}."
        )
    event, y = causes[0 if cause is None else causes.index(cause)], np.full(len(known), np.nan)
    y[known] = columns.equals(values, event)
    return Endings(y, ended, True, event, tuple(each for each in causes if each != event))


def read_endings(
    label: str, column: pd.Series, panel: Panel, kind: Any, cause: Any, length: int
) -> Endings:
    """``column`` is on the panel's rows, of which the first ``length`` periods are asked about.

    ``kind`` is the caller's ``outcome``.
    """
    known = ~columns.is_missing(column)
    if not known.any():
        raise InputError(f"{label} is missing in every row. Check the column.")
    values = columns.plain(label, columns.on_rows(column, known))
    if kind is not None:
        is_event = checks.choice("outcome", kind, ("event", "final")) == "event"
    else:
        is_early = panel.period[known] < len(panel.periods) - 1
        is_event = cause is not None or _looks_like_an_event(
            values, is_early, panel.continues[known]
        )
    if is_event:
        return _event(label, values, known, panel, cause, length)
    if cause is not None:
        raise InputError("cause names an event, which outcome='final' has not. Leave one out.")
    y = np.full(len(known), np.nan)
    y[known] = coded = binary.outcome(label, values, binary=False)
    earlier = panel.continues
    is_complete = known[earlier & (panel.period < length)].all()
    is_repeated = is_complete and bool((y != y[panel.subject])[known].any())
    is_repeated = bool(is_repeated and np.ptp(y[earlier & known]))
    event = binary.level_of_ones(values, coded)
    return Endings(y, np.zeros(len(y), dtype=bool), False, event, (), is_repeated)

"""Which values of a status mean censored, the event, and a competing one."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, listing, warn
from ctmle.formula import columns
from ctmle.inputs import binary

NO_EVENT = re.compile(
    r"(?<!un)(?<!not )cens(?!us)|alive|living|surviv(ed|or)|event.?free|no.?event|^none$|\blost|"
    r"ltfu|end.of.(study|follow)",
    re.IGNORECASE,
)
_FLAGS_CENSORING = re.compile(
    r"(?<![a-z])(?<!not_)(?<!not\.)(is)?(cnsr|cens(or(ed|ing)?)?|alive|survived)(?![a-z])",
    re.IGNORECASE,
)
_SAY_WHICH = "Say which values mean censored, as in censored="


class Meanings(NamedTuple):
    """Any other value of the status is a competing event."""

    censored: list[Any]
    event: Any


def _stated(label: str, levels: list[Any], censored: Any) -> list[Any]:
    """0 may always be named, to say that no one was censored."""
    is_list = isinstance(censored, list | tuple | set | range | np.ndarray)
    values = list(censored) if is_list else [censored]
    for value in values:
        if not np.isscalar(value) or value not in [*levels, 0]:
            raise InputError(
                f"censored={value!r:.60} is not a value of {label}: those are {listing(levels)}."
            )
    return values


def _assumed(label: str, levels: list[Any], is_factor: bool, cause: Any, in_formula: bool) -> Any:
    """The value that means censored by R's rules, which no row need have."""
    if is_factor:
        later = [each for each in levels[1:] if NO_EVENT.search(str(each))]
        if later and not NO_EVENT.search(str(levels[0])):
            raise InputError(
                f"{label} is ambiguous: its first level, {levels[0]!r}, would count as censored, "
                f"and {later[0]!r} as an event. Put the censored level first, or pass "
                f"censored={later!r}."
            )
        return levels[0]
    if not all(isinstance(each, int) and each >= 0 for each in levels):
        likely = next((each for each in levels if NO_EVENT.search(str(each))), levels[0])
        event = next((each for each in levels[::-1] if each != likely), likely)
        expression = f", or give an expression such as status == {event!r}" * in_formula
        raise InputError(
            f"{label} is ambiguous: it has the values {listing(levels)}. {_SAY_WHICH}"
            f"{likely!r}{expression}."
        )
    return 1 if levels == [1, 2] and cause is None else 0


def _doubt(label: str, name: str, present: list[Any], found: Meanings) -> None:
    """Warn where the values, or the column's ``name``, speak against what was assumed."""
    (first,) = found.censored
    events = [each for each in present if each != first]
    if later := [each for each in events if NO_EVENT.search(str(each))]:
        reason = f"{listing(later)} is taken for an event, and only {first!r} for censored"
        example: Any = [first, *later]
    elif len(present) > 1 and first not in present and not NO_EVENT.search(str(first)):
        reason = (
            f"no row has {first!r}, so no one is censored, and {listing(events)} are all events"
        )
        example = (
            f"{next(each for each in events if each != found.event)!r}, or censored=[] for none"
        )
    elif _FLAGS_CENSORING.search(name) and not NO_EVENT.search(str(first)):
        reason = (
            f"{found.event!r} is taken for the event, but the name says that it may flag censoring"
        )
        example = f"{found.event!r}, or censored={first!r} if this reading is right"
    else:
        return
    warn(Code.CODING, f"In {label[0].lower()}{label[1:]}, {reason}. {_SAY_WHICH}{example}.")


def censored_values(label: str, name: str, column: pd.Series, censored: Any) -> list[Any]:
    """Those of ``meanings``, where no one event is of interest yet."""
    present = binary.distinct(column)
    levels = list(column.cat.categories) if columns.is_factor(column) else present
    if censored is not None:
        return _stated(label, levels, censored)
    has_one_event = len(levels) == 2 and (levels[0] != 0 or levels[1] == 1)
    is_coded = all(isinstance(each, int) for each in levels) and levels != [1, 2]
    if levels == [0]:
        return levels
    cause = None if has_one_event and not is_coded else levels[-1]
    return meanings(label, name, column, cause, None, in_formula=False).censored


def meanings(
    label: str, name: str, column: pd.Series, cause: Any, censored: Any, in_formula: bool = True
) -> Meanings:
    """Of a status ``column`` in all rows of the input, since a subset may lack some values.

    ``name`` is the column's own, or empty for an expression. Only a status ``in_formula`` may be
    one.
    """
    is_factor = columns.is_factor(column)
    present = binary.distinct(column)
    levels = list(column.cat.categories) if is_factor else present
    if censored is not None:
        values = _stated(label, levels, censored)
    elif (
        cause is None
        and len(present) == len(levels) == 2
        and (column.dtype == object or (is_factor and not NO_EVENT.search(str(levels[1]))))
    ):
        event = _yes(label, column, levels)
        values = [each for each in levels if each != event]
    else:
        values = [_assumed(label, levels, is_factor, cause, in_formula)]
    causes = [each for each in levels if each not in values]
    if not causes:
        raise InputError(f"{label} has no event: every row is censored. Check the column.")
    if cause is None:
        is_odd_code = censored is None and column.dtype == float and causes != [values[0] + 1]
        if len(causes) > 1 or is_odd_code:
            raise InputError(
                f"{label} is ambiguous: it has the values {listing(levels)}. For competing events, "
                f"name the one of interest, as in cause={causes[0]!r}. {_SAY_WHICH}{levels[0]!r}."
            )
        cause = causes[0]
    if not np.isscalar(cause) or cause not in causes:
        raise InputError(
            f"cause={cause!r} is not an event of {label}: those are {listing(causes)}."
        )
    found = Meanings(values, causes[causes.index(cause)])
    if censored is None:
        _doubt(label, name, present, found)
    return found


def _yes(label: str, column: pd.Series, levels: list[Any]) -> Any:
    """Of two labels, the one that is the event."""
    try:
        return binary.level_of_ones(column, binary.outcome(label, column, binary=True))
    except InputError:
        raise InputError(
            f"{label} has the values {listing(levels)}. {_SAY_WHICH}{levels[0]!r}."
        ) from None

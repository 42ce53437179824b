"""Reading R's ``Surv(time, status)``."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, listing, warn
from ctmle.core.follow_up import CENSORED, COMPETING, EVENT, FollowUp
from ctmle.formula import columns
from ctmle.formula.algebra import Terms
from ctmle.formula.coding import vector
from ctmle.formula.syntax import Node
from ctmle.inputs import binary
from ctmle.inputs.scope import Scope
from ctmle.kernels.arrays import Array

_CALL = re.compile(r"\s*(survival::)?Surv\s*\(")
_NO_EVENT = re.compile(r"cens|alive|event.?free|no.?event|^none$", re.IGNORECASE)


def is_surv(value: Any) -> bool:
    """Whether ``value`` is text that starts with a call of ``Surv``."""
    return isinstance(value, str) and bool(_CALL.match(value))


def time_and_status(call: Node) -> tuple[Node, Node]:
    """The two arguments of ``Surv``."""
    named = {part.value: part.parts[0] for part in call.parts[1:] if part.kind == "keyword"}
    others = [part for part in call.parts[1:] if part.kind != "keyword"]
    if "time2" in named or len(others) + len(named.keys() & {"time", "event"}) > 2:
        raise InputError(
            f"{call.text!r} has a start and a stop. Delayed entry, and covariates that vary in "
            "time, are not supported. Give Surv(time, status), with time counted from the "
            "treatment."
        )
    for name in named.keys() - {"time", "event"}:
        raise InputError(
            f"Surv's argument {name!r} is not supported. Give Surv(time, status), with right "
            "censoring; for competing events, add cause=."
        )
    if call.function != "Surv" or len(others) + len(named) < 2:
        raise InputError(f"{call.text!r} needs a time and a status, as in Surv(months, died).")
    time = named["time"] if "time" in named else others.pop(0)
    return time, named["event"] if "event" in named else others[0]


def _times(node: Node, column: pd.Series) -> Array:
    times = columns.numeric_matrix(f"The time {node.text!r}", [column])[:, 0]
    if count := np.count_nonzero(times < 0):
        raise InputError(
            f"The time {node.text!r} is negative in {count} rows. Count it from the treatment, and "
            "leave out those whose follow-up ended before."
        )
    return times


def _levels(node: Node, scope: Scope, n: int) -> list[Any]:
    """The status's values in all n rows of the input, since a subset may lack some."""
    everyone = scope.sibling()
    everyone.use("Y", Terms(((node,),)))
    values = pd.Series(everyone.evaluator(np.ones(n, dtype=bool))(node)).dropna()
    column = columns.plain(f"The status {node.text!r}", values.reset_index(drop=True))
    if columns.is_factor(column):
        return list(column.cat.categories)
    return [columns.whole_if_possible(value) for value in sorted(column.unique().tolist())]


def _censored_level(label: str, levels: list[Any], is_factor: bool, cause: Any) -> Any:
    """The value that means censored, which no row need have."""
    if is_factor:
        later = [each for each in levels[1:] if _NO_EVENT.search(str(each))]
        if later and not _NO_EVENT.search(str(levels[0])):
            raise InputError(
                f"{label} is ambiguous: its first level, {levels[0]!r}, would count as censored, "
                f"and {later[0]!r} as an event. Put the censored level first."
            )
        return levels[0]
    if not all(isinstance(each, int) and each >= 0 for each in levels):
        raise InputError(
            f"{label} is ambiguous: it has the values {listing(levels)}. Give 0 for censored and 1 "
            f"for the event, an expression such as status == {levels[-1]!r}, or a factor whose "
            "first level is censored."
        )
    if levels == [1, 2] and cause == 2:
        warn(
            Code.CODING,
            f"{label} has no 0, so with cause=2 its 1 counts as a competing event. If 1 is "
            "censored, as in R's 1/2 coding, leave cause out.",
        )
    return 1 if levels == [1, 2] and cause is None else 0


def _status(label: str, column: pd.Series, levels: list[Any], cause: Any) -> tuple[Array, Any]:
    """The codes, and the value that is the event."""
    is_factor = columns.is_factor(column)
    is_yes_or_no = column.dtype == object or (
        is_factor and len(levels) == 2 and _NO_EVENT.search(str(levels[1])) is None
    )
    if is_yes_or_no and cause is None and len(levels) <= 2 and column.nunique() == 2:
        coded = binary.outcome(label, column, binary=True)
        return coded.astype(int), binary.level_of_ones(column, coded)
    censored = _censored_level(label, levels, is_factor, cause)
    causes = [each for each in levels if each != censored]
    if not causes:
        raise InputError(f"{label} has no event: every row is censored. Check the column.")
    if cause is None:
        if len(causes) > 1 or not (is_factor or causes == [censored + 1]):
            raise InputError(
                f"{label} is ambiguous: it has the values {listing(levels)}. For competing events, "
                f"name the one of interest, as in cause={causes[0]!r}. To count one value as the "
                f"event and all else as censored, write status == {causes[-1]!r}."
            )
        cause = causes[0]
    if not np.isscalar(cause) or cause not in causes:
        raise InputError(
            f"cause={cause!r} is not an event of {label}: those are {listing(causes)}."
        )
    others = np.where(column == censored, CENSORED, COMPETING)
    return np.where(column == cause, EVENT, others), cause


def follow_up(call: Node, scope: Scope, keep: Array, cause: Any) -> tuple[FollowUp, Any]:
    """The follow-up of the rows to ``keep``, and the status that is the event."""
    (time, status), evaluate, n = time_and_status(call), scope.evaluator(keep), int(keep.sum())
    times = _times(time, vector(time, evaluate(time), n))
    column = vector(status, evaluate(status), n)
    levels = _levels(status, scope, len(keep))
    codes, event = _status(f"The status {status.text!r}", column, levels, cause)
    return FollowUp(times, codes), event

"""The caller's table as a data frame, and the columns that arguments name."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ctmle.core.errors import InputError, suggestion
from ctmle.inputs.tables import dense, read_table


def as_frame(argument: str, value: Any) -> pd.DataFrame:
    """All columns as the estimators read them, with the rows numbered from 0.

    They may share their memory with the caller's, so they must not be changed.
    """
    table = read_table(argument, value)
    rows = pd.RangeIndex(len(table.index))
    columns = {}
    for label, name in zip(table.labels, table.names, strict=True):
        column = dense(repr(name), table[name])
        columns[label] = pd.Series(column.array, rows, column.dtype, copy=False)
    return pd.DataFrame(columns, copy=False)


def check_named(frame: pd.DataFrame, roles: Mapping[str, Any]) -> None:
    """Each role must name a column of its own."""
    seen: dict[str, str] = {}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise InputError(f"{role} must be the name of a column, not {name!r:.60}.")
        if name not in frame.columns:
            nearest = suggestion(name, map(str, frame.columns))
            raise InputError(f"{role} names {name!r}, which is not a column. {nearest}")
        if seen.setdefault(name, role) != role:
            raise InputError(f"{seen[name]} and {role} both name {name!r}. Each needs its own.")

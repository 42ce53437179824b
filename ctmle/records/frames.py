"""The caller's table as a data frame, and the columns that arguments name."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ctmle.core.errors import InputError, listing, suggestion


def as_frame(argument: str, value: Any) -> pd.DataFrame:
    """It may be the caller's own, so it must not be changed."""
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if not isinstance(value, pd.DataFrame | Mapping):
        raise InputError(f"{argument} must be a data frame, not {type(value).__name__}.")
    frame = value if isinstance(value, pd.DataFrame) else pd.DataFrame(value)
    if frame.columns.has_duplicates:
        twice = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"{argument} has several columns called {twice}. Rename them.")
    if not len(frame):
        raise InputError(f"{argument} has no rows.")
    return frame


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

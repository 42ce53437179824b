"""A competing event in a column of its own: reading it, and noticing one that was not named."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, warn
from ctmle.formula import columns
from ctmle.inputs import binary
from ctmle.inputs.blanks import without_blanks
from ctmle.inputs.scope import Scope
from ctmle.inputs.status import NO_EVENT
from ctmle.inputs.tables import Table
from ctmle.kernels.arrays import Array

_LOSS = re.compile(r"drop|loss|lost|withdr|emigr|moved|disenr|left|exit|end|last|^c$", re.I)
_DEATH = re.compile(r"death|died|dead|dth|mort|compet", re.I)
_BY_CHANCE = 1e-6


def read_flag(name: Any, scope: Scope) -> Array:
    """The mask of the table's rows that the column ``competing`` marks. A gap marks none."""
    if not isinstance(name, str):
        raise InputError(f"competing must be the name of a 0/1 column, not {name!r:.60}.")
    column, label = without_blanks(scope.column("competing", name)), f"competing {name!r}"
    flags = ~columns.is_missing(column)
    if flags.any():
        flags[flags] = binary.outcome(label, columns.plain(label, column[flags]), binary=True) == 1
    return flags


def both(name: str) -> str:
    """What to do about a row that has the event and the competing one."""
    return (
        f"Only the first can count: set {name!r} to 0 where the event came first, and the outcome "
        "to missing where it did not."
    )


def _ones(column: pd.Series, rows: Array) -> Array | None:
    """Of a column that holds only 0, 1 and gaps."""
    column = pd.Series(column.array.take(rows))
    if not (columns.is_factor(column) or pd.api.types.is_numeric_dtype(column.dtype)):
        column = column.astype("category") if pd.api.types.is_string_dtype(column) else column[:0]
    ones = np.any([columns.equals(column, each) for each in (1, "Yes", "yes")], axis=0)
    zeros = np.any([columns.equals(column, each) for each in (0, "No", "no")], axis=0)
    return ones if ones.any() and (ones | zeros | columns.is_missing(column)).all() else None


def warn_of_a_flag(
    table: Table, rows: Array, is_loss: Array, used: Collection[str], needs_a_name: bool
) -> list[str]:
    """Name the columns that are 1 only where one of the table's ``rows`` ``is_loss``.

    If no model has ``used`` it, its name may clear it, or with ``needs_a_name`` must accuse it.
    """
    found, glimpse = [], rows[~is_loss][:200]
    for name in table.names[:500] if is_loss.any() else ():
        is_cleared = NO_EVENT.search(name) or _LOSS.search(name) or needs_a_name
        if name not in used and is_cleared and not _DEATH.search(name):
            continue
        # A glimpse of the other rows, in which a flag has one value, settles most columns.
        if table[name].iloc[glimpse].nunique() > 1:
            continue
        ones = _ones(table[name], rows)
        if ones is None or ones[~is_loss].any() or is_loss.mean() ** ones.sum() > _BY_CHANCE:
            continue
        remove = " If it marks a loss, it is no covariate: leave it out." * (name in used)
        warn(
            Code.CODING,
            f"{name!r} is 1 only where follow-up ends without the event, and those "
            f"{ones.sum():,} are taken to be still at risk of it. If it marks a death or another "
            f"competing event, pass competing={name!r}.{remove}",
        )
        found.append(name)
    return found

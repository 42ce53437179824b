"""``lag(x)`` and ``lag(x, k)``: a subject's value of some periods before."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.formula.syntax import Node
from ctmle.kernels.arrays import Array

ELSEWHERE = (
    "lag() is a subject's value in an earlier period. For data with a row for each subject and "
    "period, use ctmleLong"
)


def lagged(node: Node) -> tuple[Node, int]:
    """What a call of ``lag`` holds, and by how many periods it goes back."""
    _, *parts = node.parts
    steps = parts[1] if len(parts) == 2 else Node("literal", 1)
    if steps.kind == "keyword" and steps.value in ("n", "k"):
        steps = steps.parts[0]
    is_whole = steps.kind == "literal" and type(steps.value) is int and steps.value > 0
    if not (is_whole and len(parts) in (1, 2) and parts[0].kind != "keyword"):
        raise InputError(
            f"{node.text!r} must be like lag(x) or lag(x, 2), with a positive whole number."
        )
    return parts[0], steps.value


def readings(node: Node, back: int = 0) -> Iterator[tuple[str, int]]:
    """Each name that ``node`` reads, and how many periods back."""
    if node.function == "lag":
        inner, steps = lagged(node)
        yield from readings(inner, back + steps)
    elif node.kind == "name":
        yield node.value, back
    else:
        for part in node.parts[node.function is not None :]:
            yield from readings(part, back)


def shifted(value: Any, previous: Array, steps: int) -> Any:
    """``value`` at each row's earlier one. ``previous`` (n) is -1 where a row is to get a gap."""
    if np.shape(value)[:1] != previous.shape:
        raise ValueError("lag() needs a column")
    rows = previous
    for _ in range(steps - 1):
        rows, before = np.where(rows < 0, -1, previous[rows]), rows
        if np.array_equal(rows, before):
            break
    if np.ndim(value) == 2:
        return np.where(rows[:, None] < 0, np.nan, np.asarray(value, dtype=float)[rows])
    column = pd.Series(value).reset_index(drop=True)
    if rows.min() >= 0:
        return pd.Series(column.array.take(rows), copy=False)
    column = column.astype(float) if column.dtype == bool else column
    return column.reindex(rows).reset_index(drop=True)

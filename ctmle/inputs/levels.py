"""Noticing a comparison with a value that no row has, such as a misspelt level."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import listing, warn
from ctmle.formula.syntax import Node
from ctmle.formula.values import is_text, text_of

_MOST_CODES = 10
"""Numbers of more values than this are a measurement, which need not hit any one."""


def _column(node: Node) -> str | None:
    if node.function == "lag" and len(node.parts) > 1:
        return _column(node.parts[1])
    return node.value if node.kind == "name" else None


def _literals(node: Node) -> list[Any]:
    parts = (
        node.parts[1:] if node.function == "c" else node.parts if node.kind == "list" else [node]
    )
    return [each.value for each in parts if each.kind == "literal" and each.value is not None]


def _compared(variable: Node) -> Iterator[tuple[Node, str | None, Any]]:
    for node in variable.walk():
        if node.kind == "binary" and node.value in ("==", "!=", "%in%"):
            for one, other in (node.parts, node.parts[::-1]):
                yield from ((node, _column(one), each) for each in _literals(other))
        elif node.method == "isin" and node.function is None and len(node.parts) == 2:
            name = _column(node.parts[0].parts[0])
            yield from ((node, name, each) for each in _literals(node.parts[1]))


def warn_of_absent_levels(argument: str, variable: Node, used: Mapping[str, pd.Series]) -> None:
    """Such a comparison is the same in every row."""
    for node, name, value in _compared(variable):
        if name is None or name not in used:
            continue
        levels = pd.Series(used[name].dropna().unique()).tolist()
        if isinstance(value, str):
            is_absent = is_text(levels) and value not in map(text_of, levels)
        else:
            is_code = len(levels) <= _MOST_CODES and all(isinstance(k, int | float) for k in levels)
            is_absent = is_code and not np.isclose(np.array(levels, float), value, atol=0).any()
        if is_absent and levels:
            warn(
                Code.CODING,
                f"{argument} has {node.text!r}, but no row of {name!r} is {value!r}. Its values "
                f"are {listing(sorted(levels, key=str))}: check the spelling.",
            )

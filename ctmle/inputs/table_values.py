"""Rewriting a formula so that it computes with the treatment as the caller's table has it.

A model sees two arms as 0 and 1, and several as a factor. A rule must also see the table's own
numbers, labels and order, so the treatment's name is wrapped in functions that give those back.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import listing
from ctmle.formula.columns import is_factor
from ctmle.formula.operators import COMPARISONS
from ctmle.formula.syntax import Node
from ctmle.formula.values import gaps
from ctmle.inputs.treatment import Treatment, in_formulas, places_among
from ctmle.kernels.arrays import Array

IFELSE = ("ifelse", "if_else", "np.where")
IN_ORDER = ("cummax", "cummin", "pmax", "pmin", "np.maximum", "np.minimum")
_DIGITS = 11
"""Of the largest dose: those that count in a comparison."""


def applied(function: Callable[[Any], Any], node: Node) -> Node:
    """The node of ``function(node)``, which messages still spell as ``node``."""
    return Node("call", None, (Node("literal", function), node), node.text)


def is_comparison(node: Node) -> bool:
    return (node.kind == "binary" and node.value in COMPARISONS) or node.function == "between"


def is_logic(node: Node) -> bool:
    return node.kind in ("binary", "unary") and node.value in ("&", "|", "!")


def operands(node: Node) -> range:
    """The places of the parts whose values it computes with. The test of ``ifelse`` is none."""
    first = 2 if node.function in IFELSE else int(node.function is not None)
    return range(first, 2 if node.function == "lag" else len(node.parts))


def _is_an_option(node: Node) -> bool:
    return node.kind == "keyword" and node.value not in ("yes", "no")


def chosen_from(node: Node) -> list[Node]:
    """Its operands, without their names, and without options such as ``na.rm``."""
    parts = (node.parts[k] for k in operands(node) if not _is_an_option(node.parts[k]))
    return [each.parts[0] if each.kind == "keyword" else each for each in parts]


def with_operands(node: Node, change: Callable[[Node], Node]) -> Node:
    places = operands(node)
    parts = (change(part) if k in places else part for k, part in enumerate(node.parts))
    return replace(node, parts=tuple(parts))


def as_column(value: Any) -> pd.Series:
    return pd.Series(value if np.ndim(value) else [np.asarray(value).item()]).reset_index(drop=True)


@dataclass(frozen=True)
class TableValues:
    """Of a ``treatment`` whose formulas would otherwise see codes, or a factor of numbers."""

    treatment: Treatment

    @cached_property
    def levels(self) -> list[Any]:
        """The table's value for each code."""
        own = self.treatment.in_table
        return list(map(in_formulas, self.treatment.labels if own is None else own.tolist()))

    @cached_property
    def _are_numbers(self) -> bool:
        if not all(isinstance(each, Real) for each in self.levels):
            return False
        return not self.treatment.is_ordered or self._declared == sorted(self._declared)

    @cached_property
    def _declared(self) -> list[Any]:
        """A factor's levels, with those that no row has."""
        own = self.treatment.in_table
        if own is None or not is_factor(own):
            return self.levels
        return list(map(in_formulas, own.cat.categories.tolist()))

    @cached_property
    def _order(self) -> list[Any]:
        return sorted(self.levels) if self._are_numbers else self._declared

    def _at(self, places: Array) -> Any:
        """The values at these ``places`` of the order."""
        places = np.asarray(places, dtype=int)
        if self._are_numbers:
            return np.array(self._order, dtype=float)[places]
        found = pd.Categorical.from_codes(places, self._order, self.treatment.is_ordered)
        return pd.Series(found)

    def _of_codes(self, seen: pd.Series) -> Any:
        """From the column that a model sees."""
        codes = np.asarray(seen.cat.codes if is_factor(seen) else seen, dtype=int)
        return self._at(np.array(list(map(self._order.index, self.levels)))[codes])

    def _ranks(self, value: Any) -> Any:
        """Places in the order, counted from the level that stands before the first period."""
        places = places_among(as_column(value), self._order)
        if np.isnan(places).any():
            raise ValueError(f"it takes only the treatment's levels, {listing(self._order)}")
        ranks = places - self._order.index(self.levels[0])
        return ranks if np.ndim(value) else ranks[0]

    def _of_ranks(self, ranks: Any) -> Any:
        return self._at(np.atleast_1d(ranks) + self._order.index(self.levels[0]))

    def _is_a_level(self, node: Node) -> bool:
        """Whether it gives one of the treatment's levels, whatever the data."""
        if node.kind == "name":
            return node.value == self.treatment.name
        parts = chosen_from(node)
        chosen = [each for each in parts if each.kind != "literal" or self._are_numbers]
        is_choice = node.function in ("I", "lag", *IN_ORDER, *IFELSE)
        return is_choice and bool(chosen) and all(map(self._is_a_level, chosen))

    def _goes_by_rank(self, node: Node) -> bool:
        has_order = self._are_numbers or self.treatment.is_ordered or len(self.levels) == 2
        needs_order = node.function in IN_ORDER or (
            node.function in IFELSE and self.treatment.is_ordered
        )
        return (node.function == "lag" or (needs_order and has_order)) and self._is_a_level(node)

    def _ranked(self, node: Node) -> Node:
        if node.kind == "keyword":
            return node if _is_an_option(node) else with_operands(node, self._ranked)
        return applied(self._ranks, self.rewritten(node))

    def rewritten(self, node: Node) -> Node:
        """``node`` on the table's values. Any condition inside it is left as it is."""
        if is_comparison(node) or is_logic(node):
            return node
        if node.kind == "name" and node.value == self.treatment.name:
            return applied(self._of_codes, node)
        if self._goes_by_rank(node):
            return applied(self._of_ranks, with_operands(node, self._ranked))
        return with_operands(node, self.rewritten)

    def codes(self, value: Any) -> Array | None:
        """Of a rule's ``value``, or None if some row has no level. A gap stays one."""
        column = as_column(value)
        codes = places_among(column, self.levels)
        is_condition = column.dtype == bool and self.treatment.kind == "binary"
        return None if is_condition or (np.isnan(codes) & ~gaps(column)).any() else codes

    def as_modelled(self, value: Any) -> Any:
        """A rule's ``value`` as a model sees it: 0 or 1, or a factor's label."""
        if (codes := self.codes(value)) is None:
            raise ValueError(f"it must give one of {listing(self.levels)} in each row")
        if self.treatment.kind != "binary":
            codes = np.array(self.treatment.labels, dtype=object)[codes.astype(int)]
        return codes if np.ndim(value) else codes[0]


def compared_within_rounding(node: Node, treatment: Treatment) -> Node:
    """A comparison of doses in which 0.1 + 0.2 is 0.3."""
    doses = treatment.codes if treatment.kind == "number" else np.array(treatment.labels, float)
    decimals = _DIGITS - int(np.ceil(np.log10(np.abs(doses).max())))

    def rounded(value: Any) -> Any:
        is_float = not is_factor(value) and np.asarray(value).dtype.kind == "f"
        return np.round(value, decimals) if is_float else value

    def side(part: Node) -> Node:
        return with_operands(part, side) if part.kind == "keyword" else applied(rounded, part)

    return with_operands(node, side)

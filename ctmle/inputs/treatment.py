"""A treatment that regimes change: its values as the caller has them, and as numbers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ctmle.core.dosing import FEWEST_ROWS
from ctmle.core.errors import InputError, listing
from ctmle.formula import columns
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.values import text_of
from ctmle.inputs import binary
from ctmle.kernels.arrays import Array

_FEW_VALUES, MOST_LEVELS = 5, 20
"""A number of so few values is modelled level by level, as a factor is."""


@dataclass(frozen=True)
class Treatment:
    """The column ``name``. Its ``codes`` (N) are a number's values, or places among the
    ``labels``."""

    name: str
    codes: Array
    labels: tuple[Any, ...] = (0, 1)
    kind: Literal["binary", "factor", "number"] = "binary"

    @classmethod
    def of_several(cls, name: str, column: pd.Series) -> "Treatment":
        """From a plain ``column`` of numbers, text or categories."""
        label, values = f"The treatment {name!r}", binary.distinct(column)
        if len(values) == 1:
            raise InputError(
                f"{label} is {values[0]!r} in every row, so it has no effect to find. Check the "
                "column and any subset."
            )
        if len(values) > 2 and not binary.has_several(column):
            found = cls(name, binary.treatment(label, column, None))
        elif column.dtype == float:
            kind: Any = "binary" if values == [0, 1] else "number"
            found = cls(name, column.to_numpy(copy=True), (0, 1) * (kind == "binary"), kind)
        else:
            own = columns.factor(label, column).cat
            if len(own.categories) > MOST_LEVELS:
                raise InputError(
                    f"{label} has {len(own.categories)} levels, and the limit is {MOST_LEVELS}. "
                    "Merge some, or give a dose as numbers."
                )
            labels = tuple(map(columns.whole_if_possible, own.categories.tolist()))
            found = cls(name, own.codes.to_numpy(dtype=float), labels, "factor")
        codes, counts = np.unique(found.codes, return_counts=True)
        is_amount = not found.labels and (
            len(codes) > _FEW_VALUES or sum(counts >= FEWEST_ROWS) > 2
        )
        if counts.min() < FEWEST_ROWS and not is_amount:
            rare = [found.value_of(each) for each in codes[counts < FEWEST_ROWS]]
            raise InputError(
                f"{label} has under {FEWEST_ROWS} rows at {listing(rare, 5)}, too few for a level. "
                "Merge it with another, or leave its rows out."
            )
        return found

    @cached_property
    def levels(self) -> Array | None:
        """The codes, unless it is an amount."""
        if self.labels:
            return np.arange(len(self.labels), dtype=float)
        values, counts = np.unique(self.codes, return_counts=True)
        return values if len(values) <= _FEW_VALUES and counts.min() >= FEWEST_ROWS else None

    def value_of(self, code: float) -> Any:
        """As the caller writes it."""
        return self.labels[int(code)] if self.labels else columns.whole_if_possible(float(code))

    def codes_of(self, column: pd.Series) -> Array:
        """NaN where a value is none that the treatment can have."""
        if not self.labels:
            is_number = column.dtype.kind in "iuf"
            values = column.to_numpy(dtype=float) if is_number else np.full(len(column), np.nan)
            return np.where(np.isfinite(values), values, np.nan)
        codes = np.full(len(column), np.nan)
        for k, label in enumerate(self.labels):
            codes[columns.equals(column, label) | columns.equals(column, text_of(label))] = k
        return codes

    def setting(self, evaluate: Evaluator, codes: Array) -> Evaluator:
        """``evaluate``, had the treatment been ``codes`` (N)."""
        own = pd.Series(codes, dtype=float)
        if self.kind == "factor":
            own = pd.Series(pd.Categorical.from_codes(own.astype(int), self.labels))
        evaluate = replace(evaluate, assigned={self.name: own}, control=self.value_of(0))
        if self.kind != "binary" or self.labels == (0, 1):
            return evaluate
        labels = pd.Series(self.labels).take(own.astype(int)).reset_index(drop=True)
        return replace(evaluate, labels={self.name: columns.plain(self.name, labels)})

"""One column at a time: from whatever type it has to numbers or a factor."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ctmle.core.errors import InputError, listing
from ctmle.kernels.arrays import Array

MAX_TEXT_LEVELS = 100

_NUMBER = re.compile(r"[<>$€£]?\s*[-+−]?\s*(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?\s*%?")
_MISSING_MARKS = {"", ".", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing"}
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")


def is_factor(column: Any) -> bool:
    """Whether a column is categorical."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def plain(name: str, column: pd.Series) -> pd.Series:
    """A column without missing values, as floats, text (``object``) or categories."""
    if column.dtype == np.float64:
        finite(name, column.to_numpy())
        return column
    if str(column.dtype).startswith("dictionary<"):  # Arrow's categorical type
        column = pd.Series(column.array.__arrow_array__().to_pandas())
    if is_factor(column):
        return column.cat.remove_unused_categories()
    if types.is_complex_dtype(column.dtype):
        raise InputError(f"{name} holds complex numbers. Use real ones.")
    if not (types.is_numeric_dtype(column.dtype) or types.is_bool_dtype(column.dtype)):
        values = column.to_numpy(dtype=object)
        kind = types.infer_dtype(values)
        if kind in _TIMES:
            raise InputError(
                f"{name} holds dates or times. Turn it into a number, such as days since a fixed "
                "date, or leave it out."
            )
        if kind == "string":
            return pd.Series(values, dtype=object)
        odd = [value for value in values if not isinstance(value, str | Real | Decimal | np.bool_)]
        if odd:
            raise InputError(f"{name} holds values such as {odd[0]!r}. Use numbers or text.")
        if any(isinstance(value, str) for value in values):
            return pd.Series([str(value) for value in values], dtype=object)
    return pd.Series(finite(name, column.to_numpy(dtype=float)), copy=False)


def finite(name: str, values: Array) -> Array:
    """``values``, if all are finite."""
    if not np.isfinite(values).all():
        count = np.count_nonzero(~np.isfinite(values))
        raise InputError(
            f"{name} has {count} infinite or undefined values. Correct or remove those rows."
        )
    return values


def numeric_matrix(name: str, parts: list[pd.Series]) -> Array:
    """Complete columns that must all be numbers, as (n, columns)."""
    parts = [plain(name, part) for part in parts]
    for part in parts:
        if part.dtype != float:
            raise InputError(f"{name} must hold numbers, not {listing(part.unique(), 3)}.")
    return np.column_stack(parts)


def refuse_disguised_numbers(name: str, levels: list[str]) -> None:
    others = [level for level in levels if not _NUMBER.fullmatch(level.strip())]
    numbers = len(levels) - len(others)
    only_marks = all(level.strip().lower() in _MISSING_MARKS for level in others)
    if (numbers and only_marks) or numbers > max(10, len(others)):
        raise InputError(
            f"{name} is text that looks like numbers ({listing(others[:2] + levels[-3:])}). "
            "Convert it with pandas.to_numeric, or set decimal= and na_values= in read_csv. If "
            "these are categories, write factor() around it or use astype('category')."
        )


def factor(name: str, column: pd.Series) -> pd.Series:
    """Text or categories as a factor without unused levels. Text levels are sorted."""
    declared = is_factor(column)
    result = column.astype("category").cat.remove_unused_categories()
    levels = result.cat.categories
    if not declared:
        refuse_disguised_numbers(name, [str(level) for level in levels])
    if len(levels) > max(10, len(column) / 2):
        raise InputError(
            f"{name} has {len(levels):,} different values in {len(column):,} rows, so it looks "
            "like an identifier. Leave it out; in a formula with '.', subtract it."
        )
    if not declared and len(levels) > MAX_TEXT_LEVELS:
        raise InputError(
            f"{name} is text with {len(levels):,} different values, so it may be an identifier. "
            "Leave it out. To get a dummy for each, use factor() or astype('category')."
        )
    return result


def whole_if_possible(value: Any) -> Any:
    """2 for 2.0, as users wrote it before it became a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value

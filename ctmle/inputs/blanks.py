"""Blank text, which is what Stata and SPSS store for a missing string.

It is missing in an outcome, a status and a treatment. In a covariate it is a level, as in R.
"""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.formula.columns import is_factor

ARE_MISSING = "Blank text counts as missing. If it has a meaning, replace it with a word."


def is_blank(value: Any) -> bool:
    """Whether one value is text that is empty, or all white space."""
    return isinstance(value, str) and not value.strip()


def names_a_blank(given: Any) -> bool:
    """Whether an argument, which is one value or several, gives a blank a meaning."""
    is_several = isinstance(given, list | tuple | set | np.ndarray)
    return any(map(is_blank, np.ravel(np.array([*given], object)) if is_several else [given]))


def without_blanks(column: pd.Series) -> pd.Series:
    """``column`` with its blanks missing. If it has none, this is the same object."""
    if is_factor(column):
        levels = column.cat.categories
        is_kept = [not is_blank(each) for each in levels]
        return column if all(is_kept) else column.cat.set_categories(levels[is_kept])
    if column.dtype.kind not in "OU":
        return column
    try:
        blanks = list(filter(is_blank, column.unique()))
    except (TypeError, NotImplementedError):  # Its cells are lists or the like, and not text.
        return column
    return column.mask(column.isin(blanks)) if blanks else column

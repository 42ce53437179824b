"""R's and dplyr's ranks, and the empirical distribution function."""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.formula.columns import is_factor
from ctmle.formula.values import numbers
from ctmle.kernels.arrays import Array


def _sortable(x: Any) -> Array:
    """A factor sorts by its levels."""
    return numbers(x.cat.codes if is_factor(x) else x)


def rank(x: Any, ties_method: str = "average") -> pd.Series:
    """``rank``."""
    checks.choice("ties.method", ties_method, ("average", "first", "max", "min"))
    return pd.Series(_sortable(x)).rank(method=ties_method)


def min_rank(x: Any) -> pd.Series:
    """Tied values all have the lowest of their ranks."""
    return rank(x, "min")


def dense_rank(x: Any) -> pd.Series:
    """The rank among the distinct values."""
    return pd.Series(_sortable(x)).rank(method="dense")


def percent_rank(x: Any) -> pd.Series:
    """The share of the other rows that have a smaller value."""
    return (min_rank(x) - 1) / (len(x) - 1)


def cume_dist(x: Any) -> pd.Series:
    """The share of the rows that have no larger value."""
    return rank(x, "max") / len(x)


def ntile(x: Any, n: Any) -> Array:
    """Groups by rank, the larger ones first. Tied values may fall in different groups."""
    groups = np.array_split(np.argsort(_sortable(x), kind="stable"), checks.whole("n", n, 1))
    result = np.empty(len(x))
    for number, rows in enumerate(groups, 1):
        result[rows] = number
    return result


class ECDF:
    """``ecdf(x)``: the function that gives the share of x at or below a value."""

    def __init__(self, x: Any) -> None:
        self._sorted = np.sort(numbers(x))

    def __call__(self, values: Any) -> Array:
        return self._sorted.searchsorted(numbers(values), side="right") / len(self._sorted)

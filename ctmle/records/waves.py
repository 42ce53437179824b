"""One column from the waves of a measurement, each of which may be stored in its own way."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ctmle.formula.columns import is_factor, is_missing
from ctmle.formula.rounding import as_written
from ctmle.kernels.arrays import Array


def _levels(waves: list[pd.Series]) -> list[Any]:
    """Those of all waves: sorted if each factor's are, and else each after the one it follows."""
    orders = [list(each.astype("category").cat.categories) for each in waves]
    declared = [own for own, wave in zip(orders, waves, strict=True) if is_factor(wave)]
    levels = max(declared, key=len).copy()
    for own in orders:
        for j, level in enumerate(own):
            if level not in levels:
                following = [levels.index(each) for each in own[j + 1 :] if each in levels]
                levels.insert(following[0] if following else len(levels), level)
    with suppress(TypeError):  # Numbers beside text have no order.
        if all(own == sorted(own) for own in declared):
            return sorted(levels)
    return levels


def _of_one_type(waves: list[pd.Series]) -> list[pd.Series]:
    """pandas would make numbers of a factor, and keep the rounding of single precision."""
    if all(each.dtype == waves[0].dtype for each in waves):
        return waves
    if factors := [each for each in waves if is_factor(each)]:
        kind = pd.CategoricalDtype(_levels(waves), all(each.cat.ordered for each in factors))
        return [each.astype(object).astype(kind) for each in waves]
    if all(is_numeric_dtype(each.dtype) for each in waves):
        return [pd.Series(as_written(each.to_numpy(float, na_value=np.nan))) for each in waves]
    return [each.astype(object) for each in waves]


def stacked(
    frame: pd.DataFrame, names: Sequence[str | None], period: Array, subject: Array
) -> pd.Series:
    """Each row's value, from the column of its period. An empty column has no say in the type."""
    given = [name for name in names if name]
    own = [name for name in given if not is_missing(frame[name]).all()] or given[:1]
    places = np.array([own.index(name) if name in own else -1 for name in names])[period]
    values = pd.concat(_of_one_type([frame[name] for name in own]), ignore_index=True).array
    return pd.Series(
        values.take(np.where(places < 0, -1, places * len(frame) + subject), allow_fill=True)
    )

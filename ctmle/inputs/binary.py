"""The treatment and the outcome as numbers: which label counts as 1."""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError, listing, warn
from ctmle.formula.columns import is_factor, refuse_disguised_numbers, whole_if_possible
from ctmle.kernels.arrays import Array

_YES_AND_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


def _evident_coding(values: list[Any]) -> dict[Any, float] | None:
    """The 0/1 coding of ``values`` where their meaning is plain."""
    if all(isinstance(value, str) for value in values):
        words = [value.strip().lower() for value in values]
        if all(word in _YES_AND_NO for word in words):
            return {value: _YES_AND_NO[word] for value, word in zip(values, words, strict=True)}
    elif all(value in (0, 1) for value in values):
        return {value: float(value) for value in values}
    return None


def _zero_one(name: str, column: pd.Series, values: list[Any]) -> Array | None:
    """``column`` as 0/1, unless that would take a guess."""
    coding = _evident_coding(values)
    if is_factor(column) and len(values) == 2:
        by_level = dict(zip(values, (0.0, 1.0), strict=True))
        if coding and len(set(coding.values())) == 1:
            return np.full(len(column), coding[values[0]])
        if coding not in (None, by_level):
            warn(
                f"{name} has the levels {listing(values)}, so {values[1]!r}, the second, counts "
                "as 1. Reorder the categories if you mean the opposite."
            )
        coding = by_level
    if coding is None:
        return None
    return column.isin([value for value in values if coding[value]]).to_numpy(dtype=float)


def _distinct(column: pd.Series) -> list[Any]:
    if is_factor(column):
        return list(column.cat.categories)
    return [whole_if_possible(value) for value in sorted(column.unique().tolist())]


def treatment(name: str, column: pd.Series, treated: Any) -> Array:
    """The treatment as 0/1. ``treated`` is the value that means 1, or None."""
    values = _distinct(column)
    coded = _zero_one(name, column, values) if treated is None or len(values) > 2 else None
    if coded is None and len(values) > 2:
        raise InputError(
            f"{name} has {len(values)} values ({listing(values)}); C-TMLE needs two. "
            "Keep two arms, or recode it as 0/1."
        )
    if treated is not None:
        if not np.isscalar(treated) or treated not in values:
            raise InputError(f"treated={treated!r} is not a value of {name}: {listing(values)}.")
        if coded is None:
            coded = (column == treated).to_numpy(dtype=float)
        else:  # Yes and no, in several spellings
            coded = (coded == coded[(column == treated).to_numpy()][0]).astype(float)
    if len(values) == 1 or (coded is not None and coded.min() == coded.max()):
        raise InputError(
            f"{name} has one arm only ({listing(values)}). The data need treated and control rows."
        )
    if coded is None:
        raise InputError(
            f"{name} has the values {listing(values)}. Say which is the treated arm, as in "
            f"treated={values[1]!r}."
        )
    return coded


def outcome(name: str, column: pd.Series, binary: bool) -> Array:
    """The outcome as numbers; if ``binary``, only 0 and 1."""
    if column.dtype == float:
        others = column[~column.isin([0, 1])] if binary else ()
        if len(others):
            raise InputError(
                f"A binary outcome (family='binomial') must be 0 or 1, but {name} has values such "
                f"as {listing(np.unique(others), 3)}. Recode it as 0/1."
            )
        return column.to_numpy(copy=True)
    values = _distinct(column)
    coded = _zero_one(name, column, values)
    if coded is None:
        if not is_factor(column):
            refuse_disguised_numbers(name, values)
        raise InputError(
            f"{name} has the values {listing(values)}. An outcome must be numbers, yes/no, or a "
            f"two-level categorical. Say which value is the event, as in I(y == {values[-1]!r})."
        )
    return coded

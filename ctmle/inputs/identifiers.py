"""Identifiers that were written in two ways, as happens when files are put together."""

import pandas as pd
from pandas.api.types import infer_dtype

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, listing, warn


def check_spellings(name: str, distinct: pd.Index) -> None:
    """Refuse 7 beside "7", and warn of "7" beside "7 ", among a column's ``distinct`` values."""
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories[distinct.codes]
    kind = infer_dtype(distinct)
    if kind in ("mixed", "mixed-integer"):
        numbers = pd.Index(pd.to_numeric(distinct, errors="coerce"))
        is_text = [isinstance(each, str) for each in distinct]
        texts = numbers[is_text].dropna()
        if len(both := texts.intersection(numbers[[not each for each in is_text]])):
            raise InputError(
                f"{name!r} mixes numbers and text, so {listing(distinct[numbers == both[0]])} "
                "would be different subjects. Give it one type, as with pandas.to_numeric."
            )
    elif kind == "string":
        stripped = distinct.str.strip()
        if not stripped.equals(distinct) and len(twice := stripped[stripped.duplicated()]):
            warn(
                Code.CODING,
                f"{name!r} has text that differs only by spaces, such as "
                f"{listing(distinct[stripped == twice[0]])}, and counts as different subjects. If "
                "they are one, use .str.strip().",
            )

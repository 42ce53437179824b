"""Numbers as they were written, from what single precision or a subtraction left of them."""

import numpy as np

from ctmle.kernels.arrays import Array

_SINGLE_DIGITS = 7
_TIED = 1e-11
"""Of the largest value: room for the rounding of a difference of far larger numbers."""


def _to_digits(values: Array, digits: int) -> Array:
    """The doubles nearest to ``values`` when written with so many significant ``digits``."""
    with np.errstate(all="ignore"):
        places = (digits - 1 - np.floor(np.log10(np.abs(values)))).clip(0, 22)
        return np.round(values * 10**places) / 10**places


def is_single(values: Array) -> bool:
    """Whether doubles were stored in single precision, as Stata's floats are."""
    with np.errstate(over="ignore"):
        parts = (values[:: 1 + len(values) // 100], values)
        return all(np.array_equal(own.astype(np.float32), own, equal_nan=True) for own in parts)


def as_written(values: Array) -> Array:
    """Doubles (n), with 6.3 for the 6.30000019 that single precision makes of it."""
    if not is_single(values):
        return values
    rows = np.flatnonzero(values != np.round(values))
    if not len(rows):
        return values
    written, stored = values.copy(), values[rows]
    for digits in (_SINGLE_DIGITS, _SINGLE_DIGITS - 1):
        short = _to_digits(stored, digits)
        fits = short.astype(np.float32) == stored
        written[rows[fits]] = short[fits]
    return written


def slack(*columns: Array) -> float:
    """How far a time that was computed from these ``columns`` may be from the one meant."""
    sizes = [0.0]
    for values in columns:
        own = values[np.isfinite(values)]
        is_rough = is_single(own) and bool((own != np.round(own)).any())
        is_rough = is_rough and not np.array_equal(_to_digits(own, 6).astype(np.float32), own)
        largest = np.abs(own).max(initial=0)
        sizes.append(largest * (np.finfo(np.float32).eps if is_rough else _TIED / 1000))
    return float(sum(sizes))


def tied(times: Array, room: float = 0.0) -> Array:
    """Finite ``times``, of which those that differ by rounding alone have one value.

    That is the shortest decimal that they could be. ``room`` is any further ``slack``.
    """
    distinct, places = np.unique(times, return_inverse=True)
    if not len(distinct):
        return times
    room = max(room, _TIED * np.abs(distinct).max())
    short = np.round(distinct, int(np.clip(-np.log10(1000 * room + 1e-300), 0, 22)))
    distinct = np.where(np.abs(short - distinct) <= room, short, distinct)
    starts = np.diff(distinct, prepend=-np.inf) > room
    return distinct[starts][starts.cumsum() - 1][places]


def snapped(times: Array, marks: Array, room: float = 0.0) -> Array:
    """``times``, with one of the sorted ``marks`` wherever only rounding tells them apart."""
    room = max(room, _TIED * np.abs(marks).max())
    nearest = marks[np.minimum(marks.searchsorted(times - room), len(marks) - 1)]
    return np.where(np.abs(nearest - times) <= room, nearest, times)

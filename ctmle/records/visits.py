"""A study's dated records, put in order and checked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.formula.columns import is_missing, whole_if_possible
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class Visits:
    """The table's rows in the ``order`` of their ``subject`` (N) and their ``time`` (N).

    Those count among the ``subjects`` of the column ``name``. Times closer than ``room`` are one.
    """

    order: Array
    subject: Array
    time: Array
    subjects: pd.Index
    name: str
    room: float

    @classmethod
    def of(cls, who: pd.Series, name: str, times: Array, room: float) -> "Visits":
        codes, subjects = pd.factorize(who, sort=True)
        steps = np.diff(codes)
        is_sorted = ((steps > 0) | ((steps == 0) & (np.diff(times) >= 0))).all()
        order = np.arange(len(codes)) if is_sorted else _order(codes, times)
        return cls(order, codes[order], times[order], pd.Index(subjects), name, room)

    @cached_property
    def firsts(self) -> Array:
        """Each subject's first record."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def lasts(self) -> Array:
        return np.append(self.firsts[1:], len(self.order)) - 1

    @cached_property
    def _is_repeat(self) -> Array:
        """The mask of the records that have the subject and the time of the one before."""
        return np.append(False, (np.diff(self.subject) == 0) & (np.diff(self.time) <= self.room))

    @cached_property
    def _tied(self) -> Array:
        return np.flatnonzero(self._is_repeat | np.append(self._is_repeat[1:], False))

    def refuse(self, subjects: Array, message: str) -> None:
        """If there are any such ``subjects``, raise a ``message`` that follows the first's name."""
        if count := len(np.unique(subjects)):
            label: Any = whole_if_possible(self.subjects[subjects[:1]].tolist()[0])
            more = f" This concerns {count:,} subjects." * (count > 1)
            raise InputError(f"Subject {label!r} of {self.name!r} {message}{more}")

    def check_agreement(self, name: str, column: pd.Series) -> None:
        """Two records of one time may each hold some of the values, but not different ones."""
        codes = pd.factorize(column.array.take(self.order[self._tied]))[0]
        moments, known = np.cumsum(~self._is_repeat[self._tied]), codes >= 0
        differs = (np.diff(moments[known]) == 0) & (np.diff(codes[known]) != 0)
        self.refuse(
            self.subject[self._tied[known][1:][differs]],
            f"has two records at one time that disagree in {name!r}. Keep one, or combine them.",
        )

    def last_known(self, column: pd.Series, records: Array, subjects: Array) -> Array:
        """For some ``records`` (or -1) of these ``subjects``: the latest with a value, or -1."""
        if (gaps := is_missing(column)).any():
            known = np.where(gaps[self.order], -1, np.arange(len(gaps)))
            records = np.where(records < 0, -1, np.maximum.accumulate(known, out=known)[records])
        return np.where(records >= self.firsts[subjects], records, -1)

    def at_the_end(self, column: pd.Series) -> Array:
        """Each subject's record that has a value at their last time, or -1."""
        found = self.last_known(column, self.lasts, np.arange(len(self.lasts)))
        return np.where(self.time[found] >= self.time[self.lasts] - self.room, found, -1)


def _order(codes: Array, times: Array) -> Array:
    """One sort of whole numbers takes a third of the time of ``lexsort``."""
    ranks, distinct = pd.factorize(times, sort=True)
    return np.argsort(codes * len(distinct) + ranks)

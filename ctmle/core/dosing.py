"""A treatment of any kind, and what regimes would make of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ctmle.core.errors import InputError
from ctmle.kernels.arrays import Array

FEWEST_ROWS = 5
"""Of a level, or of a dose that counts as one that people had."""


class Assignment(NamedTuple):
    """The treatment that a regime would have ``given`` (m) in each row.

    One that reads the treatment's natural value is ``probed`` (k, m): with each level as that
    value, or with the least, the middle and the largest dose.
    """

    given: Array
    probed: Array | None = None

    def take(self, rows: Array | slice) -> "Assignment":
        return Assignment(self.given[rows], None if self.probed is None else self.probed[:, rows])

    @property
    def is_set(self) -> Array:
        """The rows in which the natural value plays no part."""
        if self.probed is None:
            return np.ones(len(self.given), dtype=bool)
        return (self.probed == self.given).all(axis=0)


@dataclass(frozen=True)
class Dosing:
    """The treatments that m rows had, as numbers or a factor's codes, and the ``regimes``.

    A treatment of a few ``levels`` is modelled level by level. Otherwise it is an amount.
    """

    values: Array
    levels: Array | None
    regimes: tuple[Assignment, ...]

    def take(self, rows: Array | slice) -> "Dosing":
        regimes = tuple(each.take(rows) for each in self.regimes)
        return replace(self, values=self.values[rows], regimes=regimes)

    def agrees(self, regime: Assignment) -> Array:
        """The rows whose treatment the regime might have given."""
        if self.levels is None:
            return (regime.given == self.values) | ~regime.is_set
        if regime.probed is None:
            return regime.given == self.values
        return (regime.probed == self.values).any(axis=0)

    def check_followers(self, observed: Array) -> None:
        """Refuse a resample in which a level has lost all its ``observed`` outcomes."""
        if self.levels is not None and not np.isin(self.levels, self.values[observed]).all():
            raise InputError("A level of the treatment has no row with an outcome. Merge it.")

"""A design matrix, with the columns that belong to each term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.kernels.arrays import Array

MAX_CELLS = 5_000_000_000
"""The largest design matrix, in numbers: ten times 1,000,000 rows by 500 columns, or 40 GB."""


def check_size(what: str, rows: int, columns: int) -> None:
    """Refuse a matrix that is past the limit, before it is allocated."""
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{what} would make a design matrix of {rows:,} rows by {columns:,} columns, and the "
            f"limit on its size is {MAX_CELLS:,} numbers. Use fewer terms; hdps() screens codes."
        )


@dataclass(frozen=True)
class Term:
    """Columns that enter a model together.

    A factor has a dummy for each level but the first.
    """

    name: str
    columns: range
    is_factor: bool = False


@dataclass(frozen=True)
class TermMatrix:
    """``values`` is (columns, n), one contiguous row for each column, without an intercept."""

    values: Array
    names: tuple[str, ...]
    terms: tuple[Term, ...]

    @classmethod
    def of_numbers(cls, values: Array, names: Sequence[str]) -> "TermMatrix":
        """A design with one term for each column."""
        terms = tuple(Term(name, range(j, j + 1)) for j, name in enumerate(names))
        return cls(values, tuple(names), terms)

    @property
    def term_names(self) -> list[str]:
        return [term.name for term in self.terms]

    def columns_of(self, terms: Sequence[int]) -> list[int]:
        """The columns of the terms at the positions ``terms``."""
        return [column for position in terms for column in self.terms[position].columns]

    def take(self, rows: Array) -> "TermMatrix":
        """The same design on other rows."""
        return replace(self, values=self.values.take(rows, axis=1))

    def frame(self) -> pd.DataFrame:
        """A copy as a data frame."""
        return pd.DataFrame(self.values.T, columns=list(self.names), copy=True)

    def after(self, name: str, column: Array) -> "TermMatrix":
        """This design, behind one more numeric column."""
        moved = (
            replace(term, columns=range(term.columns.start + 1, term.columns.stop + 1))
            for term in self.terms
        )
        values = np.vstack([column, self.values])
        return TermMatrix(values, (name, *self.names), (Term(name, range(1)), *moved))

    def with_intercept(self) -> Array:
        """(n, 1 + columns), as R's ``model.matrix(~ .)``."""
        return np.vstack([np.ones(self.values.shape[1]), self.values]).T

    def without_intercept(self) -> Array:
        """(n, columns) as R's ``model.matrix(~ . - 1)``: the first factor keeps all its levels."""
        first = next((term for term in self.terms if term.is_factor), None)
        if first is None:
            return self.values.T
        reference = 1 - self.values[first.columns].sum(axis=0)
        return np.insert(self.values, first.columns.start, reference, axis=0).T

"""Where a formula's names are found: a table's columns, then the caller's variables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError, suggestion
from ctmle.formula import columns
from ctmle.formula.algebra import Terms
from ctmle.formula.evaluation import UNDEFINED, Environment, Evaluator
from ctmle.inputs.tables import Rows, Table
from ctmle.kernels.arrays import Array


class Scope:
    """The columns that some terms use, gathered before any row is dropped."""

    def __init__(self, table: Table | None, environment: Environment, rows: Rows) -> None:
        self.table, self._environment, self._rows = table, environment, rows
        self.used: dict[str, pd.Series] = {}
        self._evaluator: Evaluator | None = None

    def use_columns(self, argument: str, names: Iterable[str]) -> None:
        """Note columns of the table as used."""
        for name in names:
            if self.table is None or name not in self.table:
                raise self._unknown(argument, name)
            self.used[name] = self.table[name]

    def use(self, argument: str, terms: Terms, provided: Iterable[str] = ()) -> None:
        """Note what ``terms`` use. A name that is no column may be a variable of the caller.

        The names in ``provided`` get their values later.
        """
        needed = set(terms.names())
        alone = {node.value for p in terms.products for node in p if node.kind == "name"}
        for name in dict.fromkeys([*terms.names(), *terms.mentioned]):
            if name in self.used or name in provided:
                continue
            if self.table is not None and name in self.table:
                self.use_columns(argument, [name] if name in needed else [])
                continue
            value = self._environment.value(name)
            is_vector = isinstance(value, pd.Series | np.ndarray | list)
            if is_vector and (name in alone or len(np.atleast_1d(value)) == self._rows.n):
                if name in needed:
                    self.used[name] = self._rows.vector(f"The variable {name!r}", value)
            elif value is UNDEFINED or name in alone or name not in needed:
                raise self._unknown(argument, name)

    def _unknown(self, argument: str, name: str) -> InputError:
        if self.table is None:
            return InputError(f"{argument} names the column {name!r}. Pass the table as data=.")
        return InputError(
            f"{argument} names {name!r}, which is not a column of {self.table.argument}. "
            + suggestion(name, self.table.names)
        )

    def evaluator(self, keep: Array) -> Evaluator:
        """An evaluator on the rows to ``keep``."""
        if self._evaluator is None:
            kept = {
                name: columns.plain(f"Column {name!r}", on_rows(column, keep))
                for name, column in self.used.items()
            }
            self._evaluator = Evaluator(kept, self._environment)
        return self._evaluator


def on_rows(column: pd.Series, keep: Array) -> pd.Series:
    """The rows to ``keep``, numbered from 0."""
    if not keep.all():
        return pd.Series(column.array[keep], copy=False)
    index = column.index
    is_numbered = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return column if is_numbered else pd.Series(column.array, copy=False)

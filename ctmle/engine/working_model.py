"""Splines fitted to all rows, which say what a cross-fitted stack cannot.

They say which covariates a response depends on, and give terms that can be written down.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctmle.core.terms import TermMatrix
from ctmle.engine.relevance import missed
from ctmle.kernels.arrays import Array
from ctmle.learners import default_stack
from ctmle.learners.default_stack import Features
from ctmle.learners.splines.fit import Splines
from ctmle.learners.splines.search import line
from ctmle.learners.task import Task

_CLEAR_BEND = 12.0
"""A squared t statistic."""

_FLEXIBLE = 15
"""The folds' splines and trees get the working model's columns, and about this many others."""

_ROWS_FOR_A_COLUMN, _FEWEST_COLUMNS = 25, 45


def screened(task: Task, first: Sequence[int] = ()) -> Task:
    """``task``, with no more columns for its splines than its rows can tell apart."""
    most = min(default_stack.MOST_COLUMNS, max(task.x.n // _ROWS_FOR_A_COLUMN, _FEWEST_COLUMNS))
    if len(task.x.names) <= most:
        return task
    return replace(task, flexible=tuple(default_stack.promising(task, most, first)))


@dataclass(frozen=True)
class WorkingModel:
    """The ``splines`` of a ``task``, on its ``features``.

    A bend is judged against a ``noise`` of this at least, where the response is itself a fit.
    """

    task: Task
    features: Features
    splines: Splines
    noise: float = 0.0

    @classmethod
    def of(cls, task: Task, is_strict: bool = False) -> "WorkingModel":
        """An outcome's must be strict, since its terms close the regression."""
        charges = default_stack.STRICT_CHARGES if is_strict else default_stack.CHARGES
        (splines,) = default_stack.splines_fits(task, False, charges)
        return cls(task, default_stack.features(task)[0], splines)

    def in_task(self, features: Array | list[int]) -> list[int]:
        columns = self.features.columns
        return sorted(int(j) if columns is None else columns[j] for j in features)

    def residuals(self) -> tuple[Array, Array]:
        """Those of the rows that it was fitted to, on its link's scale, and their weights."""
        links = self.splines.links(default_stack.features(self.task)[1])
        return default_stack.residuals_of(default_stack.bounded_task(self.task), links)

    def relevant(self) -> list[int]:
        """The task's columns that its response depends on."""
        x, (residuals, weights) = default_stack.features(self.task)[1], self.residuals()
        among = None if self.features.columns is None else len(self.task.x.names)
        lines = np.flatnonzero(
            missed(x, self.splines.basis(x), weights * residuals, weights, among)
        )
        return self.in_task(np.union1d(self.splines.columns, lines).astype(int))

    def used(self) -> list[int]:
        return self.in_task(self.splines.columns)

    def _is_bent(self) -> Array:
        """The mask of its knots and products."""
        x = default_stack.features(self.task)[1]
        return np.array(
            [
                bool(term) and (len(term) > 1 or term != line(x, term[0].column))
                for term in self.splines.terms
            ]
        )

    def bent(self) -> list[int]:
        """The columns in its clear knots and products."""
        return self.in_task(self.clear_bends().columns)

    def clear_bends(self) -> Splines:
        return self.splines.only(self._is_bent() & (self._statistics() > _CLEAR_BEND))

    def narrowed(self, task: Task) -> Task:
        """``task``, whose flexible learners need not search the columns that did nothing here."""
        if len(task.x.names) <= _FLEXIBLE:
            return task
        columns = default_stack.promising(self.task, _FLEXIBLE, self.used())
        return replace(task, flexible=tuple(columns))

    def terms(self, x: TermMatrix, first: int = 0) -> Array:
        """(k, n), without the constant or any term in the ``first`` so many columns."""
        own = [
            bool(term) and min(self.in_task([f.column for f in term])) >= first
            for term in self.splines.terms
        ]
        return self.splines.only(np.array(own)).basis(self.features.of(x))

    def _statistics(self) -> Array:
        residuals, weights = self.residuals()
        basis = self.splines.basis(default_stack.features(self.task)[1]) * np.sqrt(weights)
        lengths = np.linalg.norm(basis, axis=1) + 1e-300
        inverse = np.linalg.pinv(
            basis @ basis.T / np.outer(lengths, lengths), 1e-12, hermitian=True
        )
        noise = max(np.sum((weights * residuals) ** 2) / weights.sum(), self.noise)
        return (self.splines.coef * lengths) ** 2 / (np.diag(inverse) * noise + 1e-300)

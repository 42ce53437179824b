"""Splines fitted to all rows, which say what a cross-fitted stack cannot.

They say which covariates a response depends on, and give terms that can be written down.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ctmle.core.rng import side_seed
from ctmle.core.sample import ByArm
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array, blocks
from ctmle.learners import default_stack
from ctmle.learners.default_stack import Features
from ctmle.learners.splines.fit import Splines, fit_splines
from ctmle.learners.splines.search import Charges, line
from ctmle.learners.task import Task

_ALONE, _TOGETHER = 0.045, 0.1
"""A column that a fit left out still counts as the outcome's at the first level of its score test.
All of them do at the second level of their joint test."""

_LENIENT = Charges(degree=3, fewest=10, entry=1.0, stay=1.2)
"""For the treatment's terms. On the arena's tuning designs, lower charges took more bias away, but
added as much variance."""

_CLEAR_BEND = 12.0
"""A squared t statistic."""

_FLEXIBLE = 15
"""The folds' splines and trees get the working model's columns, and about this many others."""

_ROWS_FOR_A_COLUMN, _FEWEST_COLUMNS = 25, 45


def screened(task: Task) -> Task:
    """``task``, with no more columns for its splines than its rows can tell apart."""
    most = min(default_stack.MOST_COLUMNS, max(task.x.n // _ROWS_FOR_A_COLUMN, _FEWEST_COLUMNS))
    if len(task.x.names) <= most:
        return task
    return replace(task, flexible=tuple(default_stack.promising(task, most)))


def new_shares(x: Array, basis: Array, weights: Array) -> Array:
    """(p, p): the correlations of ``x`` (p, n), less what ``basis`` (k, n) holds of them."""
    p, centres = len(x), (x @ weights / weights.sum())[:, None]
    gram = np.zeros((p + len(basis),) * 2)
    for part in blocks(x.shape[1], len(gram)):
        both = np.vstack([x[:, part] - centres, basis[:, part]]) * np.sqrt(weights[part])
        gram += both @ both.T
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    gram /= np.outer(lengths, lengths)
    return gram[:p, :p] - gram[:p, p:] @ np.linalg.lstsq(gram[p:, p:], gram[p:, :p], rcond=1e-12)[0]


def missed(x: Array, new: Array, scores: Array, weights: Array, among: int | None = None) -> Array:
    """The mask of the columns ``x`` that would add to a fit, whose rows have these ``scores``.

    ``new`` is from ``new_shares``. If the columns were screened from ``among`` more, they look too
    good for a joint test.
    """
    means = x @ weights / weights.sum()
    lengths = np.sqrt([weights @ (each - mean) ** 2 for each, mean in zip(x, means, strict=True)])
    noise = np.sqrt(scores @ scores / weights.sum())
    z = (x @ scores - means * scores.sum()) / np.where(lengths * noise > 0, lengths * noise, np.inf)
    sizes, directions = np.linalg.eigh(new)
    along = (z @ directions)[sizes > 1e-6] ** 2 / sizes[sizes > 1e-6]
    if among is None and len(along) and along.sum() > chdtri(len(along), _TOGETHER):
        return np.ones(len(x), dtype=bool)
    level = _ALONE if among is None else 1 / among
    return (np.diag(new) > 1e-6) & (z**2 > chdtri(1, level) * np.diag(new))


@dataclass(frozen=True)
class WorkingModel:
    """The ``splines`` of a ``task``, on its ``features``."""

    task: Task
    features: Features
    splines: Splines

    @classmethod
    def of(cls, task: Task) -> "WorkingModel":
        return cls(task, default_stack.features(task)[0], *default_stack.splines_fits(task, False))

    @classmethod
    def lenient(cls, task: Task) -> "WorkingModel":
        """Of a 0/1 response, with terms that may be no more than chance."""
        task = screened(task)
        (features, x), own = default_stack.features(task), default_stack.bounded_task(task)
        start, seed = default_stack.linear_fit(task).links(own.x), side_seed(task.source.rng)
        charges = _LENIENT._replace(columns=len(task.x.names))
        return cls(task, features, fit_splines(x, own.y, own.weights, charges, seed, start))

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
        new = new_shares(x, self.splines.basis(x), weights)
        among = None if self.features.columns is None else len(self.task.x.names)
        lines = np.flatnonzero(missed(x, new, weights * residuals, weights, among))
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
        """The columns in its knots and products, if one of those is clear."""
        is_bent = self._is_bent()
        is_clear = self._statistics()[is_bent].max(initial=0) > _CLEAR_BEND
        return self.in_task(self.splines.only(is_bent).columns) if is_clear else []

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

    def terms_by_arm(self, x: TermMatrix, by_arm: ByArm, least: float) -> tuple[Array, Array]:
        """The terms without the treatment (k, n), and those with it (2, m, n) whose squared t
        statistic is over ``least``."""
        values, first = self.features.of(x), len(by_arm.columns)
        uses = np.array([any(f.column < first for f in term) for term in self.splines.terms])
        alone = np.array([all(f.column < first for f in term) for term in self.splines.terms])
        varying = self.splines.only(uses & ~alone & (self._statistics() > least))
        arms = [varying.basis(np.vstack([arm, values[first:]])) for arm in by_arm.values]
        return self.splines.only(~uses & ~alone).basis(values), np.stack(arms)

    def _statistics(self) -> Array:
        residuals, weights = self.residuals()
        basis = self.splines.basis(default_stack.features(self.task)[1]) * np.sqrt(weights)
        lengths = np.linalg.norm(basis, axis=1) + 1e-300
        inverse = np.linalg.pinv(
            basis @ basis.T / np.outer(lengths, lengths), 1e-12, hermitian=True
        )
        noise = np.sum((weights * residuals) ** 2) / weights.sum()
        return (self.splines.coef * lengths) ** 2 / (np.diag(inverse) * noise + 1e-300)

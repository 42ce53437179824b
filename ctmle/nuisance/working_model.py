"""A regression on all rows that stands for the outcome's stack, where that must be written down.

It says which covariates the outcome depends on, and how the stack's fit moves with each row.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ctmle.core.sample import ByArm
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array, blocks
from ctmle.learners import default_stack
from ctmle.learners.mars import Splines
from ctmle.learners.task import Task

Basis = Callable[[int, slice], Array]
"""A regression's columns (k, m) on a slice of the rows, had they all been in an arm."""

_ALONE, _TOGETHER = 0.045, 0.1
"""A column that the splines left out still counts as the outcome's at the first level of its score
test. All of them do at the second level of their joint test."""


def _missed(task: Task, fit: Splines) -> Array:
    """The mask of the task's features that would add to the splines as straight lines."""
    x = default_stack.features(task)[1]
    residuals, weights = default_stack.residuals_of(default_stack.bounded_task(task), fit.links(x))
    p, centres = len(x), x.mean(axis=1, keepdims=True)
    gram = np.zeros((p + len(fit.terms),) * 2)
    for part in blocks(x.shape[1], len(gram)):
        both = np.vstack([x[:, part] - centres, fit.basis(x[:, part])]) * np.sqrt(weights[part])
        gram += both @ both.T
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    gram /= np.outer(lengths, lengths)
    new = gram[:p, :p] - gram[:p, p:] @ np.linalg.lstsq(gram[p:, p:], gram[p:, :p], rcond=1e-12)[0]
    noise = np.sqrt(np.sum((weights * residuals) ** 2) / weights.sum()) + 1e-300
    scores = (
        (x @ (weights * residuals) - centres[:, 0] * (weights @ residuals)) / lengths[:p] / noise
    )
    sizes, directions = np.linalg.eigh(new)
    along = (scores @ directions)[sizes > 1e-6] ** 2 / sizes[sizes > 1e-6]
    is_whole = default_stack.features(task)[0].columns is None  # Screened ones look too good.
    if is_whole and len(along) and along.sum() > chdtri(len(along), _TOGETHER):
        return np.ones(p, dtype=bool)
    level = _ALONE if is_whole else 1 / len(task.x.names)
    return (np.diag(new) > 1e-6) & (scores**2 > chdtri(1, level) * np.diag(new))


@default_stack.once
def _lines(task: Task) -> Array:
    (fit,) = default_stack.splines_fits(task, False)
    return np.union1d(fit.columns, np.flatnonzero(_missed(task, fit))).astype(int)


def relevant_columns(task: Task) -> list[int]:
    """The columns that the task's outcome depends on."""
    columns, lines = default_stack.features(task)[0].columns, _lines(task)
    return sorted((lines if columns is None else np.array(columns)[lines]).tolist())


@dataclass(frozen=True)
class WorkingModel:
    """The task's ``relevant`` columns, and the ``basis`` of the splines with a line in each."""

    relevant: list[int]
    basis: Basis

    @classmethod
    def fit(cls, task: Task, x: TermMatrix, by_arm: ByArm) -> "WorkingModel":
        """``task`` has the rows of ``x`` whose outcome is observed."""
        chosen, (fit,) = default_stack.features(task)[0], default_stack.splines_fits(task, False)
        lines = _lines(task)
        values = chosen.of(x)
        centres = values.mean(axis=1, keepdims=True)

        def basis(arm: int, rows: slice) -> Array:
            part = values[:, rows].copy()
            part[by_arm.columns] = by_arm.values[arm][:, rows]
            return np.vstack([fit.basis(part), (part - centres)[lines]])

        return cls(relevant_columns(task), basis)

"""The Super Learner: learners fitted fold by fold, and their best non-negative mixture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ctmle.core.options import Learner
from ctmle.core.parallel import progress_bar
from ctmle.kernels.arrays import Array
from ctmle.nuisance.learners import Predictor, Task, fit_learner


@dataclass(frozen=True)
class CrossFit:
    """K learners' predictions: from all rows (..., n, K), and by fold (V, ..., n, K)."""

    from_all: Array
    by_fold: Array
    labels: Array

    def held_out(self) -> Array:
        """(..., n, K): each row's predictions from the training set that it is not in."""
        rows = np.arange(len(self.labels))
        return np.moveaxis(self.by_fold[self.labels, ..., rows, :], 0, -2)


def cross_fit(
    learners: Sequence[Learner], task: Task, labels: Array, predict: Callable[[Predictor], Array]
) -> CrossFit:
    """Fit fold by fold, then on all rows. R's order decides who draws which random numbers."""
    training = [np.flatnonzero(labels != v) for v in range(labels.max() + 1)]
    results = []
    with progress_bar("Learners", len(training) + 1) as advance:
        for rows in [*training, None]:
            part = task if rows is None else task.take(rows)
            results.append(
                np.stack([predict(fit_learner(learner, part)) for learner in learners], axis=-1)
            )
            advance()
    return CrossFit(results[-1], np.stack(results[:-1]), labels)


def mixture(held_out: Array, y: Array) -> tuple[Array, Array]:
    """The weights of the held-out predictions (n, K), and each learner's mean squared error."""
    from scipy.optimize import nnls

    risk = ((held_out - y[:, None]) ** 2).mean(axis=0)
    weights = nnls(held_out, y)[0]
    if not weights.any():  # R would predict 0 for everyone. The best single learner does better.
        weights[np.argmin(risk)] = 1
    return weights / weights.sum(), risk

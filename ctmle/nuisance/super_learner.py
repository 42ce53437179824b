"""The Super Learner: learners fitted fold by fold, and their best non-negative mixture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ctmle.core.errors import InputError, warn
from ctmle.core.options import Learner
from ctmle.core.parallel import progress_bar
from ctmle.kernels.arrays import Array
from ctmle.nuisance.learners import fit_learner
from ctmle.nuisance.task import Predictor, Task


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
    learners: Sequence[Learner],
    task: Task,
    labels: Array,
    predict: Callable[[Predictor], Array],
    usable: Array | bool = True,
    from_all: Array | None = None,
) -> CrossFit:
    """Fit to the ``usable`` rows fold by fold, then to all of them unless ``from_all`` has that.

    R's order decides who draws which random numbers.
    """
    training = [np.flatnonzero((labels != v) & usable) for v in range(labels.max() + 1)]
    if not all(map(len, training)):
        raise InputError("All observed outcomes lie in one fold of a learner. Use more units.")
    everyone = None if np.all(usable) else np.flatnonzero(usable)
    results, forms = [], []
    with progress_bar("Learners", len(training) + 1) as advance:
        for rows in [*training, everyone][: len(training) + (from_all is None)]:
            part = task if rows is None else task.take(rows)
            results.append([predict(fit_learner(learner, part)) for learner in learners])
            forms.append(dict(task.forms))
            advance()
    # A fold without the outcome's least value can accept a form that the others refuse.
    for rows, result, taken in zip(training, results, forms, strict=False):
        for k, learner in enumerate(learners):
            if taken.get(id(learner)) != task.forms.get(id(learner)):
                result[k] = predict(fit_learner(learner, task.take(rows)))
    stacked: Array = np.moveaxis(np.array(results), 1, -1)
    whole = stacked[-1] if from_all is None else from_all
    return CrossFit(whole, stacked[: len(training)], labels)


def mixture(held_out: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The shares of the held-out predictions (n, K), and each learner's mean squared error."""
    from scipy.optimize import nnls

    risk = np.average((held_out - y[:, None]) ** 2, axis=0, weights=weights)
    root = np.sqrt(weights)
    shares = nnls(held_out * root[:, None], y * root)[0]
    if not shares.any():  # R would predict 0 for everyone.
        shares[np.argmin(risk)] = 1
        if len(shares) > 1:
            warn(
                "The Super Learner gave every learner a weight of 0, so the best single one is "
                "used. Add 'SL.mean' to the library, or give an outcome formula."
            )
    return shares / shares.sum(), risk

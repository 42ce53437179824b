"""Choosing the lasso's lambda by cross-validation, as R's ``cv.glmnet`` does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle.core.parallel import in_threads, progress_bar
from ctmle.kernels.arrays import Array
from ctmle.nuisance.glmnet import LassoPath, PathOptions, lasso_path


@dataclass(frozen=True)
class CrossValidatedPath:
    """A path, with each lambda's cross-validated error ``cvm`` and its standard error ``cvsd``."""

    path: LassoPath
    cvm: Array
    cvsd: Array

    @property
    def lambdas(self) -> Array:
        return self.path.lambdas

    @property
    def lambda_min(self) -> float:
        """The largest lambda of least error."""
        return float(self.lambdas[np.argmin(self.cvm)])

    @property
    def lambda_1se(self) -> float:
        """The largest lambda whose error is within one standard error of the least."""
        best = np.argmin(self.cvm)
        return float(self.lambdas[np.argmax(self.cvm <= self.cvm[best] + self.cvsd[best])])

    def best(self) -> LassoPath:
        """The fit at ``lambda_min``."""
        return self.path.at(self.lambda_min)


def paths_by_fold(x: Array, y: Array, options: PathOptions, masks: list[Any]) -> list[LassoPath]:
    """One path for each selection of rows in ``masks``, side by side."""
    paths = []
    with progress_bar("Lasso paths", len(masks)) as advance:
        for path in in_threads(lambda rows: lasso_path(x[rows], y[rows], options), masks, x.size):
            paths.append(path)
            advance()
    return paths


def cross_validate(x: Array, y: Array, options: PathOptions, labels: Array) -> CrossValidatedPath:
    """Each fold fits its own path, and is read at the lambdas of the path on all rows."""
    held_out = [labels == v for v in range(labels.max() + 1)]
    path, *trained = paths_by_fold(x, y, options, [slice(None), *(~rows for rows in held_out)])
    errors = np.empty((len(path.lambdas), len(y)))
    for rows, fold_path in zip(held_out, trained, strict=True):
        predicted = fold_path.at(path.lambdas).predict(x[rows])
        if options.binomial:
            predicted = np.clip(predicted, 1e-5, 1 - 1e-5)
            errors[:, rows] = -2 * np.log(np.where(y[rows] == 1, predicted, 1 - predicted))
        else:
            errors[:, rows] = (y[rows] - predicted) ** 2
    cvm, sizes = errors.mean(axis=1), None
    if len(y) >= 3 * len(held_out):  # With smaller folds R takes the spread of single rows.
        errors = np.column_stack([errors[:, rows].mean(axis=1) for rows in held_out])
        sizes = np.bincount(labels)
    spread = np.average((errors - cvm[:, None]) ** 2, axis=1, weights=sizes)
    return CrossValidatedPath(path, cvm, np.sqrt(spread / (errors.shape[1] - 1)))

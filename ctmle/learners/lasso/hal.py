"""The lasso that the highly adaptive lasso runs on its basis."""

from dataclasses import replace

import numpy as np

from ctmle.core.folds import training_masks
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix
from ctmle.learners.lasso.cross_validated import CrossValidatedPath, cross_validate, paths_by_fold
from ctmle.learners.lasso.glmnet import LassoPath, PathOptions, penalty_factors

FOLDS = 5


def path_options(binomial: bool, penalty_factor: Array | None = None) -> PathOptions:
    """Unstandardised, so that the penalty is the fit's variation norm.

    A continuous outcome can have little noise, so its path goes further down.
    """
    return PathOptions(
        binomial,
        nlambda=40,
        lambda_min_ratio=5e-3 if binomial else 2e-4,
        penalty_factor=penalty_factor,
        standardize=False,
    )


def cross_validated(
    basis: Matrix,
    y: Array,
    weights: Array,
    binomial: bool,
    labels: Array,
    unpenalised: int = 0,
) -> CrossValidatedPath:
    """The lasso on the folds ``labels``. The first ``unpenalised`` columns have no penalty."""
    penalty = penalty_factors(range(unpenalised), basis.shape[1])
    return cross_validate(basis, y, weights, path_options(binomial, penalty), labels)


def paths_down_to(
    top: float,
    penalty: float,
    basis: Matrix,
    y: Array,
    weights: Array,
    binomial: bool,
    labels: Array,
    unpenalised: int,
) -> list[LassoPath]:
    """The paths of all rows and of each training set, for a ``penalty`` below the usual ones."""
    options = path_options(binomial, penalty_factors(range(unpenalised), basis.shape[1]))
    options = replace(options, lambdas=np.geomspace(top, penalty, 60))
    return paths_by_fold(basis, y, weights, options, [None, *training_masks(labels)])

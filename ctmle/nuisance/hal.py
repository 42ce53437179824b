"""The lasso that the highly adaptive lasso runs on its basis."""

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.kernels.arrays import Array
from ctmle.nuisance.glmnet import LassoPath, PathOptions
from ctmle.nuisance.lasso_cv import cross_validate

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


def fit_on_basis(
    basis: Array, y: Array, binomial: bool, source: FoldSource, unpenalised: int = 0, V: int = FOLDS
) -> LassoPath:
    """The fit at the cross-validated lambda. The first ``unpenalised`` columns have no penalty."""
    has_both = 0 < unpenalised < basis.shape[1]
    penalty = (np.arange(basis.shape[1]) >= unpenalised).astype(float) if has_both else None
    labels = source.draw_for_glmnet(len(y), V)
    return cross_validate(basis, y, path_options(binomial, penalty), labels).best()

"""The lasso that the highly adaptive lasso runs on its basis."""

from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix
from ctmle.nuisance.glmnet import PathOptions, penalty_factors
from ctmle.nuisance.lasso_cv import CrossValidatedPath, cross_validate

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

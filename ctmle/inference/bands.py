"""Bands that hold for several estimates at once."""

import numpy as np

from ctmle.kernels.arrays import Array

_DRAWS = 10_000


def band_quantile(covariance: Array) -> float:
    """The 95% quantile of the largest standardised error."""
    errors = np.sqrt(np.diag(covariance).clip(0))
    varies = errors > 1e-12
    if not varies.any():
        return 1.96
    correlation = covariance[np.ix_(varies, varies)] / np.outer(errors[varies], errors[varies])
    sizes, directions = np.linalg.eigh(correlation)
    root = directions * np.sqrt(sizes.clip(0)) @ directions.T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root
    return max(float(np.quantile(np.abs(draws).max(axis=1), 0.95)), 1.96)

"""From the totals of sampling units, or from replicates' estimates, to a variance."""

from dataclasses import dataclass

import numpy as np

from ctmle.core.stored import Stored
from ctmle.kernels.arrays import Array

CERTAIN = 1e-7
"""A stratum with no more than this share unsampled was taken whole."""

LONELY = ("fail", "remove", "certainty", "adjust", "average")


@dataclass(frozen=True)
class VarianceRule(Stored):
    """By default, that of units drawn with replacement within strata.

    ``unsampled`` has each stratum's share that was not drawn, for ``SamplingDesign.finite``.
    ``lonely`` is R's rule for a stratum of one unit. With replicate weights, ``scales`` has each
    replicate's factor, and ``mse`` centres them on the estimate, not on their own mean.
    """

    unsampled: Array | None = None
    lonely: str = "fail"
    scales: Array | None = None
    mse: bool = False

    def of_replicates(self, errors: Array) -> Array:
        """Deviations whose squares sum to a variance, from each replicate's ``errors`` (R, ...)."""
        scales = np.asarray(self.scales)
        centre = 0 if self.mse else errors[scales > 0].mean(axis=0)
        return ((errors - centre).T * np.sqrt(scales)).T

    def of_units(self, totals: Array, strata: Array, present: Array | None) -> Array:
        """The same from the units' ``totals``. ``present`` marks those with rows, for "average"."""
        sizes = np.bincount(strata)
        means, factors = np.bincount(strata, totals) / sizes, sizes / np.maximum(sizes - 1, 1)
        # A stratum's only unit, taken for certain, still has its residuals, whose mean is 0.
        is_certain = (sizes == 1) & (self.unsampled is not None and self.unsampled <= CERTAIN)
        means[is_certain] = 0
        if self.lonely == "adjust":
            means[sizes == 1] = 0
        elif self.lonely == "average":
            counted = np.bincount(strata, present) > 0
            known = counted & ((sizes > 1) | is_certain)
            factors = factors * counted.sum() / max(known.sum(), 1)
        return np.sqrt(factors)[strata] * (totals - means[strata])

    def deviations(self, totals: Array, strata: Array, present: Array | None) -> Array:
        if self.scales is not None:
            return self.of_replicates(totals)
        return self.of_units(totals, strata, present)

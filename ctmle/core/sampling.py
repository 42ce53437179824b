"""The sampling design: weights, clusters and strata. It takes variances and draws resamples."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.rng import RRandom
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class SamplingDesign:
    """How n rows were sampled.

    ``weights`` (n) have mean 1. ``units`` (n) gives each row's sampling unit, and ``strata`` each
    unit's stratum; a unit need not have a row, as when it lies outside the subset. ``clustered``
    says that some unit holds several people, and ``student`` that intervals use Student's t.
    """

    weights: Array
    units: Array
    strata: Array
    clustered: bool = False
    student: bool = False

    @classmethod
    def simple(cls, n: int) -> "SamplingDesign":
        """A simple random sample."""
        return cls(np.ones(n), np.arange(n), np.zeros(n, dtype=np.int64))

    @property
    def is_weighted(self) -> bool:
        return bool(self.weights.min() < self.weights.max())

    @property
    def resamples_are_weighted(self) -> bool:
        return self.is_weighted or bool(np.ptp(np.bincount(self.strata)))

    @property
    def present(self) -> Array:
        """The mask of the units that have rows."""
        return np.bincount(self.units, None, len(self.strata)) > 0

    @cached_property
    def counts(self) -> tuple[int, int]:
        """The numbers of units and of strata that have rows."""
        return count_units(self.present, self.strata)

    @property
    def df(self) -> float:
        """The degrees of freedom, as R's ``survey::degf`` counts them."""
        return self.counts[0] - self.counts[1] if self.student else np.inf

    def mean(self, values: Array) -> Array:
        """The weighted mean over the last axis."""
        return np.einsum("...i,i", values, self.weights) / len(self.weights)

    def totals(self, curve: Array) -> Array:
        """Each unit's contribution to the error of the weighted mean of ``curve`` (n)."""
        shares = self.weights * (curve - self.mean(curve)) / len(curve)
        return np.bincount(self.units, shares, len(self.strata))

    def variance(self, curve: Array) -> float:
        """The variance of the weighted mean of ``curve`` (n): R's ``survey::svymean``."""
        return variance_of_totals(self.totals(curve), self.strata)

    def covariance(self, curves: Iterable[Array]) -> Array:
        """The same for several curves, with their covariances."""
        totals = np.array([centred_totals(self.totals(each), self.strata) for each in curves])
        return totals @ totals.T

    def effect(self, curve: Array) -> float:
        """That variance, over what a simple random sample of as many rows would give."""
        simple = float(self.mean((curve - self.mean(curve)) ** 2)) / (len(curve) - 1)
        return self.variance(curve) / simple if simple > 0 else 1.0

    def fold_source(self, rng: RRandom, has_copies: bool = False) -> FoldSource:
        """Draws folds that keep clusters, and the copies of a resampled row, together."""
        return FoldSource(rng, self.units if self.clustered or has_copies else None, self.clustered)

    def resample(self, seed: int) -> tuple[Array, "SamplingDesign"]:
        """The rows of one resample of whole units, and their design.

        With clusters or strata it is Rao and Wu's: one unit fewer than each stratum has, with the
        weights raised to match. Units without rows are drawn too, so subsets share their draws.
        """
        count, sizes = len(self.strata), np.bincount(self.strata)
        rng, factors = np.random.default_rng([seed, count]), np.ones(len(sizes))
        if self.clustered or len(sizes) > 1:
            stratum = np.repeat(np.arange(len(sizes)), sizes - 1)
            positions = (np.cumsum(sizes) - sizes)[stratum] + rng.integers(sizes[stratum])
            drawn, factors = np.argsort(self.strata, kind="stable")[positions], sizes / (sizes - 1)
        else:
            drawn = rng.integers(count, size=count)
        order, held = self._rows_by_unit
        ends = np.cumsum(held[drawn])
        rows = order[np.repeat(np.cumsum(held)[drawn] - ends, held[drawn]) + np.arange(ends[-1])]
        weights = self.weights[rows] * factors[self.strata[self.units[rows]]]
        return rows, replace(self, weights=normalised(weights), units=self.units[rows])

    @cached_property
    def _rows_by_unit(self) -> tuple[Array, Array]:
        return np.argsort(self.units, kind="stable"), np.bincount(
            self.units, None, len(self.strata)
        )


def count_units(present: Array, strata: Array) -> tuple[int, int]:
    """The number of units in the mask ``present``, and of their strata."""
    return int(np.count_nonzero(present)), int(np.count_nonzero(np.bincount(strata[present])))


def normalised(weights: Array) -> Array:
    """``weights`` with mean 1; exactly 1 if they are all equal."""
    if not len(weights) or weights.min() == weights.max():
        return np.ones(len(weights))
    relative = weights / weights.max()
    return relative / relative.mean()


def centred_totals(totals: Array, strata: Array) -> Array:
    """Units' totals about their stratum's mean, scaled so that their squares sum to a variance."""
    sizes = np.bincount(strata)
    deviations = totals - (np.bincount(strata, totals) / sizes)[strata]
    return np.sqrt(sizes / (sizes - 1))[strata] * deviations


def variance_of_totals(totals: Array, strata: Array) -> float:
    """The variance of a sum over units that were drawn with replacement within their strata."""
    return float(np.sum(centred_totals(totals, strata) ** 2))


def quantiles(values: Array, levels: Array, weights: Array, observed: bool = False) -> Array:
    """R's default quantiles of ``values``, each repeated in proportion to its weight.

    The repeats are the smallest whole numbers in those proportions, or else the lightest row counts
    once. With ``observed``, a quantile between two values is the higher one.
    """
    if weights.min() == weights.max():
        return np.quantile(values, levels, method="higher" if observed else "linear")
    order = np.argsort(values)
    values, repeats = values[order], weights[order] / weights.min()
    for multiple in range(1, 21):
        if np.allclose(multiple * repeats, whole := np.rint(multiple * repeats), 0, 1e-8):
            repeats = whole
            break
    last = np.cumsum(repeats) - 1
    wanted = levels * last[-1]
    if observed:
        return values[np.searchsorted(last, wanted)]
    spans = np.column_stack([last - repeats + 1, last]).ravel()
    return np.interp(wanted, np.maximum.accumulate(spans), np.repeat(values, 2))

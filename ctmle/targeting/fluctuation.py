"""The targeting step: fluctuate an outcome fit along the clever covariates, and score the result.

Shapes: an ``offset`` is the outcome fit (2, n) on the link scale, control then treated. ``g`` is
(m, n), for m propensity scores at once. A ``slope`` is the change in ``g`` along its sequence; with
one, each arm gets the derivative covariate of C-TMLE0 too. ``epsilon`` is (m, arm, covariate).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ctmle.core.scale import Scale
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import statsmodels_glm

_NO_SLOPE = np.empty((0, 0))


class Rows:
    """A training set. The other rows are its validation set."""

    def __init__(self, training: Array, a: Array) -> None:
        self.mask, self._a = training, a
        self.weight = training.astype(float)
        self.count = int(training.sum())

    @cached_property
    def together(self) -> list[Array]:
        return [_positions(self.mask)]

    @cached_property
    def by_arm(self) -> list[Array]:
        return [_positions(self.mask & (self._a == arm)) for arm in (0, 1)]


def _positions(mask: Array) -> Array:
    return np.flatnonzero(mask).astype(np.uint32)  # Unsigned indices compile to quicker code.


@dataclass(frozen=True)
class Measures:
    """m targeted fits, on the scaled outcome. Each field is (2, m): training, then validation.

    ``variance`` is that of the ATE's D*. ``means`` (arm, m) is over the training rows.
    """

    loss: Array
    variance: Array
    means: Array
    training_share: float

    @classmethod
    def joined(cls, parts: Sequence["Measures"]) -> "Measures":
        if len(parts) == 1:
            return parts[0]
        arrays = zip(*((part.loss, part.variance, part.means) for part in parts), strict=True)
        loss, variance, means = (np.hstack(each) for each in arrays)
        return cls(loss, variance, means, parts[0].training_share)

    @property
    def effect(self) -> Array:
        return self.means[1] - self.means[0]

    @cached_property
    def score(self) -> Array:
        """The penalised training loss that a search minimises, (m)."""
        return self.loss[0] + self.variance[0] * self.training_share


@dataclass(frozen=True)
class Targeting:
    """``y`` is the scaled outcome. With ``per_arm`` each arm has its own coefficients."""

    y: Array
    a: Array
    scale: Scale
    gbound: float
    per_arm: bool
    log_loss: bool
    engine: str

    def bounded(self, g: Array) -> Array:
        return np.ascontiguousarray(g.clip(self.gbound, 1 - self.gbound))

    def fit(self, offset: Array, g: Array, rows: Rows, slope: Array | None = None) -> Array:
        """The ``epsilon`` of each fluctuation, by maximum likelihood on the training rows."""
        from ctmle.kernels.fluctuation import fit

        epsilon = np.empty((len(g), 2, 2))
        data = (self.y, self.a, offset, g, _NO_SLOPE if slope is None else slope)
        for arm, positions in enumerate(rows.by_arm if self.per_arm else rows.together):
            fitted = np.zeros((len(g), 3))
            if self.engine == "batched":
                # The allocator reuses small vectors, where a large block needs new pages.
                work = (*(np.empty(len(positions)) for _ in range(4)), np.zeros(len(positions)))
                fit(*data, positions, self.scale.logistic, fitted, work)
            for m in np.flatnonzero(fitted[:, 2] == 0):
                covariates = clever_covariates(g[m], None if slope is None else slope[m])
                fitted[m, :2] = self._fit_with_statsmodels(offset, covariates, positions)
            epsilon[:, arm:] = fitted[:, None, :2]
        return epsilon

    def _fit_with_statsmodels(self, offset: Array, covariates: Array, positions: Array) -> Array:
        from ctmle.kernels.fluctuation import COLLINEAR

        arms = self.a[positions].astype(int)
        x = covariates[arms, :, positions]
        lengths = np.linalg.norm(x, axis=0)
        x = x / lengths
        if x.shape[1] == 2 and 1 - (x[:, 0] @ x[:, 1]) ** 2 < COLLINEAR:
            x = x[:, :1]
        start = offset[arms, positions]
        fit = statsmodels_glm(self.y[positions], x, self.scale.logistic, offset=start)
        return np.append(fit.params / lengths[: x.shape[1]], 0.0)[:2]

    def measure(
        self, offset: Array, g: Array, epsilon: Array, rows: Rows, slope: Array | None = None
    ) -> Measures:
        """The losses, variances and means of the fluctuated fits."""
        from ctmle.kernels.fluctuation import score

        n, sums = len(self.y), np.zeros((2, 5, len(g)))
        data = (self.y, self.a, offset, g, _NO_SLOPE if slope is None else slope, epsilon)
        score(*data, rows.weight, self.scale.logistic, self.log_loss, sums, np.zeros((5, 512)))
        counts = np.array([[rows.count], [max(n - rows.count, 1)]])
        squares = np.maximum(sums[:, 2] - sums[:, 1] ** 2 / counts, 0)  # Rounding can go below.
        variance = squares / np.maximum(counts - 1, 1)
        return Measures(sums[:, 0], variance, sums[0, 3:] / rows.count, rows.count / n)

    def update(self, offset: Array, g: Array, epsilon: Array, slope: Array | None = None) -> Array:
        """The offset after one fluctuation. Here ``g`` and ``slope`` are (n)."""
        covariates = clever_covariates(g, slope)
        covariates *= epsilon[:, : covariates.shape[1], None]
        return offset + covariates[:, 0] if slope is None else offset + covariates.sum(axis=1)

    def response(self, offset: Array) -> Array:
        """An offset as fitted values of the scaled outcome."""
        return expit(offset) if self.scale.logistic else offset

    def limited(self, offset: Array) -> Array:
        """An offset whose fitted values are kept within the scale's limits."""
        return np.clip(offset, *self.scale.link(np.array(self.scale.limits)))


def clever_covariates(g: Array, slope: Array | None) -> Array:
    """(arm, covariate, n): -1 / (1 - g) and 1 / g, then their squares times any slope."""
    h = np.empty((2, 1, len(g)))
    h[0], h[1] = g - 1, g
    np.reciprocal(h, out=h)
    return h if slope is None else np.concatenate([h, slope * h * h], axis=1)


def slope_between(g: Array, previous: Array) -> Array:
    """The finite difference of g. Where it vanishes it is R's 1e-10."""
    difference = g - previous
    return np.where(difference == 0, 1e-10, difference)

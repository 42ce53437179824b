"""The regression that ends the outcome's fit: on all rows, with the stack as its offset.

A stack shrinks, as the best prediction must. But what it leaves in a direction that the treatment
follows is a bias, and with many weak confounders a large one. This regression hardly shrinks. Its
estimate is a weighted sum of the residuals, so it also tells each row's influence.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ctmle.core.sampling import SamplingDesign
from ctmle.kernels.arrays import Array, blocks
from ctmle.kernels.matrices import Matrix, dense, extremes, is_sparse, scaled
from ctmle.learners.ridge import units_of

_EXACT_LEVERAGES = 4e9
"""Rows times columns squared. Beyond it every row has the mean leverage."""
_MOST_LEVERAGE = 0.75


class Block(NamedTuple):
    """Columns (k, n), or (2, k, n) by arm, and the precision of their coefficients' prior.

    That is in rows' worth, for least squares; or for a logistic fit, in events' worth.
    """

    values: Matrix
    precision: float

    @classmethod
    def standardised(cls, values: Matrix, precision: float) -> "Block":
        """With each column in its own unit, so that one prior suits them all."""
        if not values.shape[-2]:
            return cls(values, precision)
        if is_sparse(values):
            low, high = extremes(values.T)
            return cls(scaled(values.T, 1 / np.where(high > low, high - low, np.inf)).T, precision)
        flat = np.hstack(list(values)) if values.ndim == 3 else values
        means, units = units_of(flat, np.ones(flat.shape[1]))
        centred = values - means[:, None]
        centred /= units[:, None]
        return cls(centred, precision)


@dataclass(frozen=True)
class Regressions:
    """Regressions of ``y`` on some of the ``parts``, from the links ``offset`` (2, n).

    A row's ``weights`` are 0 where its outcome is not observed. They share one information matrix,
    the offset's.
    """

    parts: Mapping[str, Block]
    y: Array
    a: Array
    weights: Array
    offset: Array
    logistic: bool

    @cached_property
    def slopes(self) -> Array:
        """(2, n): the change in the fit for a unit of its link."""
        q = expit(self.offset)
        return q * (1 - q) if self.logistic else np.ones_like(q)

    def own(self, by_arm: Array) -> Array:
        return np.where(self.a == 1, by_arm[1], by_arm[0])

    @cached_property
    def curvature(self) -> Array:
        return self.weights * self.own(self.slopes)

    @cached_property
    def places(self) -> dict[str, Array]:
        sizes = [each.values.shape[-2] for each in self.parts.values()]
        return dict(
            zip(self.parts, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False)
        )

    def columns(self, names: Collection[str], rows: slice) -> Array:
        """(k, m), as observed."""
        parts = (self.parts[name].values[..., rows] for name in names)
        is_treated = self.a[rows] == 1
        return np.vstack(
            [np.where(is_treated, *v[::-1]) if v.ndim == 3 else dense(v) for v in parts]
        )

    def row_blocks(self) -> list[slice]:
        return list(blocks(len(self.y), 64))

    @cached_property
    def information(self) -> Array:
        total = np.zeros(())
        for rows in self.row_blocks():
            rooted = self.columns(self.parts, rows) * np.sqrt(self.curvature[rows])
            total = total + rooted @ rooted.T
        return total


@dataclass(frozen=True)
class Adjustment:
    """One of the ``regressions``: on the parts that ``precisions`` names, with those priors."""

    regressions: Regressions
    precisions: Mapping[str, float]

    @classmethod
    def on(cls, regressions: Regressions, without: Collection[str] = ()) -> "Adjustment":
        parts = regressions.parts.items()
        return cls(regressions, {k: each.precision for k, each in parts if k not in without})

    @cached_property
    def _prior(self) -> Array:
        places = self.regressions.places
        return np.concatenate([np.full(len(places[k]), p) for k, p in self.precisions.items()])

    @cached_property
    def _root(self) -> Array:
        """R, for which RᵀR is the inverse of the information."""
        from scipy.linalg import solve_triangular

        own = np.concatenate([self.regressions.places[name] for name in self.precisions])
        information = self.regressions.information[np.ix_(own, own)]
        floor = 1e-9 * np.diag(information) + 1e-12
        factor = np.linalg.cholesky(information + np.diag(self._prior + floor))
        return solve_triangular(factor, np.eye(len(own)), lower=True)

    def _times(self, coef: Array) -> Array:
        """(2, n)."""
        total, start = np.zeros_like(self.regressions.offset), 0
        for values in (self.regressions.parts[name].values for name in self.precisions):
            total += coef[start : start + values.shape[-2]] @ values
            start += values.shape[-2]
        return total

    def _sums(self, by_arm: Array) -> Array:
        """Each column's sum over both arms' rows, weighted by ``by_arm`` (2, n)."""
        parts, both = (
            (self.regressions.parts[name].values for name in self.precisions),
            by_arm.sum(0),
        )
        return np.concatenate(
            [v[0] @ by_arm[0] + v[1] @ by_arm[1] if v.ndim == 3 else v @ both for v in parts]
        )

    @cached_property
    def links(self) -> Array:
        """The fit (2, n), with the offset."""
        from scipy.optimize import minimize

        given, root = self.regressions, self._root
        in_arm = np.stack([1 - given.a, given.a]) * given.weights
        if not given.logistic:
            coef = root @ self._sums(in_arm * (given.y - given.offset)) @ root
            return given.offset + self._times(coef)
        unit = (
            given.weights @ (given.y - expit(given.own(given.offset))) ** 2 / given.curvature.sum()
        )

        def loss(whitened: Array) -> tuple[float, Array]:
            coef = whitened @ root
            link = given.own(given.offset + self._times(coef))
            value = (
                given.weights @ (np.logaddexp(0, link) - given.y * link) + self._prior @ coef**2 / 2
            )
            return value, root @ (self._sums(in_arm * (expit(link) - given.y)) + self._prior * coef)

        # In these coordinates the first step is Newton's, and a standard error is about √unit.
        options = {"gtol": 1e-5 * np.sqrt(unit), "ftol": 1e-14, "maxiter": 200}
        found = minimize(loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)
        if np.abs(found.jac).max() > 1e-2 * np.sqrt(unit) + 1e-6:
            raise np.linalg.LinAlgError(
                "The outcome's regression did not converge. Use fewer terms."
            )
        return given.offset + self._times(found.x @ root)

    def influence(self, gaps: Array) -> Array:
        """(n): how a sum of the fit, weighted by ``gaps`` (2, n), moves with each residual."""
        given = self.regressions
        coef = self._root @ self._sums(gaps * given.slopes) @ self._root
        return given.own(self._times(coef)) * (given.weights > 0)

    def leverages(self, design: SamplingDesign) -> Array:
        """(n): each row's own or, if they are in clusters, that of its cluster's mean."""
        given, k = self.regressions, len(self._root)
        if design.clustered and k * len(design.strata) < _EXACT_LEVERAGES / 100:
            totals = np.zeros((len(design.strata), k))
            for rows in given.row_blocks():
                weighted = given.columns(self.precisions, rows) * given.curvature[rows]
                np.add.at(totals, design.units[rows], weighted.T)
            sizes = np.bincount(design.units, given.curvature, len(totals))
            found = (np.sum((totals @ self._root.T) ** 2, axis=1) / (sizes + 1e-300))[design.units]
        elif len(given.y) * k**2 < _EXACT_LEVERAGES:
            parts = (
                self._root @ given.columns(self.precisions, rows) for rows in given.row_blocks()
            )
            found = given.curvature * np.concatenate([np.sum(each**2, axis=0) for each in parts])
        else:
            found = np.full(len(given.y), k / np.count_nonzero(given.weights))
        return np.minimum(found, _MOST_LEVERAGE)

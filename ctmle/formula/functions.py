"""R's formula functions.

Those that learn from the data (a mean, knots) follow patsy's protocol for stateful transforms, so
that a counterfactual prediction reuses what the observed data taught.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ctmle.core import checks
from ctmle.kernels.arrays import Array


def _numbers(x: Any) -> Array:
    return np.asarray(x, dtype=float)


class _Learned:
    """A transform whose ``learn`` sees the observed data and returns the function to apply."""

    def learn(self, *arguments: Any, **options: Any) -> Callable[[Array], Array]:
        raise NotImplementedError

    def memorize_chunk(self, x: Any, *arguments: Any, **options: Any) -> None:
        self._apply = self.learn(_numbers(x), *arguments, **options)

    def memorize_finish(self) -> None:
        """There is only ever one chunk."""

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Array:
        return self._apply(_numbers(x))


class _Scale(_Learned):
    def learn(self, x: Array, center: Any = True, scale: Any = True) -> Callable[[Array], Array]:
        middle = x.mean() if center is True else float(center)
        spread = np.sqrt(((x - middle) ** 2).sum() / (len(x) - 1)) if scale is True else scale
        return lambda values: (values - middle) / (1.0 if spread is False else spread)


class _Poly(_Learned):
    def learn(self, x: Array, degree: int = 1, raw: bool = False) -> Callable[[Array], Array]:
        powers = np.arange(checks.whole("degree", degree, 1) + 1)
        if raw:
            return lambda values: values[:, None] ** powers[1:]
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        middle, spread = x.mean(), x.std()

        def monomials(values: Array) -> Array:
            return ((values - middle) / spread)[:, None] ** powers

        triangle = np.linalg.qr(monomials(x), mode="r")
        rotation = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
        return lambda values: monomials(values) @ rotation[:, 1:]


def _spline_basis(x: Array, inner: int, knots: Any, boundary: Any, degree: int) -> Any:
    """All B-splines on the given knots, or else on ``inner`` quantiles of ``x``."""
    from scipy.interpolate import BSpline

    low, high = (x.min(), x.max()) if boundary is None else np.sort(_numbers(boundary))
    if knots is None:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, inner + 2)[1:-1])
    knots = np.sort(np.atleast_1d(_numbers(knots)))
    if low >= high or ((knots <= low) | (knots >= high)).any():
        raise ValueError("a knot is not strictly inside the data's range; give knots or lower df")
    sequence = np.concatenate([[low] * (degree + 1), knots, [high] * (degree + 1)])
    return BSpline(sequence, np.eye(len(sequence) - degree - 1), degree)


class _BSplines(_Learned):
    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        intercept: bool = False,
        Boundary_knots: Any = None,
        *,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> Callable[[Array], Array]:
        """R's arguments, then patsy's names for the same."""
        intercept, degree = intercept or include_intercept, checks.whole("degree", degree, 0)
        if Boundary_knots is None:
            Boundary_knots = (
                x.min() if lower_bound is None else lower_bound,
                x.max() if upper_bound is None else upper_bound,
            )
        fewest = degree + intercept
        inner = 0 if df is None else checks.whole("df", df, fewest) - fewest
        basis = _spline_basis(x, inner, knots, Boundary_knots, degree)
        return lambda values: basis(values)[:, (0 if intercept else 1) :]


class _NaturalSplines(_Learned):
    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> Callable[[Array], Array]:
        fewest = 1 + intercept
        inner = 0 if df is None else checks.whole("df", df, fewest) - fewest
        basis = _spline_basis(x, inner, knots, Boundary_knots, degree=3)
        ends, kept = basis.t[[0, -1]], slice(0 if intercept else 1, None)
        # The combinations whose second derivative is zero at both ends.
        natural = np.linalg.qr(basis(ends, nu=2)[:, kept].T, mode="complete")[0][:, 2:]

        def evaluate(values: Array) -> Array:
            inside = np.clip(values, *ends)
            linear_beyond = basis(inside) + (values - inside)[:, None] * basis(inside, nu=1)
            return linear_beyond[:, kept] @ natural

        return evaluate


def _factor(x: Any, levels: Any = None, labels: Any = None) -> pd.Series:
    values = pd.Series(x)
    if levels is None:
        result = values.astype("category").cat.remove_unused_categories()
    elif not values.isin(list(levels)).all():
        raise ValueError("some values are not among its levels")
    else:
        result = values.astype(object).astype(pd.CategoricalDtype(list(levels)))
    return result if labels is None else result.cat.rename_categories(list(labels))


def _relevel(x: Any, ref: Any) -> pd.Series:
    levels = list(_factor(x).cat.categories)
    if ref not in levels:
        raise ValueError(f"{ref!r} is not one of its levels")
    return _factor(x, [ref, *(level for level in levels if level != ref)])


def _ifelse(test: Any, yes: Any, no: Any) -> Array:
    return np.where(np.asarray(test, dtype=bool), yes, no)


def _as_numeric(x: Any) -> Array:
    """As in R, a factor gives its level codes from 1."""
    is_factor = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
    return _numbers(x.cat.codes + 1 if is_factor else x)


def _log(x: Any, base: float = np.e) -> Array:
    return np.log(_numbers(x)) / np.log(base)


def _of_numbers(function: Callable[[Array], Any]) -> Callable[[Any], Any]:
    return lambda x: function(_numbers(x))


_ELEMENTWISE = ("abs", "cos", "exp", "expm1", "floor", "log10", "log1p", "log2", "sin", "sqrt")
_SUMMARIES = ("max", "mean", "median", "min")
_FROM_PATSY = (
    *("C", "I", "cc", "center", "cr", "standardize", "te"),
    *("Diff", "Helmert", "Poly", "Sum", "Treatment"),
)

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY},
    **{name: _of_numbers(getattr(np, name)) for name in _ELEMENTWISE + _SUMMARIES},
    "as.factor": _factor,
    "as.numeric": _as_numeric,
    "bs": patsy.stateful_transform(_BSplines),
    "c": lambda *values: [item for value in values for item in np.atleast_1d(value).tolist()],
    "factor": _factor,
    "ifelse": _ifelse,
    "log": _log,
    "ns": patsy.stateful_transform(_NaturalSplines),
    "pmax": lambda x, y: np.maximum(_numbers(x), _numbers(y)),
    "pmin": lambda x, y: np.minimum(_numbers(x), _numbers(y)),
    "poly": patsy.stateful_transform(_Poly),
    "relevel": _relevel,
    "scale": patsy.stateful_transform(_Scale),
    "sd": _of_numbers(lambda x: x.std(ddof=1)),
}

MAKE_FACTORS = frozenset({"C", "as.factor", "factor", "relevel"})
"""The functions that take a column's own labels, whatever numbers they are coded as."""

"""The nested logistic propensity models of a stepwise search."""

from collections import OrderedDict
from dataclasses import dataclass
from threading import Lock

import numpy as np
from scipy.special import expit, logit

from ctmle.core.terms import TermMatrix
from ctmle.kernels import aliasing, solvers
from ctmle.kernels.arrays import BLOCK_CELLS, Array

_KEPT_CELLS = 8 * BLOCK_CELLS


class Standardised:
    """A design's columns centred and scaled, below a row of ones. This changes no model's fit.

    ``columns_of`` (terms, q) lists each term's rows of ``x``, padded with 0. ``floors`` holds the
    length below which what is new in a column counts as nothing.
    """

    def __init__(self, design: TermMatrix) -> None:
        count, n = design.values.shape
        self.x, self.floors = np.zeros((count + 1, n)), np.full(count + 1, aliasing.TOLERANCE)
        self.x[0] = 1
        for j, raw in enumerate(design.values, start=1):
            row = np.divide(raw, max(raw.max(), -raw.min()) or 1, out=self.x[j])
            mean = row.mean()
            row -= mean
            spread = np.sqrt(np.einsum("i,i", row, row) / n)
            if spread > aliasing.TOLERANCE * abs(mean):
                row /= spread
                self.floors[j] *= np.hypot(1, mean / spread)
            else:
                row[:] = 0
        self.floors *= np.sqrt(n)
        widest = max(1, *(len(term.columns) for term in design.terms))
        self.columns_of = np.zeros((len(design.terms), widest), dtype=np.int64)
        for line, term in zip(self.columns_of, design.terms, strict=True):
            line[: len(term.columns)] = np.array(term.columns) + 1


@dataclass(frozen=True)
class Models:
    """m fitted models, laid out as ``kernels.logistic`` describes."""

    columns: Array
    coef: Array
    sizes: Array

    def only(self, m: int) -> "Models":
        """A copy of model ``m`` alone."""
        return Models(*(part[m : m + 1].copy() for part in (self.columns, self.coef, self.sizes)))


@dataclass(frozen=True)
class Model:
    """A model's terms in the order they entered, its fit, and its unbounded P(A = 1 | W), (n)."""

    terms: tuple[int, ...]
    fit: Models
    p: Array


class PropensityModels:
    """Fits models on the rows of ``weight`` 1, each once, and predicts for all rows.

    Coefficients are kept for good, and the latest predictions up to a fixed size.
    """

    def __init__(self, design: Standardised, a: Array, weight: Array, engine: str) -> None:
        self._design, self._a, self._weight, self._engine = design, a, weight, engine
        self._holds_out = not weight.all()
        self._span = aliasing.Span(design.x, weight, design.floors)
        self._fits: dict[object, Models] = {}
        self._predictions: OrderedDict[object, Array] = OrderedDict()
        self._cells = 0
        self._lock = Lock()
        coef = np.array([[logit(np.average(a, weights=weight)), 0, 0, 0]])
        fit = Models(np.zeros((1, 4), dtype=np.int64), coef, np.ones(1, dtype=np.int64))
        self.intercept_only = Model((), fit, self.predict(fit)[0])

    def predict(self, models: Models) -> Array:
        """P(A = 1 | W), (m, n)."""
        from ctmle.kernels.logistic import predict

        p = np.empty((len(models.sizes), len(self._a)))
        predict(self._design.x, models.columns, models.coef, models.sizes, p)
        return p

    def extend(self, parent: Model, moves: Array) -> tuple[Models, Array]:
        """The models that add each line of terms in ``moves`` to ``parent``, and their P(A = 1)."""
        key = (frozenset(parent.terms), moves.tobytes(), len(moves))
        with self._lock:
            models, p = self._fits.get(key), self._predictions.get(key)
        if models is None:
            models, p = self._fit(parent, moves)
        elif p is None:
            p = self.predict(models)
        else:
            return models, p
        with self._lock:
            self._fits[key], self._predictions[key] = models, p
            self._cells += p.size
            while self._cells > _KEPT_CELLS and len(self._predictions) > 1:
                self._cells -= self._predictions.popitem(last=False)[1].size
        return models, p

    def _starting_from(self, parent: Models, moves: Array) -> Models:
        size = parent.sizes[0]
        added = self._design.columns_of[moves].reshape(len(moves), -1)
        added = self._span.new_columns(parent.columns[0, :size], added)
        if added.shape[1] > 1:
            added = np.take_along_axis(added, np.argsort(added == 0, kind="stable"), axis=1)
        shape = (len(moves), solvers.padded_width(size + added.shape[1]))
        columns, coef = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        columns[:, :size], coef[:, :size] = parent.columns[0, :size], parent.coef[0, :size]
        columns[:, size : size + added.shape[1]] = added
        return Models(columns, coef, size + (added > 0).sum(axis=1))

    def _fit(self, parent: Model, moves: Array) -> tuple[Models, Array]:
        x, size = self._design.x, int(parent.fit.sizes[0])
        models = self._starting_from(parent.fit, moves)
        if self._engine == "batched":
            arrays = (models.columns, models.coef, models.sizes)
            p, solved = solvers.solve_extensions(x, self._a, self._weight, parent.p, size, *arrays)
            if self._holds_out:
                solved &= ~solvers.is_separated(self._a, p, self._weight)
        else:
            p, solved = np.empty((len(moves), len(self._a))), np.zeros(len(moves), dtype=bool)
        for m in np.flatnonzero(~solved | (models.sizes == size)):
            if models.sizes[m] == size:  # Nothing new: exactly the parent, so that scores tie.
                models.coef[m, :size], p[m] = parent.fit.coef[0, :size], parent.p
                continue
            columns, rows = x[models.columns[m, : models.sizes[m]]].T, self._weight > 0
            coef = solvers.glm_coefficients(columns[rows], self._a[rows], True, "statsmodels")
            models.coef[m, : len(coef)], p[m] = coef, expit(columns @ coef)
        return models, p

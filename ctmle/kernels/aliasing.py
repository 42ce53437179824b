"""Finding the columns that are linear combinations of earlier ones, which R's glm leaves out."""

from typing import Any

import numpy as np

from ctmle.kernels.arrays import Array, blocks

TOLERANCE = 1e-11
"""R's: a column is aliased when less than this share of its length is new."""


def independent(vectors: Array, floors: Array) -> Array:
    """Which of the (k, d) ``vectors`` lie further than their floor from the earlier ones' span."""
    kept = np.zeros(len(vectors), dtype=bool)
    basis, rank = np.empty((min(vectors.shape), vectors.shape[1])), 0
    for j, vector in enumerate(vectors):
        residual = _residuals(vector, basis[:rank])
        length = np.linalg.norm(residual)
        if length > floors[j] and rank < len(basis):
            kept[j], basis[rank], rank = True, residual / length, rank + 1
    return kept


def _residuals(vectors: Array, basis: Array) -> Array:
    for _ in range(2):  # A second projection removes the rounding error of the first.
        vectors = vectors - (vectors @ basis.T) @ basis
    return vectors


def _triangle(x: Array, weight: Array) -> Array:
    """The columns of ``x`` (k, n) in at most k dimensions: Rᵀ of their QR decomposition."""
    factor: Any = np.empty((0, len(x)))
    for chunk in blocks(x.shape[1], min(len(x), 32)):
        factor = np.linalg.qr(np.vstack([factor, (x[:, chunk] * weight[chunk]).T]), mode="r")
    return factor.T


def orthogonalised(x: Array) -> tuple[Array, Array, Array]:
    """The columns of ``x`` (n, k) that R's glm would keep: their positions, then Q and R of QR."""
    basis, factor = np.linalg.qr(x)
    floors = TOLERANCE * np.linalg.norm(factor, axis=0)
    if len(x) >= x.shape[1] and (np.abs(np.diag(factor)) > floors).all():
        return np.arange(x.shape[1]), basis, factor
    kept = np.flatnonzero(independent(factor.T, floors))
    rotation, factor = np.linalg.qr(factor[:, kept])
    return kept, basis @ rotation, factor


class Span:
    """Linear dependence among the rows of ``x`` (k, n), on the people of ``weight`` 1."""

    def __init__(self, x: Array, weight: Array, floors: Array) -> None:
        self._floors = floors
        self._reduced = None if _clearly_full_rank(x, weight, floors) else _triangle(x, weight)

    def new_columns(self, base: Array, added: Array) -> Array:
        """``added`` (m, q), with 0 for each column that ``base`` and those before it span."""
        if self._reduced is None:
            return added
        basis = np.linalg.qr(self._reduced[base].T)[0].T
        residuals, floors = _residuals(self._reduced[added], basis), self._floors[added]
        if added.shape[1] == 1:
            return added * (np.linalg.norm(residuals, axis=2) > floors)
        return added * np.array(list(map(independent, residuals, floors)))


def _clearly_full_rank(x: Array, weight: Array, floors: Array) -> bool:
    """A test on the Gram matrix, which is several times quicker than a QR decomposition."""
    if len(x) > weight.sum():
        return False
    gram = np.zeros((len(x), len(x)))
    for chunk in blocks(x.shape[1], min(len(x), 256)):
        part = x[:, chunk] * weight[chunk]
        gram += part @ part.T
    try:
        np.linalg.cholesky(gram - np.diag(1e-8 * x.shape[1] + floors**2))
    except np.linalg.LinAlgError:
        return False
    return True

"""The logistic solver's passes over a model's columns, dense or sparse.

Dense, ``x`` is (columns, n). Sparse, it is that matrix's CSR arrays: starts, rows and values. A
model is a list of the columns and their coefficients, both padded with zeros to a multiple of four.
The other vectors are pointers.
"""

from typing import Any

from ctmle.kernels.arrays import Array
from ctmle.kernels.compiling import by_storage, helper
from ctmle.kernels.pointers import at

CHUNK = 512
"""Dense rows handled at a time, so that their columns stay in cache."""


def _dense_span(x: Array, n: int) -> int:
    return CHUNK


def _dense_combine(
    x: Array, columns: Any, coef: Any, size: int, start: int, count: int, v: Any
) -> None:
    for j in range(0, size, 4):
        x0, x1 = at(x, columns[j], start), at(x, columns[j + 1], start)
        x2, x3 = at(x, columns[j + 2], start), at(x, columns[j + 3], start)
        b0, b1, b2, b3 = coef[j], coef[j + 1], coef[j + 2], coef[j + 3]
        for i in range(count):
            v[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]


def _dense_products(
    x: Array, columns: Any, first: int, size: int, start: int, count: int, v: Any, sums: Any
) -> None:
    for j in range(first & -4, size, 4):
        x0, x1 = at(x, columns[j], start), at(x, columns[j + 1], start)
        x2, x3 = at(x, columns[j + 2], start), at(x, columns[j + 3], start)
        s0 = s1 = s2 = s3 = 0.0
        for i in range(count):
            s0 += x0[i] * v[i]
            s1 += x1[i] * v[i]
            s2 += x2[i] * v[i]
            s3 += x3[i] * v[i]
        sums[j] += s0
        sums[j + 1] += s1
        sums[j + 2] += s2
        sums[j + 3] += s3


def _dense_weighted(x: Array, column: int, start: int, count: int, weights: Any, v: Any) -> None:
    values = at(x, column, start)
    for i in range(count):
        v[i] = weights[i] * values[i]


@helper
def _stored(x: Any, column: int) -> tuple[Any, Any, int]:
    first = x[0][column]
    return at(x[1], first), at(x[2], first), x[0][column + 1] - first


def _sparse_span(x: Any, n: int) -> int:
    return n


def _sparse_combine(
    x: Any, columns: Any, coef: Any, size: int, start: int, count: int, v: Any
) -> None:
    for j in range(size):
        (rows, values, stored), b = _stored(x, columns[j]), coef[j]
        if stored == count:
            for i in range(count):
                v[i] += b * values[i]
        else:
            for i in range(stored):
                v[rows[i]] += b * values[i]


def _sparse_products(
    x: Any, columns: Any, first: int, size: int, start: int, count: int, v: Any, sums: Any
) -> None:
    for j in range(first, size):
        (rows, values, stored), total = _stored(x, columns[j]), 0.0
        if stored == count:
            for i in range(count):
                total += values[i] * v[i]
        else:
            for i in range(stored):
                total += values[i] * v[rows[i]]
        sums[j] += total


def _sparse_weighted(x: Any, column: int, start: int, count: int, weights: Any, v: Any) -> None:
    rows, values, stored = _stored(x, column)
    for i in range(count):
        v[i] = 0.0
    for i in range(stored):
        v[rows[i]] = weights[rows[i]] * values[i]


span = by_storage(_dense_span, _sparse_span)
"""How many of the n rows the others take at a time: ``count`` of them, from ``start``."""

combine = by_storage(_dense_combine, _sparse_combine)
"""Add to ``v`` the model's linear predictor."""

products = by_storage(_dense_products, _sparse_products)
"""Add to ``sums`` each column's inner product with ``v``, at least from column ``first`` on."""

weighted = by_storage(_dense_weighted, _sparse_weighted)
"""Fill ``v`` with one column times ``weights``."""

"""The logistic solver's passes over a model's columns, dense or sparse.

Dense, ``x`` is (columns, n). Sparse, it is that matrix's CSR arrays: starts, rows and values. A
model is a list of the columns and their coefficients, both padded with zeros to a multiple of four.
"""

from typing import Any

from ctmle.kernels.arrays import Array
from ctmle.kernels.compiling import by_storage, helper
from ctmle.kernels.elementary import expit

CHUNK = 512
"""Rows handled at a time, so that their columns stay in cache."""


@helper
def _add_products(
    x: Array, columns: Array, first: int, size: int, start: int, v: Array, sums: Array
) -> None:
    """Add to ``sums`` each column's inner product with ``v``, over the rows from ``start`` on."""
    for j in range(first - first % 4, size, 4):
        x0, x1 = x[columns[j], start:], x[columns[j + 1], start:]
        x2, x3 = x[columns[j + 2], start:], x[columns[j + 3], start:]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(v)):
            s0 += x0[i] * v[i]
            s1 += x1[i] * v[i]
            s2 += x2[i] * v[i]
            s3 += x3[i] * v[i]
        sums[j] += s0
        sums[j + 1] += s1
        sums[j + 2] += s2
        sums[j + 3] += s3


def _dense_scores(
    x: Array,
    columns: Array,
    coef: Array,
    first: int,
    size: int,
    is_known: bool,
    y: Array,
    weight: Array,
    p: Array,
    scratch: Array,
    score: Array,
) -> None:
    for start in range(0, len(p), CHUNK):
        fitted, w, observed = p[start : start + CHUNK], weight[start:], y[start:]
        v = scratch[: len(fitted)]
        if not is_known:
            for i in range(len(v)):
                v[i] = 0.0
            for j in range(0, size, 4):
                x0, x1 = x[columns[j], start:], x[columns[j + 1], start:]
                x2, x3 = x[columns[j + 2], start:], x[columns[j + 3], start:]
                b0, b1, b2, b3 = coef[j], coef[j + 1], coef[j + 2], coef[j + 3]
                for i in range(len(v)):
                    v[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]
            for i in range(len(v)):
                fitted[i] = expit(v[i])
        for i in range(len(v)):
            v[i] = w[i] * (observed[i] - fitted[i])
        _add_products(x, columns, first, size, start, v, score)


def _dense_hessian(
    x: Array, columns: Array, first: int, size: int, curvature: Array, scratch: Array, lower: Array
) -> None:
    for start in range(0, len(curvature), CHUNK):
        weights = curvature[start : start + CHUNK]
        v = scratch[: len(weights)]
        for j in range(first, size):
            column = x[columns[j], start:]
            for i in range(len(v)):
                v[i] = weights[i] * column[i]
            _add_products(x, columns, j - j, j + 1, start, v, lower[j])


@helper
def _sparse_product(x: Any, column: int, v: Array) -> float:
    starts, all_rows, all_values = x
    stored = slice(starts[column], starts[column + 1])
    rows, values, total = all_rows[stored], all_values[stored], 0.0
    if len(rows) == len(v):
        for i in range(len(v)):
            total += values[i] * v[i]
    else:
        for i in range(len(rows)):
            total += values[i] * v[rows[i]]
    return total


def _sparse_scores(
    x: Any,
    columns: Array,
    coef: Array,
    first: int,
    size: int,
    is_known: bool,
    y: Array,
    weight: Array,
    p: Array,
    scratch: Array,
    score: Array,
) -> None:
    starts, all_rows, all_values = x
    if not is_known:
        for i in range(len(p)):
            p[i] = coef[0]
        for j in range(1, size):
            stored, b = slice(starts[columns[j]], starts[columns[j] + 1]), coef[j]
            rows, values = all_rows[stored], all_values[stored]
            if len(rows) == len(p):
                for i in range(len(p)):
                    p[i] += b * values[i]
            else:
                for i in range(len(rows)):
                    p[rows[i]] += b * values[i]
        for i in range(len(p)):
            p[i] = expit(p[i])
    v, total = scratch[: len(p)], 0.0
    for i in range(len(p)):
        v[i] = weight[i] * (y[i] - p[i])
        total += v[i]
    for j in range(first, size):
        score[j] = _sparse_product(x, columns[j], v) if j else total


def _sparse_hessian(
    x: Any, columns: Array, first: int, size: int, curvature: Array, scratch: Array, lower: Array
) -> None:
    starts, all_rows, all_values = x
    v = scratch[: len(curvature)]
    for i in range(len(v)):
        v[i] = 0.0
    for j in range(first, size):
        stored, total = slice(starts[columns[j]], starts[columns[j] + 1]), 0.0
        rows, values = all_rows[stored], all_values[stored]
        for i in range(len(rows)):
            v[rows[i]] = curvature[rows[i]] * values[i]
            total += v[rows[i]]
        for k in range(j + 1):
            lower[j, k] = _sparse_product(x, columns[k], v) if k else total
        for i in range(len(rows)):
            v[rows[i]] = 0.0


scores = by_storage(_dense_scores, _sparse_scores)
"""Fill ``p`` with a model's probabilities unless it ``is_known``, and add to the zeros of ``score``
the log-likelihood's gradient, at least from column ``first`` on. Column 0 is the intercept."""

hessian = by_storage(_dense_hessian, _sparse_hessian)
"""Add to the zeros in rows ``first`` to ``size`` of ``lower`` those of xᵀ diag(curvature) x."""

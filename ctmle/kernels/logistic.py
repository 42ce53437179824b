"""Logistic regressions that each add a few columns to one fitted parent model.

Each starts from the parent's coefficients and from the parent's Cholesky factor, extended by the
new columns. BFGS corrections then stand in for new Hessians, so an iteration is one pass over the
model's columns.

Shapes: ``x`` is (columns, n), with ones in row 0. A model is a list of rows of ``x`` and their
coefficients, both padded with zeros to a multiple of four. ``weight`` is 1 on training rows, else
0. Callers supply all memory, which keeps compilation short.
"""

import numpy as np

from ctmle.kernels.arrays import Array
from ctmle.kernels.compiling import helper, kernel
from ctmle.kernels.elementary import expit

CHUNK = 512
"""Rows handled at a time, so that their columns stay in cache."""

MAX_ITERATIONS = 80

_TOLERANCE = 1e-18  # On the squared Newton decrement per row: linear predictors within about 1e-9.
_CURVATURE_FLOOR = 1e-4  # Keeps the factor well conditioned when a rare level predicts perfectly.
_SMALLEST_PIVOT = 1e-9


@helper
def _probabilities(x: Array, columns: Array, coef: Array, size: int, start: int, p: Array) -> None:
    """Fill ``p`` with the fitted probabilities of the rows from ``start`` on."""
    for i in range(len(p)):
        p[i] = 0.0
    for j in range(0, size, 4):
        x0, x1 = x[columns[j], start:], x[columns[j + 1], start:]
        x2, x3 = x[columns[j + 2], start:], x[columns[j + 3], start:]
        b0, b1, b2, b3 = coef[j], coef[j + 1], coef[j + 2], coef[j + 3]
        for i in range(len(p)):
            p[i] += b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]
    for i in range(len(p)):
        p[i] = expit(p[i])


@helper
def _add_products(x: Array, columns: Array, size: int, start: int, v: Array, sums: Array) -> None:
    """Add to ``sums`` each column's inner product with ``v``, over the rows from ``start`` on."""
    for j in range(0, size, 4):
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


@helper
def _dot(u: Array, v: Array, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += u[j] * v[j]
    return total


@helper
def _extend_factor(
    x: Array, columns: Array, first: int, size: int, curvature: Array, factor: Array, scratch: Array
) -> bool:
    """Fill rows ``first`` to ``size`` of the Hessian's Cholesky factor. False if near singular."""
    for j in range(first, size):
        for k in range(factor.shape[1]):
            factor[j, k] = 0.0
    for start in range(0, x.shape[1], CHUNK):
        weights = curvature[start : start + CHUNK]
        v = scratch[: len(weights)]
        for j in range(first, size):
            column = x[columns[j], start:]
            for i in range(len(v)):
                v[i] = weights[i] * column[i]
            _add_products(x, columns, j + 1, start, v, factor[j])
    for j in range(first, size):
        row = factor[j]
        for k in range(j):
            row[k] = (row[k] - _dot(row, factor[k], k)) / factor[k, k]
        pivot = row[j] - _dot(row, row, j)
        if not pivot > _SMALLEST_PIVOT * row[j]:
            return False
        row[j] = np.sqrt(pivot)
    return True


@kernel
def predict(x: Array, columns: Array, coef: Array, sizes: Array, p: Array) -> None:
    """Fill ``p`` (m, n) with the probabilities of m models."""
    for start in range(0, x.shape[1], CHUNK):
        for m in range(len(p)):
            _probabilities(x, columns[m], coef[m], sizes[m], start, p[m, start : start + CHUNK])


@kernel
def fit_extensions(
    x: Array,
    y: Array,
    weight: Array,
    parent_p: Array,
    parent_size: int,
    columns: Array,
    coef: Array,
    sizes: Array,
    p: Array,
    solved: Array,
    factor: Array,
    curvature: Array,
    scratch: Array,
    work: Array,
) -> None:
    """Fit m models whose first ``parent_size`` columns are the parent's.

    ``coef`` (m, K) holds the starting values and receives the estimates, ``p`` (m, n) receives the
    probabilities, and ``solved`` (m) is set where the score equations were met. Working memory:
    ``factor`` (K, K), ``curvature`` (n), ``scratch`` (CHUNK + MAX_ITERATIONS) and
    ``work`` (2 MAX_ITERATIONS + 4, K).
    """
    n = x.shape[1]
    score, previous, direction, step = work[0], work[1], work[2], work[3]
    moves, changes = work[4 : 4 + MAX_ITERATIONS], work[4 + MAX_ITERATIONS :]
    rho = scratch[CHUNK:]
    for i in range(n):
        curvature[i] = weight[i] * (parent_p[i] * (1 - parent_p[i]) + _CURVATURE_FLOOR)
    known: int | np.int64 = np.int64(0)  # A plain 0 would compile a second _extend_factor.
    for m in range(len(p)):
        size, beta = sizes[m], coef[m]
        solved[m] = _extend_factor(x, columns[m], known, size, curvature, factor, scratch)
        if not solved[m]:
            continue
        known, solved[m], pairs, length, slope = parent_size, False, 0, 0.0, 0.0
        for iteration in range(MAX_ITERATIONS):
            for j in range(len(score)):
                score[j] = 0.0
            for start in range(0, n, CHUNK):
                fitted = p[m, start : start + CHUNK]
                if iteration == 0:
                    source = parent_p[start : start + CHUNK]
                    for i in range(len(fitted)):
                        fitted[i] = source[i]
                else:
                    _probabilities(x, columns[m], beta, size, start, fitted)
                residual, w, observed = scratch[: len(fitted)], weight[start:], y[start:]
                for i in range(len(fitted)):
                    residual[i] = w[i] * (observed[i] - fitted[i])
                _add_products(x, columns[m], size, start, residual, score)

            # From here on the coordinates are those in which the starting Hessian is the identity.
            for j in range(size):
                score[j] = (score[j] - _dot(factor[j], score, j)) / factor[j, j]
            if _dot(score, score, size) < _TOLERANCE * n:
                solved[m] = True
                break

            if iteration > 0:
                new_slope = _dot(score, direction, size)
                if new_slope < -0.5 * slope:  # Far past the maximum along this line: go back.
                    length *= 0.5
                    for j in range(size):
                        beta[j] -= length * step[j]
                    continue
                if new_slope < slope:
                    for j in range(size):
                        moves[pairs, j] = length * direction[j]
                        changes[pairs, j] = previous[j] - score[j]
                    rho[pairs] = 1 / (length * (slope - new_slope))
                    pairs += 1

            # The two-loop recursion of BFGS (Nocedal and Wright, Algorithm 7.4).
            for j in range(size):
                previous[j] = direction[j] = score[j]
            for k in range(pairs):
                last = pairs - 1 - k
                scratch[last] = rho[last] * _dot(moves[last], direction, size)
                for j in range(size):
                    direction[j] -= scratch[last] * changes[last, j]
            for k in range(pairs):
                correction = scratch[k] - rho[k] * _dot(changes[k], direction, size)
                for j in range(size):
                    direction[j] += correction * moves[k, j]
            length, slope = 1.0, _dot(score, direction, size)

            for j in range(size):
                step[j] = direction[j]
            for k in range(size):
                j = size - 1 - k
                step[j] /= factor[j, j]
                for i in range(j):
                    step[i] -= factor[j, i] * step[j]
                beta[j] += step[j]

"""Logistic regressions that each add a few columns to one fitted parent model.

Each starts from the parent's coefficients and from the parent's Cholesky factor, extended by the
new columns. BFGS corrections then stand in for new Hessians, so an iteration is one pass over the
model's columns.

``x`` and the models are laid out as in ``kernels.columns``. ``weight`` is 0 on validation rows.
Callers supply all memory, which keeps compilation short.
"""

import math
from typing import Any

from ctmle.kernels.arrays import Array
from ctmle.kernels.columns import hessian, scores
from ctmle.kernels.compiling import helper, kernel

MAX_ITERATIONS = 80

FAILED, SOLVED, SEPARATED, DOUBTFUL = 0, 1, 2, 3
"""A fit's status. With SEPARATED, every training row is predicted perfectly, so no estimate exists.
With DOUBTFUL, a column may be a combination of the others, and nothing was fitted."""

_TOLERANCE = 1e-18  # On the squared Newton decrement per row: linear predictors within about 1e-9.
_CURVATURE_FLOOR = 1e-4  # Keeps the factor well conditioned when a rare level predicts perfectly.


@helper
def _dot(u: Array, v: Array, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += u[j] * v[j]
    return total


@kernel
def fit_extensions(
    x: Any,
    y: Array,
    weight: Array,
    parent_p: Array,
    parent_size: int,
    columns: Array,
    coef: Array,
    sizes: Array,
    smallest_pivot: float,
    p: Array,
    status: Array,
    factor: Array,
    scratch: Array,
    work: Array,
) -> None:
    """Fit m models whose first ``parent_size`` columns are the parent's.

    ``coef`` (m, K) holds the starting values and receives the estimates, ``p`` (m, n) receives the
    probabilities, and ``status`` (m) starts as zeros. A column is doubtful when less than
    ``smallest_pivot`` of its squared length is new. Without a ``parent_p``, the models are taken as
    fitted and only ``p`` is filled. Working memory: ``factor`` (K, K), ``scratch``
    (3, max(n, MAX_ITERATIONS)) and ``work`` (2 MAX_ITERATIONS + 4, K).
    """
    n, is_fitting = len(y), len(parent_p) > 0
    score, previous, direction, step = work[0], work[1], work[2], work[3]
    moves, changes = work[4 : 4 + MAX_ITERATIONS], work[4 + MAX_ITERATIONS :]
    buffer, curvature, rho = scratch[0], scratch[1, :n], scratch[2]
    for i in range(len(parent_p)):
        curvature[i] = weight[i] * (parent_p[i] * (1 - parent_p[i]) + _CURVATURE_FLOOR)
    known = parent_size - parent_size  # A plain 0 would compile each helper twice.
    for m in range(len(p)):
        size, beta, own, fitted = sizes[m], coef[m], columns[m], p[m]
        if is_fitting:
            for j in range(known, size):
                for k in range(factor.shape[1]):
                    factor[j, k] = 0.0
            hessian(x, own, known, size, curvature, buffer, factor)
            for j in range(known, size):
                row = factor[j]
                for k in range(j):
                    row[k] = (row[k] - _dot(row, factor[k], k)) / factor[k, k]
                pivot = row[j] - _dot(row, row, j)
                if not pivot > smallest_pivot * row[j]:
                    status[m] = DOUBTFUL
                    break
                row[j] = math.sqrt(pivot)
                known = j + 1 if j < parent_size else known
            if status[m] == DOUBTFUL:
                continue
            for i in range(n):
                fitted[i] = parent_p[i]
        pairs, length, slope = 0, 0.0, 0.0
        for iteration in range(MAX_ITERATIONS):
            for j in range(len(score)):
                score[j] = 0.0
            # The parent has solved its own columns' equations.
            is_parent = is_fitting and iteration == 0
            first = parent_size if is_parent else 0
            scores(x, own, beta, first, size, is_parent, y, weight, fitted, buffer, score)
            if not is_fitting:
                break

            # From here on the coordinates are those in which the starting Hessian is the identity.
            for j in range(size):
                score[j] = (score[j] - _dot(factor[j], score, j)) / factor[j, j]
            if _dot(score, score, size) < _TOLERANCE * n:
                status[m] = SEPARATED
                for i in range(n):
                    if weight[i] > 0 and not -1e-3 < y[i] - fitted[i] < 1e-3:
                        status[m] = SOLVED
                        break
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
                buffer[last] = rho[last] * _dot(moves[last], direction, size)
                for j in range(size):
                    direction[j] -= buffer[last] * changes[last, j]
            for k in range(pairs):
                correction = buffer[k] - rho[k] * _dot(changes[k], direction, size)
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

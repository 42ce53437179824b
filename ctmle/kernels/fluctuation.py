"""Fitting and scoring the fluctuations of many propensity scores at once.

Shapes: ``y`` and ``a`` are (n); ``offset`` is (2, n), control then treated, on the link scale;
``g`` is (m, n); ``slope`` is like ``g``, or has no rows when there is no derivative covariate.
``epsilon`` is (m, 2, 2): for each arm, the coefficients of ±1/g(a|W) and of slope/g(a|W)².
"""

from ctmle.kernels.arrays import Array
from ctmle.kernels.compiling import helper, kernel
from ctmle.kernels.elementary import expit, softplus

COLLINEAR = 1e-13
"""The derivative covariate is dropped when less than this share of it is new."""

_MAX_ITERATIONS = 100
_TOLERANCE = 1e-16  # On the squared Newton decrement per row. The last step is still taken.


@helper
def _newton(
    y: Array, offset: Array, h: Array, u: Array, logistic: bool
) -> tuple[float, float, bool]:
    """Regress ``y`` on ``h`` and ``u`` from ``offset``: two coefficients, and convergence."""
    e1 = e2 = step1 = step2 = decrement = 0.0
    for _ in range(_MAX_ITERATIONS):
        s1 = s2 = i11 = i12 = i22 = 0.0
        for i in range(len(y)):
            eta = offset[i] + e1 * h[i] + e2 * u[i]
            fitted = expit(eta) if logistic else eta
            variance = fitted * (1 - fitted) if logistic else 1.0
            s1 += h[i] * (y[i] - fitted)
            s2 += u[i] * (y[i] - fitted)
            i11 += variance * h[i] * h[i]
            i12 += variance * h[i] * u[i]
            i22 += variance * u[i] * u[i]
        if s1 * step1 + s2 * step2 < -0.5 * decrement:  # Far past the maximum: go back half way.
            step1, step2, decrement = step1 / 2, step2 / 2, decrement / 2
            e1, e2 = e1 - step1, e2 - step2
            continue
        if not i11 > 0:
            break
        new_part = i22 - i12 * i12 / i11
        step2 = (s2 - s1 * i12 / i11) / new_part if new_part > COLLINEAR * i22 else 0.0
        step1 = (s1 - i12 * step2) / i11
        e1, e2 = e1 + step1, e2 + step2
        decrement = s1 * step1 + s2 * step2
        if decrement < _TOLERANCE * len(y) or not logistic:
            return e1, e2, True
    return e1, e2, False


@kernel
def fit(
    y: Array,
    a: Array,
    offset: Array,
    g: Array,
    slope: Array,
    rows: Array,
    logistic: bool,
    coefficients: Array,
    work: tuple[Array, ...],
) -> None:
    """Fit each fluctuation on ``rows``. ``work`` is five vectors of len(rows), the last zeros.

    ``coefficients`` (m, 3) receives the two coefficients, then 1 for convergence or else 0.
    """
    outcome, start, arm, h, u = work
    for j in range(len(rows)):
        i = rows[j]
        outcome[j], arm[j], start[j] = y[i], a[i], offset[int(a[i]), i]
    for m in range(len(g)):
        for j in range(len(rows)):
            h[j] = g[m, rows[j]]
        for j in range(len(rows)):
            h[j] = 1 / (h[j] if arm[j] > 0 else h[j] - 1)
        if len(slope):
            for j in range(len(rows)):
                u[j] = slope[m, rows[j]] * h[j] * h[j]
        first, second, converged = _newton(outcome, start, h, u, logistic)
        coefficients[m, 0], coefficients[m, 1] = first, second
        coefficients[m, 2] = 1.0 if converged else 0.0


@kernel
def score(
    y: Array,
    a: Array,
    offset: Array,
    g: Array,
    slope: Array,
    epsilon: Array,
    weight: Array,
    logistic: bool,
    log_loss: bool,
    sums: Array,
    work: Array,
) -> None:
    """Sum each fluctuated fit's loss, D, D², Q(0) and Q(1), where D is the ATE's D* + ψ.

    ``sums`` (2, 5, m) starts as zeros and receives the sums over the rows of ``weight`` 1, then
    over those of ``weight`` 0. ``work`` is (5, any length), and starts as zeros.
    """
    loss, d, q0, q1, no_slope = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, len(y), len(loss)):
        outcome, arm, w = y[start : start + len(loss)], a[start:], weight[start:]
        offset0, offset1 = offset[0, start:], offset[1, start:]
        for m in range(len(g)):
            p, change = g[m, start:], slope[m, start:] if len(slope) else no_slope
            e0, f0, e1, f1 = epsilon[m, 0, 0], epsilon[m, 0, 1], epsilon[m, 1, 0], epsilon[m, 1, 1]
            for i in range(len(outcome)):
                h0, h1 = 1 / (p[i] - 1), 1 / p[i]
                q0[i] = offset0[i] + h0 * (e0 + f0 * change[i] * h0)
                q1[i] = offset1[i] + h1 * (e1 + f1 * change[i] * h1)
                d[i] = h1 if arm[i] > 0 else h0
            if log_loss:
                for i in range(len(outcome)):
                    eta = arm[i] * q1[i] + (1 - arm[i]) * q0[i]
                    loss[i] = softplus(eta) - outcome[i] * eta
            if logistic:
                for i in range(len(outcome)):
                    q0[i], q1[i] = expit(q0[i]), expit(q1[i])
            for i in range(len(outcome)):
                residual = outcome[i] - (arm[i] * q1[i] + (1 - arm[i]) * q0[i])
                d[i] = d[i] * residual + (q1[i] - q0[i])
                loss[i] = loss[i] if log_loss else residual * residual
            for part in range(2):
                s0 = s1 = s2 = s3 = s4 = 0.0
                for i in range(len(outcome)):
                    counted = abs(w[i] - part)
                    s0 += counted * loss[i]
                    s1 += counted * d[i]
                    s2 += counted * d[i] * d[i]
                    s3 += counted * q0[i]
                    s4 += counted * q1[i]
                sums[part, 0, m] += s0
                sums[part, 1, m] += s1
                sums[part, 2, m] += s2
                sums[part, 3, m] += s3
                sums[part, 4, m] += s4

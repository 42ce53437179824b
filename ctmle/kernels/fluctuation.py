"""Fitting, scoring and applying the fluctuations of many propensity scores at once.

Shapes: ``y`` and ``a`` are (n); ``offset`` is (2, n), control then treated, on the link scale;
``g`` is (m, n); ``slope`` is like ``g``, or has no rows when there is no derivative covariate.
``epsilon`` is (m, 2, 2): for each arm, the coefficients of the clever covariate and its derivative.

An arm's clever covariate is (α + βg) / ((γ + κg) π), with π the chance of being observed. Its
``form`` is α, β, γ, κ, then the bounds of g, then those of the denominator. ``seen`` holds π in
each arm and then the 0/1 indicator: (3, n), or (3, CHUNK) ones if no outcome is missing.
``weight`` (n) is the sampling weight, negated on validation rows.
"""

from typing import Any

from ctmle.kernels.arrays import Array
from ctmle.kernels.compiling import helper, kernel
from ctmle.kernels.elementary import expit, softplus
from ctmle.kernels.pointers import at

CHUNK = 256
"""Rows scored at a time, so that they stay in cache for all m scores."""

COLLINEAR = 1e-13
"""The derivative covariate is dropped when less than this share of it is new."""

_NAN = float("nan")
_MAX_ITERATIONS = 100
# On the squared Newton decrement per row. The last step is still taken, and leaves an error of its
# square; of its cube, with Halley's correction.
_TOLERANCE, _HALLEY_TOLERANCE = 1e-16, 1e-11


@helper
def _clever(form: Any, g: float, seen: float) -> tuple[float, float]:
    """The clever covariate, and minus its derivative in g."""
    g = g if g > form[4] else form[4]
    g = g if g < form[5] else form[5]
    below = (form[2] + form[3] * g) * seen
    below = below if below > form[6] else form[6]
    inverse = 1 / (below if below < form[7] else form[7])
    change = (form[0] * form[3] - form[1] * form[2]) * seen
    return (form[0] + form[1] * g) * inverse, change * inverse * inverse


@helper
def _form(f: Any) -> Any:
    """A tuple stays in registers, where an array would be read again for each row."""
    return f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7]


@kernel
def covariates(forms: Array, g: Array, seen: Array, h: Array) -> None:
    """Fill ``h`` (2, 2, n) with each arm's clever covariate and its derivative, at ``g`` (n)."""
    n = len(g)
    for arm in range(2):
        form = _form(at(forms, arm))
        for start in range(0, n, CHUNK):
            first, second, p = at(h, arm, 0, start), at(h, arm, 1, start), at(g, start)
            chance = at(seen, arm, start if seen.shape[1] >= n else 0)
            for i in range(CHUNK if start + CHUNK < n else n - start):
                first[i], second[i] = _clever(form, p[i], chance[i])


@helper
def _newton(work: Array, has_slope: bool, logistic: bool) -> tuple[float, float, bool]:
    """Regress y on h and u from the offset: two coefficients, and convergence."""
    y, w, offset, initial = at(work, 0), at(work, 1), at(work, 2), at(work, 3)
    h, u, fitted, n = at(work, 4), at(work, 5), at(work, 6), work.shape[1]
    e1 = e2 = step1 = step2 = decrement = 0.0
    p = initial
    for _ in range(_MAX_ITERATIONS):
        if e1 != 0 or e2 != 0:
            p = fitted
            for i in range(n):
                fitted[i] = expit(offset[i] + e1 * h[i] + e2 * u[i])
        s1 = s2 = i11 = i12 = i22 = bend = 0.0
        for i in range(n):
            variance = w[i] * (p[i] * (1 - p[i]) if logistic else 1.0)
            residual, curvature = w[i] * (y[i] - p[i]), variance * h[i] * h[i]
            s1 += h[i] * residual
            s2 += u[i] * residual
            i11 += curvature
            i12 += variance * h[i] * u[i]
            i22 += variance * u[i] * u[i]
            bend += curvature * h[i] * (0.5 - p[i])
        if s1 * step1 + s2 * step2 < -0.5 * decrement:  # Far past the maximum: go back half way.
            step1, step2, decrement = step1 / 2, step2 / 2, decrement / 2
            e1, e2 = e1 - step1, e2 - step2
            continue
        if not i11 > 0:
            break
        new_part = i22 - i12 * i12 / i11
        step2 = (s2 - s1 * i12 / i11) / new_part if new_part > COLLINEAR * i22 else 0.0
        step1, tolerance = (s1 - i12 * step2) / i11, _TOLERANCE
        halley = step1 * bend / i11
        if logistic and not has_slope and -0.3 < halley < 0.3:
            step1 /= 1 + halley
            tolerance = _HALLEY_TOLERANCE if -1e-4 < halley < 1e-4 else _TOLERANCE
        e1, e2 = e1 + step1, e2 + step2
        decrement = s1 * step1 + s2 * step2
        if decrement < tolerance * n or not logistic:
            return e1, e2, True
    return e1, e2, False


@kernel
def fit(
    y: Array,
    weight: Array,
    seen: Array,
    forms: Array,
    offset: Array,
    g: Array,
    slope: Array,
    rows: Array,
    controls: int,
    logistic: bool,
    epsilon: Array,
    work: Array,
) -> bool:
    """Fit each fluctuation on ``rows``, of which the first ``controls`` are in the control arm.

    The arms that have rows share the coefficients, which go to their part of ``epsilon``. A fit
    that does not converge leaves NaN there, and the result is then False. ``work`` is
    (8, len(rows)).
    """
    all_converged, has_slope, has_gaps = True, len(slope) > 0, seen.shape[1] >= len(y)
    own_y, own_w, start, initial = at(work, 0), at(work, 1), at(work, 2), at(work, 3)
    chance, row, n = at(work, 7), at(rows), len(rows)
    for j in range(n):
        i, arm = row[j], 1 if j >= controls else 0
        own_y[j], own_w[j], start[j] = at(y)[i], at(weight)[i], at(offset, arm)[i]
        chance[j] = at(seen, arm)[i] if has_gaps else 1.0
    for j in range(n):
        initial[j] = expit(start[j]) if logistic else start[j]
    for m in range(len(g)):
        p, u, given = at(work, 6), at(work, 5), at(g, m)
        for j in range(n):
            p[j] = given[row[j]]
        for arm in range(2):
            first, form = controls * arm, _form(at(forms, arm))
            p, own_chance = at(work, 6, first), at(work, 7, first)
            own_h, own_u = at(work, 4, first), at(work, 5, first)
            for j in range(n - controls if arm else controls):
                own_h[j], change = _clever(form, p[j], own_chance[j])
                own_u[j] = change if has_slope else 0.0
        if has_slope:
            given = at(slope, m)
            for j in range(n):
                u[j] *= given[row[j]]
        e1, e2, converged = _newton(work, has_slope, logistic)
        all_converged &= converged
        for arm in range(0 if controls else 1, 2 if controls < n else 1):
            own = at(epsilon, m, arm)
            own[0], own[1] = (e1 if converged else _NAN), e2
    return all_converged


@kernel
def score(
    y: Array,
    a: Array,
    weight: Array,
    seen: Array,
    forms: Array,
    offset: Array,
    g: Array,
    slope: Array,
    epsilon: Array,
    totals: Array,
    logistic: bool,
    log_loss: bool,
    measures: Array,
    work: Array,
) -> None:
    """Measure each fluctuated fit.

    ``forms`` (2, 11) goes on with the arm's sign in the estimand, whether its rows are scored, and
    whether they are in the population. ``totals`` (2, 4) has, for the training and the validation
    rows: their weight, that of their population, and the factors that turn a sum of squares into a
    variance and a variance into a penalty. ``work`` is (5, CHUNK), and starts as zeros.

    ``measures`` (10, m) starts as zeros. It receives the training and validation loss, the same
    two variances of D*, the arms' training means, and the score.
    """
    loss, d, q0, q1, no_slope = at(work, 0), at(work, 1), at(work, 2), at(work, 3), at(work, 4)
    control, treated, n = at(forms, 0), at(forms, 1), len(y)
    form0, sign0, scored0, among0 = _form(control), control[8], control[9], control[10]
    form1, sign1, scored1, among1 = _form(treated), treated[8], treated[9], treated[10]
    for start in range(0, n, CHUNK):
        count = CHUNK if start + CHUNK < n else n - start
        outcome, arm, w = at(y, start), at(a, start), at(weight, start)
        offset0, offset1 = at(offset, 0, start), at(offset, 1, start)
        first = start if seen.shape[1] >= n else 0
        seen0, seen1, observed = at(seen, 0, first), at(seen, 1, first), at(seen, 2, first)
        for m in range(len(g)):
            p, change = at(g, m, start), at(slope, m, start) if len(slope) else no_slope
            e = at(epsilon, m)
            e0, f0, e1, f1 = e[0], e[1], e[2], e[3]
            for i in range(count):
                h0, u0 = _clever(form0, p[i], seen0[i])
                h1, u1 = _clever(form1, p[i], seen1[i])
                q0[i] = offset0[i] + e0 * h0 + f0 * change[i] * u0
                q1[i] = offset1[i] + e1 * h1 + f1 * change[i] * u1
                d[i] = h1 if arm[i] > 0 else h0
            if log_loss:
                for i in range(count):
                    eta = arm[i] * q1[i] + (1 - arm[i]) * q0[i]
                    loss[i] = softplus(eta) - outcome[i] * eta
            if logistic:
                for i in range(count):
                    q0[i], q1[i] = expit(q0[i]), expit(q1[i])
            t0 = t1 = t2 = t3 = v0 = v1 = v2 = v3 = mean0 = mean1 = 0.0
            for i in range(count):
                is_treated, own0, own1, own_loss = arm[i] > 0, q0[i], q1[i], loss[i]
                among, scored = among1 if is_treated else among0, scored1 if is_treated else scored0
                residual = observed[i] * (outcome[i] - (own1 if is_treated else own0))
                curve = d[i] * residual + among * (sign0 * own0 + sign1 * own1)
                own_loss = scored * (observed[i] * own_loss if log_loss else residual * residual)
                training = w[i] if w[i] > 0 else 0.0
                validation = training - w[i]
                t0, v0 = t0 + training * own_loss, v0 + validation * own_loss
                t1, v1 = t1 + training * curve * curve, v1 + validation * curve * curve
                t2, v2 = t2 + training * curve, v2 + validation * curve
                t3, v3 = t3 + training * curve * among, v3 + validation * curve * among
                mean0, mean1 = mean0 + training * among * own0, mean1 + training * among * own1
            sums = (t0, v0, t1, v1, mean0, mean1, t2, v2, t3, v3)
            for k in range(10):
                at(measures, k)[m] += sums[k]
    for m in range(len(g)):
        for part in range(2):
            variance, own = at(measures, 2 + part, m), at(totals, part)
            psi = at(measures, 6 + part)[m] / own[1] if own[1] > 0 else 0.0
            squares = variance[0] - psi * (2 * at(measures, 8 + part)[m] - psi * own[1])
            variance[0] = squares * own[2] if squares > 0 else 0.0
            at(measures, 4 + part)[m] /= at(totals)[1]
        at(measures, 6)[m] = at(measures, 0)[m] + at(measures, 2)[m] * at(totals)[3]

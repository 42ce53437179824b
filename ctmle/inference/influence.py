"""The efficient influence curve D*, and its correction for an estimated propensity model."""

import numpy as np

from ctmle.core.terms import TermMatrix
from ctmle.kernels.aliasing import independent
from ctmle.kernels.arrays import Array, blocks
from ctmle.targeting.estimands import Estimand


def arm_weights(a: Array, g: Array) -> Array:
    """(2, n): one over the probability of the arm for those in it, else 0."""
    return np.stack([(1 - a) / (1 - g), a / g])


def of_contrast(by_arm: Array, means: Array, estimand: Estimand) -> Array:
    """The delta method: from the influence curves (2, n) of the arms' means to the estimand's."""
    slopes = estimand.slopes(means)
    return slopes[1] * by_arm[1] - slopes[0] * by_arm[0]


def influence_curve(y: Array, a: Array, g: Array, q: Array, estimand: Estimand) -> Array:
    """D*, (n), for predictions ``q`` (2, n); of the log, for a ratio."""
    means = q.mean(axis=1)
    return of_contrast(arm_weights(a, g) * (y - q) + q - means[:, None], means, estimand)


def _regressors(design: TermMatrix, terms: tuple[int, ...], as_r: bool) -> tuple[Array, list[int]]:
    """The array and the rows of it that the correction treats as g's covariates."""
    columns = design.columns_of(terms)
    if not as_r or not any(design.terms[term].is_factor for term in terms):
        return design.values, columns
    if len(terms) > 1:
        return design.values, []
    level_codes = 1 + np.arange(1, len(columns) + 1) @ design.values[columns]
    return level_codes[None], [0]


def correction(
    y: Array,
    a: Array,
    g: Array,
    q: Array,
    estimand: Estimand,
    design: TermMatrix,
    terms: tuple[int, ...],
    as_r: bool,
) -> Array:
    """What to add to D* when g is a regression on ``terms`` (Gruber and van der Laan 2010).

    With Z = (1, covariates) it is (A - g) Z I⁻¹ t, where I is g's information and t is the
    derivative of D*'s mean in g's coefficients. It is 0 where R leaves it out, if ``as_r``.
    """
    values, columns = _regressors(design, terms, as_r)
    n, added = len(y), np.zeros(len(y))
    if not columns:
        return added
    centres = np.array([0, *(values[j].mean() for j in columns)])
    chunks = list(blocks(n, min(len(centres), 64)))

    def centred(chunk: slice) -> Array:
        return (
            np.vstack([np.ones(chunk.stop - chunk.start), values[columns, chunk]])
            - centres[:, None]
        )

    residuals = arm_weights(a, g) * (y - q) * np.stack([-g, 1 - g])
    derivative = of_contrast(residuals, q.mean(axis=1), estimand)
    information, t = np.zeros((len(centres), len(centres))), np.zeros(len(centres))
    for chunk in chunks:
        z = centred(chunk)
        t -= z @ derivative[chunk] / n
        z *= np.sqrt(g[chunk] * (1 - g[chunk]) / n)
        information += z @ z.T

    spread = np.sqrt(np.diag(information))
    spread[spread <= 1e-11 * np.abs(centres)] = np.inf
    correlation = information / spread / spread[:, None]
    kept = independent(correlation, np.full(len(t), 1e-12))
    if as_r and not (kept.all() and _r_can_invert(information, centres)):
        return added
    coef = np.zeros(len(t))
    coef[kept] = np.linalg.solve(correlation[kept][:, kept], (t / spread)[kept]) / spread[kept]
    for chunk in chunks:
        added[chunk] = (a[chunk] - g[chunk]) * (coef @ centred(chunk))
    return added


def _r_can_invert(centred_information: Array, centres: Array) -> bool:
    """R's ``solve`` refuses a reciprocal condition number below machine epsilon, in raw units."""
    from scipy.linalg import lapack

    uncentre = np.eye(len(centres))
    uncentre[1:, 0] = centres[1:]
    information = uncentre @ centred_information @ uncentre.T
    factors = lapack.dgetrf(information)[0]
    return bool(lapack.dgecon(factors, np.linalg.norm(information, 1))[0] >= np.finfo(float).eps)

"""The two engines' ways to fit a GLM: the compiled solver, and statsmodels."""

from typing import Any

import numpy as np
from scipy.special import expit

from ctmle.kernels.aliasing import orthogonalised
from ctmle.kernels.arrays import Array
from ctmle.kernels.quiet import silenced

ENGINES = ("batched", "statsmodels")


def statsmodels_glm(y: Any, x: Any, binomial: bool, **model_options: Any) -> Any:
    """The statsmodels fit of ``y`` on the independent columns ``x`` (n, k)."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    family = families.Binomial() if binomial else families.Gaussian()
    start = np.zeros(x.shape[1])
    with silenced("statsmodels"), np.errstate(all="ignore"):
        model = GLM(y, x, family, **model_options)
        try:
            # Unlike the default least-squares solver, QR does not depend on the columns' units.
            fit = model.fit(start, wls_method="qr", atol=1e-9, rtol=1e-12)
            deviances = fit.fit_history["deviance"]
            if not binomial or deviances[-1] <= min(deviances) + 1e-6 * (1 + min(deviances)):
                return fit
        except (ValueError, np.linalg.LinAlgError):
            pass
        try:  # Newton's steps overshot, as they can near separation. BFGS searches along each.
            return model.fit(start, method="bfgs", maxiter=2000, gtol=1e-10, max_start_irls=0)
        except (ValueError, np.linalg.LinAlgError) as error:
            raise np.linalg.LinAlgError(
                f"A regression failed ({error}). Use fewer terms."
            ) from error


def padded_width(size: int) -> int:
    """The width of a model's arrays in the compiled solver, which reads four columns at a time."""
    return (size + 3) // 4 * 4


def solve_extensions(
    x: Array,
    y: Array,
    weight: Array,
    parent_p: Array,
    parent_size: int,
    columns: Array,
    coef: Array,
    sizes: Array,
) -> tuple[Array, Array]:
    """Run ``kernels.logistic.fit_extensions``: the probabilities, and which models it solved."""
    from ctmle.kernels.logistic import CHUNK, MAX_ITERATIONS, fit_extensions

    (m, width), n = coef.shape, len(y)
    p, solved = np.empty((m, n)), np.zeros(m, dtype=bool)
    memory = (
        np.empty((width, width)),
        np.empty(n),
        np.empty(CHUNK + MAX_ITERATIONS),
        np.empty((2 * MAX_ITERATIONS + 4, width)),
    )
    fit_extensions(x, y, weight, parent_p, parent_size, columns, coef, sizes, p, solved, *memory)
    return p, solved


def is_separated(y: Array, p: Array, weight: Array) -> Array:
    """Whether the fits ``p`` (m, n) predict every training row perfectly.

    No estimate exists then, and predictions for other rows depend on the solver.
    """
    first = int(np.argmax(weight > 0))
    separated = np.abs(y[first] - p[:, first]) < 1e-3
    for m in np.flatnonzero(separated):
        separated[m] = np.abs((y - p[m])[weight > 0]).max() < 1e-3
    return separated


def _compiled_logistic(basis: Array, y: Array, weight: Array) -> Array | None:
    n, k = basis.shape
    columns, coef = np.zeros((1, padded_width(k)), dtype=np.int64), np.zeros((1, padded_width(k)))
    columns[0, :k] = np.arange(k)
    x, start = np.ascontiguousarray(basis.T), np.full(n, 0.5)
    p, solved = solve_extensions(x, y, weight, start, 0, columns, coef, np.array([k]))
    return coef[0, :k] if solved[0] and not is_separated(y, p, weight)[0] else None


def glm_coefficients(
    x: Array, y: Array, binomial: bool, engine: str, weight: Array | None = None
) -> Array:
    """The coefficients of a GLM on ``x`` (n, k). As in R, an aliased column gets none: 0."""
    (kept, basis, factor), coef = orthogonalised(x), np.zeros(x.shape[1])
    if not len(kept):
        return coef
    basis *= np.sqrt(len(x))  # Columns of mean square 1, as the solver's tolerance assumes.
    weights = np.ones(len(y)) if weight is None else weight / weight.mean()
    rotated = None
    if engine == "batched" and binomial:
        rotated = _compiled_logistic(basis, np.array(y, dtype=float), weights)
    elif engine == "batched":
        weighted = basis.T * weights
        rotated = np.linalg.solve(weighted @ basis, weighted @ y)
    if rotated is None:
        rotated = statsmodels_glm(y, basis, binomial, var_weights=weights).params
    coef[kept] = np.linalg.solve(factor, rotated) * np.sqrt(len(x))
    return coef


def glm_mean(x: Array, coef: Array, binomial: bool) -> Array:
    """A GLM's predictions on the response scale."""
    return expit(x @ coef) if binomial else x @ coef

"""The one adapter over the two glmnet packages, ``glmstar`` and ``glmnet-rs``."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ctmle.kernels.arrays import Array
from ctmle.kernels.quiet import silenced


@dataclass(frozen=True)
class LassoPath:
    """``lambdas`` (L) decreasing, ``intercepts`` (L) and ``coefs`` (L, p)."""

    lambdas: Array
    intercepts: Array
    coefs: Array
    binomial: bool

    def at(self, lambdas: Any) -> "LassoPath":
        """The path read at other lambdas: linear between its own, and constant beyond its ends."""
        lambdas = np.atleast_1d(np.asarray(lambdas, dtype=float))
        position = np.interp(-lambdas, -self.lambdas, np.arange(len(self.lambdas)))
        left, right = np.floor(position).astype(int), np.ceil(position).astype(int)
        share = position - left
        intercepts = self.intercepts[left] * (1 - share) + self.intercepts[right] * share
        coefs = self.coefs[left] * (1 - share[:, None]) + self.coefs[right] * share[:, None]
        return LassoPath(lambdas, intercepts, coefs, self.binomial)

    def predict(self, x: Array) -> Array:
        """The response, (L, n), for ``x`` (n, p)."""
        active = np.flatnonzero(self.coefs.any(axis=0))
        # einsum avoids BLAS, whose idle threads spin on the cores that the paths' threads need.
        link = np.einsum("lp,pn->ln", self.coefs[:, active], x.T[active]) + self.intercepts[:, None]
        return expit(link) if self.binomial else link


@dataclass(frozen=True)
class PathOptions:
    """glmnet's arguments. ``lambdas`` of None asks for its own path of ``nlambda`` values."""

    binomial: bool
    lambdas: Array | None = None
    nlambda: int = 100
    lambda_min_ratio: float | None = None
    penalty_factor: Array | None = None
    standardize: bool = True
    thresh: float = 1e-7


def _with_glmstar(x: Array, y: Array, options: PathOptions) -> tuple[Array, Array, Array]:
    import glmnet

    model = (glmnet.LogNet if options.binomial else glmnet.GaussNet)(
        lambda_values=options.lambdas,
        nlambda=options.nlambda,
        lambda_min_ratio=options.lambda_min_ratio,
        penalty_factor=options.penalty_factor,
        standardize=options.standardize,
    )
    model.control.thresh = options.thresh
    # Given as trials and successes, a 0/1 outcome skips glmstar's slow encoding of classes.
    response = np.column_stack([np.ones(len(y)), y]) if options.binomial else y
    with silenced("glmnet"):  # Like R, we go on with a path that ended early.
        model.fit(np.asfortranarray(x), response)
    return model.lambda_values_, model.intercepts_, model.coefs_


def _with_glmnet_rs(x: Array, y: Array, options: PathOptions) -> tuple[Array, Array, Array]:
    import glmnetrs

    path = glmnetrs.glmnet(
        x,
        y,
        family="binomial" if options.binomial else "gaussian",
        lambda_=options.lambdas,
        nlambda=options.nlambda,
        lambda_min_ratio=options.lambda_min_ratio,
        penalty_factor=options.penalty_factor,
        standardize=options.standardize,
        thresh=options.thresh,
    )
    return path.lambda_, path.a0, path.beta.T


@cache
def _backend() -> Any:
    return _with_glmstar if find_spec("glmnet") else _with_glmnet_rs


def lasso_path(x: Array, y: Array, options: PathOptions) -> LassoPath:
    """glmnet's lasso of ``y`` on ``x`` (n, p). With nothing to fit, it is the intercept alone."""
    if x.shape[1] and y.min() < y.max() and (x.min(axis=0) < x.max(axis=0)).any():
        with np.errstate(all="ignore"):
            lambdas, intercepts, coefs = _backend()(x, y, options)
        usable = np.isfinite(lambdas) & (lambdas < 1e30)
        if usable.any():
            return LassoPath(lambdas[usable], intercepts[usable], coefs[usable], options.binomial)
    mean = logit(np.clip(y.mean(), 1e-9, 1 - 1e-9)) if options.binomial else y.mean()
    return LassoPath(np.zeros(1), np.array([mean]), np.zeros((1, x.shape[1])), options.binomial)

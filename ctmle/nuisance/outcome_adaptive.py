"""The outcome-adaptive lasso (Shortreed and Ertefaie 2017)."""

import numpy as np

from ctmle.core.errors import InputError
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import glm_coefficients
from ctmle.nuisance.glmnet import PathOptions, lasso_path
from ctmle.nuisance.propensity import Standardised

_EXPONENTS = (0.49, 0.1, 0.05, *range(0, -41, -2))
"""The grid λ = n^x of Ju, Benkeser and van der Laan's section 5."""


def has_outcome_regression(sample: Sample) -> bool:
    """Whether there are rows enough to regress the outcome on the treatment and every column."""
    return 0 < len(sample.candidates.names) < sample.n - 2


def outcome_strengths(sample: Sample, binomial: bool, engine: str) -> tuple[Array, Array]:
    """The standardised columns (n, p), and |α|: their coefficients' size in a GLM of Y."""
    if not has_outcome_regression(sample):
        raise InputError(
            f"The outcome-adaptive lasso regresses the outcome on {len(sample.candidates.names)} "
            f"columns, which {sample.n} rows cannot do. Use fewer covariates, or ctmleGlmnet."
        )
    x = Standardised(sample.candidates).x
    y = sample.y if binomial else (sample.y - sample.y.mean()) / sample.y.std()
    coef = glm_coefficients(np.vstack([x[0], sample.a, x[1:]]).T, y, binomial, engine)
    return x[1:].T, np.abs(coef[2:])


def rescaled(x: Array, strengths: Array, gamma: float) -> Array:
    """Columns on which a plain lasso is the one with penalty weights |α|^-γ, up to λ's unit.

    Those of infinite or overwhelming weight are left out.
    """
    relative = (strengths / (strengths.max(initial=0) or 1)) ** gamma * (strengths > 0)
    kept = relative > 1e-12
    return x[:, kept] * relative[kept]


def balancing_score(sample: Sample, binomial: bool, engine: str, gbound: float) -> Array:
    """The bounded score whose λ minimises the weighted absolute mean difference (equation 4).

    For each λ, γ solves λ n^(γ/2 - 1) = n².
    """
    (x, strengths), a, n = outcome_strengths(sample, binomial, engine), sample.a, sample.n
    scores, differences = [], []
    for exponent in _EXPONENTS:
        gamma = 2 * (3 - exponent)
        # The paper's loss is a sum and glmnet's a mean, and `rescaled` divided by the largest |α|.
        log_penalty = (exponent - 1) * np.log(n) - gamma * np.log(strengths.max() or 1)
        penalty = np.exp(np.clip(log_penalty, -600, 0))
        columns = rescaled(x, strengths, gamma)
        columns = columns[:, np.abs(columns).max(axis=0) > penalty]  # The rest cannot enter.
        options = PathOptions(binomial=True, lambdas=np.array([penalty]), standardize=False)
        g = lasso_path(columns, a, options).predict(columns)[0].clip(gbound, 1 - gbound)
        treated, control = a / g, (1 - a) / (1 - g)
        scores.append(g)
        differences.append(
            strengths @ np.abs((treated / treated.sum() - control / control.sum()) @ x)
        )
    return scores[int(np.argmin(differences))]

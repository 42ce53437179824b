"""Covariate balance before and after weighting."""

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.inference.influence import arm_weights
from ctmle.results.result import Result


def check_result(fit: object) -> None:
    """Refuse what is not an estimator's result."""
    if not isinstance(fit, Result):
        raise InputError(f"fit must be the result of an estimator, not {type(fit).__name__}.")


def balance(fit: Result) -> pd.DataFrame:
    """Standardised mean differences of the candidate columns, ``before`` and ``after`` weighting.

    The weights are the inverse probabilities from ``fit.g1W``. Both differences, treated less
    control, are divided by the root of the arms' mean unweighted variance. C-TMLE leaves a
    covariate unbalanced when the outcome's fit needs no help with it.

    Examples
    --------
    >>> from ctmle import balance, load_data, tmle
    >>> fit = tmle("wt82_71 ~ qsmk", "qsmk ~ age + sex", data=load_data("nhefs"))
    >>> balance(fit).loc["age"].abs().round(2).tolist()
    [0.28, 0.0]
    """
    check_result(fit)
    data = fit._data
    if not data.covariate_names:
        raise InputError("This fit has no covariates to balance. Pass W to the estimator too.")
    weights = arm_weights(data.a, fit.g1W)
    contrast = weights[1] / weights[1].sum() - weights[0] / weights[0].sum()
    lines = []
    for column in data.covariates:
        control, treated = column[data.a == 0], column[data.a == 1]
        spread = np.sqrt((control.var(ddof=1) + treated.var(ddof=1)) / 2)
        differences = np.array([treated.mean() - control.mean(), contrast @ column])
        with np.errstate(divide="ignore"):
            lines.append(differences / spread if np.ptp(column) else np.zeros(2))
    return pd.DataFrame(
        lines, pd.Index(data.covariate_names, name="covariate"), ["before", "after"]
    )

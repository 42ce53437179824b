"""Covariate balance before and after weighting."""

import pandas as pd

from ctmle.core.errors import InputError
from ctmle.inference.balance import standardised_differences
from ctmle.results.result import Result
from ctmle.results.stored import StoredRows


def check_result(fit: object) -> None:
    """Refuse what is not an estimator's result."""
    if not isinstance(fit, Result):
        raise InputError(f"fit must be the result of an estimator, not {type(fit).__name__}.")


def balance(fit: Result) -> pd.DataFrame:
    """Standardised mean differences of the candidate columns, ``before`` and ``after`` weighting.

    The weights are the estimand's, from ``fit.g1W`` and any ``fit.pDelta1``. Sampling weights count
    before and after. Both differences, treated less control, are divided by the root of the arms'
    mean variance before weighting; for the ATT or ATC, by that arm's own. For an arm's mean, the
    whole population takes the other arm's place. C-TMLE leaves a covariate unbalanced when the
    outcome's fit needs no help with it.

    Examples
    --------
    >>> from ctmle import balance, load_data, tmle
    >>> fit = tmle("wt82_71 ~ qsmk", "qsmk ~ age + sex", data=load_data("nhefs"))
    >>> balance(fit).loc["age"].abs().round(2).tolist()
    [0.28, 0.0]
    """
    check_result(fit)
    rows = StoredRows(fit)
    data = rows.data
    if not data.covariate_names:
        raise InputError("This fit has no covariates to balance. Pass W to the estimator too.")
    table = standardised_differences(data.covariates.T, rows.groups(), rows.estimand)
    return pd.DataFrame(
        table, pd.Index(data.covariate_names, name="covariate"), ["before", "after"]
    )

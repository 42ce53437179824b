"""The papers' other estimators, side by side."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError, solver_errors, warn
from ctmle.core.folds import FoldSource
from ctmle.core.options import Settings
from ctmle.core.parallel import running_with
from ctmle.core.rng import RRandom
from ctmle.core.sample import Sample
from ctmle.estimators.arguments import Arguments, Modelling, Running
from ctmle.estimators.docstrings import with_shared_parameters
from ctmle.estimators.pipeline import Call
from ctmle.estimators.plain_tmle import fit_tmle
from ctmle.inference.influence import of_contrast
from ctmle.inference.rivals import OUTCOME_ADAPTIVE, RIVALS
from ctmle.inference.robust import robust_variance
from ctmle.inputs.request import Variables
from ctmle.kernels.arrays import Array
from ctmle.nuisance.outcome_adaptive import has_outcome_regression
from ctmle.nuisance.scores import OneScore
from ctmle.results.result import estimates_frame
from ctmle.search.problem import Fit
from ctmle.targeting.estimands import ESTIMANDS

_SHARE_THE_EFFICIENT_CURVE = ("A-IPW", "Hajek bias-corrected", "weighted regression", "TMLE")


def _estimates(fit: Fit, names: list[str]) -> dict[str, tuple[float, float]]:
    """The contrast and its variance, for each estimator that has a contrast."""
    estimand, estimates = fit.problem.estimand, {}
    for name in names:
        means, curves = RIVALS[name](fit)
        contrast = float(estimand.contrast(means))
        if np.isfinite(contrast):
            curve = None if curves is None else of_contrast(curves, means, estimand)
            estimates[name] = (
                contrast,
                np.nan if curve is None else curve.var(ddof=1) / len(curve),
            )
    return estimates


def _contrasts(
    score: OneScore, names: list[str], settings: Settings, sample: Sample, source: FoldSource
) -> Array:
    ESTIMANDS[settings.estimand].check(sample.y, sample.a)
    estimates = _estimates(fit_tmle(score, sample, settings, source), names)
    return np.array([estimates[name][0] if name in estimates else np.nan for name in names])


def _names(estimators: Any, sample: Sample) -> list[str]:
    if estimators is None:
        return [
            name for name in RIVALS if name != OUTCOME_ADAPTIVE or has_outcome_regression(sample)
        ]
    if not isinstance(estimators, list | tuple) or not estimators:
        raise InputError(
            f"estimators must be a list of names, such as ['IPW'], not {estimators!r}."
        )
    if OUTCOME_ADAPTIVE in estimators:
        sample.check_candidates()
    return [checks.choice("estimators", name, RIVALS) for name in estimators]


@with_shared_parameters
def compare(
    Y: Any,
    A: Any,
    W: Any = None,
    Wg: Any = None,
    Q: Any = None,
    *,
    g1W: Any = None,
    estimators: Sequence[str] | None = None,
    Qform: str | None = None,
    SL_library: Any = None,
    cvQinit: bool = False,
    Qbounds: Sequence[float] | None = None,
    alpha: float = 0.995,
    family: str = "gaussian",
    gbound: float = 0.025,
    fluctuation: str = "logistic",
    data: Any = None,
    seed: int | RRandom | None = None,
    estimand: str = "ATE",
    variance: str = "influence",
    n_boot: int = 200,
    missing: str = "raise",
    treated: Any = None,
    engine: str = "batched",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The estimators that the papers compare C-TMLE with, one to a row.

    The interval's columns are NaN where no valid one is known; ``variance="bootstrap"`` fills them.

    Parameters
    ----------
    g1W : vector or learner
        The propensity score, or its learner. By default a logistic regression on all terms.
        ``g1W=fit.g1W`` gives the lasso paper's starred estimators.
    estimators : list of str
        Some of ``"unadjusted"``, ``"G-computation"``, ``"IPW"``, ``"Hajek IPW"``, ``"A-IPW"``,
        ``"Hajek bias-corrected"``, ``"weighted regression"``, ``"TMLE"`` and ``"OAL IPW"``. By
        default all, the last only if there are covariates, and fewer of them than rows.

    Examples
    --------
    >>> from ctmle import compare, load_data
    >>> table = compare("wt82_71 ~ .", "qsmk ~ .", data=load_data("nhefs"))
    >>> table.loc[["unadjusted", "A-IPW"], "estimate"].round(2).tolist()
    [2.54, 3.32]
    """
    arguments = Arguments(
        Variables(Y, A, W, Wg, Q, Qform, data, missing, treated),
        Modelling(
            estimand, family, fluctuation, alpha, gbound, Qbounds, SL_library, cvQinit, engine
        ),
        Running(seed, variance, n_boot, n_jobs, progress),
    )
    call, score = Call.read_with_score(arguments, g1W)
    names, sample, settings = _names(estimators, call.sample), call.sample, call.settings
    with solver_errors(), running_with(call.reporting.n_jobs, call.reporting.progress):
        fit = fit_tmle(score, sample, settings, FoldSource(call.rng))
        estimates = _estimates(fit, names)
        resamples = call.resamples(partial(_contrasts, score, list(estimates), settings))
    variances = {} if resamples is None else dict(zip(estimates, resamples.variance, strict=True))
    if variance == "robust":
        robust = robust_variance(
            fit.problem, fit.chosen.g, fit.problem.predictions(fit.chosen.offset)
        )
        variances = dict.fromkeys(_SHARE_THE_EFFICIENT_CURVE, robust / sample.n)
    for name in (name for name in names if name not in estimates):
        warn(f"{name} is left out: an arm's mean is out of range, so it has no {estimand}.")
    call.warn_of_positivity(fit.chosen.g)
    table = {name: (value, variances.get(name, own)) for name, (value, own) in estimates.items()}
    return estimates_frame(table, estimand)

"""The options that all estimators share, checked once and then frozen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle import checks
from ctmle.errors import InputError, warn_unused
from ctmle.nuisance.learners import Learner, read_learners
from ctmle.nuisance.solvers import ENGINES
from ctmle.targeting.estimands import ESTIMANDS, Estimand

SMALLEST_BOUND = 1e-8
"""What ``gbound=0`` means, so that no weight is infinite."""


@dataclass(frozen=True)
class Rules:
    """Where R's package departs from the papers. Each field is True for R's way."""

    redraws_folds: bool
    """With a seed, the greedy search and ``ctmleGeneral`` ignore the folds that they are given."""
    fits_on_validation_rows: bool
    """Validation rows help to fit a fold's g, its ordering and, in a sequence, its ε."""
    corrects_for_first_column: bool
    """A sequence's ``varIC`` is corrected as if g were a regression on the first covariate."""
    skips_correction_for_factors: bool
    """``varIC`` is not corrected when a factor is among several terms, or units differ widely."""
    omits_stepwise_bias: bool
    """The stepwise penalty has no bias term, and a factor log n for a linear fluctuation."""
    rounds_outcome_in_last_step: bool
    """Lasso type 1's last step compares likelihoods of the outcome rounded to 0 or 1."""
    counts_patience_in_rounds: bool
    """The folds advance by a clever covariate at a time, not by a candidate."""
    reports_own_path_length: bool
    """The full-data path ends at the selected candidate if pre-ordered, and never if greedy."""


RULES = {"R": Rules(*[True] * 8), "paper": Rules(*[False] * 8)}


@dataclass(frozen=True)
class Settings:
    """How to fit, target and select."""

    rules: Rules
    estimand: Estimand
    engine: str
    binomial: bool
    linear: bool
    log_loss: bool
    alpha: float
    gbound: float
    Qbounds: tuple[float, float] | None
    learners: tuple[Learner, ...]
    cross_validate_initial: bool
    shift_outcome: bool
    penalise: bool
    V: int
    stop_factor: float


@dataclass(frozen=True)
class Reporting:
    """How to get the variance, and what to show."""

    variance: str
    n_boot: int
    n_jobs: int | None
    progress: bool | None
    verbose: bool
    detailed: bool


def read_settings(given: Mapping[str, Any]) -> Settings:
    """The settings among an estimator's arguments. One that it lacks gets the usual value."""
    family = checks.choice("family", given["family"], ("gaussian", "binomial"))
    fluctuation = checks.choice("fluctuation", given["fluctuation"], ("logistic", "linear"))
    loss = checks.choice("like_type", given.get("like_type", "RSS"), ("RSS", "loglike", "loglik"))
    if loss != "RSS" and fluctuation == "linear":
        raise InputError(
            f"like_type={loss!r} needs fitted probabilities, which fluctuation='linear' does not "
            "give. Use like_type='RSS' or fluctuation='logistic'."
        )
    library = given["SL_library"]
    return Settings(
        rules=RULES[checks.choice("algorithm", given.get("algorithm", "paper"), RULES)],
        estimand=ESTIMANDS[checks.choice("estimand", given["estimand"], ESTIMANDS)],
        engine=checks.choice("engine", given["engine"], ENGINES),
        binomial=family == "binomial",
        linear=fluctuation == "linear",
        log_loss=loss != "RSS",
        alpha=checks.number("alpha", given["alpha"], 0.5, 1),
        gbound=max(checks.number("gbound", given["gbound"], 0, 0.5, "[)"), SMALLEST_BOUND),
        Qbounds=None if given["Qbounds"] is None else checks.bounds("Qbounds", given["Qbounds"]),
        learners=read_learners(
            "SL_library", ["SL.glm", "SL.glmnet"] if library is None else library
        ),
        cross_validate_initial=checks.flag("cvQinit", given["cvQinit"]),
        shift_outcome=given["Qform"] is not None,
        penalise=checks.flag("PEN", given.get("PEN", False)),
        V=checks.whole("V", given.get("V", 5), 2),
        stop_factor=checks.number(
            "stopFactor", given.get("stopFactor", math.inf), 1, math.inf, "[]"
        ),
    )


def read_workers(n_jobs: Any, progress: Any) -> tuple[int | None, bool | None]:
    """``n_jobs`` and ``progress``."""
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0
    ):
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    workers = None if n_jobs is None else int(n_jobs)
    return workers, None if progress is None else checks.flag("progress", progress)


def read_reporting(given: Mapping[str, Any]) -> Reporting:
    """The reporting options among an estimator's arguments."""
    reporting = Reporting(
        checks.choice("variance", given["variance"], ("influence", "robust", "bootstrap")),
        checks.whole("n_boot", given["n_boot"], 2),
        *read_workers(given["n_jobs"], given["progress"]),
        verbose=checks.flag("verbose", given.get("verbose", False)),
        detailed=checks.flag("detailed", given.get("detailed", False)),
    )
    if reporting.variance != "bootstrap" and reporting.n_boot != 200:
        warn_unused("only variance='bootstrap' resamples", n_boot=reporting.n_boot)
    return reporting

"""The options that all estimators share, checked once and then frozen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle.core import checks
from ctmle.core.errors import InputError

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
class OwnLearner:
    """A function of this package from a task to a predictor, and what users know it as."""

    label: str
    function: Callable[[Any], Any]

    def __repr__(self) -> str:
        return self.label


@dataclass(frozen=True)
class Learner:
    """One of R's ``SL.*`` names, an ``OwnLearner``, or an object that can be fitted."""

    definition: Any

    @property
    def name(self) -> str:
        has_own_text = type(self.definition).__repr__ is not object.__repr__
        text = str(self.definition) if has_own_text else f"{type(self.definition).__name__}()"
        return " ".join(text.split())


@dataclass(frozen=True)
class Settings:
    """How to fit, target and select."""

    rules: Rules
    estimand: str
    engine: str
    binomial: bool
    family_is_stated: bool
    linear: bool
    log_loss: bool
    alpha: float
    gbound: float
    Qbounds: tuple[float, float] | None
    learners: tuple[Learner, ...]
    cross_validate_initial: bool
    cross_validate_scores: bool
    shift_outcome: bool
    penalise: bool
    V: int
    stop_factor: float
    missingness_learner: Learner | None
    repeats: int
    shares_epsilon: bool

    @classmethod
    def of_learners(cls, binomial: bool) -> "Settings":
        """For the default learners alone, which read no more than the family and the engine."""
        return cls(
            rules=RULES["paper"],
            estimand="ATE",
            engine="batched",
            binomial=binomial,
            family_is_stated=True,
            linear=not binomial,
            log_loss=False,
            alpha=1.0,
            gbound=0.0,
            Qbounds=None,
            learners=(),
            cross_validate_initial=True,
            cross_validate_scores=True,
            shift_outcome=False,
            penalise=False,
            V=5,
            stop_factor=1.0,
            missingness_learner=None,
            repeats=1,
            shares_epsilon=False,
        )


@dataclass(frozen=True)
class Reporting:
    """How to get the variance, and what to show."""

    variance: str
    n_boot: int
    n_jobs: int | None
    progress: bool | None
    verbose: bool
    detailed: bool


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

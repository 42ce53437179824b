"""Collaborative targeted maximum likelihood estimation (C-TMLE) of a treatment's effect."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ctmle.analysis.balance import balance
from ctmle.claims.hdps import hdps
from ctmle.core.errors import CTMLEWarning, InputError
from ctmle.core.rng import RRandom
from ctmle.datasets import load_data
from ctmle.display.after_plots import plot_effect, plot_sensitivity
from ctmle.display.curve_plot import plot_curves
from ctmle.display.plots import plot_balance, plot_forest, plot_overlap, plot_path, plot_splits
from ctmle.estimators.auto import ctmleAuto
from ctmle.estimators.bound import bound
from ctmle.estimators.combining import contrast, pool
from ctmle.estimators.comparison import compare
from ctmle.estimators.cv_glmnet import cv_glmnet
from ctmle.estimators.discrete import ctmleDiscrete
from ctmle.estimators.general import ctmleGeneral
from ctmle.estimators.gn_sequence import build_gn_seq
from ctmle.estimators.hal import ctmleHAL
from ctmle.estimators.lasso import ctmleGlmnet
from ctmle.estimators.long import ctmleLong
from ctmle.estimators.oal import ctmleOAL
from ctmle.estimators.plain_tmle import tmle
from ctmle.estimators.super_learner import ctmleSL
from ctmle.estimators.surv import ctmleSurv
from ctmle.estimators.table_one import table_one
from ctmle.estimators.truncation import ctmleTruncation
from ctmle.inputs.survey import svrepdesign, svydesign
from ctmle.records.periods import person_periods
from ctmle.records.wide import wide_to_periods
from ctmle.results.long import LongResult
from ctmle.results.result import Result
from ctmle.results.survival import SurvivalResult

if TYPE_CHECKING:
    from ctmle import studies
    from ctmle.learners.sklearn_estimators import HAL, Lasso

__version__ = "0.4.0"

__all__ = [
    "HAL",
    "CTMLEWarning",
    "InputError",
    "Lasso",
    "LongResult",
    "RRandom",
    "Result",
    "SurvivalResult",
    "balance",
    "bound",
    "build_gn_seq",
    "compare",
    "contrast",
    "ctmleAuto",
    "ctmleDiscrete",
    "ctmleGeneral",
    "ctmleGlmnet",
    "ctmleHAL",
    "ctmleLong",
    "ctmleOAL",
    "ctmleSL",
    "ctmleSurv",
    "ctmleTruncation",
    "cv_glmnet",
    "hdps",
    "load_data",
    "person_periods",
    "wide_to_periods",
    "plot_balance",
    "plot_curves",
    "plot_effect",
    "plot_forest",
    "plot_overlap",
    "plot_path",
    "plot_sensitivity",
    "plot_splits",
    "pool",
    "studies",
    "svrepdesign",
    "svydesign",
    "table_one",
    "tmle",
]


def __getattr__(name: str) -> Any:
    """Load on first use what most programs do not need: scikit-learn takes a second to import."""
    if name in ("HAL", "Lasso"):
        return getattr(import_module("ctmle.learners.sklearn_estimators"), name)
    if name == "studies":
        return import_module("ctmle.studies")
    raise AttributeError(f"module 'ctmle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

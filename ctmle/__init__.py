"""Collaborative targeted maximum likelihood estimation (C-TMLE) of a treatment's effect."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ctmle.analysis.balance import balance
from ctmle.claims.hdps import hdps
from ctmle.core.errors import CTMLEWarning, InputError
from ctmle.core.rng import RRandom
from ctmle.datasets import load_data
from ctmle.display.after_plots import plot_effect, plot_sensitivity
from ctmle.display.plots import (
    plot_balance,
    plot_curves,
    plot_forest,
    plot_overlap,
    plot_path,
    plot_splits,
)
from ctmle.dose.function import ctmleDose
from ctmle.inputs.survey import svrepdesign, svydesign
from ctmle.longitudinal.function import ctmleLong
from ctmle.pipeline.table_one import table_one
from ctmle.point.function import ctmleAuto
from ctmle.port.functions.bound import bound
from ctmle.port.functions.comparison import compare
from ctmle.port.functions.cv_glmnet import cv_glmnet
from ctmle.port.functions.discrete import ctmleDiscrete
from ctmle.port.functions.general import ctmleGeneral
from ctmle.port.functions.gn_sequence import build_gn_seq
from ctmle.port.functions.hal import ctmleHAL
from ctmle.port.functions.lasso import ctmleGlmnet
from ctmle.port.functions.oal import ctmleOAL
from ctmle.port.functions.plain_tmle import tmle
from ctmle.port.functions.super_learner import ctmleSL
from ctmle.port.functions.truncation import ctmleTruncation
from ctmle.records.periods import person_periods
from ctmle.records.wide import wide_to_periods
from ctmle.results.combining import contrast, pool
from ctmle.results.dose import DoseResult
from ctmle.results.long import LongResult
from ctmle.results.result import Result
from ctmle.results.survival import SurvivalResult
from ctmle.survival.function import ctmleSurv

if TYPE_CHECKING:
    from ctmle import studies
    from ctmle.learners.sklearn_estimators import HAL, Lasso

__version__ = "0.5.0"

__all__ = [
    "HAL",
    "CTMLEWarning",
    "DoseResult",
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
    "ctmleDose",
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

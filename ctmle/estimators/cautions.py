"""Warnings about an answer that was computed, but should not be trusted."""

import numpy as np

from ctmle.core.errors import warn
from ctmle.inference.influence import Pieces
from ctmle.search.problem import Fit

_OVERFIT = 1.25
"""A 95% interval that should be this many times as wide covers 88%."""


def warn_of_positivity(fit: Fit, variance: str) -> None:
    """Warn when over a tenth of the propensity scores were bounded."""
    targeting, gbound = fit.problem.targeting, fit.problem.settings.gbound
    share = fit.problem.sample.design.mean(targeting.is_bounded(fit.final.g))
    if share > 0.1:
        advice = (
            "The bootstrap allows for their variance, but not for the bias of bounding them."
            if variance == "bootstrap"
            else "variance='bootstrap' gives one that covers better."
        )
        times = "" if targeting.p_observed is None else ", times the chance of being observed,"
        warn(
            f"{share:.0%} of the selected propensity scores{times} sit at gbound={gbound:g}: the "
            f"arms overlap poorly (positivity), and the interval may be too narrow. {advice}"
        )


def warn_of_overfit(fit: Fit, variance: str) -> None:
    """Warn when the Super Learner fits its own rows so closely that D* is too small."""
    problem = fit.problem
    is_covered = fit.held_out_g is not None or problem.settings.cross_validate_initial
    if problem.initial.held_out is None or is_covered or variance == "bootstrap":
        return
    own, held_out = (
        problem.sample.design.variance(Pieces.of(problem, fit.final, held_out).curve())
        for held_out in (False, True)
    )
    if held_out > _OVERFIT**2 * own > 0:
        warn(
            "The learners of SL_library fit their own rows much better than new ones, so the "
            f"interval is too narrow: held-out residuals make it {np.sqrt(held_out / own):.1f} "
            "times as wide. Pass cvQinit=True."
        )


def warn_of_no_width(fit: Fit, variance: float, name: str) -> None:
    """Warn of a standard error that is nothing beside the outcome's own spread."""
    problem = fit.problem
    spread = (
        1 if problem.estimand.is_ratio else problem.outcome()[problem.sample.with_outcome].std()
    )
    if np.sqrt(variance * problem.sample.n) < 1e-5 * spread:
        warn(
            f"The interval of {name} has no width (standard error {np.sqrt(variance):.1g}): the "
            "treatment and covariates determine the outcome exactly. Check that the outcome is the "
            "right column, and that no covariate was made from it."
        )


def warn_if_impossible(fit: Fit, contrast: float, name: str) -> None:
    """Warn of an estimate that no means within the outcome's range could give."""
    problem = fit.problem
    y, estimand = problem.outcome(), problem.estimand
    corners = estimand.contrast(np.array([[y.max(), y.min()], [y.min(), y.max()]]))
    if contrast < corners.min() - 1e-9 * np.ptp(y) or contrast > corners.max() + 1e-9 * np.ptp(y):
        warn(
            f"{name} gives {float(estimand.reported(contrast)):.4g}, which is outside what the "
            f"outcome's range, {y.min():.4g} to {y.max():.4g}, allows. A few extreme weights or "
            "predictions drive it, and its interval means nothing. Raise gbound, or use TMLE."
        )

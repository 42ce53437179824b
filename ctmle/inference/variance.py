"""A fit's estimate, and the variance that the caller asked for."""

from dataclasses import dataclass

from ctmle.inference.bootstrap import Resamples
from ctmle.inference.influence import correction, influence_curve
from ctmle.inference.robust import robust_variance
from ctmle.kernels.arrays import Array
from ctmle.search.problem import Fit


@dataclass(frozen=True)
class Inference:
    """On the scale of inference. ``var_ic`` and ``var_dstar`` are R's, of the selected fit."""

    contrast: float
    variance: float
    var_ic: float
    var_dstar: float
    q: Array
    influence: Array
    resamples: Resamples | None


def infer(fit: Fit, variance: str, resamples: Resamples | None) -> Inference:
    """The inference of ``fit``, by the method that ``variance`` names."""
    problem = fit.problem
    sample, estimand, y = problem.sample, problem.estimand, problem.outcome()
    contrast, q = problem.contrast(fit.final), problem.predictions(fit.chosen.offset)
    chosen = (y, sample.a, fit.chosen.g, q, estimand)
    influence = influence_curve(*chosen)
    as_r = problem.settings.rules.skips_correction_for_factors
    corrected = influence + correction(*chosen, sample.candidates, fit.corrected_for, as_r)
    var_dstar, var_ic = float(influence.var(ddof=1)), float(corrected.var(ddof=1))
    if fit.last_step is not None:
        q = problem.predictions(fit.final.offset)
        influence = influence_curve(y, sample.a, fit.final.g, q, estimand)
    if resamples is not None:
        var_psi = float(resamples.variance)
    elif variance == "robust":
        var_psi = robust_variance(problem, fit.final.g, q) / sample.n
    else:
        var_psi = (float(influence.var(ddof=1)) if fit.plain_variance else var_ic) / sample.n
    return Inference(contrast, var_psi, var_ic, var_dstar, q, influence, resamples)

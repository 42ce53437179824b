"""From the fits of a point outcome to their ``Analysis``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctmle.analysis.account import Account, Adjusting, Choice
from ctmle.analysis.rows import Joint, Rows
from ctmle.analysis.value import Analysis, Fitted
from ctmle.core.cautions import Code
from ctmle.core.errors import warn
from ctmle.core.options import RULES, SMALLEST_BOUND
from ctmle.display.one_outcome import OneOutcome
from ctmle.engine.choice import FULL, KNOWN
from ctmle.inference.eventless import eventless_size
from ctmle.inference.intervals import Wald
from ctmle.inference.means import Means
from ctmle.kernels.arrays import Array
from ctmle.pipeline.run import Run
from ctmle.port.cautions.fit import warn_of_fit, warn_of_no_width
from ctmle.port.inference.variance import Inference, effects
from ctmle.port.nuisance.missingness import model_of_observed
from ctmle.port.r_lists import r_fields
from ctmle.port.search.problem import Fit, Selection
from ctmle.results.result import Result


def statistic(fit: Fit) -> Array:
    """The contrast, then a stacked fit's two means."""
    means = () if fit.stacked is None else fit.stacked.arms.means
    return np.array([fit.problem.contrast(fit.final), *means])


def _path(fit: Fit) -> dict[str, Any] | None:
    if fit.stacked is None or fit.selection is None:
        return None
    candidates, estimand = fit.selection.candidates(), fit.problem.estimand
    estimates = estimand.reported(
        estimand.contrast(fit.problem.targeting.scale.from_unit(candidates.means))
    )
    columns = {"g": list(candidates.labels), "estimate": estimates, "se": fit.stacked.errors}
    return columns | {"risk": fit.selection.validation.risk}


def _adjusting(fit: Fit) -> Adjusting | None:
    if (stacked := fit.stacked) is None or fit.selection is None:
        return None
    sample, estimand, full = fit.problem.sample, fit.problem.estimand, None
    if fit.selection.best < len(stacked.errors) - 1:
        value = float(estimand.contrast(stacked.full.means))
        variance = sample.design.variance(stacked.full.of(estimand))
        full = Wald(value, variance, sample.design.df, estimand.is_ratio)
    x = sample.candidates
    used = set(range(len(x.names))).difference(stacked.left_out)
    return Adjusting(
        x.terms_with(used),
        x.terms_with(stacked.left_out),
        x.terms_with(used.intersection(stacked.columns)),
        not np.ptp(fit.final.g),
        full,
    )


def _account(run: Run, inference: Inference) -> Account:
    fit: Fit = run.fits[0]
    problem, targeting, estimand = fit.problem, fit.problem.targeting, fit.problem.estimand
    models = {each.role: each for each in (problem.initial.model, *fit.models)}
    if not run.sample.observed.all():
        models.setdefault("observed", model_of_observed(run.sample, problem.settings))
    reruns = None if run.resamples is None else estimand.reported(run.resamples.values[:, 0])
    is_widened = fit.stacked is not None and run.reporting.variance == "influence"
    floors = enumerate(targeting.limits.floors)
    return Account(
        run.name,
        run.interval(
            reruns,
            np.mean([each.stacked.widening for each in run.fits]).item() if is_widened else 1.0,
        ),
        tuple(models.values()),
        choice_of(
            run,
            estimates=estimand.reported(inference.values),
            errors=np.sqrt(inference.variances),
            last_step=None if fit.last_step is None else fit.last_step[0],
            path=_path(fit),
        ),
        "weighted" if targeting.weighted else "derivative" if fit.has_derivative else "plain",
        tuple(
            low if arm in estimand.scored_arms and low > SMALLEST_BOUND else None
            for arm, low in floors
        ),
        run.kept,
        follows_r=problem.settings.rules == RULES["R"],
        adjusting=_adjusting(fit),
    )


def _allowing_for_no_events(fit: Fit, estimates: dict[str, Wald]) -> dict[str, Wald]:
    sample, weights = fit.problem.sample, fit.problem.targeting.arm_weights(fit.final.g)
    sizes = [eventless_size(sample.y, own * sample.weights) for own in weights]
    slopes = {"EY0": (1, 0), "EY1": (0, 1), "difference": (-1, 1)}
    return {k: own.with_eventless(slopes.get(k, (0, 0)), sizes) for k, own in estimates.items()}


def result(run: Run) -> Result:
    """The first split's fit, laid out as R does, with the inference from them all."""
    fits, fit, design = run.fits, run.fits[0], run.sample.design
    inference = Inference.of(fits, run.reporting.variance == "robust", run.resamples)
    problem, final, stacked = fit.problem, inference.first.final, fit.stacked
    estimates, question, between = effects(fits, inference), run.provenance.question, 0.0
    means = np.mean([each.problem.targeting.arm_means(each.final.offset) for each in fits], axis=0)
    influence = {problem.estimand.row: inference.curve}
    inverse = final.arm_weights.sum(axis=0)
    fitted = Fitted(
        fit.final.g, inverse, final.q, problem.targeting.p_observed, unbounded_g=fit.unbounded_g
    )
    if stacked is not None:
        implied, a = stacked.implied, run.sample.a
        if not problem.estimand.is_mean:  # Each arm's mean leans on the other arm's outcomes too.
            implied = np.stack([a - 1, a]) * problem.estimand.linear(implied)
        fitted = replace(
            fitted,
            full_g=stacked.full_g,
            implied=implied,
            held_out=stacked.held_out,
            leverages=stacked.leverages,
            needed_g=None if fit.final_label in (FULL, KNOWN) else stacked.needed_g,
        )
        means = np.mean([each.stacked.arms.means for each in fits], axis=0)
        if problem.settings.binomial:
            estimates = _allowing_for_no_events(fit, estimates)
        question = replace(question, over_covariates=stacked.over_covariates)
        question = replace(question, measure="risk" if problem.settings.binomial else "mean")
    if len(fits) > 1:
        between = max(0.0, inference.variance - design.variance(inference.curve))
    analysis = Analysis(
        replace(question, estimand=problem.estimand.name),
        Rows.of(run.sample, run.provenance, problem.outcome()),
        fitted,
        _account(run, inference),
        estimates,
        Means(means[:, None]),
        influence,
        OneOutcome(),
        joint=Joint.of(design, run.provenance, inference.curve, between, run.resamples),
    )
    for message in (message for each in fits for message in each.warnings):
        warn(Code.TUNING, message)
    warn_of_fit(fit, run.reporting)
    warn_of_no_width(fit, inference.variance, run.name)
    r = r_fields(fit, inference.first, run.reporting.detailed)
    return Result(analysis, r, analysis.answer.estimate, inference.variance)


def choice_of(run: Run, **more: Any) -> Choice | None:
    selections: list[Selection] = [fit.selection for fit in run.fits if fit.selection]
    if not selections:
        return None
    first, options = selections[0], tuple(run.fits[0].problem.sample.candidates.term_names)
    among = "ordering" if len(first.risk_by_ordering) > 1 else "term"
    if first.labels:
        among, options = "g", first.labels
    elif not isinstance(first.selected, list):
        among, options = first.candidates().kind, first.candidates().labels
    return Choice(
        among,
        first.by,
        options,
        selected=tuple(each.selected for each in selections),
        best_k=tuple(each.best + 1 for each in selections),
        risk=first.validation.risk,
        folds=first.folds,
        ordering=first.ordering,
        **more,
    )

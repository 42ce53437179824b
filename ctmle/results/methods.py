"""A paragraph of methods that is true of one call, and the papers that it cites."""

from collections.abc import Iterator
from typing import Any

from ctmle.results import text
from ctmle.results.fields import Fields
from ctmle.results.parts import CallPart, DesignCounts
from ctmle.results.stored import StoredRows
from ctmle.targeting.estimands import ESTIMANDS

_PAPERS = {
    "tmle": "van der Laan MJ, Rubin D. Targeted maximum likelihood learning. Int J Biostat "
    "2006;2(1).",
    "ctmle": "van der Laan MJ, Gruber S. Collaborative double robust targeted maximum likelihood "
    "estimation. Int J Biostat 2010;6(1).",
    "scalable": "Ju C, Gruber S, Lendle SD, et al. Scalable collaborative targeted learning for "
    "high-dimensional data. Stat Methods Med Res 2019;28(2):532–554.",
    "lasso": "Ju C, Wyss R, Franklin JM, et al. Collaborative-controlled LASSO for constructing "
    "propensity score-based estimators in high-dimensional data. Stat Methods Med Res "
    "2019;28(4):1044–1063.",
    "thesis": "Ju C. Variable and Model Selection for Propensity Score Estimators in Causal "
    "Inference. PhD thesis, University of California, Berkeley.",
    "hal": "Ju C, Benkeser D, van der Laan MJ. Flexible collaborative estimation of the average "
    "causal effect of a treatment using the outcome-highly-adaptive lasso.",
    "survival": "Stitelman OM, van der Laan MJ. Collaborative targeted maximum likelihood for time "
    "to event data. Int J Biostat 2010;6(1).",
    "evalue": "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing "
    "the E-value. Ann Intern Med 2017;167(4):268–274.",
}
_SELECTED = {
    "ctmleDiscrete": "the terms of a logistic propensity model [scalable]",
    "ctmleSL": "an ordering of the terms of a logistic propensity model, and how many to use "
    "[scalable]",
    "ctmleGlmnet": "the penalty of a lasso propensity model [lasso]",
    "ctmleGeneral": "one of a sequence of propensity scores [lasso]",
    "ctmleTruncation": "the quantile at which the propensity score is truncated [thesis]",
    "ctmleOAL": "the penalty of an outcome-adaptive lasso propensity model [hal]",
    "ctmleHAL": "the penalty of a highly adaptive lasso propensity model [hal]",
}


def _opening(fit: Any, what: str) -> str:
    if fit.method in ("C-TMLE", "SL-C-TMLE") and fit.selected is not None:
        return (
            f"We estimated {what} by collaborative targeted maximum likelihood estimation [ctmle]."
        )
    return f"We estimated {what} by targeted maximum likelihood estimation [tmle]."


def _chosen(selected: Any) -> str:
    if isinstance(selected, list):
        return ", ".join(selected) or "no terms"
    return f"{selected:.3g}" if isinstance(selected, float) else str(selected)


def _stacks(fit: Any) -> Iterator[str]:
    for model, own in fit.learners.groupby("model", sort=False) if fit.learners is not None else ():
        if "given" not in model:
            subject = "being observed" if model == "observed" else f"the {model}"
            yield f"The model of {subject} was learned from: {', '.join(own['learner'])}."


def _automatic(fit: Fields, call: CallPart) -> Iterator[str]:
    yield from _stacks(fit)
    yield (
        f"The learners were cross-fitted on {len(fit.folds or ())} folds, and mixed by their "
        "held-out squared error."
    )
    if not {"SL_library", "g_SL_library"} <= call.given.keys():
        yield (
            "The default stacks of the outcome and the treatment were recalibrated by a regression."
        )
    if len(fit.path) > 1:
        yield (
            f"Of {len(fit.path)} propensity scores, that given {fit.selected} had the least "
            "estimated error, judged by each estimate's agreement with those of richer scores."
        )
    yield "The fluctuation was weighted by the clever covariate."
    if call.options["missing"] == "indicator":
        yield "Any missing covariate was filled with its median or commonest value, and flagged."


def _point(fit: Fields, call: CallPart) -> Iterator[str]:
    given, options, rows = call.given, call.options, StoredRows(fit)
    crossed = "cross-fitted " * bool(options.get("cvQinit"))
    if "Q" in given:
        yield "The initial fit of the outcome was supplied."
    elif (glm := rows.data.outcome_glm) is not None:
        kind = "logistic" if glm.binomial else "linear"
        yield f"The initial fit of the outcome was a {crossed}{kind} regression."
    elif fit.Qinit.weights:
        names = ", ".join(name for name, _ in fit.Qinit.weights)
        yield f"The initial fit of the outcome was a {crossed}Super Learner of: {names}."
    else:
        yield "The initial fit of the outcome was a highly adaptive lasso."
    if call.function in ("tmle", "ctmleTruncation"):
        source = (
            given.get("g_SL_library") or given.get("g1W") or "a logistic regression on all terms"
        )
        is_supplied = source.startswith(("<", "'")) and not source.startswith("'SL.")
        yield (
            "The propensity score was supplied."
            if is_supplied
            else f"The propensity score came from {source}."
        )
    if fit.selected is not None:
        how = (
            "Multi-view validation"
            if fit.folds is None
            else f"Cross-validation on {len(fit.folds)} folds"
        )
        yield f"{how} selected {_SELECTED[call.function]}: {_chosen(fit.selected)}."
    elif call.function != "tmle":
        yield (
            "The fit was fluctuated once, with the derivative of the clever covariate too [lasso]."
        )
    if options.get("algorithm") == "R":
        yield "The algorithm was that of R's ctmle 0.1.2."
    if options.get("cvGinit"):
        yield "Every learned score was cross-fitted."
    if options["gbound"]:
        yield f"The chance of being in an arm was bounded at {options['gbound']:g}."


def _survival(fit: Any, call: CallPart) -> Iterator[str]:
    grid = fit._curves.grid
    periods = "taken at its {} times" if grid.exact else "grouped into {} periods"
    yield f"Follow-up to time {fit.times[-1]:g} was {periods.format(len(grid.ends))}."
    if fit.learners is None:
        yield (
            "The hazard was fitted by pooled logistic regression, with a free baseline in each arm."
        )
    yield from _stacks(fit)
    if fit._has_competing:
        yield "Other events competed, and had a hazard of their own."
    yield "The treatment and censoring had logistic models, " + (
        "with all their terms."
        if fit.selected is None
        else f"whose terms cross-validation selected [survival]: {_chosen(fit.selected)}."
    )
    yield (
        "One targeted hazard gave both curves, whose band holds for both arms and all times at "
        "once."
    )


def _inference(fit: Any, call: CallPart | None) -> Iterator[str]:
    if getattr(fit, "pDelta1", None) is not None:
        yield "Rows without an outcome were kept, by weighting for the chance of being observed."
    if call and "keep" in call.given:
        yield f"Every propensity model held {call.given['keep']}."
    splits = fit.splits if isinstance(fit, Fields) else fit._selected
    if splits is not None and len(splits) > 1:
        yield (
            f"The estimate is the mean over {len(splits)} splits into folds; any selection named "
            "is the first's."
        )
    if fit.bootstrap is not None:
        yield f"The interval comes from rerunning the analysis on {text.reruns(fit.bootstrap)}."
    elif fit.variance == "robust":
        yield (
            "The interval comes from a targeted estimate of the influence curve's variance "
            "[thesis]."
        )
    else:
        yield "The interval comes from the influence curve."
    if call and call.options.get("target") == "sample":
        yield "It is for the effect in these rows, given their covariates."
    if fit._design is not None:
        design = text.design_line(fit.nobs, fit.df, DesignCounts.read(fit._design))
        yield f"It follows the study's design: {design}."


def methods(fit: Any, with_e_value: bool) -> tuple[str, list[str]]:
    """The paragraph, with numbered citations, and its references."""
    call = None if fit._call is None else CallPart.read(fit._call)
    is_point = isinstance(fit, Fields)
    what = f"the {ESTIMANDS[fit.estimand].description}" if is_point else "each arm's risk over time"
    parts = [_opening(fit, what)]
    if call is None:
        parts.append(
            "The result was saved by an earlier release, which kept no record of the call."
        )
    elif not is_point:
        parts += _survival(fit, call)
    else:
        parts += _automatic(fit, call) if fit._stacked else _point(fit, call)
    parts += _inference(fit, call)
    parts += ["The E-value is VanderWeele and Ding's [evalue]."] * with_e_value
    censoring = "" if is_point else " Censoring must depend only on its model's covariates."
    parts.append(f"A causal reading needs every confounder to be among the covariates.{censoring}")
    paragraph = " ".join(parts)
    cited = sorted(
        (key for key in _PAPERS if f" [{key}]" in paragraph),
        key=lambda key: paragraph.index(f" [{key}]"),
    )
    for number, key in enumerate(cited, start=1):
        paragraph = paragraph.replace(f" [{key}]", f" [{number}]")
    return paragraph, [_PAPERS[key] for key in cited]

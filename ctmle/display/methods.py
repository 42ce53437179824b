"""A paragraph of methods, made from an analysis's account of itself."""

from collections.abc import Iterable, Iterator

from ctmle.analysis.account import Account, Choice
from ctmle.analysis.value import Analysis
from ctmle.core.models import Model
from ctmle.display import adjusting, regimes
from ctmle.display.papers import cite, numbered
from ctmle.display.r_text import design_line

_SUBJECTS = {
    "outcome": "The initial fit of the outcome",
    "treatment": "The propensity score",
    "observed": "The chance of being observed",
    "event": "The event's hazard",
    "competing event": "The competing events' hazard",
    "censoring": "The hazard of being censored",
}
_KINDS = {
    "linear": "linear regression",
    "logistic": "logistic regression",
    "lasso": "logistic lasso",
    "OAL": "outcome-adaptive lasso",
    "HAL": "highly adaptive lasso",
    "OHAL": "outcome-adaptive highly adaptive lasso",
}
_SELECTED = {
    "term": ("the terms of its model", "scalable"),
    "ordering": ("an ordering of its terms, and how many to use", "scalable"),
    "learner": ("one of a sequence of propensity scores", "lasso"),
    "quantile": ("the quantile at which the propensity score is truncated", "truncation"),
    "lasso": ("the penalty of a lasso", "lasso"),
    "lambda": ("its penalty", "hal"),
}
_SELECTORS = {
    "cross-validation": "Cross-validation of the targeted fit on {} folds",
    "likelihood": "The treatment's likelihood, cross-validated on {} folds,",
    "multi-view": "Multi-view validation",
}
_FURTHER = {
    "evalue": f"The E-value is VanderWeele and Ding's {cite('evalue')}.",
    "effect_by": "The effect by a covariate is a regression on it of doubly robust scores "
    f"{cite('effect_by')}.",
    "omitted": f"The bounds for an unmeasured confounder follow {cite('omitted')}.",
}
_FLUCTUATIONS = {
    "derivative": f"The fluctuation had the clever covariate's derivative too {cite('lasso')}.",
    "weighted": "The fluctuation was weighted by the clever covariate.",
    "curve": "One targeted hazard gave both curves, whose band holds for both arms and all times "
    "at once.",
    "sequential": "From the last period back, each regression was fluctuated on the regime's "
    f"followers, weighted by one over their chance of following it {cite('sequential')}.",
}


def _model(model: Model, account: Account) -> str:
    subject, choice = _SUBJECTS[model.role], account.choice
    is_one_of_several = model.role == "treatment" and choice is not None
    if model.kind == "supplied":
        return "" if account.adjusting and model.role == "treatment" else f"{subject} was supplied."
    if is_one_of_several and choice and choice.among == "g" and model.adjusts:
        subject = "The propensity score on all covariates"
    crossed = "cross-fitted " * model.is_cross_fitted
    if model.kind in _KINDS:
        pooled = model.role in ("event", "competing event", "censoring")
        what = f"{crossed}{'pooled ' * pooled}{_KINDS[model.kind]}"
        how = f"{'an' if what[0] == 'o' else 'a'} {what}"
        if model.adjusts is False:
            how += " without covariates"
        elif model.role == "treatment" and model.kind == "logistic":
            is_chosen = choice and (choice.among == "g" or isinstance(choice.selected[0], list))
            how += "" if is_chosen else " on all terms"
        how += ", with a free baseline in each arm" * pooled
    else:
        names = model.stack.names if model.stack else model.learners
        is_mixed = len(names) > 1 and not (
            is_one_of_several and choice and choice.among == "learner"
        )
        what = "mixture, by held-out squared error, of" if is_mixed else "fit of"
        how = f"a {crossed}{what}: {', '.join(names)}"
    again = " It was then recalibrated by a regression." * model.is_recalibrated
    again += (
        " The outcome was skewed, so the learners were given its inverse hyperbolic sine, and the "
        "regression had a logistic link on its range."
    ) * model.is_skewed
    again += " Its terms separated the rows, so a weak prior kept them finite." * model.is_separated
    return f"{subject} came from {how}.{again}"


def _choice(choice: Choice, analysis: Analysis) -> Iterator[str]:
    first, folds = choice.selected[0], 0 if choice.folds is None else choice.folds.max() + 1
    if choice.among == "g":
        if folds:
            yield f"The learners were cross-fitted on {folds} folds."
        if len(choice.options) > 1:
            what = (
                "sets of weights"
                if analysis.regimes
                else "pairs of models of treatment and censoring"
                if analysis.account.model("censoring")
                else "propensity scores"
            )
            yield (
                f"Among {len(choice.options)} {what}, from the simplest to that on all covariates, "
                "the one with the least estimated error was chosen, by each estimate's agreement "
                "with those of richer ones."
            )
        yield from adjusting.sentences(analysis)
    else:
        model = analysis.account.model("treatment")
        what, paper = _SELECTED["lasso" if model and model.kind == "lasso" else choice.among]
        if analysis.curves is not None:
            what, paper = "the terms of the models of treatment and censoring", "survival"
        text = f"{first:.3g}" if isinstance(first, float) else first
        text = (", ".join(first) or "no terms") if isinstance(first, list) else text
        yield f"{_SELECTORS[choice.by].format(folds)} selected {what} {cite(paper)}: {text}."
    if choice.last_step is not None:
        yield f"A last fluctuation used the {choice.among} {choice.last_step:.3g}."


def _bounds(analysis: Analysis) -> Iterator[str]:
    if analysis.regimes is not None:
        yield regimes.bound(analysis)
        return
    floors = analysis.account.floors
    arms = [(low, name) for low, name in zip(floors, ("control", "treated"), strict=True) if low]
    if not arms:
        return
    what = " and observed" * (not analysis.rows.observed.all())
    what += " and still followed" * bool(analysis.account.model("censoring"))
    listed = " and at ".join(f"{low:.3g} for the {name} arm" for low, name in arms)
    listed = f"{floors[0]:.3g}" if len({f"{low:.3g}" for low, _ in arms}) < len(arms) else listed
    falling = ", times the share of that arm still followed" * analysis.account.floors_fall
    yield f"The chance of being in an arm{what} was bounded below at {listed}{falling}."


def _fitting(analysis: Analysis) -> Iterator[str]:
    account = analysis.account
    if analysis.curves is not None:
        grid = analysis.curves.grid
        periods = "taken at its {} times" if grid.exact else "grouped into {} periods"
        unit = ", in days," * analysis.question.counts_days
        yield f"Follow-up to time {grid.ends[-1]:g}{unit} was {periods.format(len(grid.ends))}."
    if analysis.regimes is not None:
        yield from regimes.fitting(analysis, analysis.regimes)
    else:
        yield from filter(None, (_model(m, account) for m in account.models if m.role in _SUBJECTS))
    if account.kept:
        yield f"Every propensity model held {', '.join(account.kept)}."
    if account.choice:
        yield from _choice(account.choice, analysis)
    elif analysis.regimes is not None:
        yield from adjusting.sentences(analysis)
    elif account.fluctuation == "derivative":
        yield "The fit was fluctuated once, and nothing was selected."
    if account.fluctuation in _FLUCTUATIONS:
        yield _FLUCTUATIONS[account.fluctuation]
    if account.follows_r:
        yield "The algorithm was that of R's ctmle 0.1.2."
    if analysis.regimes is not None and analysis.regimes.as_ltmle:
        yield f'The algorithm was that of R\'s ltmle {cite("ltmle")}, with its variance "ic".'
    yield from _bounds(analysis)


def _inference(analysis: Analysis) -> Iterator[str]:
    rows, choice, interval = analysis.rows, analysis.account.choice, analysis.account.interval
    yield from regimes.cut_short(rows)
    if rows.filled:
        yield "Any missing covariate was filled with its median or commonest value, and flagged."
    if not rows.observed.all():
        yield "Rows without an outcome were kept, by weighting for the chance of being observed."
    if choice and len(choice.selected) > 1:
        yield (
            f"The estimate is the mean over {len(choice.selected)} splits into folds; any "
            "selection named is the first's."
        )
    if interval.reruns is not None:
        yield f"The interval comes from rerunning the analysis on {interval.rerun_on}."
    elif interval.kind == "robust":
        what = "a targeted estimate of the influence curve's variance"
        yield f"The interval comes from {what} {cite('truncation')}."
    else:
        yield "The interval comes from the influence curve."
    if interval.widening > 1:
        part = (
            "Its standard error"
            if analysis.curves or analysis.regimes
            else "The residuals' part of its standard error"
        )
        yield (
            f"{part} was widened by a factor of {interval.widening:.3f}, to allow for any choice "
            "of score and for variance that the sample does not show."
        )
    if not analysis.question.over_covariates:
        yield "It is for the effect in these rows, given their covariates."
    if design := design_line(analysis):
        yield f"It follows the study's design: {design}."


def methods(analysis: Analysis, further: Iterable[str]) -> tuple[str, list[str]]:
    """The paragraph and its numbered references, for a page with some ``further`` parts."""
    account, choice = analysis.account, analysis.account.choice
    what = "each arm's risk over time" if analysis.curves else f"the {analysis.description}"
    if analysis.regimes is not None:
        what = f"the {analysis.question.measure} of the outcome under each regime"
    collaborates = account.method.endswith("C-TMLE") and choice is not None
    parts = [
        f"We estimated {what} by {'collaborative ' * collaborates}targeted maximum likelihood "
        f"estimation {cite('ctmle' if collaborates else 'tmle')}."
    ]
    if account.fluctuation is not None:
        parts += _fitting(analysis)
    else:
        lacking = "full record of its models" if analysis.call else "record of the call"
        parts.append(f"The result was saved by an earlier release, which kept no {lacking}.")
    parts += _inference(analysis)
    parts += (_FURTHER[each] for each in further)
    each = " of each period's treatment" * (analysis.regimes is not None)
    parts.append(f"A causal reading needs every confounder{each} to be among the covariates.")
    parts += ["Censoring must depend only on its model's covariates."] * bool(
        account.model("censoring")
    )
    return numbered(" ".join(parts))

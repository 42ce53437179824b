"""What is said of regimes: their table, their notes, their answer and their methods."""

from collections.abc import Iterator, Sequence

from ctmle.analysis.rows import Rows
from ctmle.analysis.value import Analysis
from ctmle.core.histories import Plan
from ctmle.core.models import Model
from ctmle.display.numbers import cells, decimals, decimals_for, p_text, rounded, tested
from ctmle.inference.regimes import RegimeMeans

_SUBJECTS = {
    "outcome": "The outcome's regression",
    "treatment": "The chance of treatment",
    "censoring": "The chance of being lost",
}


def when(plan: Plan, h: int) -> str:
    """As in "by visit 5", of the horizon ``h``."""
    return f"{'by' if plan.is_event else 'at'} {plan.clock} {plan.periods[plan.horizons[h]]}"


def headline(regimes: RegimeMeans) -> str:
    """What the candidates are shown by."""
    first, *others = regimes.plan.names
    what = "risk" if regimes.is_risk else "mean"
    own = f"{others[-1]} minus {first}" if others else f"the {what} under {first}"
    return f"{own} {when(regimes.plan, -1)}"


def _digits(regimes: RegimeMeans, h: int) -> int:
    others = range(1, len(regimes.plan.names))
    own = (decimals(regimes.pair(k, h).linear((-1, 1))) for k in others)
    return max(own, default=decimals_for(regimes.errors[0, h]))


def lines(regimes: RegimeMeans, shown: Sequence[int]) -> dict[str, list[str]]:
    """Each regime's estimate and its difference from the first, at the horizons ``shown``."""
    names, (lower, upper), found = regimes.plan.names, regimes.limits(), {}
    what = "risk" if regimes.is_risk else "mean"
    for h in shown:
        at, digits = when(regimes.plan, h), _digits(regimes, h)
        for k, name in enumerate(names):
            figures = regimes.values[k, h], lower[k, h], upper[k, h]
            found[f"{at}, {what} under {name}"] = cells(*figures, digits)
        for k, name in enumerate(names[1:], start=1):
            difference = regimes.pair(k, h).linear((-1, 1))
            found[f"{at}, {name} minus {names[0]}"] = tested(difference, digits)
    return found


def endings(regimes: RegimeMeans) -> dict[str, int]:
    """How the subjects' follow-up stood at the last time."""
    events, competing, lost = regimes.endings
    counts = {"had the event": events} if regimes.plan.is_event else {}
    counts |= {"had a competing event": competing} if competing else {}
    return counts | {"were lost": lost}


def cut_short(rows: Rows) -> Iterator[str]:
    if rows.cut:
        listed = ", ".join(f"{count:,} for a gap in {name}" for name, count in rows.cut)
        yield f"Subjects were counted as lost before a missing covariate: {listed}."


def _outcome(analysis: Analysis, regimes: RegimeMeans) -> str:
    question = analysis.question
    named = f"{question.outcome} = {question.event}"
    if regimes.plan.is_event:
        competing = ", which competing events can forestall" * question.has_competing
        return f"The outcome is read as an event, {named}{competing}."
    what = f"the risk of {named}" if regimes.is_risk else f"the mean of {question.outcome}"
    return f"The outcome is read as a final one: {what}."


def notes(analysis: Analysis, regimes: RegimeMeans) -> Iterator[str]:
    plan, followers = regimes.plan, regimes.followers
    end = f"{plan.clock} {plan.periods[-1]}"
    counts = ", ".join(f"{count:,} {what}" for what, count in endings(regimes).items())
    yield f"{_outcome(analysis, regimes)} By {end}, {counts}."
    for name, rule, count, worth in zip(
        plan.names, plan.rules, followers.counts[:, -1], followers.effective[:, -1], strict=True
    ):
        yield (
            f"{name} ({rule}): followed by {count:,} through {end}, worth {worth:,.0f} of equal "
            "weight."
        )


def answer(analysis: Analysis, regimes: RegimeMeans, population: str) -> str:
    plan, question, h = regimes.plan, analysis.question, len(regimes.plan.horizons) - 1
    digits, sentences = _digits(regimes, h), []
    what = f"{question.outcome} = {question.event}" if regimes.is_risk else question.outcome
    competing = ", which competing events can forestall," * question.has_competing
    unlost = ", had no one been lost," * bool(analysis.account.model("censoring"))
    for k, name in enumerate(plan.names[1:], start=1):
        wald = regimes.pair(k, h).linear((-1, 1))
        estimate, interval, _ = tested(wald, digits)
        ratio = regimes.pair(k, h).ratio() if regimes.is_risk else None
        relative = ", and a risk ratio of {} ({})".format(*tested(ratio, 2)) if ratio else ""
        sentences.append(
            f"Under “{name}” it would be {rounded(regimes.values[k, h], digits)}: a difference of "
            f"{estimate} (95% interval {interval}; {p_text(wald.p_value)}){relative}."
        )
    low, high = (rounded(each[0, h], digits) for each in regimes.limits())
    alone = f" (95% interval {low} to {high})" * (not sentences)
    return (
        f"Among {population}{unlost or ','} the {question.measure} of {what} {when(plan, h)}"
        f"{competing} would be {rounded(regimes.values[0, h], digits)} under the regime "
        f"“{plan.names[0]}”{alone}. {' '.join(sentences)}"
    ).rstrip()


def _model(model: Model, regimes: RegimeMeans) -> str:
    subject = _SUBJECTS[model.role]
    if model.kind != "default":
        bare = " without covariates" * (not model.adjusts)
        scaled = model.role == "outcome" and regimes.as_ltmle and not regimes.is_risk
        how = model.kind if model.role == "outcome" else f"a {model.kind} regression"
        scale = ", of the outcome on a scale of 0 to 1" * scaled
        return f"{subject} was {how}{bare}, in each period{scale}."
    pooled = "in each period" if model.role == "outcome" else "pooled over periods"
    return (
        f"{subject} came from cross-fitted learners ({', '.join(model.learners)}), {pooled} and "
        "mixed by held-out squared error wherever the rows sufficed. A regression in each period "
        "then recalibrated it."
    )


def fitting(analysis: Analysis, regimes: RegimeMeans) -> Iterator[str]:
    plan, account = regimes.plan, analysis.account
    listed = "; ".join(f"“{n}”, {rule}" for n, rule in zip(plan.names, plan.rules, strict=True))
    if len(plan.names) > 1:
        yield f"The regimes were: {listed}. The first was the reference."
    else:
        yield f"The regime was {listed}."
    yield _outcome(analysis, regimes).replace(" is read ", " was read ", 1)
    yield from (_model(each, regimes) for each in account.models if each.role in _SUBJECTS)


def bound(analysis: Analysis) -> str:
    account = analysis.account
    if account.cap is None and account.floors[0] is None:
        return "A regime's followers all had the same weight in each period."
    if account.cap is None:
        what = "following a regime" + " and not being lost" * bool(account.model("censoring"))
        return f"The chance of {what} so far was bounded below at {account.floors[0]:.3g}."
    return (
        f"No follower's weight was over {account.cap:.3g} times what each would have had if all "
        "were equal."
    )

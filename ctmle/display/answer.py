"""An analysis's answer, as one sentence and its E-value."""

import math

from ctmle.analysis.value import Analysis
from ctmle.display import regimes
from ctmle.display.numbers import decimals, decimals_for, p_text, rounded, tested
from ctmle.inference.sensitivity import e_value


def _population(analysis: Analysis) -> str:
    rows, subset = analysis.rows, analysis.question.subset
    who = {None: "everyone", 0: "the controls", 1: "the treated"}[analysis.estimand.among]
    limits = []
    if subset is not None and rows.given != rows.n + rows.dropped:
        limits.append(f"in the subset {subset}" if subset else "in the subset analysed")
    if rows.dropped:
        limits.append("with complete data")
    return " ".join([who.replace("everyone", "those") if limits else who, *limits])


def _quantity(analysis: Analysis) -> str:
    question = analysis.question
    outcome, event = question.outcome or "the outcome", question.event
    is_named = event not in (1, None) or question.has_competing
    if question.times:
        what = f" of the event {event}" * is_named
        competing = ", which competing events can forestall," * question.has_competing
        unit = "day" if question.counts_days else "time"
        return f"the risk{what} by {unit} {question.times[-1]:g}{competing}"
    is_named &= question.measure == "risk" and "==" not in outcome
    return f"the {question.measure} of {outcome}" + f" being {event}" * is_named


def e_value_of(analysis: Analysis) -> str:
    """Empty for an arm's mean, for regimes, and for a risk of 0."""
    if math.isnan(per_unit := analysis.log_risk_ratio_per_unit()):
        return ""
    values = e_value(analysis.answer, per_unit, 0.05)
    return (
        f" The E-value is {values.estimate:.2f}, and {values.limit:.2f} for the nearer confidence "
        "limit: a confounder that was not measured could explain the result away only by risk "
        "ratios that large, with both the treatment and the outcome."
    )


def answer(analysis: Analysis) -> str:
    """With both arms and the interval."""
    if analysis.regimes is not None:
        return regimes.answer(analysis, analysis.regimes, _population(analysis))
    wald, estimand, names = analysis.answer, analysis.estimand, analysis.question.arm_names
    opening = f"Among {_population(analysis)}, {_quantity(analysis)} would be"
    estimate, interval, _ = tested(wald, decimals(wald))
    if estimand.is_mean:
        return f"{opening} {estimate} (95% interval {interval}) if {names[estimand.arms[0]]}."
    digits = decimals_for(wald.variance**0.5 * (abs(analysis.means[0]) if wald.is_ratio else 1))
    control, treated = (rounded(each, digits) for each in analysis.means)
    contrast = "risk difference" if analysis.curves else "difference"
    contrast = analysis.description if wald.is_ratio else contrast
    return (
        f"{opening} {treated} if {names[1]} and {control} if {names[0]}: "
        f"{'an' if contrast[0] == 'o' else 'a'} {contrast} of {estimate} (95% interval {interval}; "
        f"{p_text(wald.p_value)})."
    )

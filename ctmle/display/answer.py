"""An analysis's answer, as one sentence and its E-value."""

import math

from ctmle.analysis.value import Analysis
from ctmle.display.numbers import decimals, decimals_for, rounded, tested
from ctmle.inference.sensitivity import e_value


def _population(analysis: Analysis) -> str:
    return {None: "everyone", 0: "the controls", 1: "the treated"}[analysis.estimand.among]


def _quantity(analysis: Analysis) -> str:
    question = analysis.question
    if question.times:
        return f"the risk by time {question.times[-1]:g}"
    return f"the {question.measure} of {question.outcome or 'the outcome'}"


def e_value_of(analysis: Analysis) -> str:
    """Empty for an arm's mean, and for a risk of 0."""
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
    wald, estimand, names = analysis.answer, analysis.estimand, analysis.question.arm_names
    opening = f"Among {_population(analysis)}, {_quantity(analysis)} would be"
    estimate, interval, p = tested(wald, decimals(wald))
    if estimand.is_mean:
        return f"{opening} {estimate} (95% interval {interval}) if {names[estimand.arms[0]]}."
    digits = decimals_for(wald.variance**0.5 * (abs(analysis.means[0]) if wald.is_ratio else 1))
    control, treated = (rounded(each, digits) for each in analysis.means)
    contrast = "risk difference" if analysis.curves else "difference"
    contrast = analysis.description if wald.is_ratio else contrast
    return (
        f"{opening} {treated} if {names[1]} and {control} if {names[0]}: "
        f"{'an' if contrast[0] == 'o' else 'a'} {contrast} of {estimate} (95% interval {interval}; "
        f"p {p.replace('<', '< ') if '<' in p else '= ' + p})."
    )

"""What a report says of a fit of either kind: its answer, its rows and its Table 1."""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.covariate import Covariate
from ctmle.core.errors import InputError
from ctmle.inputs.described import MOST_KEPT
from ctmle.results import plain_text
from ctmle.results.baseline import Baseline, arm_labels, with_values
from ctmle.results.fields import Fields
from ctmle.results.parts import StudyPart
from ctmle.results.stored import StoredRows
from ctmle.targeting.estimands import ESTIMANDS


def study_of(fit: Any) -> StudyPart:
    """An older pickle has no names, and its covariates are the columns that it holds."""
    if fit._study is not None:
        return StudyPart.read(fit._study)
    names = StoredRows(fit).data.covariate_names
    variables = tuple((name, (), None, (j,)) for j, name in enumerate(names[:MOST_KEPT]))
    return StudyPart("the treatment", "the outcome", None, variables, len(names))


def baseline_of(fit: Any) -> Baseline:
    """The rows of ``fit``, with its weighting."""
    if isinstance(fit, Fields):
        rows = StoredRows(fit)
        return Baseline(rows.a, rows.weights, rows.estimand, rows.inverse_weights)
    return Baseline(fit._a, fit._weights, ESTIMANDS["ATE"], fit._inverse_weights)


def table_of(fit: Any) -> pd.DataFrame:
    """Table 1, of the covariates that ``fit`` kept."""
    study, held = (
        study_of(fit),
        StoredRows(fit).data.covariates if isinstance(fit, Fields) else fit._covariates,
    )
    variables = [with_values(Covariate(*each), held) for each in study.variables]
    arms = (
        ("Control", "Treated")
        if fit._study is None
        else arm_labels(study.treatment, fit.treated, study.control)
    )
    return baseline_of(fit).table(variables, arms)


def row_counts(fit: Any) -> dict[str, str]:
    """From the rows given to those analysed."""
    given, a = fit._given_rows or fit.nobs + fit.n_dropped, baseline_of(fit).a
    counts = {
        "Given": given,
        "Outside the subset, or of weight 0": given - fit.nobs - fit.n_dropped,
        "Dropped for missing values": fit.n_dropped,
        "Analysed": fit.nobs,
        "… treated": int(a.sum()),
        "… control": int(len(a) - a.sum()),
    }
    if isinstance(fit, Fields) and not (observed := StoredRows(fit).observed).all():
        counts["… without an outcome, kept by weighting"] = int((~observed).sum())
    return {label: f"{count:,}" for label, count in counts.items()}


def _with_interval(effect: Any, digits: int) -> str:
    estimate, interval, p = plain_text.tested(effect._wald, digits)
    return (
        f"{estimate} (95% interval {interval}; p {p.replace('<', '< ') if '<' in p else '= ' + p})"
    )


def _e_value(effect: Any) -> str:
    try:
        values = effect.e_value()
    except InputError:  # An arm's mean has none, nor has a risk of 0.
        return ""
    return (
        f" The E-value is {values.estimate:.2f}, and {values.limit:.2f} for the nearer confidence "
        "limit: a confounder that was not measured could explain the result away only by risk "
        "ratios that large, with both the treatment and the outcome."
    )


def _digits(effect: Any, control: float) -> int:
    """Of the arms' means."""
    return plain_text.decimals_for(effect.se * (abs(control) if effect._wald.is_ratio else 1))


def _arm_means(fit: Fields) -> list[float]:
    if (effects := fit._effects).keys() >= {"EY0", "EY1"}:
        return [effects[row].estimate for row in ("EY0", "EY1")]
    if fit._study is not None and (means := StudyPart.read(fit._study).means) is not None:
        return list(means)
    rows = StoredRows(fit)
    return np.average(fit.Qstar, 0, rows.weights * rows.estimand.population(rows.a)).tolist()


def answer(fit: Any) -> str:
    """The answer, with both arms, the interval and the E-value."""
    study, (control, treated) = study_of(fit), plain_text.arm_names(fit.treated)
    if not isinstance(fit, Fields):
        effect, means = fit.effect(), fit._risks[:, -1]
        subject, contrast, who = (
            f"the risk by time {fit.times[-1]:g}",
            "risk difference",
            "everyone",
        )
    else:
        effect, estimand, means = fit, ESTIMANDS[fit.estimand], _arm_means(fit)
        subject = (
            f"the {'risk' if StoredRows(fit).outcome()[1] is None else 'mean'} of {study.outcome}"
        )
        who = {None: "everyone", 0: "the controls", 1: "the treated"}[estimand.among]
        contrast = estimand.description if estimand.is_ratio else "difference"
        if estimand.is_mean:
            low, high = (plain_text.rounded(each, _digits(fit, 1)) for each in fit.CI)
            value, arm = (
                plain_text.rounded(fit.est, _digits(fit, 1)),
                (control, treated)[estimand.arms[0]],
            )
            return (
                f"Among {who}, {subject} would be {value} (95% interval {low} to {high}) if {arm}."
            )
    first, second = (plain_text.rounded(each, _digits(effect, means[0])) for each in means)
    article = "an" if contrast[0] == "o" else "a"
    return (
        f"Among {who}, {subject} would be {second} if {treated} and {first} if {control}: "
        f"{article} {contrast} of "
        f"{_with_interval(effect, plain_text.decimals(effect._wald))}.{_e_value(effect)}"
    )

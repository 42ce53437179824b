"""Results in plain words, for the estimators that owe R no format."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from ctmle.inference.intervals import Wald
from ctmle.results.fields import Fields
from ctmle.results.parts import DesignCounts, Splits, StackedPart, StudyPart
from ctmle.results.record import Record
from ctmle.results.text import Summary, design_line, reruns
from ctmle.targeting.estimands import ESTIMANDS

_WIDTH = 88
_POPULATIONS = {None: "", 0: " among the controls", 1: " among the treated"}


def decimals_for(error: float) -> int:
    """Enough to show two digits of a standard ``error``."""
    return min(max(1 - math.floor(math.log10(error)), 0), 10) if 0 < error < math.inf else 3


def decimals(wald: Wald) -> int:
    """Those of an estimate, on its own scale."""
    return decimals_for(math.sqrt(wald.variance) * (wald.estimate if wald.is_ratio else 1))


def rounded(value: float, digits: int) -> str:
    """Without a sign on a zero."""
    return f"{round(value, digits) + 0.0:.{digits}f}"


def cells(
    estimate: float, low: float, high: float, digits: int, p: float | None = None
) -> list[str]:
    """An estimate, its interval and any p-value, as text."""
    test = "" if p is None else "<0.001" if p < 0.001 else f"{p:.{3 if p < 0.1 else 2}f}"
    return [rounded(estimate, digits), f"{rounded(low, digits)} to {rounded(high, digits)}", test]


def tested(wald: Wald, digits: int) -> list[str]:
    return cells(wald.estimate, *wald.interval(), digits, wald.p_value)


def table_of(lines: Mapping[str, list[str]]) -> pd.DataFrame:
    return pd.DataFrame(list(lines.values()), list(lines), ["estimate", "95% interval", "p-value"])


def estimates_table(rows: Mapping[str, Wald], untested: Iterable[str] = ()) -> pd.DataFrame:
    """Estimates as text. Those on one scale have the same decimals."""
    lines = {}
    for label, wald in rows.items():
        digits = max(decimals(each) for each in rows.values() if each.is_ratio == wald.is_ratio)
        lines[label] = cells(
            wald.estimate, *wald.interval(), digits, None if label in untested else wald.p_value
        )
    return table_of(lines)


def laid_out(title: str, table: pd.DataFrame, notes: Iterable[str]) -> str:
    """A title, a table of text, and a paragraph for each note."""
    padded = table.to_string(
        col_space={name: 3 + max(len(name), *map(len, table[name])) for name in table}
    )
    body = "\n".join(line.rstrip() for line in padded.splitlines())
    paragraphs = "\n".join(textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes)
    return f"{textwrap.fill(title, _WIDTH)}\n\n{body}\n\n{paragraphs}"


def arm_names(treated: object) -> tuple[str, str]:
    """What to call the control arm and the treated one, after "if"."""
    return (
        ("untreated", "treated")
        if treated in (1, None) or str(treated).lower() in ("yes", "true", "treated")
        else (f"not given {treated}", f"given {treated}")
    )


def simplified_notes(models: Sequence[tuple[str, str]]) -> list[str]:
    if not models:
        return []
    listed = "; ".join(f"the {model} model has only: {names}" for model, names in models)
    return [f"The data are too few for every learner, so {listed}."]


def title(fit: Fields) -> str:
    part = StudyPart.read(fit._study or {})
    among = _POPULATIONS[ESTIMANDS[fit.estimand].among]
    return f"{fit.method}: the effect of {part.treatment} on {part.outcome}{among}"


def effects_table(fit: Fields, part: StackedPart) -> pd.DataFrame:
    """The arms' means and their contrasts. A star marks the estimand's own row."""
    what, estimand = part.kind, ESTIMANDS[fit.estimand]
    control, treated = arm_names(fit.treated)
    labels = {
        "EY0": f"{what} if {control}",
        "EY1": f"{what} if {treated}",
        "difference": "difference",
        "RR": "risk ratio" if what == "risk" else "ratio",
        "OR": "odds ratio",
    }
    own = estimand.row
    rows = {labels[name] + " *" * (name == own): wald for name, wald in fit._effects.items()}
    return estimates_table(rows, [label for label in rows if label.startswith(f"{what} if")])


def variance_note(variance: str, bootstrap: Record | None) -> list[str]:
    if bootstrap is not None:
        return [f"The intervals come from reruns on {reruns(bootstrap)}."]
    return ["The starred interval is the robust one."] if variance == "robust" else []


def _choice_note(splits: Splits) -> str:
    chosen = f"propensity score is given {splits.selected[0]}"
    if len(splits.options) > 1:
        chosen += f": of {len(splits.options)} candidates, that had the least estimated error"
    if len(splits.estimate) == 1:
        return f"The {chosen}."
    return (
        f"The estimate is the mean over {len(splits.estimate)} splits into folds (sd "
        f"{splits.estimate.std(ddof=1):.2g}). In the first, the {chosen}."
    )


def rows_note(fit_rows: int, dropped: int, df: float, design: DesignCounts | None) -> str:
    used = f"{fit_rows:,} rows" if design is None else design_line(fit_rows, df, design)
    return f"Analysed: {used}" + (f"; {dropped:,} dropped for missing values." if dropped else ".")


def notes(fit: Fields, part: StackedPart) -> list[str]:
    """What was chosen and done, and any cautions."""
    lines = ["* The estimate that was asked for.", _choice_note(fit._each_split)]
    lines += simplified_notes(part.simplified)
    if not part.over_covariates:
        lines.append("The intervals are for the effect in these rows, given their covariates.")
    lines += variance_note(fit.variance, fit.bootstrap)
    design = None if fit._design is None else DesignCounts.read(fit._design)
    lines.append(rows_note(fit.nobs, fit.n_dropped, fit.df, design))
    if part.filled:
        listed = ", ".join(f"{name} ({count:,})" for name, count in part.filled[:8])
        more = f", and {len(part.filled) - 8} more covariates" * (len(part.filled) > 8)
        lines.append(f"Missing values were filled and flagged by an indicator in {listed}{more}.")
    return lines + [f"Caution: {message}" for message in fit._warnings]


def parts(fit: Fields) -> tuple[str, pd.DataFrame, list[str]]:
    """The title, the table and the notes of a result of ``ctmleAuto``."""
    part = StackedPart.read(fit._stacked or {})
    return title(fit), effects_table(fit, part), notes(fit, part)


def headline(fit: Fields) -> str:
    return laid_out(*parts(fit))


def with_tables(text: str, *tables: pd.DataFrame | None) -> Summary:
    shown = (each.to_string(float_format="{:.4g}".format) for each in tables if each is not None)
    return Summary("\n\n".join([text, *shown]))

"""An analysis in plain words, for the estimators that owe R no format."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from ctmle.analysis.account import Choice
from ctmle.analysis.value import Analysis
from ctmle.core.follow_up import CENSORED, COMPETING, EVENT
from ctmle.display import adjusting, regimes
from ctmle.display.numbers import cells, decimals, tested
from ctmle.display.r_text import Summary, design_line
from ctmle.inference.curves import RiskCurves

Time = TypeVar("Time")

_WIDTH, _MOST_TIMES = 88, 30
_POPULATIONS = {None: "", 0: " among the controls", 1: " among the treated"}


def paragraphs(notes: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes)


def laid_out(title: str, table: pd.DataFrame, notes: Iterable[str]) -> str:
    """A title, a table of text, and a paragraph for each note."""
    padded = table.to_string(
        col_space={name: 3 + max(len(name), *map(len, table[name])) for name in table}
    )
    body = "\n".join(line.rstrip() for line in padded.splitlines())
    return f"{textwrap.fill(title, _WIDTH)}\n\n{body}\n\n{paragraphs(notes)}"


def with_tables(text: str, *tables: pd.DataFrame | None) -> Summary:
    shown = (each.to_string(float_format="{:.4g}".format) for each in tables if each is not None)
    return Summary("\n\n".join([text, *shown]))


def _effect_lines(analysis: Analysis, star: str) -> dict[str, list[str]]:
    """The arms' means and their contrasts. Those on one scale have the same decimals."""
    what, (control, treated) = analysis.question.measure, analysis.question.arm_names
    labels = {
        "EY0": f"{what} if {control}",
        "EY1": f"{what} if {treated}",
        "difference": "difference",
        "RR": "risk ratio" if what == "risk" else "ratio",
        "OR": "odds ratio",
    }
    lines, walds = {}, analysis.estimates.values()
    for name, wald in analysis.estimates.items():
        digits = max(decimals(each) for each in walds if each.is_ratio == wald.is_ratio)
        p = None if name in ("EY0", "EY1") else wald.p_value
        label = labels[name] + star * (name == analysis.estimand.row)
        lines[label] = cells(wald.estimate, *wald.interval(), digits, p)
    return lines


def _shown_times(times: Sequence[Time]) -> list[Time]:
    step = 1 if len(times) <= _MOST_TIMES else math.ceil(len(times) / 10)
    return list(times[::-step][::-1])


def _count_of_times(analysis: Analysis) -> int:
    return len(analysis.regimes.plan.horizons if analysis.regimes else analysis.question.times)


def _risk_lines(analysis: Analysis, curves: RiskCurves) -> dict[str, list[str]]:
    times, lines = _shown_times(analysis.question.times), {}
    table, risks = curves.table(times, with_band=False).set_index(["time", "arm"]), curves.at(times)
    for h, time in enumerate(times):
        difference = risks.linear((-1, 1), h)
        digits = min(decimals(difference), 6)
        for arm, name in enumerate(analysis.question.arm_names):
            risk, _, lower, upper = table.loc[time, arm]
            lines[f"by {time:g}, risk if {name}"] = cells(risk, lower, upper, digits)
        lines[f"by {time:g}, difference"] = tested(difference, digits)
    return lines


def estimates_table(analysis: Analysis, star: str = "") -> pd.DataFrame:
    """As text. Of several effects, the ``star`` marks the question's own."""
    if analysis.regimes is not None:
        lines = regimes.lines(analysis.regimes, _shown_times(range(_count_of_times(analysis))))
    elif analysis.curves is not None:
        lines = _risk_lines(analysis, analysis.curves)
    else:
        lines = _effect_lines(analysis, star)
    return pd.DataFrame(list(lines.values()), list(lines), ["estimate", "95% interval", "p-value"])


def _splits(choice: Choice) -> str:
    splits = f"the mean over {len(choice.selected)} splits into folds"
    if choice.estimates is None:
        return f"The estimates are {splits}."
    return f"The estimate is {splits} (sd {np.std(choice.estimates, ddof=1):.2g})."


def _choice_notes(choice: Choice) -> Iterator[str]:
    """Of the stepwise search, or of a result that an earlier release saved."""
    first, count = choice.selected[0], len(choice.selected)
    if isinstance(first, list):
        if count > 1:
            yield _splits(choice)
        terms = ", ".join(first) or "no terms"
        yield f"Selected for the models of treatment and censoring: {terms}."
        return
    chosen = f"propensity score is given {first}"
    if len(choice.options) > 1:
        chosen += f": of {len(choice.options)} candidates, that had the least estimated error"
    yield f"The {chosen}." if count == 1 else f"{_splits(choice)} In the first, the {chosen}."


def endings(analysis: Analysis) -> dict[str, int]:
    """How the rows' follow-up stood at the last horizon, under the caller's own labels."""
    names, rows = (
        {EVENT: "events", COMPETING: "competing events", CENSORED: "censored"},
        analysis.rows,
    )
    counts = {
        f"{name} ({label})": count
        for kind, name in names.items()
        for status, label, count in rows.endings
        if status == kind
    }
    if not any(status == CENSORED for status, _, _ in rows.endings):
        counts["censored"] = 0
    return counts | {"followed to the end": rows.n - sum(counts.values())} if rows.endings else {}


def _notes(analysis: Analysis) -> Iterator[str]:
    """What was chosen and done, and any cautions."""
    question, account, rows = analysis.question, analysis.account, analysis.rows
    if analysis.regimes is not None:
        yield from regimes.notes(analysis, analysis.regimes)
    elif analysis.curves is None:
        yield "* The estimate that was asked for."
    else:
        which = f" {question.event}, which competing events can forestall"
        yield f"Risks of the event{which * question.has_competing}, with 95% intervals."
    if (shown := len(_shown_times(range(count := _count_of_times(analysis))))) < count:
        yield f"These are {shown} of the {count:,} horizons; to_frame() has all."
    if counts := endings(analysis):
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items())
        yield f"By time {question.times[-1]:g}, with each status in brackets: {listed}."
    if question.in_days:
        yield (
            f"The time is counted in days, from {' and '.join(question.in_days)}."
            if question.counts_days
            else f"The time takes {' and '.join(question.in_days)} in days."
        )
    if account.adjusting:
        yield " ".join(adjusting.sentences(analysis))
        if account.choice and len(account.choice.selected) > 1:
            yield f"{_splits(account.choice)} The models described are the first one's."
    elif account.choice:
        yield from _choice_notes(account.choice)
    if short := [(m.role, m.stack.names) for m in account.models if m.is_simplified and m.stack]:
        listed = "; ".join(f"the {role} model has only: {', '.join(own)}" for role, own in short)
        yield f"The data are too few for every learner, so {listed}."
    if not question.over_covariates:
        yield "The intervals are for the effect in these rows, given their covariates."
    if account.interval.reruns is not None:
        yield f"The intervals come from reruns on {account.interval.rerun_on}."
    elif account.interval.kind == "robust":
        yield "The starred interval is the robust one."
    dropped = f"; {rows.dropped:,} dropped for missing values" * bool(rows.dropped)
    yield f"Analysed: {design_line(analysis) or f'{rows.n:,} {analysis.units}'}{dropped}."
    yield from regimes.cut_short(rows)
    if rows.filled:
        listed = ", ".join(f"{name} ({count:,})" for name, count in rows.filled[:8])
        more = f", and {len(rows.filled) - 8} more covariates" * (len(rows.filled) > 8)
        yield f"Missing values were filled and flagged by an indicator in {listed}{more}."
    yield from (f"Caution: {message}" for _, message in analysis.cautions)


def parts(analysis: Analysis) -> tuple[str, pd.DataFrame, list[str]]:
    """The title, the table and the notes."""
    among = _POPULATIONS[analysis.estimand.among]
    title = f"{analysis.account.method}: {analysis.question.subject}{among}"
    return title, estimates_table(analysis, " *"), list(_notes(analysis))

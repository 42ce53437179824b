"""The one page that a co-author or a reviewer asks for. It needs no network, and holds no row."""

import base64
import io
import os
import re
from collections.abc import Callable, Collection, Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctmle.analysis.balance import balance
from ctmle.analysis.confounding import confounding
from ctmle.analysis.modification import modification
from ctmle.analysis.value import Analysis, analysis_of
from ctmle.core import checks
from ctmle.core.cautions import Code
from ctmle.core.errors import InputError
from ctmle.display import after, html, plots, printed, regimes
from ctmle.display.after_plots import plot_effect, plot_sensitivity
from ctmle.display.answer import answer, e_value_of
from ctmle.display.baseline import Baseline, named_levels
from ctmle.display.curve_plot import plot_curves
from ctmle.display.methods import methods
from ctmle.inference.regimes import RegimeMeans

_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def _table(cells: pd.DataFrame) -> str:
    return f'<div class="wide">{html.frame(cells)}</div>'


def _figure(draw: Callable[..., Any], fit: Any, caption: str, height: float = 3.6) -> str:
    """Drawn without pyplot, which would keep the figure and may need a screen."""
    from matplotlib.figure import Figure

    figure, picture = Figure((7, height), layout="constrained"), io.BytesIO()
    draw(fit, figure.subplots())
    figure.savefig(picture, format="png", dpi=160, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    text = escape(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _subject_counts(analysis: Analysis, means: RegimeMeans, given: int) -> pd.DataFrame:
    plan, n, dropped = means.plan, analysis.rows.n, analysis.rows.dropped
    end = f"{plan.clock} {plan.periods[-1]}"
    counts = {"Given": given, "Outside the subset, or of weight 0": given - n - dropped}
    counts["Dropped for missing values at entry"] = dropped
    counts[f"Analysed, with {means.rows:,} rows"] = n
    counts |= {f"… {what} by {end}": count for what, count in regimes.endings(means).items()}
    counts |= {f"… of those lost, for a gap in {name}": count for name, count in analysis.rows.cut}
    for k, name in enumerate(plan.names):
        counts[f"… followed “{name}” through {end}"] = means.followers.counts[k, -1]
        if means.events is not None:
            counts[f"… had the event while following “{name}”"] = int(means.events[k, -1])
    return pd.DataFrame({"subjects": {label: f"{count:,}" for label, count in counts.items()}})


def _row_counts(analysis: Analysis) -> pd.DataFrame:
    """From the rows given to those analysed."""
    rows = analysis.rows
    given, treated = rows.given or rows.n + rows.dropped, int(rows.a.sum())
    if analysis.regimes is not None:
        return _subject_counts(analysis, analysis.regimes, given)
    counts = {
        "Given": given,
        "Outside the subset, or of weight 0": given - rows.n - rows.dropped,
        "Dropped for missing values": rows.dropped,
        "Analysed": rows.n,
        "… treated": treated,
        "… control": rows.n - treated,
    }
    if lost := int((~rows.observed).sum()):
        counts["… without an outcome, kept by weighting"] = lost
    for name, count in printed.endings(analysis).items():
        counts[f"By time {analysis.question.times[-1]:g}: {name}"] = count
    return pd.DataFrame({"rows": {label: f"{count:,}" for label, count in counts.items()}})


def _left_to_the_outcome(analysis: Analysis) -> str:
    """Why weighting may leave a covariate unbalanced, if there is such a reason."""
    account, is_constant = analysis.account, not np.ptp(analysis.fitted.g)
    model = account.model("outcome") or account.model("event")
    adjusts = model.adjusts if model else None
    if analysis.fitted.implied is not None:
        return (
            "The implied SMD is under the weights that the whole estimate gives each outcome, "
            "through the outcome's regression as well as the propensity score, so it is the one to "
            "judge; a covariate that does not predict the outcome may stay unbalanced in it."
        )
    if is_constant:
        rest = {
            True: " The outcome's model does the adjusting.",
            False: " The outcome's model has no covariate either, so the estimate is unadjusted.",
            None: "",
        }
        return (
            f"The propensity score is a constant, so weighting by it changes no SMD.{rest[adjusts]}"
        )
    if account.choice and account.method.endswith("C-TMLE") and adjusts:
        return (
            "A collaborative estimator weights only as much as the outcome's model needs, so a "
            "covariate that this model adjusts for may stay unbalanced."
        )
    return ""


def _without_zeros(table: pd.DataFrame) -> pd.DataFrame:
    """A 0/1 variable needs only its line of ones."""
    table = table.copy()
    for name, own in table.groupby(level="variable", sort=False):
        if list(own.index.get_level_values("level")) == ["0", "1"]:
            table.loc[(name, "1"), "Missing"] = own["Missing"].iloc[0]
            table = table[[each != (name, "0") for each in table.index]]
    return table


def _by_regime(
    analysis: Analysis, means: RegimeMeans, variables: list, digits: Any
) -> pd.DataFrame:
    """Everyone, and then those who never left each regime."""
    tables = [
        Baseline(own * 1.0, analysis.rows.weights, analysis.estimand).table(
            variables, ("others", f"Kept to “{name}”"), digits=digits
        )
        for name, own in zip(means.plan.names, means.followers.throughout, strict=True)
    ]
    parts = [tables[0]["Overall"], *(each.iloc[:, 2] for each in tables), tables[0]["Missing"]]
    return pd.concat(parts, axis=1)


def _table_one(analysis: Analysis, digits: Any) -> Iterator[str]:
    rows, means = analysis.rows, analysis.regimes
    variables = list(map(rows.with_values, rows.variables))
    if means is None:
        table = Baseline.of(analysis).table(variables, analysis.question.arm_headers, digits=digits)
    else:
        table = _by_regime(analysis, means, variables, digits)
    table, levels = (
        _without_zeros(table),
        {each.name: each.levels or ("0", "1") for each in variables},
    )
    labels = [
        f"{name}{' = ' if level in levels.get(name, ()) else ', ' * bool(level)}{level}"
        for name, level in table.index
    ]
    yield _table(table.set_axis(labels))
    shown, count = len(variables), rows.variable_count
    part = f" These are the first {shown} of {count:,} covariates." * (shown < count)
    weighted = ", and the other figures are weighted" * rows.design.is_weighted
    if means is not None:
        yield _paragraph(
            f"The covariates at {means.plan.clock} {means.plan.periods[0]}. Counts are of subjects"
            f"{weighted}. A subject kept to a regime if no row departs from it, and may keep to "
            f"several.{part}",
            "note",
        )
        return
    yield _paragraph(
        f"Counts are of rows{weighted}. SMD is the standardised mean difference; beyond ±0.1 it is "
        f"commonly read as imbalance.{part}",
        "note",
    )
    if reason := _left_to_the_outcome(analysis):
        yield _paragraph(reason, "note")


def _shown_balance(fit: Any, analysis: Analysis) -> pd.DataFrame:
    """Without the dummies of levels that Table 1 does not name."""
    rows, hidden = analysis.rows, set()
    for each in (rows.with_values(each) for each in rows.variables if each.levels):
        hidden |= set(np.delete(each.levels, named_levels(each)))
    table = balance(fit) if rows.column_names else pd.DataFrame()
    return table.drop([name for name in table.index if hidden.intersection(_LEVEL.findall(name))])


def _figures(fit: Any, analysis: Analysis) -> Iterator[str]:
    if (means := analysis.regimes) is not None:
        height, what = 4.2 + 0.2 * len(means.plan.names), analysis.question.measure
        yield _figure(plot_curves, fit, f"The adjusted {what} under each regime.", height)
        yield _figure(plots.plot_overlap, fit, "The weights of each regime's followers.", height)
    elif analysis.curves is not None:
        yield _figure(plot_curves, fit, "Each arm's adjusted risk, with the numbers at risk.", 4.6)
    else:
        yield _figure(plots.plot_overlap, fit, "Overlap: the propensity score, by arm.")
        if len(table := _shown_balance(fit, analysis)):
            caption = "Balance of the covariates' columns, before and after weighting"
            caption += ", and as the whole estimate implies." if "implied" in table else "."
            yield _figure(plots.draw_balance, table, caption, 1.4 + 0.2 * min(len(table), 30))
    if (choice := analysis.account.choice) and len(fit.path) > 1:
        height = 1.4 + 0.4 * max(len(fit.path), 3) if choice.by == "agreement" else 4.4
        yield _figure(plots.plot_path, fit, "The selection: each candidate's estimate.", height)


def _effects_by(analysis: Analysis, names: Any) -> Iterator[str]:
    for name in checks.one_or_several(names):
        found = modification(analysis, name, None)
        title, table, notes = after.modification_parts(found)
        height = 3.8 if found.size else 1.9 + 0.3 * len(table)
        yield _figure(plot_effect, found, f"{title}.", height) + _table(table)
        yield _paragraph(" ".join(notes).replace("; to_frame() has all", ""), "note")


def _bounds(analysis: Analysis, benchmark: Any) -> Iterator[str]:
    found = confounding(analysis, 0.03, 0.03, 1, benchmark)
    yield from map(_paragraph, after.confounding_sentences(found))
    caption = "The bound nearer to no effect, at each strength of an unmeasured confounder."
    yield _figure(plot_sensitivity, found, caption, 4.8)


def _warnings(analysis: Analysis) -> Iterator[str]:
    for code, message in analysis.cautions:
        explained = f"<em>What it means: {escape(Code[code].value)}</em>"
        yield f'<p class="caution">{escape(message)}<br>{explained}</p>'
    if not analysis.cautions:
        unknown = "The release that saved this result kept no record of them."
        yield _paragraph("The fit raised none." if analysis.call else unknown)


def _methods(analysis: Analysis, further: Collection[str]) -> Iterator[str]:
    paragraph, papers = methods(analysis, ["evalue"] * bool(e_value_of(analysis)) + [*further])
    yield _paragraph(paragraph)
    yield f"<ol>{''.join(f'<li>{escape(each)}</li>' for each in papers)}</ol>"
    if (call := analysis.call) is not None:
        lines = "".join(f"    {name}={value},\n" for name, value in call.arguments)
        yield f"<pre>ctmle.{call.function}(\n{escape(lines)})</pre>"
        seed = dict(call.arguments).get("seed", "None")
        seed = "none was set, so a rerun may differ" if seed == "None" else seed
        yield _paragraph(f"Seed: {seed}. Software: {call.versions}.", "note")


def _page(fit: Any, digits: Any, effect_by: Any, benchmark: Any) -> str:
    analysis = analysis_of(fit)
    title = f"What is {analysis.question.subject}?"
    opening = _paragraph(answer(analysis) + e_value_of(analysis), "answer")
    if len(analysis.estimates) > 1:
        opening += _table(printed.estimates_table(analysis))
    further = {}
    if effect_by is not None:
        further["effect_by"] = "Who benefits?", list(_effects_by(analysis, effect_by))
    if benchmark is not None:
        further["omitted"] = "What if a confounder is missing?", list(_bounds(analysis, benchmark))
    sections = {
        "Warnings": _warnings(analysis),
        f"The {analysis.units}": [_table(_row_counts(analysis))],
        "Table 1": _table_one(analysis, digits),
        "Figures": _figures(fit, analysis),
        **dict(further.values()),
        "Methods": _methods(analysis, further),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{''.join(parts)}" for name, parts in sections.items())
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>\n{style}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{opening}\n"
        f"{body}\n</body>\n</html>\n"
    )


def write_report(fit: Any, path: Any, digits: Any, effect_by: Any, benchmark: Any) -> Path:
    """Write the page to ``path``, over any file there."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (".html", ".htm"):
        raise InputError(
            f"path must name a file that ends in .html, not {path!r:.60}. For a PDF, print that "
            "page."
        )
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise InputError(
            f"path lies in the folder {str(target.parent)!r}, which does not exist. Make it first."
        )
    target.write_text(_page(fit, digits, effect_by, benchmark), encoding="utf-8")
    return target

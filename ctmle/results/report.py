"""The one page that a co-author or a reviewer asks for. It needs no network, and holds no row."""

import base64
import io
import os
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.results import html, plain_text, plots, report_facts
from ctmle.results.curve_plot import plot_curves
from ctmle.results.fields import Fields
from ctmle.results.methods import methods
from ctmle.results.parts import CallPart
from ctmle.results.stored import StoredRows

_MEANINGS = {
    # Words of a warning, and what it means for the answer
    "overlap poorly": "Some people have almost no counterpart in the other arm. Their part of the "
    "answer comes from a model, not from a comparison.",
    "own rows": "A learner has memorised the data, so the answer looks more certain than it is.",
    "alpha=": "A default bound has distorted the outcome's model. Do not use this estimate.",
    "least squares": "The outcome's model does not suit a risk, so the interval may mislead.",
    "is unused": "An argument had no effect on this result.",
    "are unused": "Some arguments had no effect on this result.",
    "rough": "The normal approximation behind the interval needs more rows or events.",
    "uncensored": "Few people like these were followed so long, so late risks are extrapolated.",
    "clusters": "The design leaves little information about the estimate's variance.",
    "dominate": "The answer hangs on a few heavily weighted rows.",
    "counts as": "Check that the right value was taken, or the effect has the wrong direction.",
    "converge": "A numerical fit ended early, so the estimate may not be the method's own.",
    "resamples": "Some reruns had trouble, so the bootstrap's interval is less sure.",
}
_ANY_MEANING = "The data or a model may not be as the analysis assumes. Settle it before reporting."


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


def _table_one(fit: Any) -> Iterator[str]:
    table, study = report_facts.table_of(fit), report_facts.study_of(fit)
    labels = [
        f"{name}{', ' if '(SD)' in level else ' = ' * bool(level)}{level}"
        for name, level in table.index
    ]
    yield _table(table.set_axis(labels))
    shown = len(study.variables)
    part = f" These are the first {shown} of {study.count:,} covariates." * (shown < study.count)
    weighted = ", and the other figures are weighted" * bool(
        report_facts.baseline_of(fit).weights.std()
    )
    yield _paragraph(
        f"Counts are of rows{weighted}. SMD is the standardised mean difference; beyond ±0.1 it is "
        f"commonly read as imbalance.{part}",
        "note",
    )
    if not np.ptp(fit.g1W):
        yield _paragraph(
            "The selected propensity score is a constant, so the outcome's model does the "
            "adjusting, and weighting by that score changes no SMD.",
            "note",
        )
    elif fit.selected is not None:
        yield _paragraph(
            "A collaborative estimator weights only as much as the outcome's model needs, so a "
            "covariate that this model adjusts for may stay unbalanced.",
            "note",
        )


def _figures(fit: Any) -> Iterator[str]:
    if not isinstance(fit, Fields):
        yield _figure(plot_curves, fit, "Each arm's adjusted risk, with the numbers at risk.", 4.6)
    else:
        yield _figure(plots.plot_overlap, fit, "Overlap: the propensity score, by arm.")
        if count := min(len(StoredRows(fit).data.covariate_names), 30):
            caption = "Balance of the covariates' columns, before and after weighting."
            yield _figure(plots.plot_balance, fit, caption, 1.4 + 0.2 * count)
    if fit.selected is not None and len(fit.path) > 1:
        height = 2.6 if getattr(fit, "_stacked", None) else 4.4
        yield _figure(plots.plot_path, fit, "The selection: each candidate's estimate.", height)


def _warnings(fit: Any) -> Iterator[str]:
    for message in fit._warnings:
        meaning = next((v for words, v in _MEANINGS.items() if words in message), _ANY_MEANING)
        explained = f"<em>What it means: {escape(meaning)}</em>"
        yield f'<p class="caution">{escape(message)}<br>{explained}</p>'
    if not fit._warnings:
        yield _paragraph(
            "The fit raised none."
            if fit._call
            else "The release that saved this result kept no record of them."
        )


def _methods(fit: Any, answer: str) -> Iterator[str]:
    paragraph, papers = methods(fit, with_e_value="E-value" in answer)
    yield _paragraph(paragraph)
    yield f"<ol>{''.join(f'<li>{escape(each)}</li>' for each in papers)}</ol>"
    if fit._call is not None:
        call = CallPart.read(fit._call)
        lines = "".join(f"    {name}={value},\n" for name, value in call.arguments)
        yield f"<pre>ctmle.{call.function}(\n{escape(lines)})</pre>"
        seed = call.given.get("seed", "none was set, so a rerun may differ")
        yield _paragraph(f"Seed: {seed}. Software: {call.versions}.", "note")


def _page(fit: Any) -> str:
    study, answer = report_facts.study_of(fit), report_facts.answer(fit)
    title, estimates = f"What is the effect of {study.treatment} on {study.outcome}?", ""
    if not isinstance(fit, Fields):
        estimates = _table(fit._table())
    elif fit._stacked:
        estimates = _table(plain_text.parts(fit)[1].rename(lambda row: row.removesuffix(" *")))
    counts = pd.DataFrame({"rows": report_facts.row_counts(fit)})
    sections = {
        "Warnings": _warnings(fit),
        "The rows": [_table(counts)],
        "Table 1": _table_one(fit),
        "Figures": _figures(fit),
        "Methods": _methods(fit, answer),
    }
    body = "\n".join(f"<h2>{name}</h2>\n{''.join(parts)}" for name, parts in sections.items())
    style = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>\n{style}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{_paragraph(answer, 'answer')}{estimates}\n"
        f"{body}\n</body>\n</html>\n"
    )


def write_report(fit: Any, path: Any) -> Path:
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
    target.write_text(_page(fit), encoding="utf-8")
    return target

"""A result's display in a notebook."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from ctmle.results import plain_text, text
from ctmle.results.fields import Fields
from ctmle.results.r_format import format_number


def _row(header: str, cells: list[str], bold: bool = False) -> str:
    style = ' style="font-weight: bold"' if bold else ""
    data = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
    return f"<tr{style}><th>{escape(header)}</th>{data}</tr>"


def table(caption: str, figures: dict[str, str]) -> str:
    """Labelled figures."""
    rows = "".join(_row(label, [value]) for label, value in figures.items())
    return f"<table><caption>{escape(caption)}</caption>{rows}</table>"


def frame(cells: pd.DataFrame, caption: str = "") -> str:
    """A data frame of text."""
    headers = "".join(f"<th>{escape(str(header))}</th>" for header in ("", *cells.columns))
    body = "".join(_row(str(name), list(map(str, line))) for name, *line in cells.itertuples())
    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    return f"<table>{title}<thead><tr>{headers}</tr></thead><tbody>{body}</tbody></table>"


def laid_out(title: str, cells: pd.DataFrame, notes: Iterable[str]) -> str:
    """As ``plain_text.laid_out``."""
    return f"<div>{frame(cells, title)}{''.join(f'<p>{escape(note)}</p>' for note in notes)}</div>"


def display(fit: Fields) -> str:
    """The headline figures and, for a detailed fit, the candidates, the selected one in bold."""
    if fit._stacked is not None:
        return laid_out(*plain_text.parts(fit))
    figures = text.headline_figures(fit)
    if isinstance(fit.selected, list):
        figures["selected terms"] = ", ".join(fit.selected) or "none"
    elif fit.selected is not None:
        label = format_number(fit.selected, 3) if isinstance(fit.selected, float) else fit.selected
        figures[f"selected {fit.path.columns[0]}"] = str(label)
    for label, level in (("treated level", fit.treated), ("event level", fit.event)):
        if level is not None:
            figures[label] = str(level)
    figures.setdefault("rows used", str(fit.nobs))
    page = table(text.heading(fit), figures)
    if fit.detailed:
        names, columns = text.candidate_table(fit)
        headers = "".join(f"<th>{escape(header)}</th>" for header in ("", *columns))
        lines = zip(names, zip(*columns.values(), strict=True), fit.path["selected"], strict=True)
        body = "".join(_row(name, list(cells), selected) for name, cells, selected in lines)
        page += f"<table><thead><tr>{headers}</tr></thead><tbody>{body}</tbody></table>"
    return f"<div>{page}</div>"

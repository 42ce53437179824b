"""A result's display in a notebook."""

from html import escape

from ctmle.results import text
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


def display(fit: Fields) -> str:
    """The headline figures and, for a detailed fit, the candidates, the selected one in bold."""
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

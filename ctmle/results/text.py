"""A result's text, character for character as R's ctmle prints it."""

from collections import Counter

from ctmle.inference.intervals import Wald
from ctmle.results.fields import Fields
from ctmle.results.parts import DesignCounts
from ctmle.results.r_format import format_number, format_numbers, format_table
from ctmle.results.record import Record
from ctmle.targeting.estimands import ESTIMANDS

_RULE = "-" * 70 + " "
_HEADERS = {
    "term": "term added",
    "clever_covariate": "cleverCovar",
    "cv_loss": "cv-RSS",
    "cv_varIC": "cv-varIC",
    "cv_risk": "cv-penRSS",
}
_SHOWN_WITHOUT_LOSS = {"cv_risk": "criterion"}


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def heading(fit: Fields) -> str:
    """The method, and the estimand unless it is R's own."""
    estimand = ESTIMANDS[fit.estimand]
    what = estimand.description
    if estimand.allows_many_arms and fit.treated != 1:
        what = f"mean outcome under {fit.treated}"
    return f"{fit.method} result" + ("" if estimand.is_default else f" ({what})")


def wald_figures(wald: Wald) -> dict[str, str]:
    """An estimate and its inference, by R's labels and with R's rounding."""
    low, high = (format_number(round(limit, 5), 15) for limit in wald.interval())
    variance, p = format_number(round(wald.variance, 5)), wald.p_value
    return {
        "parameter estimate": format_number(round(wald.estimate, 5)),
        "estimated variance": variance + (" (log scale)" if wald.is_ratio else ""),
        "p-value": "<2e-16" if p <= 2e-16 else format_number(float(f"{p:.5g}")),
        "95% conf interval": f"({low}, {high})",
    }


def design_line(nobs: int, df: float, design: DesignCounts) -> str:
    def counted(count: int, one: str, many: str) -> str:
        return f"{count} {one if count == 1 else many}"

    units = [counted(design.units, "unit", "units"), counted(design.strata, "stratum", "strata")]
    rows = f"{nobs} weighted rows" if design.weighted else f"{nobs} rows"
    parts = [
        rows + (f" of {design.all_rows}" if design.all_rows > nobs else ""),
        *([f"{design.replicates} replicate weights"] if design.replicates else units),
        counted(design.missing_outcomes, "missing outcome", "missing outcomes"),
        f"df = {format_number(df)}",
    ]
    return ", ".join(parts)


def reruns(bootstrap: Record) -> str:
    """What the analysis was rerun on."""
    kind = "replicate weights" if bootstrap.get("replicates") else "bootstrap resamples"
    failed = f" ({bootstrap.n_failed} more failed)" if bootstrap.n_failed else ""
    return f"{len(bootstrap.estimates)} {kind}{failed}"


def headline_figures(fit: Fields) -> dict[str, str]:
    """The estimate and its inference, then whatever R's package has no counterpart of."""
    figures = wald_figures(fit._wald)
    if fit.bootstrap is not None:
        figures["variance from"] = reruns(fit.bootstrap)
    elif fit.variance == "robust":
        figures["variance from"] = "the robust (targeted) estimator"
    if fit._splits is not None and len(estimates := fit._each_split.estimate) > 1:
        spread, low, high = (
            f"{each:.4g}" for each in (estimates.std(ddof=1), min(estimates), max(estimates))
        )
        figures[f"over {len(estimates)} splits"] = f"sd {spread}, from {low} to {high}"
    if fit.method == "SL-C-TMLE":
        figures["selected ordering"] = str(fit.ordering)
    if fit._design is not None:
        figures["design"] = design_line(fit.nobs, fit.df, DesignCounts.read(fit._design))
    if fit.n_dropped:
        figures["rows used"] = f"{fit.nobs} ({fit.n_dropped} dropped for missing values)"
    return figures


def block(title: str, figures: dict[str, str]) -> str:
    """Labelled figures, laid out as by R's ``print``."""
    lines = [
        f"\t{label:>18}:{' ' if label == '95% conf interval' else '  '}{value} "
        for label, value in figures.items()
    ]
    return "\n".join([f"{title}:", *lines])


def headline(fit: Fields) -> str:
    """R's ``print``."""
    return block(heading(fit), headline_figures(fit))


def candidate_table(fit: Fields) -> tuple[list[str], dict[str, list[str]]]:
    """The row names and the formatted columns of the table of candidates."""
    path = fit.path.drop(columns=["loss", "selected"])
    headers = _HEADERS if "cv_loss" in path else _HEADERS | _SHOWN_WITHOUT_LOSS
    columns = {
        headers.get(name, name): (
            format_numbers(cells.tolist(), 3) if cells.dtype == float else list(map(str, cells))
        )
        for name, cells in path.items()
    }
    return [f"cand {k}" for k in path.index], columns


def _letters(position: int) -> str:
    """a, b, ..., z, aa, ab, ..."""
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("a") + position % 26)


def _construction(terms: list[str], covariates: list[int]) -> str:
    """How each stepwise candidate was made from the initial fit."""
    sizes, entries, base, finished, start = Counter(covariates), [], "Q0(A,W)", "", 0
    for k, covariate in enumerate(covariates):
        if k and covariate != covariates[k - 1]:
            base, start = base + finished, k
        tag = f"{covariate}{_letters(k - start) if sizes[covariate] > 1 else ''}"
        finished = f" + epsilon{tag} * h{tag}"
        shorter = f"\t{' ' * 16}= Q{start}(A,W){finished}," if start else ""
        model = (
            f"a treatment mechanism model containing covariates {', '.join(terms[1 : k + 1])}"
            if k
            else "an intercept-only model for treatment mechanism g(A,W)"
        )
        entries.append(
            f"\tcand {k + 1}: Q{k + 1}(A,W) = {base}{finished} {shorter}\n"
            f" \t\t\th{tag} is based on {model}\n\n"
        )
    return (
        "Each TMLE candidate was created by fluctuating the initial fit, Q0(A,W)=E[Y|A,W], "
        "obtained in stage 1.\n\n" + " ".join(entries)
    )


def summary(fit: Fields) -> Summary:
    """R's ``summary``: the candidates, if the call was ``detailed``, then the headline."""
    ending = "-" * 10 + f" \n{headline(fit)}"
    if not fit.detailed:
        return Summary(ending)
    path, origin, construction = fit.path, "", ""
    if "term" in path:
        origin = (
            "A candidate TMLE estimator was created at each move, as each new term\n"
            "was incorporated into the model for g.\n"
        )
        construction = _construction(path["term"].tolist(), path["clever_covariate"].tolist())
    elif len(path) > 1:
        origin = f"A candidate TMLE estimator was created for each {path.columns[0]}.\n"
    if fit.last_step is not None:
        construction = (
            f"The estimate comes from one more fluctuation of it, with {path.columns[0]} "
            f"{format_number(fit.last_step, 3)}.\n\n"
        )
    return Summary(
        f"\nNumber of candidate TMLE estimators created:  {len(path)} \n{origin}"
        f"{_RULE}\n{format_table(*candidate_table(fit))}\n{_RULE}\n"
        f"Selected TMLE estimator is candidate {path['selected'].idxmax()} \n\n"
        f"{construction}{ending}"
    )

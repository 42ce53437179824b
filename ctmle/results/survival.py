"""The result of ``ctmleSurv``."""

import math
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.core.follow_up import Grid
from ctmle.inference.curves import RiskCurves
from ctmle.inference.sensitivity import log_risk_ratio_per_unit
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix
from ctmle.results import html, plain_text, text
from ctmle.results.estimate import Estimate
from ctmle.results.parts import DesignCounts, StudyPart, learners_frame
from ctmle.results.record import ReadOnlyFields, Record
from ctmle.results.wald_fields import estimates_frame

_HEADINGS = {
    "difference": "Risk difference at",
    "ratio": "Risk ratio at",
    "rmst": "Difference in mean time without the event, up to",
}


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalResult(ReadOnlyFields):
    """Each arm's risk of the event over time, and the effects on it. Immutable and picklable.

    ``times`` are the horizons, and ``selected`` the terms of the treatment's and the censoring
    model, or None without a selection. ``docs/survival.md`` lists every field.
    """

    method: str
    variance: str
    times: tuple[float, ...]
    df: float
    treated: Any
    event: Any
    rows: Array
    n_dropped: int
    g1W: Array
    bootstrap: Record | None
    _study: Record
    _given_rows: int
    _a: Array
    _weights: Array
    _inverse_weights: Array
    _covariates: Matrix
    _has_competing: bool
    _grid: Record
    _risks: Array
    _covariance: Array
    _follow_up: tuple[Array, Array]
    _selected: tuple[tuple[str, ...], ...]
    _path: Record | None
    _learners: tuple[tuple[str, str, float, float], ...]
    _simplified: tuple[tuple[str, str], ...]
    _design: Record | None
    _call: Record | None = None
    _warnings: tuple[str, ...] = ()

    @property
    def _curves(self) -> RiskCurves:
        return RiskCurves(Grid(**self._grid), self._risks, self._covariance, self.df)

    @cached_property
    def _limits(self) -> tuple[Array, ...]:
        return (*self._curves.limits(simultaneous=False), *self._curves.limits(simultaneous=True))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.rows)

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's risk at each time of the grid, with pointwise and simultaneous limits."""
        ends, names = self._grid.ends, ("risk", "se", "lower", "upper", "band_lower", "band_upper")
        columns = zip(names, (self._risks, self._curves.errors, *self._limits), strict=True)
        keys = {"time": np.repeat(ends, 2), "arm": np.tile([0, 1], len(ends))}
        return pd.DataFrame(keys | {name: values.T.ravel() for name, values in columns}, copy=True)

    @property
    def selected(self) -> list[str] | None:
        """With ``repeats``, those of the first split."""
        return list(self._selected[0]) if self._selected else None

    @property
    def path(self) -> pd.DataFrame | None:
        """A row for each candidate.

        Its ``estimate`` is the mean risk difference at the horizons.
        """
        if self._path is None:
            return None
        table = pd.DataFrame(dict(self._path), copy=True)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="candidate"))

    @property
    def learners(self) -> pd.DataFrame | None:
        """Each learner's held-out loss and weight, if the hazards were learned."""
        return learners_frame(self._learners) if self._learners else None

    def effect(self, time: float | None = None, scale: str = "difference") -> Estimate:
        """The treated against the controls at ``time``, by default the last horizon.

        Parameters
        ----------
        scale : {"difference", "ratio", "rmst"}
            Of the risks; or the difference in the restricted mean time without the event, which is
            the area above the risk curve.
        """
        scale, curves, last = checks.choice("scale", scale, _HEADINGS), self._curves, self.times[-1]
        time = last if time is None else checks.number("time", time, 0, math.inf, "[)")
        if time > last:
            raise InputError(
                f"time={time:g} is past the last horizon, {last:g}. Fit with later times."
            )
        weights, per_unit = curves.reading(time), 1.0
        if scale == "ratio":
            if (wald := curves.ratio(weights)) is None:
                raise InputError(f"An arm has no event by time {time:g}. Use scale='difference'.")
        elif scale == "rmst":
            wald, per_unit = curves.linear((1, -1), curves.area(time)), math.nan
        else:
            wald = curves.linear((-1, 1), weights)
            per_unit = log_risk_ratio_per_unit(tuple(self._risks @ weights), None)
        origin = text.reruns(self.bootstrap) if self.bootstrap else "the influence curve"
        return Estimate.of(
            self.method, scale, wald, f"{_HEADINGS[scale]} {time:g}", origin, per_unit
        )

    def to_frame(self) -> pd.DataFrame:
        """The risk difference at each horizon, with the columns of ``compare``."""
        walds = {f"{self.method} at {time:g}": self.effect(time)._wald for time in self.times}
        return estimates_frame(walds, "difference")

    def _table(self) -> pd.DataFrame:
        lower, upper, lines = *self._limits[:2], {}
        for time in self.times:
            k, difference = int(np.searchsorted(self._grid.ends, time)), self.effect(time)._wald
            digits = min(plain_text.decimals(difference), 6)
            for arm, name in enumerate(plain_text.arm_names(self.treated)):
                figures = self._risks[arm, k], lower[arm, k], upper[arm, k]
                lines[f"by {time:g}, risk if {name}"] = plain_text.cells(*figures, digits)
            lines[f"by {time:g}, difference"] = plain_text.tested(difference, digits)
        return plain_text.table_of(lines)

    def _notes(self) -> list[str]:
        among = (
            f" of the event {self.event}, which competing events can forestall"
            if self._has_competing
            else " of the event"
        )
        notes = [f"Risks{among}, with 95% intervals."]
        if len(self._selected) > 1:
            notes.append(f"The curves are the mean over {len(self._selected)} splits into folds.")
        if self._selected:
            terms = ", ".join(self._selected[0]) or "no terms"
            notes.append(f"Selected for the models of treatment and censoring: {terms}.")
        notes += plain_text.simplified_notes(self._simplified) + plain_text.variance_note(
            self.variance, self.bootstrap
        )
        design = None if self._design is None else DesignCounts.read(self._design)
        notes.append(plain_text.rows_note(self.nobs, self.n_dropped, self.df, design))
        return notes + [f"Caution: {message}" for message in self._warnings]

    def _parts(self) -> tuple[str, pd.DataFrame, list[str]]:
        study = StudyPart.read(self._study)
        title = f"{self.method}: the effect of {study.treatment} on {study.outcome}"
        return title, self._table(), self._notes()

    def summary(self) -> str:
        """The printed result, and then the candidates and any learners."""
        return plain_text.with_tables(repr(self), self.path, self.learners)

    def report(self, path: str | PathLike[str]) -> Path:
        """Write one HTML page: the answer, the rows, Table 1, figures, warnings and methods."""
        return import_module("ctmle.results.report").write_report(self, path)

    def __repr__(self) -> str:
        return plain_text.laid_out(*self._parts())

    def _repr_html_(self) -> str:
        return html.laid_out(*self._parts())

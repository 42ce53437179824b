"""What a result holds. Its text and HTML are made from this."""

import math
from collections import Counter
from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError
from ctmle.core.folds import as_lists
from ctmle.inference.intervals import Wald
from ctmle.kernels.arrays import Array
from ctmle.results.parts import Joint, Splits, StackedPart, learners_frame
from ctmle.results.record import OnDemand, ReadOnlyFields, Record
from ctmle.results.wald_fields import WaldFields, estimates_frame
from ctmle.targeting.estimands import ESTIMANDS

NOT_APPLICABLE = "Not Applicable"
"""R's value for the fields of a selection, in an estimator that makes none."""


@dataclass(frozen=True, eq=False, repr=False)
class Fields(ReadOnlyFields, WaldFields):
    """The stored fields, and the figures that follow from them."""

    method: str
    estimand: str
    variance: str
    detailed: bool
    est: float
    var_psi: float
    varIC: float
    varDstar: float
    likelihood: float
    best_k: Any
    ab: tuple[float, float]
    Qinit: Record
    cv_res: Any
    ordering: str | None
    last_step: float | None
    bootstrap: Record | None
    g1W: Array
    Qstar: Array
    influence: Array
    rows: Array
    n_dropped: int
    _selected: Any
    _fold_labels: Array | None
    _candidates: Record | OnDemand
    _data: Record
    # A pickle that lacks one of these fields reads its default.
    treated: Any = None
    event: Any = None
    df: float = math.inf
    pDelta1: Array | None = None
    _design: Record | None = None
    _joint: Record | None = None
    _splits: Record | None = None
    _stacked: Record | None = None
    _study: Record | None = None
    _call: Record | None = None
    _warnings: tuple[str, ...] = ()

    @property
    def _wald(self) -> Wald:
        is_ratio = ESTIMANDS[self.estimand].is_ratio
        return Wald(math.log(self.est) if is_ratio else self.est, self.var_psi, self.df, is_ratio)

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> tuple[float, float]:
        """The 1 - ``alpha`` interval. After a bootstrap, ``method`` may be ``"percentile"``."""
        alpha = checks.number("alpha", alpha, 0, 1)
        if checks.choice("method", method, ("wald", "percentile")) == "wald":
            return self._wald.interval(alpha)
        if self.bootstrap and self.bootstrap.get("replicates"):
            raise InputError("Replicate weights give no percentiles. Use method='wald'.")
        if self.bootstrap is None:
            raise InputError("method='percentile' needs a fit made with variance='bootstrap'.")
        low, high = np.quantile(self.bootstrap.estimates, [alpha / 2, 1 - alpha / 2])
        return float(low), float(high)

    @property
    def _effects(self) -> dict[str, Wald]:
        rows = ESTIMANDS[self.estimand].effects(binary=True)
        stored = StackedPart.read(self._stacked).effects if self._stacked else {}
        return {
            row: Wald(*stored[row], self.df, rows[row].is_ratio) for row in rows if row in stored
        }

    @property
    def effects(self) -> pd.DataFrame | None:
        """Of ``ctmleAuto``: the arms' means and their contrasts, in the estimand's population."""
        if self._stacked is None:
            return None
        table, own = estimates_frame(self._effects, self.estimand), ESTIMANDS[self.estimand]
        difference = self.estimand if own.is_in_one_arm else own.effects(False)["difference"].name
        names = [difference if row == "difference" else row for row in table.index]
        return table.assign(estimand=names).rename_axis("effect")

    @property
    def learners(self) -> pd.DataFrame | None:
        """Of ``ctmleAuto``: each learner's held-out mean squared error and weight, by model."""
        return self._stacked and learners_frame(StackedPart.read(self._stacked).learners)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.g1W)

    @property
    def _given_rows(self) -> int | None:
        return None if self._joint is None else Joint.read(self._joint).checksums["rows"]

    @property
    def selected(self) -> Any:
        """The selected terms, lambda, quantile or learner; None where nothing is selected."""
        return list(self._selected) if isinstance(self._selected, list) else self._selected

    @property
    def _each_split(self) -> Splits:
        if self._splits is not None:
            return Splits.read(self._splits)
        labels = self._selected if isinstance(self._selected, list) else self.candidates.labels
        estimate, se = np.array([self.est]), np.array([self.se])
        return Splits(estimate, se, [self.best_k], [self.selected], tuple(labels))

    @property
    def splits(self) -> pd.DataFrame | None:
        """A row for each split into folds, numbered from 1; None where nothing is selected."""
        if self._selected is None:
            return None
        columns = asdict(self._each_split)
        del columns["options"]
        index = pd.RangeIndex(1, len(columns["estimate"]) + 1, name="split")
        return pd.DataFrame(columns, index)

    @property
    def selection_frequency(self) -> pd.Series | None:
        """The share of splits that chose each term, lambda, quantile or learner."""
        if self._selected is None:
            return None
        splits, by_term = self._each_split, isinstance(self._selected, list)
        counts = Counter(chain(*splits.selected) if by_term else splits.selected)
        shares = {label: counts[label] / len(splits.selected) for label in splits.options}
        series = pd.Series(shares, name="frequency", dtype=float)
        series = series.rename_axis("term" if by_term else self.candidates.kind)
        return series.sort_values(ascending=False, kind="stable") if by_term else series

    @property
    def folds(self) -> list[Array] | None:
        """Each fold's positions among the rows used, counted from 0."""
        return None if self._fold_labels is None else as_lists(self._fold_labels)

    @property
    def candidates(self) -> Record:
        """The candidates on the full data, laid out as in R."""
        stored = self._candidates
        return stored.get() if isinstance(stored, OnDemand) else stored

    def _at_best(self, name: str) -> Any:
        if isinstance(self.cv_res, str) or name not in self.cv_res:
            return NOT_APPLICABLE
        return float(self.cv_res[name][self.best_k - 1])

    @property
    def varIC_cv(self) -> Any:
        """The selected candidate's cross-validated variance of D*, on the scaled outcome."""
        return self._at_best("varIC")

    @property
    def penlikelihood_cv(self) -> Any:
        """The selected candidate's cross-validated risk."""
        return self._at_best("penlikelihood")

    @property
    def path(self) -> pd.DataFrame:
        """One row for each candidate, numbered from 1."""
        candidates = self.candidates
        count = len(candidates.labels)
        index = pd.RangeIndex(1, count + 1, name="candidate")
        if self._stacked is not None:
            columns = {"g": list(candidates.labels), "estimate": candidates.results_all.est}
            columns |= {
                "se": StackedPart.read(self._stacked).errors,
                "risk": self.cv_res.penlikelihood,
            }
            return pd.DataFrame(columns | {"selected": index == self.best_k}, index, copy=True)
        columns = {
            candidates.kind: list(candidates.labels),
            "clever_covariate": candidates.candidates.covar,
            "estimate": candidates.results_all.est,
            "loss": candidates.results_all.likelihood,
        }
        has_selection = not isinstance(self.cv_res, str)
        for name, key in (
            ("cv_loss", "likelihood"),
            ("cv_varIC", "varIC"),
            ("cv_risk", "penlikelihood"),
        ):
            if has_selection and key in self.cv_res:
                columns[name] = self.cv_res[key][:count]
        columns["selected"] = index == (self.best_k if has_selection else 1)
        return pd.DataFrame(columns, index=index, copy=True)

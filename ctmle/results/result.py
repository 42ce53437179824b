"""The result of an estimator."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctmle import checks
from ctmle.arrays import Array
from ctmle.errors import InputError
from ctmle.inputs.folds import as_lists
from ctmle.nuisance.aliasing import orthogonalised
from ctmle.nuisance.solvers import statsmodels_glm
from ctmle.results import html, text
from ctmle.results.record import OnDemand, Record, frozen
from ctmle.targeting.estimands import ESTIMANDS, p_value

NOT_APPLICABLE = "Not Applicable"
"""R's value for the fields of a selection, in an estimator that makes none."""

_R_FIELDS = (
    *("candidates", "best_k", "est", "CI", "Qinit", "ab", "likelihood", "varIC", "varDstar"),
    *("varIC.cv", "var.psi", "penlikelihood.cv", "cv.res", "pvalue"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate with its inference, and how it was reached. Immutable and picklable.

    R's fields are attributes, such as ``fit.var_psi``, and items under R's names, such as
    ``fit["var.psi"]``. For a ratio, variances and ``influence`` are those of its logarithm.
    ``docs/reference.md`` lists every field.
    """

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

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, frozen(getattr(self, field.name)))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @property
    def _contrast(self) -> float:
        return math.log(self.est) if ESTIMANDS[self.estimand].is_ratio else self.est

    @property
    def se(self) -> float:
        """The standard error; of the logarithm, for a ratio."""
        return math.sqrt(self.var_psi)

    @property
    def CI(self) -> tuple[float, float]:
        """The 95% confidence interval."""
        return self.conf_int()

    @property
    def pvalue(self) -> float:
        """The two-sided test of no effect."""
        return p_value(self._contrast, self.var_psi)

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> tuple[float, float]:
        """The 1 - ``alpha`` interval. After a bootstrap, ``method`` may be ``"percentile"``."""
        alpha = checks.number("alpha", alpha, 0, 1)
        if checks.choice("method", method, ("wald", "percentile")) == "wald":
            return ESTIMANDS[self.estimand].interval(self._contrast, self.var_psi, alpha)
        if self.bootstrap is None:
            raise InputError("method='percentile' needs a fit made with variance='bootstrap'.")
        low, high = np.quantile(self.bootstrap.estimates, [alpha / 2, 1 - alpha / 2])
        return float(low), float(high)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.g1W)

    @property
    def selected(self) -> Any:
        """The selected terms, lambda, quantile or learner; None where nothing is selected."""
        return list(self._selected) if isinstance(self._selected, list) else self._selected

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
        index = pd.RangeIndex(1, count + 1, name="candidate")
        columns["selected"] = index == (self.best_k if has_selection else 1)
        return pd.DataFrame(columns, index=index, copy=True)

    @cached_property
    def outcome_model(self) -> Any:
        """The outcome formula's GLM as a statsmodels result, or None if there was no formula."""
        glm = self._data.outcome_glm
        if glm is None:
            return None
        return _named_glm(pd.Series(glm.y, name="Y"), glm.x, glm.names, glm.binomial)

    @cached_property
    def propensity_model(self) -> Any:
        """The selected g as a statsmodels result, before bounding, or None if it is no GLM."""
        data = self._data
        if data.propensity_columns is None:
            return None
        columns = list(data.propensity_columns)
        x = np.column_stack([np.ones(self.nobs), data.covariates[columns].T])
        names = ("Intercept", *(data.covariate_names[j] for j in columns))
        return _named_glm(pd.Series(data.a, name="A"), x, names, binomial=True)

    def to_frame(self) -> pd.DataFrame:
        """The estimate and its inference as one row, with the columns of ``compare``."""
        return estimates_frame({self.method: (self._contrast, self.var_psi)}, self.estimand)

    def summary(self) -> str:
        """R's ``summary``. It lists the candidates if the call had ``detailed=True``."""
        return text.summary(self)

    def keys(self) -> tuple[str, ...]:
        """R's names of the fields."""
        return _R_FIELDS

    def __contains__(self, name: object) -> bool:
        return name in _R_FIELDS

    def __getitem__(self, name: str) -> Any:
        attribute = str(name).replace(".", "_")
        if attribute.startswith("_") or attribute not in dir(self):
            raise KeyError(f"There is no field {name!r}. R's are {', '.join(_R_FIELDS)}.")
        return getattr(self, attribute)

    def __repr__(self) -> str:
        return text.headline(self)

    def _repr_html_(self) -> str:
        return html.display(self)


def _named_glm(y: pd.Series, x: Array, names: tuple[str, ...], binomial: bool) -> Any:
    kept = orthogonalised(x)[0]
    return statsmodels_glm(y, pd.DataFrame(x[:, kept], columns=[names[j] for j in kept]), binomial)


def estimates_frame(estimates: dict[str, tuple[float, float]], estimand: str) -> pd.DataFrame:
    """A table of estimators, from each one's contrast and variance on the scale of inference."""
    target = ESTIMANDS[estimand]
    lines = [
        (
            float(target.reported(contrast)),
            math.sqrt(variance),
            *target.interval(contrast, variance),
            p_value(contrast, variance),
        )
        for contrast, variance in estimates.values()
    ]
    index = pd.Index(list(estimates), name="estimator")
    frame = pd.DataFrame(lines, index, columns=["estimate", "se", "lower", "upper", "pvalue"])
    return frame.assign(estimand=estimand)

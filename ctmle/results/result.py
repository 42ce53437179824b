"""The result of an estimator."""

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
from ctmle.inference.regression import named_glm
from ctmle.inference.sensitivity import EValue, e_value
from ctmle.kernels.matrices import stacked
from ctmle.results import html, plain_text, text
from ctmle.results.fields import Fields
from ctmle.results.parts import OutcomeGLM
from ctmle.results.stored import StoredRows
from ctmle.results.wald_fields import estimates_frame
from ctmle.targeting.estimands import ESTIMANDS

_R_FIELDS = (
    *("candidates", "best_k", "est", "CI", "Qinit", "ab", "likelihood", "varIC", "varDstar"),
    *("varIC.cv", "var.psi", "penlikelihood.cv", "cv.res", "pvalue"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Fields):
    """An estimate with its inference, and how it was reached. Immutable and picklable.

    R's fields are attributes, such as ``fit.var_psi``, and items under R's names, such as
    ``fit["var.psi"]``. For a ratio, variances and ``influence`` are those of its logarithm.
    ``docs/reference.md`` lists every field.
    """

    @cached_property
    def outcome_model(self) -> Any:
        """The outcome formula's GLM as a statsmodels result, or None if there was no formula."""
        rows = StoredRows(self)
        if rows.data.outcome_glm is None:
            return None
        glm = OutcomeGLM.read(rows.data.outcome_glm)
        y, seen = pd.Series(glm.y, name="Y"), np.flatnonzero(rows.observed)
        return named_glm(y, glm.x, glm.names, glm.binomial, rows.design, seen)

    @cached_property
    def propensity_model(self) -> Any:
        """The selected g as a statsmodels result, before bounding, or None if it is no GLM."""
        data = StoredRows(self).data
        if data.propensity_columns is None:
            return None
        columns = list(data.propensity_columns)
        x = stacked([np.ones(self.nobs), data.covariates[columns]]).T
        names = ("Intercept", *(data.covariate_names[j] for j in columns))
        return named_glm(pd.Series(data.a, name="A"), x, names, True, StoredRows(self).design)

    def to_frame(self) -> pd.DataFrame:
        """The estimate and its inference as one row, with the columns of ``compare``."""
        return estimates_frame({self.method: self._wald}, self.estimand)

    def e_value(self, alpha: float = 0.05, *, rare: bool | None = None) -> EValue:
        """VanderWeele and Ding's E-values, for the ``estimate`` and the nearer ``limit``.

        An odds ratio stands for the risk ratio if the outcome is ``rare``, by default under 15%;
        otherwise its square root does. ``docs/choosing.md`` gives the conversions of differences.
        """
        alpha = checks.number("alpha", alpha, 0, 1)
        if rare is not None and not ESTIMANDS[self.estimand].is_odds_ratio:
            raise InputError("rare matters only to estimand='OR'. Leave it out.")
        if ESTIMANDS[self.estimand].is_mean:
            raise InputError(
                f"estimand={self.estimand!r} is a mean, not an effect. Take the E-value of "
                "contrast(first, second)."
            )
        rare = None if rare is None else checks.flag("rare", rare)
        per_unit = StoredRows(self).log_risk_ratio_per_unit(rare)
        if math.isnan(per_unit):
            raise InputError("An arm's fitted risk is not positive. Use fluctuation='logistic'.")
        return e_value(self._wald, per_unit, alpha)

    def summary(self) -> str:
        """R's ``summary``. It lists the candidates if the call had ``detailed=True``.

        For ``ctmleAuto`` it lists the candidates and the learners.
        """
        if self._stacked:
            return plain_text.with_tables(repr(self), self.path, self.learners)
        return text.summary(self)

    def report(self, path: str | PathLike[str]) -> Path:
        """Write one HTML page: the answer, the rows, Table 1, figures, warnings and methods."""
        return import_module("ctmle.results.report").write_report(self, path)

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
        return plain_text.headline(self) if self._stacked else text.headline(self)

    def _repr_html_(self) -> str:
        return html.display(self)

"""The result of an estimator."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ctmle.kernels.aliasing import orthogonalised
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import statsmodels_glm
from ctmle.results import html, text
from ctmle.results.fields import Fields
from ctmle.targeting.estimands import ESTIMANDS, p_value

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

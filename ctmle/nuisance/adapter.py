"""Fitting anything that has ``fit`` and ``predict`` or ``predict_proba``.

A learner cannot be asked how it wants its data, so it is offered each form in turn until its
``fit`` accepts one: an array, then data frames, and first the outcome on [0, 1], then in its units.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.nuisance.preparation import prepared
from ctmle.nuisance.task import Predictor, Task

_Form = Callable[[TermMatrix], Any]


def is_classifier(learner: Any) -> bool:
    """Whether ``learner`` declares itself a classifier."""
    with suppress(AttributeError):
        return learner.__sklearn_tags__().estimator_type == "classifier"
    return getattr(learner, "_estimator_type", None) == "classifier"


def _takes_sparse(learner: Any) -> bool:
    with suppress(AttributeError):
        return learner.__sklearn_tags__().input_tags.sparse
    return False


def _frame(with_factors: bool, treatment: str | None, x: TermMatrix) -> pd.DataFrame:
    frame = x.frame()
    for term in x.terms:
        if with_factors and term.is_factor and len(term.levels) == len(term.columns) + 1:
            codes = np.arange(1, len(term.levels)) @ x.dense(term.columns)
            frame = frame.drop(columns=[x.names[j] for j in term.columns])
            frame[term.name] = pd.Categorical.from_codes(codes.astype(int), list(term.levels))
    return frame.set_axis([treatment, *frame.columns[1:]], axis=1) if treatment else frame


def _forms(learner: Any, task: Task) -> list[tuple[_Form, bool]]:
    """The ways to pass the covariates, each with whether the outcome is in its own units."""
    forms: list[_Form] = [lambda x: x.dense().T.copy()]
    if task.x.given_sparse and _takes_sparse(learner):
        forms.insert(0, lambda x: x.values.T.tocsr())
    has_factors = any(term.is_factor for term in task.x.terms)
    for with_factors in (False, True)[: 1 + has_factors]:
        names = dict.fromkeys([task.treatment, None])
        forms += [partial(_frame, with_factors, name) for name in names]
    is_rescaled = task.scale is not None and (task.scale.low, task.scale.width) != (0, 1)
    return [(form, own_units) for own_units in (False, True)[: 1 + is_rescaled] for form in forms]


def _predictions(model: Any, x: Any, n: int) -> Array:
    if hasattr(model, "predict_proba"):
        values = np.asarray(model.predict_proba(x), dtype=float)
        values = values[:, 1] if values.shape == (n, 2) else values
    elif is_classifier(model):
        raise ValueError("it gives classes but no probabilities; use one that has predict_proba")
    else:
        values = np.asarray(model.predict(x), dtype=float)
    if values.shape not in ((n,), (n, 1)):
        raise ValueError(f"it gave an array of shape {values.shape} for {n} rows")
    if not np.isfinite(values).all():
        raise ValueError("it gave missing or infinite predictions")
    return values.ravel()


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()[:400]}"


def fit_estimator(learner: Any, task: Task, key: int) -> Predictor:
    """Fit a copy of ``learner``. ``task.forms`` remembers, under ``key``, the form that it took."""
    name, errors, scale = type(learner).__name__, [], task.scale
    for position, (form, own_units) in enumerate(_forms(learner, task)):
        if position < task.forms.get(key, 0):
            continue
        y = scale.from_unit(task.y) if scale and own_units else task.y.copy()
        try:
            model, keywords = prepared(learner, task)
            model.fit(form(task.x), y, **keywords)
        except (Warning, MemoryError):
            raise
        except Exception as error:  # A learner may raise anything.
            errors.append(error)
            continue
        task.forms[key] = position
        break
    else:
        reasons = " Given its data in another form: ".join(dict.fromkeys(map(_described, errors)))
        raise InputError(
            f"The learner {name} cannot be fitted to these data. {reasons}"
        ) from errors[0]

    def predict(x: TermMatrix) -> Array:
        try:
            values = _predictions(model, form(x), x.n)
        except (Warning, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"The learner {name} cannot predict. {_described(error)}") from error
        values = scale.to_unit(values) if scale and own_units else values
        return np.clip(values, 0, 1) if task.binomial else values

    return predict

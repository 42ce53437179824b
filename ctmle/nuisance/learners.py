"""Learners: R's ``SL.*`` names and scikit-learn estimators, behind one interface."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctmle.core.errors import InputError, suggestion
from ctmle.core.folds import FoldSource
from ctmle.core.options import Learner
from ctmle.core.rng import side_seed
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import glm_coefficients, glm_mean
from ctmle.nuisance.glmnet import PathOptions
from ctmle.nuisance.lasso_cv import cross_validate

Predictor = Callable[[TermMatrix], Array]


@dataclass(frozen=True)
class Task:
    """What a learner is fitted to, and with."""

    x: TermMatrix
    y: Array
    binomial: bool
    engine: str
    source: FoldSource

    def take(self, rows: Array) -> "Task":
        return replace(self, x=self.x.take(rows), y=self.y[rows], source=self.source.within(rows))


def _glm(task: Task) -> Predictor:
    coef = glm_coefficients(task.x.with_intercept(), task.y, task.binomial, task.engine)
    return lambda x: glm_mean(x.with_intercept(), coef, task.binomial)


def _glmnet(task: Task) -> Predictor:
    labels = task.source.draw_for_glmnet(len(task.y), 10)
    fit = cross_validate(task.x.without_intercept(), task.y, PathOptions(task.binomial), labels)
    return lambda x: fit.best().predict(x.without_intercept())[0]


def _mean(task: Task) -> Predictor:
    return lambda x: np.full(x.values.shape[1], task.y.mean())


def _gbm(task: Task) -> Predictor:
    from sklearn import ensemble

    kind = (
        ensemble.GradientBoostingClassifier if task.binomial else ensemble.GradientBoostingRegressor
    )
    return _scikit_learn(
        kind(n_estimators=200, learning_rate=0.05, max_depth=2, min_samples_leaf=10), task
    )


def _random_forest(task: Task) -> Predictor:
    from sklearn import ensemble

    kind = ensemble.RandomForestClassifier if task.binomial else ensemble.RandomForestRegressor
    features = "sqrt" if task.binomial else 1 / 3
    return _scikit_learn(kind(n_estimators=200, max_features=features, min_samples_leaf=5), task)


def _scikit_learn(estimator: Any, task: Task) -> Predictor:
    from sklearn.base import clone

    if task.y.min() == task.y.max():
        return _mean(task)
    model, name = clone(estimator), type(estimator).__name__
    unseeded = [
        key
        for key, value in model.get_params().items()
        if key.endswith("random_state") and value is None
    ]
    model.set_params(**dict.fromkeys(unseeded, side_seed(task.source.rng)))
    grouped = task.source.groups is not None and "groups" in inspect.signature(model.fit).parameters
    try:
        model.fit(
            task.x.values.T.copy(), task.y, **({"groups": task.source.groups} if grouped else {})
        )
    except ValueError as error:
        raise InputError(f"The learner {name} cannot be fitted to these data: {error}") from error

    def predict(x: TermMatrix) -> Array:
        if hasattr(model, "predict_proba"):
            values = model.predict_proba(x.values.T.copy())[:, 1]
        else:
            values = np.ravel(model.predict(x.values.T.copy())).astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"The learner {name} gave missing or infinite predictions.")
        return np.clip(values, 0, 1) if task.binomial else values

    return predict


_NAMED = {
    "SL.glm": _glm,
    "SL.glmnet": _glmnet,
    "SL.mean": _mean,
    "SL.gbm": _gbm,
    "SL.randomForest": _random_forest,
}


def is_classifier(learner: Learner) -> bool:
    """Whether scikit-learn takes ``learner`` for a classifier."""
    if isinstance(learner.definition, str):
        return False
    from sklearn import base

    return base.is_classifier(learner.definition)


def fit_learner(learner: Learner, task: Task) -> Predictor:
    """Fit ``learner`` to ``task``."""
    if isinstance(learner.definition, str):
        return _NAMED[learner.definition](task)
    return _scikit_learn(learner.definition, task)


def is_learner(value: Any) -> bool:
    """Whether ``value`` is meant as a learner, as opposed to numbers or a column's name."""
    if isinstance(value, str):
        return value.startswith("SL.")
    return callable(getattr(type(value), "fit", None))


def is_library(value: Any) -> bool:
    """Whether ``value`` is meant as a list of learners, as opposed to a list of numbers."""
    return isinstance(value, list | tuple) and bool(value) and is_learner(value[0])


def read_learners(argument: str, library: Any) -> tuple[Learner, ...]:
    """One learner or a list of them."""
    items = list(library) if isinstance(library, list | tuple | np.ndarray) else [library]
    if not items:
        raise InputError(f"{argument} is empty. List at least one learner, such as 'SL.glm'.")
    for item in items:
        if isinstance(item, str) and item not in _NAMED:
            raise InputError(
                f"{argument} has the unknown learner {item!r}. {suggestion(item, _NAMED)} "
                "Any scikit-learn estimator works too."
            )
        if not isinstance(item, str) and not (is_learner(item) and hasattr(item, "get_params")):
            raise InputError(
                f"{argument} holds {item!r}, which is not a learner. Use a name such as 'SL.glm', "
                "or an instance of a scikit-learn estimator."
            )
    learners = tuple(Learner(item) for item in items)
    for learner in learners:
        if is_classifier(learner) and not hasattr(learner.definition, "predict_proba"):
            raise InputError(
                f"{learner.name} in {argument} gives classes but no probabilities. Use one that "
                "has predict_proba."
            )
    return learners

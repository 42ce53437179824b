"""Readying a copy of a user's learner: its seeds, its sample weights and its inner folds."""

import copy
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.rng import RRandom, side_seed
from ctmle.nuisance.task import Task


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """The estimators and splitters in ``value``, itself included."""
    if id(value) in seen or isinstance(value, type):
        return
    seen.add(id(value))
    inside: Any = ()
    if isinstance(value, Mapping | list | tuple):
        inside = value.values() if isinstance(value, Mapping) else value
    elif hasattr(value, "__dict__") and (hasattr(value, "fit") or hasattr(value, "split")):
        yield value
        inside = vars(value).values()
    for item in inside:
        yield from _parts(item, seen)


def _arguments(model: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(model.fit).parameters
    except (AttributeError, TypeError, ValueError):
        return {}


def _steps(model: Any) -> list[tuple[str, Any]]:
    """A pipeline's steps, or nothing."""
    return list(model.steps) if hasattr(model, "named_steps") else []


def _fit_arguments(model: Any, *names: str) -> list[str]:
    """The keywords that carry one of ``names`` through ``model.fit``; none if it has no use."""
    if steps := _steps(model):
        found = [[f"{key}__{each}" for each in _fit_arguments(step, *names)] for key, step in steps]
        return [each for step in found for each in step] if found[-1] else []
    arguments = _arguments(model)
    if own := [name for name in names if name in arguments]:
        return own[:1]
    if not any(each.kind is each.VAR_KEYWORD for each in arguments.values()):
        return []
    # A search, a stack or a transformed target hands its keywords to the learners inside.
    inner = [getattr(model, name, None) for name in ("estimator", "regressor")]
    inner += [each for _, each in getattr(model, "estimators", ()) if each != "drop"]
    found = [_fit_arguments(each, *names) for each in inner if each is not None]
    return found[0] if found and all(each == found[0] for each in found) else []


def weight_arguments(model: Any) -> list[str]:
    """The keywords under which ``model.fit`` takes sample weights; none if it cannot."""
    return _fit_arguments(model, "sample_weight", "weights")


def _draws_folds(part: Any) -> bool:
    cv = getattr(part, "cv", "prefit")
    return hasattr(part, "fit") and not isinstance(cv, str) and "groups" not in _arguments(part)


def _outer_parts(model: Any) -> list[Any]:
    """The parts of ``model`` that are fitted to exactly the rows that it is given."""
    steps = _steps(model)
    return [part for _, step in steps for part in _outer_parts(step)] if steps else [model]


def keeps_clusters_whole(model: Any) -> bool:
    """Whether every cross-validation inside ``model`` can be given our folds."""
    outer = set(map(id, _outer_parts(model)))
    return not any(
        hasattr(part, "fit") and hasattr(part, "cv") and id(part) not in outer
        for part in _parts(model, set())
    )


def prepared(learner: Any, task: Task) -> tuple[Any, dict[str, Any]]:
    """A seeded copy of ``learner``, and the keywords for its ``fit``."""
    from sklearn.base import clone

    seed, groups = side_seed(task.source.rng), task.source.groups
    try:
        model = clone(learner)
    except (RuntimeError, TypeError):  # It does not follow scikit-learn's rules.
        model = copy.deepcopy(learner)
    for part in _parts(model, set()):
        if vars(part).get("random_state", 0) is None:
            part.random_state = seed
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        parameters = model.get_params().items()
        unseeded = [key for key, v in parameters if key.endswith("random_state") and v is None]
        model.set_params(**dict.fromkeys(unseeded, seed))

    keywords: dict[str, Any] = {}
    if task.is_weighted:
        keywords |= {name: task.weights.copy() for name in weight_arguments(model)}
    if groups is not None and "groups" in _arguments(model):
        keywords["groups"] = groups
    if task.source.clustered:
        if _steps(model):
            keywords |= dict.fromkeys(_fit_arguments(model, "groups"), groups)
        for part in filter(_draws_folds, _outer_parts(model)):
            count = part.cv if isinstance(part.cv, int) else getattr(part.cv, "n_splits", 5)
            labels = FoldSource(RRandom(seed % 2**31), groups).draw(len(task.y), count)
            part.cv = [
                (np.flatnonzero(labels != v), np.flatnonzero(labels == v))
                for v in np.unique(labels)
            ]
    return model, keywords

"""Adapting anything that has ``fit``, and ``predict`` or ``predict_proba``, to a ``Task``."""

from ctmle.learners.adapter.declarations import is_classifier
from ctmle.learners.adapter.fitting import fit_estimator
from ctmle.learners.adapter.routing import takes_weights, unweighted_scorers
from ctmle.learners.adapter.tuning import has_nested_folds, stops_early

__all__ = [
    "fit_estimator",
    "has_nested_folds",
    "is_classifier",
    "stops_early",
    "takes_weights",
    "unweighted_scorers",
]

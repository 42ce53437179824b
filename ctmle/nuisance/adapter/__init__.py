"""Adapting anything that has ``fit``, and ``predict`` or ``predict_proba``, to a ``Task``."""

from ctmle.nuisance.adapter.declarations import is_classifier
from ctmle.nuisance.adapter.fitting import fit_estimator
from ctmle.nuisance.adapter.routing import takes_weights, unweighted_scorers
from ctmle.nuisance.adapter.tuning import has_nested_folds, stops_early

__all__ = [
    "fit_estimator",
    "has_nested_folds",
    "is_classifier",
    "stops_early",
    "takes_weights",
    "unweighted_scorers",
]

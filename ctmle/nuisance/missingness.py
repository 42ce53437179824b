"""The chance that a row's outcome is observed, under each arm."""

import numpy as np

from ctmle.core.folds import FoldSource
from ctmle.core.options import Settings
from ctmle.core.sample import Sample
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array
from ctmle.nuisance.cross_fitting import FOLDS, held_out_predictions
from ctmle.nuisance.learners import fit_learner
from ctmle.nuisance.outcome import glm_predictions, held_out_glm
from ctmle.nuisance.task import Task


def p_observed(sample: Sample, settings: Settings, source: FoldSource) -> Array | None:
    """(2, n): supplied, from a learner, or from a logistic regression. None if all are observed."""
    if "pDelta1" in sample.supplied:
        return sample.supplied["pDelta1"].T
    if sample.observed.all():
        return None
    observed, learner = sample.observed.astype(float), settings.missingness_learner
    covariates = sample.all_covariates
    design = sample.missingness_design or sample.main_terms(covariates)
    labels = source.draw(sample.n, FOLDS) if settings.cross_validate_scores else None
    if learner is None:
        model = (design, observed, sample.weights, True, settings.engine)
        return glm_predictions(*model) if labels is None else held_out_glm(*model, labels)
    first = int(design.names[0] == "Intercept")
    if sample.missingness_design is None:
        x, *arms = (sample.treatment_columns(j).joined(covariates) for j in (None, 0, 1))
    else:
        columns = (design.observed, design.under(0), design.under(1))
        x, *arms = (TermMatrix.of_numbers(v[:, first:].T, design.names[first:]) for v in columns)
    name = sample.treatment_name if sample.missingness_design is None else None
    task = Task(x, observed, sample.weights, True, settings.engine, source, treatment=name)
    if labels is not None:
        return held_out_predictions([learner], task, labels, arms)[..., 0]
    return np.stack(list(map(fit_learner(learner, task), arms)))

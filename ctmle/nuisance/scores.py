"""Propensity scores from learners, or as the user supplied them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle.core.errors import InputError
from ctmle.core.folds import FoldSource
from ctmle.core.options import Learner
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array
from ctmle.nuisance.cross_fitting import CrossFit, cross_fit
from ctmle.nuisance.learners import fit_learner, is_learner, is_library, read_learners
from ctmle.nuisance.task import Task


def fit_scores(
    learners: tuple[Learner, ...],
    sample: Sample,
    engine: str,
    source: FoldSource,
    folds: Array,
    from_all: Array | None = None,
) -> CrossFit:
    """Each learner's scores for all rows, from all rows and from each training set."""
    task = Task(sample.candidates, sample.a, sample.weights, True, engine, source)
    return cross_fit(learners, task, folds, lambda fit: fit(sample.candidates), from_all=from_all)


@dataclass(frozen=True)
class OneScore:
    """What a ``g1W`` argument stands for: a learner, or with None the sample's own scores."""

    learner: Learner | None

    @classmethod
    def read(cls, g1W: Any) -> "OneScore":
        """By default, a logistic regression on all candidate terms."""
        if is_library(g1W):
            raise InputError("g1W takes one learner, not a list. To select, use ctmleGeneral.")
        if g1W is None or is_learner(g1W):
            return cls(read_learners("g1W", "SL.glm" if g1W is None else g1W)[0])
        return cls(None)

    def fit(
        self, sample: Sample, engine: str, source: FoldSource, training: Array | None = None
    ) -> Array:
        """Unbounded scores for all rows, from the rows in the mask ``training``."""
        if self.learner is None:
            return sample.supplied["g1W"]
        task = Task(sample.candidates, sample.a, sample.weights, True, engine, source)
        part = task if training is None else task.take(np.flatnonzero(training))
        return fit_learner(self.learner, part)(sample.candidates)

    @property
    def is_glm(self) -> bool:
        return self.learner == Learner("SL.glm")

    def glm_terms(self, sample: Sample) -> tuple[int, ...] | None:
        """The terms of the score, if it is a logistic regression."""
        return tuple(range(len(sample.candidates.terms))) if self.is_glm else None

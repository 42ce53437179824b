"""What a search asks of a targeting step. A point outcome and a hazard each implement it.

A search passes four things on without looking inside: the ``state`` of the outcome's fit, the
``scores`` that give the clever covariates, each fluctuation's ``epsilon``, and a training set's
``rows``. It takes one of several scores or epsilons by its position.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ctmle.core.estimands import Estimand
from ctmle.kernels.arrays import Array
from ctmle.kernels.fluctuation_values import Measures

State = Any
Scores = Any


@dataclass(frozen=True)
class ArmCurves:
    """The arms' ``means`` (2), and their influence ``curves`` (2, n)."""

    means: Array
    curves: Array

    def of(self, estimand: Estimand) -> Array:
        """The curve (n) of an estimand that is a function of these means."""
        return np.einsum("a,ai->i", estimand.slopes(self.means), self.curves)


class Training(Protocol):
    """A training set. The other rows are its validation set."""

    @property
    def mask(self) -> Array: ...

    @property
    def weight(self) -> Array:
        """The sampling weights, with 0 on the validation rows."""


class TargetingStep(Protocol):
    """``slope`` gives a sequence's derivative covariate, in a step that has one."""

    @property
    def cells(self) -> int:
        """How many numbers one fluctuation works on."""

    @property
    def unit(self) -> float:
        """A unit of its ``Measures``, on the outcome's own scale."""

    def rows(self, training: Array) -> Training:
        """The training set of the mask ``training``."""

    def fit(self, state: State, scores: Scores, rows: Any, slope: Any = None) -> Array:
        """The ``epsilon`` of each of m scores' fluctuations, fitted to the training rows."""

    def measure(
        self, state: State, scores: Scores, epsilon: Array, rows: Any, slope: Any = None
    ) -> Measures:
        """The losses, variances and means of those m fluctuated fits."""

    def update(self, state: State, score: Any, epsilon: Array, slope: Any = None) -> State:
        """The state after one fluctuation."""

    def arm_means(self, state: State) -> Array:
        """(2): each arm's mean, on the outcome's own scale."""

    def influence(self, state: State, score: Any) -> ArmCurves:
        """Those means, with their efficient influence curves."""

    def bounded(self, score: Any) -> Any:
        """A score within its bounds."""

    def limited(self, state: State) -> State:
        """A state within its limits."""

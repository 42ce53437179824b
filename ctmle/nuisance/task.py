"""What a learner is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ctmle.core.folds import FoldSource
from ctmle.core.scale import Scale
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array

Predictor = Callable[[TermMatrix], Array]


@dataclass(frozen=True)
class Task:
    """What a learner is fitted to, and with.

    ``scale`` is what mapped an outcome onto ``y``, and ``treatment`` the caller's name for the
    column ``A``. ``forms`` is shared by all folds: how each learner turned out to want its data.
    """

    x: TermMatrix
    y: Array
    weights: Array
    binomial: bool
    engine: str
    source: FoldSource
    scale: Scale | None = None
    treatment: str | None = None
    forms: dict[int, Any] = field(default_factory=dict)

    def take(self, rows: Array) -> "Task":
        return replace(
            self,
            x=self.x.take(rows),
            y=self.y[rows],
            weights=self.weights[rows] / self.weights[rows].mean(),
            source=self.source.within(rows),
        )

    @property
    def is_weighted(self) -> bool:
        return bool(self.weights.min() < self.weights.max())

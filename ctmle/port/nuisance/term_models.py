"""What a stepwise search asks of the models that it adds terms to."""

from typing import Any, NamedTuple, Protocol

from ctmle.kernels.arrays import Array


class TermModel(NamedTuple):
    """A model's terms in the order they entered, its ``fit``, and its unbounded score ``p``."""

    terms: tuple[int, ...]
    fit: Any
    p: Any


class TermModels(Protocol):
    """Models on one training set. Several have ``fits``, of which ``only(m)`` takes one."""

    first: TermModel
    """The model that has the forced terms alone."""

    def extend(self, parent: TermModel, moves: Array) -> tuple[Any, Any]:
        """The fits and the scores of the models that add each line of ``moves`` to ``parent``."""

    def predict(self, fits: Any) -> Any:
        """The scores of some fits."""

    def stacked(self, score: Any) -> Any:
        """One score, as the scores of one fit."""

    def branch(self) -> "TermModels":
        """A copy that knows the fits so far, and keeps its later ones to itself."""

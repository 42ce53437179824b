"""What the pipeline asks of each kind of fit, and the parts of an analysis that all kinds share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ctmle.analysis.account import Choice, Interval
from ctmle.core.options import Reporting
from ctmle.core.provenance import Provenance
from ctmle.core.sample import Sample
from ctmle.inference.bootstrap import Resamples
from ctmle.kernels.arrays import Array
from ctmle.port.search.problem import Selection

Returned = TypeVar("Returned", covariant=True)


@dataclass(frozen=True)
class Run:
    """The method's ``name``, and what it gave on each split and on any ``resamples``."""

    name: str
    sample: Sample
    provenance: Provenance
    reporting: Reporting
    fits: Sequence[Any]
    resamples: Resamples | None

    @property
    def kept(self) -> tuple[str, ...]:
        return tuple(self.sample.candidates.terms[j].name for j in self.sample.forced)

    def interval(self, reruns: Array | None, widening: float) -> Interval:
        if self.resamples is None:
            return Interval(self.reporting.variance, widening=widening)
        on_replicates = self.resamples.rule.scales is not None
        return Interval("bootstrap", reruns, self.resamples.failed, on_replicates)

    def choice(self, **more: Any) -> Choice | None:
        selections: list[Selection] = [fit.selection for fit in self.fits if fit.selection]
        if not selections:
            return None
        first, options = selections[0], tuple(self.fits[0].problem.sample.candidates.term_names)
        among = "ordering" if len(first.risk_by_ordering) > 1 else "term"
        if first.labels:
            among, options = "g", first.labels
        elif not isinstance(first.selected, list):
            among, options = first.candidates().kind, first.candidates().labels
        return Choice(
            among,
            first.by,
            options,
            selected=tuple(each.selected for each in selections),
            best_k=tuple(each.best + 1 for each in selections),
            risk=first.validation.risk,
            folds=first.folds,
            ordering=first.ordering,
            **more,
        )


class Kind(Protocol[Returned]):
    """A module that concludes one kind of fit: of a point outcome, or of curves."""

    def statistic(self, fit: Any) -> Array:
        """What a resample's fit gives."""

    def result(self, run: Run) -> Returned:
        """The ``Analysis``, in the class that users get. It warns of what cannot be trusted."""

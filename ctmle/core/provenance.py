"""How a sample relates to the caller's data."""

from collections.abc import Mapping
from dataclasses import dataclass

from ctmle.core.covariate import Covariate
from ctmle.core.question import Question
from ctmle.core.sampling import SamplingDesign
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class Provenance:
    """``kept`` is the mask of the input's rows in the sample; ``dropped`` counts incomplete ones.

    ``whole`` is the design of all the input's rows, and ``declared`` names the arguments that
    describe the study. ``checksums`` tell whether two fits had the same data. ``filled`` counts the
    gaps that were flagged in each covariate, and ``cut`` the subjects whose follow-up a gap ended.
    ``labels`` are hashes of the sample's index or subjects, and ``clusters`` of its distinct ids.
    A table of periods has the positions of the ``baseline``, and its own length. Its
    subjects may be ``ineligible`` for every trial.
    """

    kept: Array
    dropped: int
    question: Question
    covariates: tuple[Covariate, ...]
    covariate_count: int
    whole: SamplingDesign
    declared: tuple[str, ...]
    checksums: Mapping[str, int]
    filled: tuple[tuple[str, int], ...]
    labels: Array
    clusters: Array
    cut: tuple[tuple[str, int], ...] = ()
    baseline: tuple[Array, int] | None = None
    ineligible: int = 0

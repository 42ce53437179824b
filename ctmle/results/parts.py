"""The private parts of a result, by name and type.

A result stores each as a ``Record``, so that pickles do not name these classes. A field with a
default is one that an older pickle may lack.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import pandas as pd

from ctmle.core.provenance import Provenance
from ctmle.core.sampling import SamplingDesign
from ctmle.core.spread import VarianceRule
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix
from ctmle.results.record import Record

Kind = TypeVar("Kind", bound="Part")


def as_record(value: Any) -> Record:
    """The fields of any dataclass."""
    return Record({each.name: getattr(value, each.name) for each in fields(value)})


def design_record(design: SamplingDesign) -> Record:
    return Record({**as_record(design), "rule": Record(design.rule._asdict())})


def read_design(record: Record) -> SamplingDesign:
    return SamplingDesign(**{**record, "rule": VarianceRule(**record.get("rule", {}))})


@dataclass(frozen=True)
class Part:
    def stored(self) -> Record:
        return as_record(self)

    @classmethod
    def read(cls: type[Kind], record: Mapping[str, Any]) -> Kind:
        return cls(**record)


@dataclass(frozen=True)
class OutcomeGLM(Part):
    """The outcome formula's data."""

    y: Array
    x: Matrix
    names: tuple[str, ...]
    binomial: bool


@dataclass(frozen=True)
class RowData(Part):
    """What the models and plots that are made on demand need.

    ``design`` holds the fields of a ``SamplingDesign``, and ``outcome_glm`` an ``OutcomeGLM``.
    """

    a: Array
    covariates: Matrix
    covariate_names: tuple[str, ...]
    propensity_columns: tuple[int, ...] | None
    outcome_glm: Record | None
    observed: Array | None = None
    design: Record | None = None
    inverse_weights: Array | None = None


@dataclass(frozen=True)
class DesignCounts(Part):
    """What the printed line says of the study."""

    all_rows: int
    weighted: bool
    units: int
    strata: int
    missing_outcomes: int
    replicates: int = 0


@dataclass(frozen=True)
class Joint(Part):
    """What ``contrast`` needs, over all rows and units of the input.

    ``totals`` has each unit's share of the error, and ``between`` is the variance that the splits
    add. ``seeds`` and ``worked`` describe the resamples, and are None without a bootstrap.
    ``rule`` holds any ``VarianceRule``, and ``replicates`` is a checksum of any replicate weights.
    """

    checksums: Record
    weights: Array | None
    units: Array | None
    strata: Array | None
    totals: Array
    present: Array
    counts_all: bool
    between: float
    seeds: Any
    worked: Any
    rule: Record | None = None
    replicates: int | None = None


@dataclass(frozen=True)
class Splits(Part):
    """What each split into folds gave, and the ``options`` that it chose among."""

    estimate: Array
    se: Array
    best_k: list[int]
    selected: list[Any]
    options: tuple[Any, ...]


@dataclass(frozen=True)
class StackedPart(Part):
    """What a result of ``ctmleAuto`` adds.

    ``kind`` is "risk" or "mean". ``effects`` has each row's value and variance, on the scale of
    inference, and ``errors`` each candidate's standard error. A learner has a model, a name, a loss
    and a weight. ``full_g`` is the propensity score on all covariates.
    """

    kind: str
    effects: dict[str, tuple[float, float]]
    errors: Array
    full_g: Array
    learners: tuple[tuple[str, str, float, float], ...]
    simplified: tuple[tuple[str, str], ...]
    over_covariates: bool
    filled: tuple[tuple[str, int], ...]


def learners_frame(rows: Any) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=["model", "learner", "loss", "weight"])


@dataclass(frozen=True)
class StudyPart(Part):
    """The names of the ``treatment`` and the ``outcome``, and the control arm's value.

    ``variables`` holds the fields of a ``Covariate`` for the first of ``count`` covariates.
    ``means`` are the arms', over all splits.
    """

    treatment: str
    outcome: str
    control: Any
    variables: tuple[tuple[Any, ...], ...]
    count: int
    means: tuple[float, ...] | None = None

    @classmethod
    def of(cls, provenance: Provenance, means: tuple[float, ...] | None = None) -> "StudyPart":
        names, variables = (
            (provenance.treatment, provenance.outcome),
            tuple(map(tuple, provenance.covariates)),
        )
        return cls(*names, provenance.control, variables, provenance.covariate_count, means)


@dataclass(frozen=True)
class CallPart(Part):
    """The given ``arguments`` as text, and the ``options``: all that are single values."""

    function: str
    arguments: tuple[tuple[str, str], ...]
    options: dict[str, Any]
    versions: str

    @property
    def given(self) -> dict[str, str]:
        return {name: text for name, text in self.arguments if text != "None"}

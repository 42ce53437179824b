"""The checked data of one analysis. Everything after the boundary sees only this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ctmle.core.errors import InputError
from ctmle.core.folds import renumbered
from ctmle.core.terms import TermMatrix
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class OutcomeDesign:
    """The columns of a GLM of the outcome, with any intercept.

    ``observed`` is (n, k). Only the columns ``varying`` depend on the treatment; ``by_arm`` is
    (2, n, varying), their values had everyone been in the control arm, then the treated arm.
    """

    observed: Array
    names: tuple[str, ...]
    varying: Array
    by_arm: Array

    @classmethod
    def main_terms(cls, a: Array, covariates: TermMatrix) -> "OutcomeDesign":
        """An intercept, the treatment, then the covariates."""
        by_arm = np.zeros((2, len(a), 1))
        by_arm[1] = 1
        design = covariates.after("A", a)
        return cls(design.with_intercept(), ("Intercept", *design.names), np.array([1]), by_arm)

    def under(self, arm: int) -> Array:
        """(n, k), had everyone been in ``arm``."""
        values = self.observed.copy()
        values[:, self.varying] = self.by_arm[arm]
        return values

    def take(self, rows: Array) -> "OutcomeDesign":
        return replace(self, observed=self.observed[rows], by_arm=self.by_arm[:, rows])


@dataclass(frozen=True)
class Sample:
    """n complete rows.

    ``covariates`` are the outcome learners' inputs and ``candidates`` the propensity model's terms;
    either has no term where it is not needed. ``supplied`` holds the user's own predictions by
    argument name, each with n rows. ``folds`` are the user's labels. In a resample, ``origin``
    gives each row's position in the original sample.
    """

    y: Array
    a: Array
    covariates: TermMatrix
    candidates: TermMatrix
    outcome_design: OutcomeDesign | None = None
    supplied: Mapping[str, Array] = field(default_factory=dict)
    folds: Array | None = None
    origin: Array | None = None

    @property
    def n(self) -> int:
        return len(self.y)

    def take(self, rows: Array) -> "Sample":
        """The sample made of ``rows``, which may repeat."""
        candidates = self.candidates.take(rows)
        return Sample(
            self.y[rows],
            self.a[rows],
            candidates if self.covariates is self.candidates else self.covariates.take(rows),
            candidates,
            self.outcome_design and self.outcome_design.take(rows),
            {name: values[rows] for name, values in self.supplied.items()},
            None if self.folds is None else renumbered(self.folds[rows]),
            rows if self.origin is None else self.origin[rows],
        )

    def check_candidates(self) -> None:
        """Refuse a call that gave no covariates."""
        if not self.candidates.terms:
            raise InputError(
                "There are no covariates. Give W, or a formula for A such as 'a ~ age + sex'."
            )

    def check_variation(self) -> None:
        """Refuse data in which no effect can be estimated."""
        smaller_arm = int(min(self.a.sum(), self.n - self.a.sum()))
        if smaller_arm < 2:
            raise InputError(f"One arm of the treatment has {smaller_arm} rows; each needs two.")
        if self.y.min() == self.y.max():
            raise InputError(
                f"The outcome is constant ({self.y[0]:g}), so there is no effect to estimate. "
                "Check the column and any filter."
            )

"""The named values that the fluctuation's kernels take and fill. Importing this needs no Numba.

They travel as record arrays, which Numba reads in a quarter of the time of a named tuple.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctmle.kernels.arrays import Array

CHUNK = 256
"""Rows scored at a time, so that they stay in cache for all m scores."""

COLLINEAR = 1e-13
"""The derivative covariate is dropped when less than this share of it is new."""


class Arm(NamedTuple):
    """One arm's part in an estimand. Every field is a float.

    With π the chance of being observed, its clever covariate is
    (above + above_slope g) / ((below + below_slope g) π). First g is kept within its bounds, and
    then the denominator within its own. ``scored`` is 1 if the arm's rows count in the loss, and
    ``in_population`` if the estimand is about them.
    """

    above: float
    above_slope: float
    below: float
    below_slope: float
    lowest_g: float
    highest_g: float
    lowest_denominator: float
    highest_denominator: float
    sign: float
    scored: float
    in_population: float


class Totals(NamedTuple):
    """Of the training or the validation rows.

    ``population`` is the weight of those that the estimand is about. The factors turn a sum of
    squares into a variance, and a variance into a penalty.
    """

    population: float
    variance_factor: float
    penalty_factor: float


def _floats(*names: str) -> np.dtype[Any]:
    return np.dtype([(name, float) for name in names])


_RECORD_TYPES = {kind: _floats(*kind._fields) for kind in (Arm, Totals)}


def records(values: Sequence[Arm] | Sequence[Totals]) -> Array:
    """Named tuples as a record array."""
    return np.array(list(values), _RECORD_TYPES[type(values[0])])


SUMS = _floats("curve", "squares", "in_population")
"""What a variance follows from: the sums of D* before centring, of its square, and of its values in
the population."""

_MEASURES = _floats(
    *("training_loss", "validation_loss", "training_variance", "validation_variance"),
    *("control_mean", "treated_mean", "score"),
)


class Measures(NamedTuple):
    """m targeted fits, on the scaled outcome. A ratio is judged by the D* of the difference."""

    records: Array

    @classmethod
    def zeros(cls, m: int) -> "Measures":
        return cls(np.zeros(m, _MEASURES))

    @classmethod
    def of(
        cls, loss: Array, variances: Array, fits: Array, training: Array, validation: Array
    ) -> "Measures":
        """One fit's, from its rows' ``loss``, ``variances`` of D*, ``fits`` (2, n), and weights."""

        def variance(weights: Array) -> float:
            return weights @ variances / (weights.sum() or 1)

        one = np.zeros(1, _MEASURES)
        one["training_loss"], one["validation_loss"] = training @ loss, validation @ loss
        one["training_variance"], one["validation_variance"] = map(variance, (training, validation))
        one["control_mean"], one["treated_mean"] = fits @ training / training.sum()
        one["score"] = one["training_loss"] + one["training_variance"] * training.mean()
        return cls(one)

    @classmethod
    def joined(cls, parts: Sequence["Measures"]) -> "Measures":
        if len(parts) == 1:
            return parts[0]
        # NumPy's concatenate is slow to compare the types of records.
        return cls(np.frombuffer(b"".join([part.records.tobytes() for part in parts]), _MEASURES))

    def only(self, m: int) -> "Measures":
        """Fit ``m`` alone."""
        return Measures(self.records[m : m + 1])

    @property
    def training_loss(self) -> Array:
        return self.records["training_loss"]

    @property
    def validation_loss(self) -> Array:
        return self.records["validation_loss"]

    @property
    def training_variance(self) -> Array:
        """Of D*."""
        return self.records["training_variance"]

    @property
    def validation_variance(self) -> Array:
        return self.records["validation_variance"]

    @property
    def means(self) -> Array:
        """(arm, m), over the training rows."""
        return np.array([self.records["control_mean"], self.records["treated_mean"]])

    @property
    def score(self) -> Array:
        """The penalised training loss that a search minimises."""
        return self.records["score"]

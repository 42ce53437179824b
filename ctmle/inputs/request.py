"""A call's data arguments, and the variables and models that they turn out to be."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ctmle.formula.algebra import Terms
from ctmle.formula.syntax import Node
from ctmle.inputs.scope import Scope
from ctmle.inputs.study import Sampling

_ORDER_LEVELS = ("cut", "factor", "ordered", "relevel")

NO_OUTCOME = object()
"""Stands for ``Y`` in a call that fits the propensity score alone."""


@dataclass(frozen=True)
class Variables:
    """The data arguments of a call, as the user gave them."""

    Y: Any
    A: Any
    W: Any = None
    Wg: Any = None
    Q: Any = None
    Qform: Any = None
    data: Any = None
    missing: str = "raise"
    treated: Any = None
    folds: Any = None
    keep: Any = None
    censoring: Any = None
    cause: Any = None
    sampling: Sampling = Sampling()


@dataclass(frozen=True)
class Request:
    """What to read. ``scores`` holds the user's own probabilities by argument name.

    With ``merges_covariates`` every model gets all that the call names, and their gaps may be
    flagged. With ``many_arms`` the treatment may have any number. With ``counts_all`` the rows that
    are not used stay in the design, as they do whenever there is one.
    """

    given: Variables
    scores: Mapping[str, Any] = field(default_factory=dict)
    binary_outcome: bool = False
    needs_covariates: bool = False
    merges_covariates: bool = False
    survival: bool = False
    many_arms: bool = False
    counts_all: bool = False


@dataclass(frozen=True)
class Variable:
    """The outcome or the treatment: a vector, or the left side of a formula or a column's name."""

    role: str
    given: pd.Series | None = None
    left: Node | None = None
    right: Node | None = None
    names: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return self.role if self.left is None else f"{self.role} {self.left.text!r}"

    @property
    def text(self) -> str:
        """What the caller knows it as."""
        if self.left is not None:
            return self.left.value if self.left.kind == "name" else self.left.text
        name = None if self.given is None else self.given.name
        return f"the {self.role}" if name is None else str(name)

    @property
    def has_ordered_levels(self) -> bool:
        """Whether the formula itself says which level comes second."""
        left = self.left
        return left is not None and left.function in _ORDER_LEVELS and len(left.parts) > 2


@dataclass(frozen=True)
class ScopedTerms:
    """Terms, the scope in which their names are found, and those names that mean the treatment."""

    argument: str
    terms: Terms
    scope: Scope
    treatment_names: tuple[str, ...] = ()


def is_formula(value: Any, data: Any) -> bool:
    """Whether ``value`` is a formula, as opposed to a vector or the name of a column."""
    return isinstance(value, str) and "~" in value and value not in getattr(data, "columns", ())

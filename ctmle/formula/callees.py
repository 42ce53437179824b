"""The function that a call in a formula calls, and how it treats the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle.core.errors import suggestion
from ctmle.formula import lags
from ctmle.formula.environment import UNDEFINED, Environment
from ctmle.formula.functions import ACROSS_ROWS, FUNCTIONS, MAKE_FACTORS, READ_GAPS
from ctmle.formula.syntax import Node


@dataclass(frozen=True)
class Callee:
    """A ``function`` that ``reads_gaps`` gets all rows, and any other the complete ones.

    One that ``is_row_by_row`` is known to compute each row from that row alone.
    """

    function: Any
    reads_gaps: bool
    is_row_by_row: bool

    @classmethod
    def of(cls, call: Node, function: Any) -> "Callee":
        """The ``function`` that a ``call`` was found to mean."""
        if call.parts[0].kind == "literal":  # A recoding that the package has put into the tree
            return cls(function, reads_gaps=False, is_row_by_row=True)
        name = call.function or ""
        is_elementwise = isinstance(function, np.ufunc) and function.signature is None
        is_ours = function is FUNCTIONS.get(name) and name not in ACROSS_ROWS
        return cls(function, name in READ_GAPS or name in ("I", "c"), is_elementwise or is_ours)


def named_function(written: str, environment: Environment) -> Any:
    """The function of a name as it was ``written``, with any package's prefix."""
    function, name = environment.function(written), written.rpartition(":")[2]
    if written == "offset":
        raise ValueError("offsets are not supported; pass the predictions as Q")
    if function is not UNDEFINED:
        return function
    if name in lags.OF_THE_PAST:
        raise ValueError(lags.ELSEWHERE.format(name))
    if name == "lead":
        raise ValueError("lead() reads a later period, which is not known in this one")
    raise ValueError(f"there is no function {written!r}. {suggestion(name, FUNCTIONS)}")


def learns_nothing(call: Node, environment: Environment) -> bool:
    """Whether a call is known to keep no summary, knots or levels of its own."""
    if call.function is None:
        return call.parts[0].kind == "literal"
    if call.function in lags.OF_THE_PAST:
        return True
    function = environment.function(call.parts[0].value)
    keeps_state = hasattr(function, "__patsy_stateful_transform__") or call.function in MAKE_FACTORS
    return Callee.of(call, function).is_row_by_row and not keeps_state

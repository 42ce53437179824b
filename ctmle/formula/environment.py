"""What a name in a formula means, if it is no column."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctmle.core.errors import caller
from ctmle.formula.functions import AFTER_IMPORTS, FUNCTIONS
from ctmle.formula.numpy_names import names_in

ALWAYS_KNOWN = {"np": np, "pi": np.pi, "T": True, "F": False, "Inf": np.inf, "NULL": None}
ALWAYS_KNOWN |= dict.fromkeys(("NA", "NaN", "NA_real_", "NA_integer_", "NA_character_"), np.nan)
_PYTHON_NAMES = {"bool": bool, "float": float, "int": int, "object": object, "str": str}
UNDEFINED = object()


@dataclass(frozen=True)
class Environment:
    """The names that a formula can use besides columns: the caller's, and R's functions."""

    callers: Mapping[str, Any]

    @classmethod
    def of_caller(cls) -> "Environment":
        frame = caller()[0]
        return cls({**frame.f_globals, **frame.f_locals})

    def value(self, name: str) -> Any:
        """The object called ``name``, which may be dotted, or ``UNDEFINED``."""
        first, _, rest = name.partition(".")
        scopes = (self.callers, ALWAYS_KNOWN, FUNCTIONS, _PYTHON_NAMES)
        found = next((scope[first] for scope in scopes if first in scope), UNDEFINED)
        if "." not in name:
            return found
        return attribute(found, rest) if first in self.callers or found is np else UNDEFINED

    def function(self, name: str) -> Any:
        """The function called ``name``, or ``UNDEFINED``.

        As in R, a function that the caller wrote hides ours. An imported one, such as
        ``math.log`` or ``numpy.poly``, hides only those in ``AFTER_IMPORTS``. Nothing hides ``C``,
        ``I``, or a name with a package's prefix.
        """
        if "::" in name:
            return FUNCTIONS.get(name.rpartition(":")[2], UNDEFINED)
        found = self.value(name)
        if name in AFTER_IMPORTS and name in self.callers and callable(found):
            return found
        written_here = getattr(found, "__module__", "") == self.callers.get("__name__")
        if name in FUNCTIONS and (name in ("C", "I") or not (callable(found) and written_here)):
            return FUNCTIONS[name]
        return found if callable(found) else UNDEFINED


def attribute(value: Any, dotted: str) -> Any:
    """A public attribute of one of the caller's objects, or ``UNDEFINED``. NumPy's are listed."""
    for name in dotted.split("."):
        if value is UNDEFINED or name.startswith("_"):
            return UNDEFINED
        listed = names_in(value)
        value = getattr(value, name, UNDEFINED) if listed is None else listed.get(name, UNDEFINED)
    return value

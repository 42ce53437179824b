"""Computing a formula's variables from columns. Only the formula's own tree is ever run."""

import builtins
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError, caller, suggestion
from ctmle.formula.functions import FUNCTIONS, MAKE_FACTORS
from ctmle.formula.syntax import Node

_ARITHMETIC = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "&": np.logical_and,
    "|": np.logical_or,
}
_COMPARISONS = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "%in%": lambda x, values: pd.Series(x).isin(np.atleast_1d(values)),
}
_ALWAYS_KNOWN = {"np": np, "pi": np.pi, "T": True, "F": False}
_PYTHON_NAMES = {name: getattr(builtins, name) for name in ("bool", "float", "int", "round", "str")}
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
        first, *attributes = name.split(".")
        scopes = (self.callers, _ALWAYS_KNOWN, FUNCTIONS, _PYTHON_NAMES)
        found = next((scope[first] for scope in scopes if first in scope), UNDEFINED)
        for attribute in attributes:
            found = _attribute(found, attribute)
        return found

    def function(self, name: str) -> Any:
        """The function called ``name``, or ``UNDEFINED``.

        As in R, a function that the caller wrote hides ours. An imported one, such as
        ``math.log`` or ``numpy.poly``, does not, and nothing hides ``C`` or ``I``.
        """
        found = self.value(name)
        written_here = getattr(found, "__module__", "") == self.callers.get("__name__")
        if name in FUNCTIONS and (name in ("C", "I") or not (callable(found) and written_here)):
            return FUNCTIONS[name]
        return found if callable(found) else UNDEFINED


def _attribute(value: Any, name: str) -> Any:
    return UNDEFINED if name.startswith("_") else getattr(value, name, UNDEFINED)


def _is_text(value: Any) -> bool:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        value = value.cat.categories
    return pd.api.types.infer_dtype(np.ravel(value)[:1].tolist()) == "string"


def _as_numbers(value: Any) -> Any:
    if _is_text(value) or isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        raise ValueError("text and factors cannot be used as numbers")
    return value.astype(float) if isinstance(value, pd.Series) else np.asarray(value, dtype=float)


@dataclass(frozen=True)
class Evaluator:
    """Computes variables, and remembers what each learned from the first data that it saw.

    ``labels`` holds the treatment as the user coded it, where ``columns`` holds it as 0/1.
    """

    columns: Mapping[str, pd.Series]
    environment: Environment
    labels: Mapping[str, pd.Series] = field(default_factory=dict)
    learned: dict[Node, Any] = field(default_factory=dict)

    def __call__(self, variable: Node) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._value(variable)
        except Exception as error:  # The caller's own functions may raise anything.
            raise InputError(f"The term {variable.text!r} cannot be computed: {error}") from error

    def _value(self, node: Node, as_labelled: bool = False) -> Any:
        if node.kind == "literal":
            return node.value
        if node.kind == "name":
            if as_labelled and node.value in self.labels:
                return self.labels[node.value]
            if node.value in self.columns:
                return self.columns[node.value]
            return self.environment.value(node.value)
        if node.kind == "call":
            return self._call(node)
        if node.kind == "binary" and node.value in _COMPARISONS:
            left, right = (self._value(part, as_labelled=True) for part in node.parts)
            if _is_text(left) != _is_text(right):
                raise ValueError("it compares text with a number")
            return _COMPARISONS[node.value](left, right)
        return self._combine(node, [self._value(part) for part in node.parts])

    def _combine(self, node: Node, values: list[Any]) -> Any:
        if node.kind == "list":
            return values
        if node.kind == "attribute":
            found = _attribute(values[0], node.value)
            if found is UNDEFINED:
                raise ValueError(f"there is no attribute {node.value!r}")
            return found
        if node.kind == "dot":
            raise ValueError("'.' stands for terms, and cannot go inside a function")
        first, *rest = (_as_numbers(value) for value in values)
        if node.kind == "unary":
            return {"-": np.negative, "+": np.positive, "!": np.logical_not}[node.value](first)
        if node.value == ":":
            return np.arange(first, rest[0] + 1)
        for symbol, value in zip(
            node.value[1:] if node.kind == "sum" else [node.value], rest, strict=True
        ):
            first = _ARITHMETIC[symbol](first, value)
        return first

    def _function(self, node: Node) -> Any:
        if node.kind != "name":
            return self._value(node)
        function = self.environment.function(node.value)
        if node.value == "offset":
            raise ValueError("offsets are not supported; pass the predictions as Q")
        if function is UNDEFINED:
            raise ValueError(
                f"there is no function {node.value!r}. {suggestion(node.value, FUNCTIONS)}"
            )
        return function

    def _call(self, node: Node) -> Any:
        memory = self.learned.get(node)
        if memory is not None and not hasattr(memory, "memorize_chunk"):
            return memory
        function, parts = self._function(node.parts[0]), node.parts[1:]
        as_labelled = node.parts[0].value in MAKE_FACTORS
        arguments = [self._value(part, as_labelled) for part in parts if part.kind != "keyword"]
        options = {
            part.value.replace(".", "_"): self._value(part.parts[0])
            for part in parts
            if part.kind == "keyword"
        }
        # A caller's function may write to its argument.
        arguments = [item.copy() if isinstance(item, pd.Series) else item for item in arguments]
        if hasattr(function, "__patsy_stateful_transform__"):
            if memory is None:
                memory = self.learned[node] = function.__patsy_stateful_transform__()
                memory.memorize_chunk(*arguments, **options)
                memory.memorize_finish()
            function = memory.transform
        result = function(*arguments, **options)
        if np.isscalar(result):  # A summary such as mean(x) stays that of the observed data.
            self.learned[node] = result
        return result

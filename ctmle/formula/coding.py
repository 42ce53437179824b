"""From terms to a design matrix. patsy codes the factors and the interactions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ctmle.core.errors import InputError
from ctmle.core.terms import Term, TermMatrix, check_size
from ctmle.formula import columns
from ctmle.formula.algebra import Product, Terms
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.syntax import Node
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class _Variable:
    """Numbers, (n) or (n, k); or a factor with its contrast, None for the usual dummies."""

    values: Array | pd.Series
    contrast: Any = None

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, pd.Series)

    @property
    def width(self) -> int:
        if isinstance(self.values, pd.Series):
            return len(self.values.cat.categories)
        return math.prod(self.values.shape[1:])


def vector(node: Node, value: Any, n: int) -> pd.Series:
    """What a variable gave, as one column of n values, none missing."""
    if np.shape(value) not in ((n,), (n, 1)):
        raise InputError(f"The term {node.text!r} must give one value for each of the {n} rows.")
    if not isinstance(value, pd.Series):
        value = pd.Series(value if isinstance(value, pd.Categorical) else np.ravel(value))
    if value.isna().any():
        raise InputError(
            f"The term {node.text!r} is undefined (NaN) in {value.isna().sum()} rows. "
            "Change the term, or remove those rows."
        )
    return columns.plain(f"The term {node.text!r}", value)


def _variable(node: Node, evaluate: Evaluator, n: int, seen: _Variable | None) -> _Variable:
    """Evaluate ``node``. A factor keeps the levels that it had in the ``seen`` data."""
    is_column = node.kind == "name" and node.value in evaluate.columns
    value, name = evaluate(node), f"Column {node.text!r}" if is_column else f"Term {node.text!r}"
    box = value if hasattr(value, "contrast") and not isinstance(value, pd.Series) else None
    if box is not None:  # What patsy's C() returns
        value = box.data
    elif np.ndim(value) == 2 and len(value) == n and np.shape(value)[1] > 1:
        return _Variable(columns.finite(name, np.asarray(value, dtype=float)))
    column = value if is_column else vector(node, value, n)
    if box is None and column.dtype == float:
        return _Variable(column.to_numpy())
    levels = None if box is None else box.levels
    if seen is not None and isinstance(seen.values, pd.Series):
        levels = seen.values.cat.categories
    if levels is not None:
        if not column.isin(list(levels)).all():
            raise InputError(f"{name} takes a value that is not among its levels. List them all.")
        column = column.astype(object).astype(pd.CategoricalDtype(list(levels)))
    else:
        column = columns.factor(name, column if box is None else column.astype("category"))
        if column.cat.categories.dtype == float:
            tidy = [columns.whole_if_possible(level) for level in column.cat.categories]
            column = column.cat.rename_categories(pd.Index(tidy, dtype=object))
    return _Variable(column, None if box is None else box.contrast)


class _Factor(patsy.LookupFactor):
    """A variable for patsy: looked up by its node, and named as the user wrote it."""

    def name(self) -> str:
        return self._varname.text

    def eval(self, memorize_state: object, data: dict[Node, _Variable]) -> Any:
        variable = data[self._varname]
        if isinstance(variable.values, pd.Series):
            levels = list(variable.values.cat.categories)
            return patsy.builtins.C(variable.values.array, variable.contrast, levels)
        return variable.values


class Coding:
    """The columns of ``terms``, learned from the observed data and reusable on changed data."""

    def __init__(self, what: str, terms: Terms, evaluate: Evaluator, n: int) -> None:
        self._terms, self._n = terms, n
        nodes = dict.fromkeys(node for product in terms.products for node in product)
        self._observed = {node: _variable(node, evaluate, n, None) for node in nodes}
        widths = (math.prod(self._observed[node].width for node in p) for p in terms.products)
        check_size(what, n, sum(widths))

        # A numeric column that is in no interaction needs no coding, and patsy is slow on many.
        crossed = {node for product in terms.products if len(product) > 1 for node in product}
        self._coded = {
            product: patsy.Term([_Factor(node) for node in product])
            for product in terms.products
            if product[0] in crossed or not self._is_one_number(product[0])
        }
        if self._coded:
            intercept = [patsy.INTERCEPT] if terms.intercept else []
            try:
                (self._info,) = patsy.design_matrix_builders(
                    [intercept + list(self._coded.values())], lambda: iter([self._observed]), 0
                )
            except (patsy.PatsyError, TypeError, ValueError) as error:
                raise InputError(f"{what} cannot be coded: {error}") from error

    def _is_one_number(self, node: Node) -> bool:
        variable = self._observed[node]
        return not variable.is_factor and variable.values.ndim == 1

    def _column_names(self, product: Product) -> list[str]:
        if product not in self._coded:
            return [product[0].text]
        return self._info.column_names[self._info.term_slices[self._coded[product]]]

    def design(self, evaluate: Evaluator | None = None) -> TermMatrix:
        """The design of the observed data, or of the data that ``evaluate`` holds."""
        variables = self._observed
        if evaluate is not None:
            variables = {
                node: _variable(node, evaluate, self._n, seen) for node, seen in variables.items()
            }
        if self._coded:
            keep_all = patsy.NAAction(NA_types=[])
            with np.errstate(over="ignore"):
                (coded,) = patsy.build_design_matrices([self._info], variables, NA_action=keep_all)
        names_by_term = [self._column_names(product) for product in self._terms.products]
        values = np.empty((sum(map(len, names_by_term)), self._n))
        terms, start = [], 0
        for product, names in zip(self._terms.products, names_by_term, strict=True):
            first, stop = variables[product[0]], start + len(names)
            label = ":".join(node.text for node in product)
            if product in self._coded:
                block = np.asarray(coded)[:, self._info.term_slices[self._coded[product]]]
                values[start:stop] = columns.finite(f"Term {label!r}", block).T
            else:
                values[start] = first.values
            is_factor = len(product) == 1 and first.is_factor and first.contrast is None
            terms.append(Term(label, range(start, stop), is_factor))
            start = stop
        return TermMatrix(
            values, tuple(name for names in names_by_term for name in names), tuple(terms)
        )

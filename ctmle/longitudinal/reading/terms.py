"""The columns of the models of subjects' periods, each coded once for all periods."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ctmle.core.histories import ModelColumns
from ctmle.core.memory import check_dense, check_memory
from ctmle.formula.algebra import Product, Terms
from ctmle.formula.coding import Coding
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.lags import readings
from ctmle.formula.own_rows import check_own_rows
from ctmle.formula.syntax import Node, name_node
from ctmle.inputs.treatment import Treatment
from ctmle.kernels.arrays import Array

_COPIES = 3


def lag_node(name: str, steps: int = 1) -> Node:
    parts = (name_node("lag"), name_node(name))
    if steps == 1:
        return Node("call", None, parts, f"lag({name})")
    return Node("call", None, (*parts, Node("literal", steps)), f"lag({name}, {steps})")


def depth(product: Product) -> int:
    """The first period that has this term."""
    return max((lag for node in product for _, lag in readings(node)), default=0)


class _Column(NamedTuple):
    """``under`` (R, N) is None unless it depends on the treatment."""

    term: str
    product: Product
    values: Array
    under: Array | None


class Pool:
    """Gathers the models' columns. ``assigned`` (R, N) is each regime's ``treatment``."""

    def __init__(self, evaluate: Evaluator, treatment: Treatment, assigned: Array) -> None:
        self._evaluate, self._treatment, self._assigned = evaluate, treatment, assigned
        self._columns: dict[str, _Column] = {}

    def add(self, argument: str, terms: Terms) -> list[str]:
        """The names of the columns of ``terms``."""
        if not terms.products:
            return []
        check_own_rows(argument, terms.variables(), self._evaluate)
        coding = Coding(argument, terms, self._evaluate)
        matrix, varying = coding.matrix(), coding.terms_with([self._treatment.name])
        regimes, count = len(self._assigned), len(matrix.columns_of(varying))
        check_memory(
            f"{argument}, with {count:,} columns that differ among {regimes} regimes,",
            8 * _COPIES * regimes * count * matrix.n,
            "Use fewer regimes in one call, or fewer terms with the treatment.",
        )
        evaluators = (self._treatment.setting(self._evaluate, each) for each in self._assigned)
        under = np.stack([coding.changed(varying, each) for each in evaluators], axis=1)
        by_column = dict(zip(matrix.columns_of(varying), under, strict=True))
        for term, product in zip(matrix.terms, terms.products, strict=True):
            for j in (j for j in term.columns if matrix.names[j] not in self._columns):
                column = _Column(term.name, product, matrix.dense([j])[0], by_column.get(j))
                self._columns[matrix.names[j]] = column
        check_dense(argument, matrix.n, len(self._columns), _COPIES)
        return list(matrix.names)

    def columns(self, models: Mapping[str, Sequence[str]], kept: Sequence[Product]) -> ModelColumns:
        """``models`` has the names of the outcome's, the treatment's and censoring's."""
        names, found = tuple(self._columns), list(self._columns.values())
        n, wanted = self._evaluate.columns.n, set(map(frozenset, kept))
        under = [each.under for each in found if each.under is not None]
        shape = (len(under), *self._assigned.shape)

        def is_treatment(product: Product) -> bool:
            read = {name for node in product for name in node.names()}
            return read.intersection(self._evaluate.columns) == {self._treatment.name}

        def places(own: Sequence[str]) -> Array:
            return np.array([names.index(name) for name in dict.fromkeys(own)], dtype=np.int64)

        return ModelColumns(
            np.reshape([each.values for each in found], (-1, n)),
            names,
            tuple(each.term for each in found),
            np.array([depth(each.product) for each in found], dtype=np.int64),
            np.flatnonzero([each.under is not None for each in found]),
            np.reshape(under, shape).swapaxes(0, 1),
            np.flatnonzero([is_treatment(each.product) for each in found]),
            present=[each.product for each in found].index((name_node(self._treatment.name),)),
            kept=np.flatnonzero([frozenset(each.product) in wanted for each in found]),
            **{role: places(own) for role, own in models.items()},
        )

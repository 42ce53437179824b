"""Refusing a function of the caller's that reads other subjects' rows, as ``np.cumsum`` does.

Such a function gives other values when the subjects are put in another order.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.formula import lags
from ctmle.formula.columns import Columns
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.functions import FUNCTIONS
from ctmle.formula.syntax import Node
from ctmle.kernels.arrays import Array


def _is_foreign(node: Node, evaluate: Evaluator) -> bool:
    if node.kind != "call" or node.function in lags.OF_THE_PAST:
        return False
    if node.function is None:
        return True
    return evaluate.environment.function(node.parts[0].value) is not FUNCTIONS.get(node.function)


def _shuffled(evaluate: Evaluator, names: Iterable[str]) -> tuple[Evaluator, Array]:
    """``evaluate`` with each period's rows in another order, and that order."""
    past = evaluate.past
    assert past is not None
    order = np.lexsort((np.random.default_rng(0).random(len(past.period)), past.period))
    previous = np.where(past.previous < 0, -1, order.argsort()[past.previous])[order]

    def moved(table: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        return {name: pd.Series(table[name].array.take(order)) for name in names if name in table}

    return replace(
        evaluate,
        columns=Columns(moved(evaluate.columns), np.ones(len(order), dtype=bool)),
        assigned=moved(evaluate.assigned),
        labels=moved(evaluate.labels),
        past=replace(past, previous=previous),
    ), order


def _are_alike(first: Any, second: Any) -> bool:
    if first.dtype.kind in "biuf":
        return bool(np.allclose(first, second, equal_nan=True))
    return pd.DataFrame(first).equals(pd.DataFrame(second))


def check_own_rows(argument: str, variables: Iterable[Node], evaluate: Evaluator) -> None:
    """Refuse any call in the ``variables`` whose value in a row hangs on the subjects' order."""
    calls = (part for node in variables for part in node.walk() if _is_foreign(part, evaluate))
    for call in dict.fromkeys(calls):
        value = np.asarray(evaluate(call))
        if value.shape[:1] != (evaluate.columns.n,):
            continue
        shuffled, order = _shuffled(evaluate, set(call.names()))
        if not _are_alike(value[order], np.asarray(shuffled(call))):
            raise InputError(
                f"{argument} has {call.text!r}, which runs across the rows of different subjects. "
                f"{lags.USE_THE_PAST}."
            )

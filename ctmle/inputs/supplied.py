"""Predictions that users bring: Q, and propensity scores."""

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError, warn
from ctmle.formula import columns
from ctmle.inputs.tables import Table
from ctmle.kernels.arrays import Array

_Q_NAMES = ("Q0W", "Q1W")
_ONE_COLUMN = ("g1W", "g1WPrev")


def select(argument: str, table: Table) -> list[pd.Series]:
    """The columns of a supplied table, in the order in which they are used."""
    if argument == "Q" and is_named(table):
        return [table[name] for name in _Q_NAMES]
    if argument == "Q" and len(table.names) != 2:
        raise InputError(
            f"Q has {len(table.names)} columns but needs two: the predicted outcome under control, "
            "then under treatment. A data frame may name them Q0W and Q1W."
        )
    if argument in _ONE_COLUMN and len(table.names) != 1:
        raise InputError(f"{argument} must be one column, P(A = 1 | W), not {len(table.names)}.")
    if not table.names:
        raise InputError(f"{argument} has no columns. Give at least one.")
    return table.by_position


def is_named(Q: Table) -> bool:
    """Whether Q's columns say which arm they are for."""
    return all(name in Q for name in _Q_NAMES)


def numbers(argument: str, parts: list[pd.Series], binary_outcome: bool) -> Array:
    """Complete columns as one array: (n) for a single score, else (n, columns)."""
    values = columns.numeric_matrix(argument, parts)
    # A linear probability model may stray a little outside [0, 1]. Log-odds stray far.
    slack = 0.5 if argument == "Q" else 0.0
    if (argument != "Q" or binary_outcome) and (values.min() < -slack or values.max() > 1 + slack):
        raise InputError(
            f"{argument} must hold probabilities in [0, 1], but runs from {values.min():.3g} to "
            f"{values.max():.3g}. If these are log-odds, apply scipy.special.expit first."
        )
    return values[:, 0] if argument in _ONE_COLUMN else values


def warn_if_swapped(Q: Array, y: Array, a: Array) -> None:
    """Warn when Q fits Y clearly better with its columns exchanged."""
    as_given = (y - np.where(a == 1, Q[:, 1], Q[:, 0])) ** 2
    gain = as_given - (y - np.where(a == 1, Q[:, 0], Q[:, 1])) ** 2
    if gain.mean() > 3 * gain.std() / np.sqrt(len(y)):
        warn(
            "Q fits the outcome clearly better with its columns swapped. The first must be the "
            "prediction under control and the second under treatment. To settle it, pass a data "
            "frame with the columns Q0W and Q1W."
        )

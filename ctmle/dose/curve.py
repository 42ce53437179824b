"""A dose-response curve: the doses at which it is estimated, and those at which it is read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ctmle.core.errors import InputError
from ctmle.core.stored import Stored
from ctmle.engine.ratios import heap_of
from ctmle.inputs.treatment import Treatment
from ctmle.kernels.arrays import Array

_NODES, _ENDS = 10, (0.01, 0.99)
_POINTS, _MOST_POINTS, _TAIL = 25, 1000, 0.05


def _nodes(doses: Array) -> Array:
    """Of sorted ``doses``: halfway between even steps in rank and in dose, and out to the ends."""
    ranks = np.linspace(0, 1, len(doses))
    first, last = ranks.searchsorted(_ENDS)
    places = ranks + doses / (doses[last] - doses[first] or np.inf)
    nodes = np.unique(doses[places.searchsorted(np.linspace(places[first], places[last], _NODES))])
    if len(nodes) > 2:  # A spline through two close nodes would swing.
        is_close = np.abs(nodes[[0, -1]] - doses[[0, -1]]) < np.diff(nodes)[[0, -1]] / 4
        nodes = nodes[int(is_close[0]) : len(nodes) - int(is_close[1])]
    return np.union1d(nodes, doses[[0, -1]])


@dataclass(frozen=True, eq=False)
class Curve(Stored):
    """It is estimated at the ``nodes``, and is a cubic spline between them.

    It may jump after the first, if that ``is_heap``.
    """

    nodes: Array
    is_heap: bool = False

    @classmethod
    def of(cls, doses: Array) -> "Curve":
        if len(distinct := np.unique(doses)) <= _NODES + 2:
            return cls(distinct)
        heap = doses[:0] if heap_of(doses) is None else distinct[:1]
        nodes = _nodes(np.sort(doses[~np.isin(doses, heap)]))
        return cls(np.union1d(heap, nodes), bool(len(heap)))

    def reading(self, doses: Array) -> Array:
        """(m, nodes): the curve at some ``doses``, as sums of its values at the nodes."""
        first, exact = int(self.is_heap), doses[:, None] == self.nodes
        own = self.nodes[first:]
        found = CubicSpline(own, np.eye(len(self.nodes))[first:])(doses.clip(own[0], own[-1]))
        return np.where(exact.any(axis=1, keepdims=True), exact, found)


def default_points(doses: Array) -> Array:
    """Evenly over the middle 90%. Counts and round numbers are read at values that rows had."""
    distinct = np.unique(doses)
    low, high = np.quantile(doses, [_TAIL, 1 - _TAIL], method="nearest")
    if len(distinct) <= _NODES + 2 and np.unique(doses, return_counts=True)[1].min() >= 5:
        return distinct
    low, high = (low, high) if low < high else distinct[[0, -1]]
    grid = np.linspace(low, high, _POINTS)
    if len(distinct) <= len(doses) / 10:
        return np.unique(distinct[np.abs(distinct[:, None] - grid).argmin(axis=0)])
    digits = 2 - int(np.floor(np.log10(high - low)))
    grid = grid.round(digits).clip(distinct[0], distinct[-1])
    return grid[(grid == distinct[0]) | (grid >= distinct[1])]


def checked_points(argument: str, at: Any, treatment: Treatment) -> Array:
    """Doses within the data. One that only rounding tells from an observed dose is that dose."""
    points, doses, name = np.atleast_1d(at), treatment.codes, treatment.name
    if points.dtype.kind not in "iuf" or points.ndim > 1 or not 0 < len(points) <= _MOST_POINTS:
        raise InputError(
            f"{argument} must be from 1 to {_MOST_POINTS:,} values of {name!r}, not {at!r:.60}."
        )
    if treatment.kind == "number":
        points = treatment.codes_of(pd.Series(points))
    if not ((points >= doses.min()) & (points <= doses.max())).all():
        raise InputError(
            f"{argument} must lie within the data, where {name!r} runs from {doses.min():g} to "
            f"{doses.max():g}: the curve is not extrapolated."
        )
    return points.astype(float)

"""What the search for adaptive splines takes. Importing this needs no Numba."""

from typing import NamedTuple

from ctmle.kernels.arrays import Array

ABOVE, BELOW, STEP_UP, STEP_DOWN = SHAPES = range(4)
"""A factor's shape at a knot t: (x - t)₊, (t - x)₊, 1(x > t) and 1(x ≤ t)."""


class Bins(NamedTuple):
    """p columns cut at their knots. Each is shifted so that its commonest value is 0.

    Column j has the bins from ``starts[j]`` to ``starts[j + 1]``, of which ``of_zero[j]`` holds 0.
    ``knots`` gives each bin's upper end; a column's last bin has none. Row i's values other than 0
    are the ``values`` from ``row_starts[i]`` to ``row_starts[i + 1]``, and lie in ``of_value``.
    """

    starts: Array
    of_zero: Array
    knots: Array
    row_starts: Array
    of_value: Array
    values: Array

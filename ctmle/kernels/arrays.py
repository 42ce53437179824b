"""The array type of the annotations, and helpers that bound the memory of array work."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

BLOCK_CELLS = 2**18
"""Numbers in one block of work: 2 MiB, small enough to stay in cache."""


def blocks(count: int, cells_each: int) -> Iterator[slice]:
    """Cut ``range(count)`` into slices whose items hold about ``BLOCK_CELLS`` numbers in all."""
    size = max(1, BLOCK_CELLS // max(1, cells_each))
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def read_only(values: Array) -> Array:
    """A view of ``values`` that cannot be written to."""
    view = values.view()
    view.flags.writeable = False
    return view

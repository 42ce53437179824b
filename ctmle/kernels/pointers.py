"""A light stand-in for slices of contiguous arrays.

Numba writes a good deal of code for each slice and each index of an array, and the first script
after installing waits while it compiles. A pointer is indexed like an array, but has no length.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _at(typing: Any, array: Any, *indices: Any) -> Any:
    """``at(x, i, j)`` is ``x[i, j:]``, and ``at(x, i)`` is ``x[i]`` or ``x[i:]``, in a kernel."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, arguments[1]), indices, strict=True)
        positions = [context.cast(builder, value, kind, types.intp) for value, kind in given]
        positions += [context.get_constant(types.intp, 0)] * (array.ndim - len(positions))
        struct = context.make_array(array)(context, builder, arguments[0])
        return cgutils.get_item_pointer(context, builder, array, struct, positions)

    return types.CPointer(array.dtype)(array, types.StarArgTuple.from_types(indices)), generate


at: Any = intrinsic(_at)

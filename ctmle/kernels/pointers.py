"""A light stand-in for slices of contiguous arrays.

Numba writes a good deal of code for each slice and each index of an array, and the first script
after installing waits while it compiles. A pointer is indexed like an array, but has no length.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ctmle.kernels.arrays import LANES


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


def _add_lanes(typing: Any, target: Any, source: Any, factor: Any) -> Any:
    """``target[:LANES] += factor * source[:LANES]``, for two pointers, as vector instructions.

    The compiler leaves a loop this short to scalar ones, since it cannot know its length.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, index = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        to, origin = (builder.bitcast(each, lanes.as_pointer()) for each in arguments[:2])
        first = builder.insert_element(lanes(ir.Undefined), arguments[2], index(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))
        product = builder.fmul(builder.load(origin, align=8), factors, flags=("contract",))
        builder.store(builder.fadd(builder.load(to, align=8), product, flags=("contract",)), to, 8)
        return context.get_dummy_value()

    return types.void(target, source, types.float64), generate


add_lanes: Any = intrinsic(_add_lanes)

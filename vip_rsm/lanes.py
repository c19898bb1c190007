"""Sixteen float32 values held in registers, for kernels that treat sixteen sources at once.

numba vectorises long loops only. These few instructions let a short sum of rows use the
processor's full width; LLVM splits them where its registers are narrower.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, register_model

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes("lanes")


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def zeros(_: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def add_row(_: Any, rows: Any, row: Any, weight: Any, total: Any) -> Any:
    """Return ``total + weight * rows[row]``, for a contiguous float32 array LANES wide."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_row_pointer(context, builder, signature, arguments), align=4)
        first = builder.insert_element(ir.Constant(_VECTOR, None), arguments[2], ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        weights = builder.shuffle_vector(first, first, everywhere)
        product = builder.fmul(weights, values, flags=["contract"])
        return builder.fadd(arguments[3], product, flags=["contract"])

    return _lanes(rows, types.intp, types.float32, total), generate


@intrinsic
def store_sum(_: Any, rows: Any, row: Any, first: Any, second: Any) -> Any:
    """Set ``rows[row] = first + second``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _row_pointer(context, builder, signature, arguments)
        builder.store(builder.fadd(arguments[2], arguments[3]), pointer, align=4)

    return types.void(rows, types.intp, first, second), generate


@njit(inline="always")
def empty_rows(count: int) -> np.ndarray:
    """Return rows of zeros that do not straddle cache lines."""
    buffer = np.zeros((count + 1) * LANES, np.float32)
    skip = -(np.intp(buffer.ctypes.data) // 4) % LANES
    return buffer[skip : skip + count * LANES].reshape(count, LANES)

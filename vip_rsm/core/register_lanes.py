"""`lanes` as LLVM's vectors, which it splits where the registers are narrower."""

import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from llvmlite.ir import Value
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.types import Array, Type
from numba.core.typing import Signature
from numba.core.typing.context import BaseContext as TypingContext
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compiled import kernel

Typed = tuple[Signature, Callable]
Values = Sequence[Value]
_instruction: Callable[[Callable], Callable] = intrinsic  # callers omit the first argument


class _Lanes(Type):
    def __init__(self, dtype: Type) -> None:
        assert isinstance(dtype, types.Float)
        self.dtype, self.count = dtype, 512 // dtype.bitwidth
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _pointer(
    context: BaseContext, builder: Builder, array_type: Array, array: Value, index: Value
) -> Value:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    return builder.bitcast(first, context.get_value_type(_Lanes(array_type.dtype)).as_pointer())


@_instruction
def load(_: object, array: Array, index: Type) -> Typed:
    """Return the values from ``array.flat[index]`` on."""

    def generate(context: BaseContext, builder: Builder, _: object, arguments: Values) -> Value:
        return builder.load(_pointer(context, builder, array, *arguments), align=4)

    return _Lanes(array.dtype)(array, types.intp), generate


@_instruction
def add_quarters(_: object, array: Array, index: Type, values: _Lanes) -> Typed:
    """Add each of four runs of four float32 to those from ``array.flat[index]`` on."""

    def generate(context: BaseContext, builder: Builder, _: object, arguments: Values) -> None:
        sums, four = arguments[2], ir.VectorType(ir.FloatType(), 4).as_pointer()
        for half in (8, 4):
            sums = builder.fadd(*(_shuffled(builder, sums, range(k, k + half)) for k in (0, half)))
        pointer = builder.bitcast(_pointer(context, builder, array, *arguments[:2]), four)
        builder.store(builder.fadd(builder.load(pointer, align=4), sums), pointer, align=4)

    return types.void(array, types.intp, values), generate


@_instruction
def store(_: object, array: Array, index: Type, values: _Lanes) -> Typed:
    """Write values from ``array.flat[index]`` on."""

    def generate(context: BaseContext, builder: Builder, _: object, arguments: Values) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, values), generate


@_instruction
def zeros(_: object, array: Array) -> Typed:
    """Return zeros of the array's type."""
    lanes = _Lanes(array.dtype)
    return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@_instruction
def total(_: object, values: _Lanes) -> Typed:
    """Return the sum of the lanes."""

    def generate(context: BaseContext, builder: Builder, _: object, arguments: Values) -> Value:
        sums, half = arguments[0], values.count // 2
        while half:
            swapped = _shuffled(builder, sums, [lane ^ half for lane in range(values.count)])
            sums, half = builder.fadd(sums, swapped), half // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return values.dtype(values), generate


@_instruction
def if_less(_: object, left: _Lanes, right: _Lanes, then: _Lanes, otherwise: _Lanes) -> Typed:
    """Return `then` in the lanes where ``left < right``, and `otherwise` elsewhere."""

    def generate(context: BaseContext, builder: Builder, _: object, arguments: Values) -> Value:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return left(left, right, then, otherwise), generate


@_instruction
def if_opposite(_: object, left: _Lanes, right: _Lanes, then: _Lanes, otherwise: _Lanes) -> Typed:
    """Return `then` in the lanes where the sign bits differ, and `otherwise` elsewhere."""

    def generate(context: BaseContext, builder: Builder, _: object, arguments: Values) -> Value:
        bits = ir.VectorType(ir.IntType(left.dtype.bitwidth), left.count)
        differing = builder.xor(*(builder.bitcast(each, bits) for each in arguments[:2]))
        return builder.select(builder.icmp_signed("<", differing, bits(None)), *arguments[2:])

    return left(left, right, then, otherwise), generate


def _shuffled(builder: Builder, vector: Value, order: Sequence[int]) -> Value:
    mask = ir.VectorType(ir.IntType(32), len(order))(list(order))
    return builder.shuffle_vector(vector, vector, mask)


def _define(symbol: Callable, instruction: str) -> None:
    """Define an operator between lanes, or between a number on the left and lanes."""

    @type_callable(symbol)
    def typer(_: TypingContext) -> Callable:
        return lambda left, right: right if isinstance(right, _Lanes) else None

    @lower_builtin(symbol, _Lanes, _Lanes)
    @lower_builtin(symbol, types.Float, _Lanes)
    def generate(
        context: BaseContext, builder: Builder, signature: Signature, arguments: Values
    ) -> Value:
        (left, right), (left_type, lanes) = arguments, signature.args
        if left_type != lanes:
            number = context.cast(builder, left, left_type, lanes.dtype)
            left = builder.insert_element(right, number, ir.IntType(32)(0))
            left = _shuffled(builder, left, [0] * lanes.count)
        return getattr(builder, instruction)(left, right, flags=["contract"])


for _name in ("add", "sub", "mul", "truediv"):
    _define(getattr(operator, _name), f"f{_name[-3:]}")
    _define(getattr(operator, f"i{_name}"), f"f{_name[-3:]}")


def require_working() -> None:
    if _exercise(np.arange(32, dtype=np.float32)) != 3 * sum(range(16)):
        raise ArithmeticError("a sum is wrong")


@kernel
def _exercise(array: np.ndarray) -> float:
    values, nothing = load(array, 0), zeros(array)
    store(array, 16, if_opposite(values, nothing, nothing, 2.0 * values))
    add_quarters(array, 16, values)
    return total(if_less(values, nothing, nothing, load(array, 16)) - nothing)

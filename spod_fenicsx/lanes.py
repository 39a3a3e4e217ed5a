"""Eight runs in one register: a number for compiled kernels that has a lane for each run.

numba vectorises long loops alone, and the loops over a front, a cell or a sparse row are short. So arrays get a last
axis of `LANES`, `load` and `store` move its rows, and + - * / act on all lanes at once, also with plain numbers.
No lane affects another, so a run's digits do not depend on its company.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from spod_fenicsx.arrays import Array

LANES = 8
_CACHE_LINE = 64


def zeros(*shape: int, dtype: type = np.float64) -> Array:
    """(*shape, LANES), with no row across two cache lines."""
    size = prod(shape) * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(*shape, LANES)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index = signature.args[:2]
    is_array = isinstance(array, types.Array)
    first = context.make_array(array)(context, builder, arguments[0]).data if is_array else arguments[0]
    rows = builder.bitcast(first, context.get_value_type(_Lanes(array.dtype)).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], index, types.intp)])


def _converted(context: Any, builder: Any, value: Any, kind: Any, wanted: _Lanes) -> Any:
    """A number in every lane, or lanes in another precision."""
    register = context.get_value_type(wanted)
    if not isinstance(kind, _Lanes):
        number = context.cast(builder, value, kind, wanted.dtype)
        first = builder.insert_element(register(ir.Undefined), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
    if kind == wanted:
        return value
    return (builder.fpext if wanted.dtype == types.float64 else builder.fptrunc)(value, register)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Row `index` of a contiguous array (..., LANES), with its leading axes taken as one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_Lanes(array.dtype)(array, index), generate) if getattr(array, "layout", "C") == "C" else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Set that row, in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row = _converted(context, builder, arguments[2], value, _Lanes(array.dtype))
        builder.store(row, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, index, value), generate) if getattr(array, "layout", "C") == "C" else None


@intrinsic
def nothing(typing: Any, array: Any) -> Any:
    """Zero in every lane, in the array's precision."""
    kind = _Lanes(array.dtype)
    return kind(array), lambda context, builder, signature, arguments: context.get_value_type(kind)(None)


@intrinsic
def registers(typing: Any, count: Any) -> Any:
    """As many rows for `load` and `store` as the tuple `count` is long. Unrolled loops keep them in registers."""
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = cgutils.alloca_once(builder, ir.ArrayType(context.get_value_type(_Lanes(types.float64)), len(count)))
        return builder.bitcast(rows, context.get_value_type(pointer))

    return pointer(count), generate


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        widest = max((kind for kind in (left, right) if isinstance(kind, _Lanes)), key=lambda kind: kind.dtype)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return getattr(builder, instruction)(*(_converted(context, builder, *pair, widest) for pair in pairs))

        return widest(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the annotations with the lambda's
        return (lambda left, right: apply(left, right)) if _Lanes in (type(left), type(right)) else None

    for each in operators:
        overload(each, inline="always")(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


# Without reference counts, which would cost more than a small product does.
@register_jitable(_nrt=False, forceinline=True, fastmath={"contract"})
def multiply(
    numbers: Array,
    start: int,
    shape: tuple[int, int],
    strides: tuple[int, int],
    x: Array,
    first: int,
    result: Array,
    place: int,
) -> None:
    """result[place:] = M @ x[first:], for the matrix M of plain `numbers` from `start`, with this shape and strides."""
    (rows, columns), (down, across), index = shape, strides, np.uint64
    # Four rows share each load of x. Where fewer are left, the last is repeated.
    for i in range(0, rows, 4):
        j, k, m = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        a = b = c = d = nothing(x)
        for column in range(columns):
            value, at = load(x, first + column), start + column * across
            a += numbers[index(at + i * down)] * value
            b += numbers[index(at + j * down)] * value
            c += numbers[index(at + k * down)] * value
            d += numbers[index(at + m * down)] * value
        store(result, place + m, d)
        store(result, place + k, c)
        store(result, place + j, b)
        store(result, place + i, a)

"""A hint to the processor, for compiled kernels that wait on memory."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spod_fenicsx.arrays import Array
from spod_fenicsx.compiled import kernel

# Single-precision numbers in a cache line.
_LINE = 16


@intrinsic
def _prefetch_line(typing: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        call = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(call, [address, *map(cgutils.int32_t, (0, 2, 1))])  # for reading, into the second level, data

    return types.void(array, position), generate


@kernel
def prefetch(array: Array, start: int, end: int) -> None:
    """Start to bring array[start:end] into the cache."""
    for position in range(start, end, _LINE):
        _prefetch_line(array, position)

"""Instructions for which numba has no operation of its own: reading bytes eight at a time, and prefetching."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from stopwise.compiling import inlined

AHEAD = 8  # rows of a batch, whose work takes about as long as a fetch from memory
_CACHE_LINE = 64  # bytes
_FOR_WRITING, _EVERY_LEVEL, _AS_DATA = 1, 3, 1  # the arguments of llvm.prefetch


@intrinsic  # type: ignore[untyped-decorator]
def _load(typing: Any, text: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(array.data, [arguments[1]])
        return builder.load(builder.bitcast(address, context.get_value_type(types.uint64).as_pointer()), align=1)

    return (types.uint64(text, types.int64), generate) if text.layout == "C" else None


@intrinsic  # type: ignore[untyped-decorator]
def trailing_zeros(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.uint64), generate


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing: Any, rows: Any, row: Any, offset: Any) -> Any:
    """Begin to bring a byte of a row into the cache. It is a hint, and harmless at any address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        distance = builder.add(builder.mul(arguments[1], builder.extract_value(array.strides, 0)), arguments[2])
        address = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [distance])
        hints = [context.get_constant(types.int32, hint) for hint in (_FOR_WRITING, _EVERY_LEVEL, _AS_DATA)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(hint.type for hint in hints)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *hints])

    return types.void(rows, types.int64, types.int64), generate


@inlined
def prefetch_row(rows: NDArray[Any], row: int, size: int) -> None:
    """`size` is a row's bytes, given as a constant so that the loop is unrolled."""
    for offset in range(0, size - 1, _CACHE_LINE):
        prefetch(rows, row, offset)
    prefetch(rows, row, size - 1)


@inlined
def word_at(text: NDArray[np.uint8], at: int) -> np.uint64:
    """The eight bytes from `at`, the first lowest, as on every machine that numba runs on. Past the end are zeros."""
    if at + 8 <= len(text):
        return np.uint64(_load(text, at))
    word = np.uint64(0)
    offset = len(text)
    while offset > at:
        offset -= 1
        word = word * np.uint64(256) + np.uint64(text[np.uint64(offset)])
    return word

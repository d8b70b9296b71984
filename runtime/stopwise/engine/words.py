"""Reading bytes eight at a time, for which numba has no operation of its own."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from stopwise.compiling import inlined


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


@inlined
def word_at(text: NDArray[np.uint8], at: int) -> np.uint64:
    """The eight bytes from `at`, the first lowest, as on every machine that numba runs on. Past the end are zeros."""
    if at + 8 <= len(text):
        return np.uint64(_load(text, at))
    word, offset = np.uint64(0), len(text)
    while offset > at:
        offset -= 1
        word = word * np.uint64(256) + np.uint64(text[np.uint64(offset)])
    return word

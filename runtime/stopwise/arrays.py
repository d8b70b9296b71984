"""Array type names, names as arrays, and the typed form of the numba decorator that every kernel uses."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(allocates: bool = True, **options: Any) -> Callable[[Function], Function]:
    """`numba.njit`, cached on disk and free of the GIL, keeping the function's signature for mypy.

    A function that makes no arrays can do without reference counts, for which threads would contend.
    """
    import numba

    decorator = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=allocates, **options)
    return cast(Callable[[Function], Function], decorator)


def inlined(function: Function) -> Function:
    """A small compiled function that becomes part of its callers."""
    return compiled(allocates=False, forceinline=True)(function)


def pack_names(names: Sequence[str]) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """Names as arrays that a file can hold: their UTF-8, and 0 followed by where each ends."""
    encoded = [name.encode() for name in names]
    return np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)], dtype=np.int64)


def unpack_names(text: NDArray[np.uint8], ends: NDArray[np.int64]) -> list[str]:
    whole = text.tobytes()
    return [whole[start:end].decode() for start, end in pairwise(ends.tolist())]

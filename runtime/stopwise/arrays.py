"""Array type names, arrays that grow, and names as arrays."""

import math
import mmap
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
Records = NDArray[np.void]

_MAPPED_BYTES = 1 << 20  # from which on an array that grows has pages of its own
_CAN_RELEASE = hasattr(mmap, "MADV_DONTNEED")


def grown(array: NDArray[Any], used: int, needed: int) -> NDArray[Any]:
    """A longer array with the same first rows, in place of the given one, whose content may be gone afterwards.

    Its spare zeros take no memory until they are written. The old pages are given back as they are copied, so that
    the rows never exist twice.
    """
    shape = (max(needed, used + used // 2 + 16), *array.shape[1:])
    size = math.prod(shape) * array.itemsize
    if size < _MAPPED_BYTES or not _CAN_RELEASE:
        longer = np.zeros(shape, array.dtype)
    else:
        longer = np.ndarray(shape, array.dtype, _fresh_pages(size))
    if not isinstance(old := array.base, mmap.mmap):
        longer[:used] = array[:used]
        return longer
    source, target = (each[:used].reshape(-1).view(np.uint8) for each in (array, longer))
    for at in range(0, len(source), _MAPPED_BYTES):
        target[at : at + _MAPPED_BYTES] = source[at : at + _MAPPED_BYTES]
        old.madvise(mmap.MADV_DONTNEED, at, _MAPPED_BYTES)
    return longer


def _fresh_pages(size: int) -> mmap.mmap:
    try:
        return mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError from None


def pack_names(names: Sequence[str]) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """Names as arrays that a file can hold: their UTF-8, and 0 followed by where each ends."""
    encoded = [name.encode() for name in names]
    return np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)], dtype=np.int64)


def unpack_names(text: NDArray[np.uint8], ends: NDArray[np.int64]) -> list[str]:
    whole = text.tobytes()
    return [whole[start:end].decode() for start, end in pairwise(ends.tolist())]

"""A fast way through the usual batch: arrays of ASCII keys and of float64.

Making a Python object of each key and value costs more than all else that the daemon does. So msgpack finds
and checks the arrays, and these loops copy them out. They give up on anything unusual, which msgpack then unpacks.
"""

from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Floats
from stopwise.compiling import compiled
from stopwise.engine.keys import END, Bytes


@dataclass(frozen=True, eq=False)
class PackedKeys:
    text: Bytes
    count: int

    def __len__(self) -> int:
        return self.count

    def names(self) -> list[str]:
        return [name.decode() for name in self.text.tobytes().split(b"\xff")[:-1]]


@compiled(allocates=False)
def _copy_keys(items: Bytes, text: Bytes) -> int:
    """The length of the packed text, or -1. Each item's header has a byte at least, which leaves room for END."""
    at = 0
    size = 0
    bits = 0
    while at < len(items):
        header = items[np.uint64(at)]
        if 0xA0 <= header <= 0xBF:
            at = at + 1
            length = header - 0xA0
        elif header == 0xD9 and at + 1 < len(items):
            at, length = at + 2, items[at + 1] + 0
        else:
            return -1
        if at + length > len(items):
            return -1
        for offset in range(length):
            text[np.uint64(size + offset)] = byte = items[np.uint64(at + offset)]
            bits |= byte
        text[np.uint64(size + length)] = END
        at = at + length
        size = size + length + 1
    return size if bits < 0x80 else -1


def packed_keys(items: Bytes, count: int) -> PackedKeys | None:
    """`items` are the `count` entries of an array, after its header."""
    text = np.empty(len(items), np.uint8)
    size = _copy_keys(items, text)
    return PackedKeys(text[:size], count) if size >= 0 else None


def floats(items: Bytes, count: int) -> Floats | None:
    if len(items) != 9 * count or items[::9].tobytes().strip(b"\xcb"):
        return None
    return np.ndarray(count, ">f8", items, 1, (9,)).astype(np.float64)

"""The index from keys to slots, the rows of a detector's state arrays."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Ints

Keys = Sequence[str] | NDArray[Any]


class KeyIndex:
    """Gives each key the next free slot. Slots never move: `kept` makes a new index."""

    def __init__(self) -> None:
        self._slots: dict[str, int] = {}
        self._names: list[str] = []

    def __len__(self) -> int:
        return len(self._names)

    def find(self, key: str) -> int:
        """The key's slot, or -1."""
        return self._slots.get(key, -1)

    def add(self, keys: Keys) -> Ints:
        """The slot of each key, adding those that are new. An integer key stands for its decimal text."""
        slots = np.empty(len(keys), np.int32)
        for row, key in enumerate(map(str, keys)):
            slots[row] = slot = self._slots.setdefault(key, len(self._names))
            if slot == len(self._names):
                self._names.append(key)
        return slots

    def names(self, slots: Ints) -> list[str]:
        return [self._names[slot] for slot in slots.tolist()]

    def salts(self, first: int) -> NDArray[np.uint64]:
        """For the slots from `first` on, the part that the key plays in its random draws."""
        digests = (hashlib.blake2b(name.encode(), digest_size=8).digest() for name in self._names[first:])
        return np.frombuffer(b"".join(digests), "<u8")

    def kept(self, keep: Bools) -> "KeyIndex":
        """A new index of the chosen slots, in their order."""
        index = KeyIndex()
        index.add(self.names(np.flatnonzero(keep)))
        return index

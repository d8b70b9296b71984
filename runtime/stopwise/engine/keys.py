"""The index from keys to slots, the rows of a detector's state arrays.

A dict of a million keys takes 130 MB and seconds to rebuild, and looking up a batch of fresh strings in it
costs more than all else that the daemon does. So keys are kept as UTF-8 in one array, under an open-addressed
hash table, and read eight bytes at a time. A key's salt, its part in the random draws, must never change.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Ints, grown
from stopwise.compiling import compiled, inlined
from stopwise.engine.intrinsics import prefetch, trailing_zeros, word_at
from stopwise.errors import InputError

Keys = Sequence[str] | NDArray[Any]
Bytes = NDArray[np.uint8]
END = 0xFF  # ends each key; UTF-8 never uses it
_SMALL_INTEGERS = 1 << 22
# A table is at most two thirds full. While that costs little memory it is far emptier, since collisions are slow.
_SPARSENESS, _SPARSE_BUCKETS = 6, 500_000
_SCOUTED = 64  # keys at a time
_LOW_BITS = np.uint64(0x0101010101010101)
_HIGH_BITS = np.uint64(0x8080808080808080)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)


class _Table(NamedTuple):
    text: Bytes
    starts: NDArray[np.int64]  # of each slot's key in `text`, and of the next key to come
    buckets: NDArray[np.int32]  # a slot, or -1


def pack(keys: Keys, integers: bool = True) -> Bytes:
    """The keys as one text, each followed by END. With `integers`, an integer stands for its decimal text."""
    names = keys.tolist() if isinstance(keys, np.ndarray) else keys
    try:
        text = np.frombuffer(bytearray("\0".join(names) + "\0", "utf-8"), np.uint8)
        if _mark_ends(text) == len(names):
            return text
    except (TypeError, UnicodeError):
        pass
    return np.frombuffer(bytearray(b"".join(_encoded(name, integers) + b"\xff" for name in names)), np.uint8)


def _encoded(key: object, integers: bool) -> bytes:
    whole = integers and isinstance(key, int | np.integer) and not isinstance(key, bool)
    if not (whole or isinstance(key, str)):
        raise InputError(f"a key must be a string, and one is {repr(key)[:40]}.")
    try:
        return str(key).encode()
    except UnicodeError:
        raise InputError(f"the key {ascii(key)[:60]} is not valid Unicode.") from None


@compiled(allocates=False)
def _mark_ends(text: Bytes) -> int:
    count = 0
    for at in range(len(text)):
        count += text[at] == 0
        text[at] = END if text[at] == 0 else text[at]
    return count


@compiled(allocates=False)
def all_within(text: Bytes, limit: int) -> bool:
    """Whether no packed key is longer than `limit` bytes."""
    start = 0
    while start + limit < len(text):
        # Leap to the last end that the limit allows.
        at = start + limit
        while at >= start and text[at] != END:
            at -= 1
        if at < start:
            return False
        start = at + 1
    return True


@inlined
def _hash(text: Bytes, start: int) -> tuple[np.uint64, int]:
    """64-bit FNV-1a of the key that begins at `start`, and where it ends."""
    bits = np.uint64(0xCBF29CE484222325)
    at = start
    while text[np.uint64(at)] != END:
        bits = (bits ^ np.uint64(text[np.uint64(at)])) * np.uint64(0x100000001B3)
        at += 1
    return bits, at


@inlined
def _ends(word: np.uint64) -> np.uint64:
    """0 if no byte is END; else its lowest bit is in the first that is."""
    return (~word - _LOW_BITS) & word & _HIGH_BITS


@inlined
def _mixed(bits: np.uint64) -> np.uint64:
    product = bits * _MIXER
    return product ^ (product >> np.uint64(32))


@inlined
def _scan(text: Bytes, start: int) -> tuple[np.uint64, int]:
    """The hash of the key that begins at `start`, and its length with END."""
    bits = np.uint64(0)
    at = start
    word = word_at(text, start)
    while not _ends(word):
        bits = _mixed(bits ^ word)
        at += 8
        word = word_at(text, at)
    last = trailing_zeros(_ends(word)) >> 3
    return _mixed(bits ^ (word << np.uint64(56 - 8 * last))) * _MIXER, at + last + 1 - start


@inlined
def _same(own: Bytes, first: int, text: Bytes, start: int, length: int) -> bool:
    offset = 0
    while offset + 8 < length:
        if word_at(own, first + offset) != word_at(text, start + offset):
            return False
        offset += 8
    differing = word_at(own, first + offset) ^ word_at(text, start + offset)
    return not differing << np.uint64(8 * (offset + 8 - length))


@inlined
def _scout(table: _Table, text: Bytes, start: int, homes: NDArray[np.uint64], lengths: Ints, count: int) -> None:
    """Write the first buckets and the lengths of `count` keys, and bring what they lead to into the cache.

    A look-up is three reads, of which each needs the one before. Taken stage by stage, those of many keys overlap.
    """
    own, starts, buckets = table
    for key in range(count):
        bits, lengths[key] = _scan(text, start)
        homes[key] = (bits >> np.uint64(32)) & np.uint64(len(buckets) - 1)
        prefetch(buckets, homes[key], 0)
        start += lengths[key]
    for key in range(count):
        prefetch(starts, buckets[homes[key]], 0)
    for key in range(count):
        prefetch(own, starts[max(buckets[homes[key]], 0)], 0)


@compiled()
def _look_up(table: _Table, size: int, room: int, text: Bytes, slots: NDArray[np.int32]) -> int:
    """Write each key's slot, adding new keys until there are `room` and giving the rest -1. Returns the size."""
    homes = np.empty(_SCOUTED, np.uint64)
    lengths = np.empty(_SCOUTED, np.int64)
    own, starts, buckets = table
    mask = np.uint64(len(buckets) - 1)
    start = 0
    for row in range(len(slots)):
        if row % _SCOUTED == 0:
            _scout(table, text, start, homes, lengths, min(_SCOUTED, len(slots) - row))
        bucket = homes[row % _SCOUTED]
        length = lengths[row % _SCOUTED]
        slot = buckets[bucket]
        while slot >= 0 and not _same(own, starts[np.uint32(slot)], text, start, length):
            bucket = (bucket + np.uint64(1)) & mask
            slot = buckets[bucket]
        if slot < 0 and size < room:
            slot = buckets[bucket] = size
            for offset in range(length):
                own[starts[size] + offset] = text[start + offset]
            starts[size + 1] = starts[size] + length
            size += 1
        slots[row] = slot
        start += length
    return size


@compiled(allocates=False)
def _hashes(text: Bytes, start: int, out: NDArray[np.uint64]) -> None:
    for row in range(len(out)):
        out[row], end = _hash(text, start)
        start = end + 1


@compiled(allocates=False)
def _known_integers(known: NDArray[np.int32], numbers: NDArray[np.int64], slots: NDArray[np.int32]) -> bool:
    """Write each number's slot or -1, and return whether all have one."""
    least = 0
    for row in range(len(numbers)):
        slots[row] = known[np.uint64(numbers[row])] if 0 <= numbers[row] < len(known) else -1
        least = min(least, slots[row])
    return least == 0


class KeyIndex:
    """Gives each key the next free slot. Slots never move: `kept` makes a new index."""

    def __init__(self) -> None:
        self._size = 0
        self._table = _Table(np.empty(0, np.uint8), np.zeros(1, np.int64), np.full(2, -1, np.int32))
        self._integers = np.empty(0, np.int32)  # the slots of small integer keys, or -1

    def __len__(self) -> int:
        return self._size

    def text(self, first: int = 0, end: int | None = None) -> Bytes:
        """The keys of a range of slots, packed."""
        return self._table.text[self._table.starts[first] : self._table.starts[self._size if end is None else end]]

    def extend(self, text: bytes | Bytes) -> None:
        """Add what `text` of another index gave."""
        packed = np.frombuffer(bytearray(text), np.uint8)
        self.add_packed(packed, int(np.count_nonzero(packed == END)))

    def find(self, key: str) -> int:
        """The key's slot, or -1."""
        return int(self.add_packed(pack([key]), 1, 0)[0])

    def add_within(self, keys: list[str], limit: int) -> NDArray[np.int32]:
        """As `add`, but keys that would make more than `limit` get the slot -1."""
        return self.add_packed(pack(keys), len(keys), limit)

    def add(self, keys: Keys) -> NDArray[np.int32]:
        """The slot of each key, adding those that are new."""
        if not (
            isinstance(keys, np.ndarray) and keys.dtype.kind in "iu" and keys.ndim == 1 and keys.dtype != np.uint64
        ):
            return self.add_packed(pack(keys), len(keys))
        numbers = np.require(keys, np.int64, ["C", "W"])
        slots = np.empty(len(keys), np.int32)
        if not _known_integers(self._integers, numbers, slots):
            if numbers.min() < 0 or (top := int(numbers.max())) >= _SMALL_INTEGERS:
                return self.add_packed(pack(keys), len(keys))
            if top >= len(self._integers):
                self._integers = np.pad(self._integers, (0, 2 * top + 1 - len(self._integers)), constant_values=-1)
            new = np.array(list(dict.fromkeys(numbers[slots < 0].tolist())))
            self._integers[new] = self.add_packed(pack(new), len(new))
            _known_integers(self._integers, numbers, slots)
        return slots

    def add_packed(self, text: Bytes, count: int, limit: int = 2**31 - 1) -> NDArray[np.int32]:
        """As `add`, for `count` packed keys. Those that would make more than `limit` keys get the slot -1."""
        slots = np.empty(count, np.int32)
        if limit > self._size:
            self._reserve(min(self._size + count, limit), int(self._table.starts[self._size]) + len(text))
        self._size = _look_up(self._table, self._size, limit, text, slots)
        return slots

    def _reserve(self, keys: int, length: int) -> None:
        text, starts, buckets = self._table
        if length > len(text):
            text = grown(text, int(starts[self._size]), length)
        if keys >= len(starts):
            starts = grown(starts, self._size + 1, keys + 1)
        wanted = max(3 * keys // 2, min(_SPARSENESS * keys, _SPARSE_BUCKETS))
        if wanted >= len(buckets):
            buckets = np.full(1 << wanted.bit_length(), -1, np.int32)
            _look_up(_Table(text, starts, buckets), 0, self._size, text, np.empty(self._size, np.int32))
        self._table = _Table(text, starts, buckets)

    def names(self, slots: Ints) -> list[str]:
        text = self._table.text.data
        starts = self._table.starts
        bounds = zip(starts[slots].tolist(), starts[slots + 1].tolist(), strict=True)
        return [str(text[start : end - 1], "utf-8") for start, end in bounds]

    def salts(self, first: int, end: int) -> NDArray[np.uint64]:
        """The salts of the keys in a range of slots."""
        out = np.empty(end - first, np.uint64)
        _hashes(self._table.text, self._table.starts[first], out)
        return out

    def kept(self, keep: Bools) -> "KeyIndex":
        """A new index of the chosen slots, in their order."""
        index = KeyIndex()
        index.extend(self.text()[np.repeat(keep, np.diff(self._table.starts[: self._size + 1]))])
        return index

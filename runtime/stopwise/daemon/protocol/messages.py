"""Decoding what arrives, trusting none of it. docs/wire.md gives the format."""

from typing import Any

import msgpack
import numpy as np

from stopwise.arrays import Floats
from stopwise.daemon.config import Limits
from stopwise.daemon.protocol import columns
from stopwise.engine.values import as_times

REASONS = (
    "malformed",
    "message_too_large",
    "batch_too_long",
    "out_of_order",
    "too_many_producers",
    "storage_failed",
    "fenced",
    "upstream_dropped",
)
_FIELDS = 32
_SMALL = 4096  # bytes; such a frame cannot unpack into much memory
_CONTAINERS = 10_000
_ARRAY_16 = 0xDC  # the header of an array of 16 to 65,535 entries


class Refusal(Exception):
    """A whole message is refused. `extra` goes into the answer."""

    def __init__(self, reason: str, explanation: str, **extra: object) -> None:
        super().__init__(explanation)
        self.reason = reason
        self.extra = extra


def decode(frame: bytes, limits: Limits) -> dict[str, Any]:
    """The message as a map. Bytes that are not UTF-8 become lone surrogates, so that they spoil only their own key."""
    try:
        if len(frame) <= _SMALL and len(frame) <= limits.message_bytes:
            message = msgpack.unpackb(frame, unicode_errors="surrogateescape")
        else:
            message = _decode_large(frame, limits)
    except (ValueError, TypeError, OverflowError, MemoryError, msgpack.UnpackException) as error:
        if "max_array_len" in str(error) and len(frame) > limits.batch:
            raise too_long(limits) from None
        raise Refusal(
            "malformed",
            f"the message is not one msgpack map with string fields ({str(error)[:80] or type(error).__name__}).",
        ) from None
    if type(message) is not dict:
        raise Refusal("malformed", "the message is not a map. Send key and value, or keys and values.")
    return message


def too_long(limits: Limits) -> Refusal:
    return Refusal("batch_too_long", f"a batch may have {limits.batch:,} observations (limits.batch). Split it.")


def _decode_large(frame: bytes, limits: Limits) -> object:
    if len(frame) > limits.message_bytes:
        raise Refusal(
            "message_too_large",
            f"the message has {len(frame):,} bytes, and the limit is {limits.message_bytes:,} "
            "(limits.message_bytes). Split it.",
        )
    if (message := _decode_usual_batch(frame)) is not None:
        return message
    containers = items = 0

    def counted(container: list[Any] | dict[str, Any]) -> object:
        nonlocal containers, items
        containers = containers + 1
        items = items + len(container)
        if containers > _CONTAINERS or items > 4 * limits.batch + _CONTAINERS:
            raise ValueError("it holds too many nested values")
        return container

    sizes = {"max_array_len": min(limits.batch, len(frame)), "max_map_len": _FIELDS}
    return msgpack.unpackb(frame, unicode_errors="surrogateescape", list_hook=counted, object_hook=counted, **sizes)


def _shallow(frame: bytes) -> msgpack.Unpacker:
    """An unpacker that can skip anything, and unpack only plain values."""
    unpacker = msgpack.Unpacker(max_buffer_size=len(frame) or 1, max_array_len=0, max_map_len=0)
    unpacker.feed(frame)
    return unpacker


def _decode_usual_batch(frame: bytes) -> dict[str, Any] | None:
    """None unless every field is a plain value, or an array that `columns` can copy out."""
    message = {}
    unpacker = _shallow(frame)
    raw = np.frombuffer(frame, np.uint8)
    try:
        for _ in range(min(unpacker.read_map_header(), _FIELDS)):
            name = unpacker.unpack()
            start = unpacker.tell()
            if name not in ("keys", "values", "times") or frame[start] != _ARRAY_16:
                message[name] = unpacker.unpack()
                continue
            unpacker.skip()
            count = int.from_bytes(frame[start + 1 : start + 3])
            items = raw[start + 3 : unpacker.tell()]
            message[name] = (columns.packed_keys if name == "keys" else columns.floats)(items, count) if count else None
            if message[name] is None:
                return None
    except (ValueError, TypeError, IndexError, OverflowError, msgpack.UnpackException):
        return None
    return message if unpacker.tell() == len(frame) else None


def envelope(frame: bytes) -> dict[str, Any]:
    """The producer and sequence number of a message that cannot be decoded whole, as far as they can be found."""
    found = {}
    unpacker = _shallow(frame)
    try:
        for _ in range(min(unpacker.read_map_header(), _FIELDS)):
            if (name := unpacker.unpack()) in ("producer", "seq", "session"):
                found[name] = unpacker.unpack()
            else:
                unpacker.skip()
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        pass
    return found


def batch(
    message: dict[str, Any], limits: Limits
) -> tuple[list[Any] | columns.PackedKeys, list[Any] | Floats, Floats | None]:
    """The keys, values and times of a batch."""
    keys = message.get("keys")
    if not isinstance(keys, list | columns.PackedKeys) or "values" not in message:
        raise Refusal("malformed", "the message needs key and value, or the arrays keys and values.")
    if len(keys) > limits.batch:
        raise too_long(limits)
    values = _column(message, "values", len(keys))
    times = None if message.get("times") is None else as_times(_column(message, "times", len(keys)))
    return keys, values, times


def _column(message: dict[str, Any], name: str, count: int) -> list[Any] | Floats:
    column = message[name]
    if type(column) is bytes and len(column) == 8 * count:
        return np.frombuffer(column, "<f8")
    if not isinstance(column, list | np.ndarray) or len(column) != count:
        raise Refusal(
            "malformed",
            f"{name} must have one entry for each of the {count} keys, as an array or a bin of float64.",
        )
    return column

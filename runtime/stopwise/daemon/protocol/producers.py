"""Sequence numbers, by which each producer's messages count exactly once and in order.

Two clients under one name would use the same numbers, and each would have the other's acknowledged for it. So a client
that resumes a name gives a session, and messages of any other session are refused. Clients that give none cannot be
told apart, but their messages can: a repeated number must come with the same bytes as before.
"""

import zlib
from dataclasses import dataclass, field
from typing import Any

from stopwise.daemon.protocol.messages import Refusal

_MAX_NAME = 256
_MAX_MARK = 16_384
_CHECKSUMS = 256  # twice the messages that a client has on their way


@dataclass(slots=True)
class Producer:
    applied: int = 0
    refused: int = 0  # the next may follow this one, or take its place
    heard: float = 0.0
    session: str | None = None
    mark: str | None = None  # of the last message that had one; it means something only to the client
    checksums: dict[int, int] | None = field(default=None, repr=False)  # by number; kept only in memory

    def record(self) -> list[Any]:
        return [self.applied, self.refused, self.heard, self.session, self.mark]

    def note(self, sequence: int, message: dict[str, Any], frame: bytes) -> None:
        """Remember a message that has been dealt with."""
        if type(mark := message.get("mark")) is str and mark.isascii() and len(mark) <= _MAX_MARK:
            self.mark = mark
        if self.checksums is not None and self.session is None:
            self.checksums[sequence] = zlib.crc32(frame)
            self.checksums.pop(sequence - _CHECKSUMS, None)

    def check_repeat(self, sequence: int, frame: bytes) -> None:
        known = self.checksums.get(sequence) if self.checksums else None
        if known is not None and known != zlib.crc32(frame):
            raise Refusal(
                "fenced", f"another client has sent seq {sequence} under this producer's name. Use two names."
            )


class Producers:
    def __init__(self) -> None:
        self.known: dict[str, Producer] = {}
        self.touched: dict[str, Producer] = {}

    def sender(self, message: dict[str, Any], limit: int) -> tuple[Producer, int]:
        """The message's producer and sequence number. Raises `Refusal` if the message is not to be applied now."""
        name = message.get("producer")
        sequence = message.get("seq")
        session = message.get("session")
        if type(sequence) is float and sequence.is_integer() and abs(sequence) < 2**53:
            sequence = int(sequence)
        if type(name) is not str or type(sequence) is not int or sequence < 1:
            raise Refusal("malformed", "on this socket a message needs producer (a string) and seq (1, 2, 3, ...).")
        producer = self.known.get(name) or self._new(name, session, limit)
        if session is not None and session != producer.session:
            raise Refusal("fenced", "another client has taken over this producer's name.", fenced=True)
        if sequence > producer.applied + 1 and sequence > producer.refused + 1:
            expected = max(producer.applied, producer.refused) + 1
            raise Refusal(
                "out_of_order", f"seq {sequence} came before {expected}. Send again from {expected}.", expected=expected
            )
        if session is None and producer.session is not None:
            if sequence <= producer.applied:
                raise Refusal("fenced", f"another client has sent seq {sequence} under this producer's name.")
            producer.session = None
        self.known[name] = self.touched[name] = producer
        return producer, sequence

    def resume(self, name: object, session: object, limit: int) -> dict[str, Any]:
        """The answer to that request. With a session it takes the name over."""
        if type(name) is not str:
            return {"seq": 0}
        producer = self.known.get(name)
        if session is None:
            if producer is None and _is_word(name) and len(self.known) < limit:
                producer = self.known[name] = self.touched[name] = Producer()
            if producer and producer.checksums is None:
                producer.checksums = {}
            return {"seq": max(producer.applied, producer.refused) if producer else 0}
        _check_session(session)
        producer = self.known[name] = self.touched[name] = producer or self._new(name, session, limit)
        producer.session = str(session)
        return {"seq": max(producer.applied, producer.refused), "mark": producer.mark}

    def _new(self, name: str, session: Any, limit: int) -> Producer:
        if not _is_word(name):
            raise Refusal("malformed", f"a producer's name must be printable, and at most {_MAX_NAME} characters long.")
        if session is not None:
            _check_session(session)
        if len(self.known) >= limit:
            raise Refusal(
                "too_many_producers", f"the daemon knows its {limit:,} producers (limits.producers). Reuse a name."
            )
        return Producer(session=session)


def _is_word(text: object) -> bool:
    return type(text) is str and text.isprintable() and len(text) <= _MAX_NAME


def _check_session(session: object) -> None:
    if not _is_word(session):
        raise Refusal("malformed", f"a session must be a printable string of at most {_MAX_NAME} characters.")

"""Sequence numbers, by which each producer's messages count exactly once and in order."""

from dataclasses import dataclass
from typing import Any

from stopwise.daemon.messages import Refusal

_MAX_NAME = 256


@dataclass(slots=True)
class Producer:
    applied: int = 0
    refused: int = 0  # the next may follow this one, or take its place
    heard: float = 0.0


class Producers:
    def __init__(self) -> None:
        self.known: dict[str, Producer] = {}
        self.touched: dict[str, Producer] = {}

    def sender(self, message: dict[str, Any], limit: int) -> tuple[Producer, int]:
        """The message's producer and sequence number. Raises `Refusal` if the message comes before its turn."""
        name, sequence = message.get("producer"), message.get("seq")
        if type(sequence) is float and sequence.is_integer() and abs(sequence) < 2**53:
            sequence = int(sequence)
        if type(name) is not str or type(sequence) is not int or sequence < 1:
            raise Refusal("malformed", "on this socket a message needs producer (a string) and seq (1, 2, 3, ...).")
        producer = self.known.get(name)
        if producer is None:
            if not name.isprintable() or len(name) > _MAX_NAME:
                raise Refusal(
                    "malformed",
                    f"a producer's name must be printable, and at most {_MAX_NAME} characters long.",
                )
            if len(self.known) >= limit:
                raise Refusal(
                    "too_many_producers",
                    f"the daemon knows its {limit:,} producers (limits.producers). Reuse a name.",
                )
            producer = Producer()
        if sequence > producer.applied + 1 and sequence > producer.refused + 1:
            expected = max(producer.applied, producer.refused) + 1
            raise Refusal(
                "out_of_order",
                f"seq {sequence} came before {expected}. Send again from {expected}.",
                expected=expected,
            )
        self.known[name] = self.touched[name] = producer
        return producer, sequence

    def last(self, name: object) -> int:
        producer = self.known.get(name) if isinstance(name, str) else None
        return max(producer.applied, producer.refused) if producer else 0

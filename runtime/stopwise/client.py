"""Sending observations to a daemon so that each counts exactly once."""

import secrets
import time as clock
from collections import Counter
from typing import Any, Self

import numpy as np
import zmq

from stopwise import wire
from stopwise.engine.values import Values, as_floats
from stopwise.errors import InputError, StopwiseError

_BATCH = 1000
_WINDOW = 128  # batches on their way
_RETRY = 1.0  # seconds without an answer before sending again
_DELAY = 0.1


class Client:
    """A producer for a daemon's `--router` endpoint, which batches, and retries until acknowledged.

    With a `producer` name it goes on from that name's last acknowledged message; one client at a time may use
    a name. `server_key` and `secret_key` are files from `stopwise keygen`. After `timeout` seconds without
    progress a call raises `StopwiseError`, and a later `flush` tries again with nothing lost.
    """

    def __init__(
        self,
        endpoint: str,
        *,
        producer: str | None = None,
        server_key: str | None = None,
        secret_key: str | None = None,
        timeout: float = 30.0,
    ) -> None:
        self.refused: Counter[str] = Counter()  # observations that the daemon refused, by its explanation
        self._endpoint, self._keys, self._timeout = endpoint, (server_key, secret_key), timeout
        self._producer = producer or f"client-{secrets.token_hex(8)}"
        self._sequence: int | None = None if producer else 0
        self._unsent: tuple[list[str], list[Any], list[float]] = [], [], []
        self._unsent_since = 0.0
        self._waiting: dict[int, tuple[bytes, int]] = {}  # by sequence number: the message and its observations
        self._trouble = "it does not answer"
        self._socket = self._connect()

    def send(self, key: str, value: float | str | None, time: float | None = None) -> None:
        """Queue one observation. It leaves with a full batch, with a `send` 0.1 s later, or on `flush`."""
        self.send_many([key], [value], None if time is None else [time])

    def send_many(self, keys: Values, values: Values, times: Values | None = None) -> None:
        """Queue observations in order. Without `times` they carry the present time. Waits if the daemon is behind."""
        stamps = [clock.time()] * len(values) if times is None else as_floats(times).tolist()
        if not len(keys) == len(values) == len(stamps):
            raise InputError(
                f"there are {len(keys)} keys, {len(values)} values and {len(stamps)} times. Give one of each."
            )
        names = keys.tolist() if isinstance(keys, np.ndarray) else list(keys)
        try:
            "".join(names).encode()
        except (TypeError, UnicodeError):
            raise InputError("every key must be a string of valid Unicode.") from None
        if not self._unsent[0]:
            self._unsent_since = clock.monotonic()
        plain = values.tolist() if isinstance(values, np.ndarray) else values
        self._unsent[0].extend(names)
        self._unsent[1].extend(plain)
        self._unsent[2].extend(stamps)
        self._dispatch(1 if clock.monotonic() - self._unsent_since > _DELAY else _BATCH)

    def flush(self) -> None:
        """Return once everything queued is on the daemon's disk, or counted in `refused`."""
        self._dispatch(1)
        self._await(0)

    def close(self) -> None:
        """Flush and disconnect."""
        try:
            self.flush()
        finally:
            self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._socket.close() if kind else self.close()

    def ask(self, op: str, **fields: object) -> dict[str, Any]:
        """Flush, then make one of the requests in docs/wire.md and return the answer."""
        if op != "resume":
            self.flush()
        token, deadline = secrets.token_hex(8), clock.monotonic() + self._timeout
        self._socket.send(wire.packb({"op": op, "request": token, **fields}))
        while (left := deadline - clock.monotonic()) > 0:
            if not self._socket.poll(int(1000 * min(left, 3 * _RETRY)) + 1):
                self._reconnect()
                self._socket.send(wire.packb({"op": op, "request": token, **fields}))
            elif (reply := wire.unpack_reply(self._socket.recv(), dict, self._endpoint)).pop("request", None) == token:
                if "error" in reply:
                    raise (StopwiseError if reply.get("retry") else InputError)(f"{self._endpoint}: {reply['error']}")
                return dict(reply)
        raise self._given_up()

    def _connect(self) -> wire.Socket:
        socket = wire.new_socket(zmq.Context.instance(), zmq.DEALER, self._endpoint)
        try:
            wire.connect(socket, self._endpoint, *self._keys)
        except InputError:
            socket.close()
            raise
        socket.sndtimeo = 0
        return socket

    def _reconnect(self) -> None:
        self._socket.close()
        self._socket = self._connect()

    def _given_up(self) -> StopwiseError:
        return StopwiseError(
            f"gave up on {self._endpoint} after {self._timeout:g} s: {self._trouble}. "
            "Check that the daemon runs, that this is its --router endpoint, and any CURVE keys."
        )

    def _dispatch(self, least: int) -> None:
        """Send batches for as long as at least `least` observations are queued."""
        keys, values, times = self._unsent
        at = 0
        try:
            while len(keys) - at >= least:
                if self._sequence is None:
                    self._sequence = int(self.ask("resume", producer=self._producer)["seq"])
                self._await(_WINDOW - 1)
                part = slice(at, at + _BATCH)
                message = {"keys": keys[part], "values": _packed(values[part]), "times": times[part]}
                frame = wire.packb(message | {"producer": self._producer, "seq": self._sequence + 1})
                self._sequence, at = self._sequence + 1, at + len(keys[part])
                self._waiting[self._sequence] = frame, len(keys[part])
                self._transmit([frame])
        finally:
            for queue in self._unsent:
                del queue[:at]

    def _transmit(self, frames: list[bytes]) -> None:
        try:
            for frame in frames:
                self._socket.send(frame)
        except zmq.Again:
            pass  # the handshake failed; the next retry makes a new connection

    def _await(self, most: int) -> None:
        """Take in answers until at most `most` batches are unacknowledged."""
        progress = sent = clock.monotonic()
        patience = _RETRY
        while len(self._waiting) > most:
            if self._socket.poll(50):
                reply = wire.unpack_reply(self._socket.recv(), dict, self._endpoint)
                if self._settles(reply):
                    progress = sent = clock.monotonic()
                    patience = _RETRY
                elif "expected" in reply:  # the daemon was restarted, and what was on its way is lost
                    patience = 0.05
            if clock.monotonic() - progress > self._timeout:
                raise self._given_up()
            if clock.monotonic() - sent > patience:
                self._reconnect()
                self._transmit([frame for frame, _ in self._waiting.values()])
                sent, patience = clock.monotonic(), min(max(2 * patience, _RETRY), 4 * _RETRY)

    def _settles(self, reply: dict[str, Any]) -> bool:
        """Whether the reply ends the wait for a batch."""
        sequence = reply.get("ack", reply.get("seq"))
        if sequence not in self._waiting:
            return False
        if "expected" in reply and reply["expected"] < min(self._waiting):
            raise StopwiseError(
                f"{self._endpoint} has forgotten messages that it acknowledged to {self._producer!r}: its state was "
                "replaced, or the name expired. Start a new client."
            )
        if "expected" in reply or reply.get("retry"):
            self._trouble = str(reply["error"]).rstrip(".")
            return False
        count = self._waiting.pop(sequence)[1]
        self.refused.update({reply["error"]: count} if "error" in reply else reply.get("refused", {}))
        return True


def _packed(values: list[Any]) -> bytes | list[Any]:
    numbers = as_floats(values)
    if np.isfinite(numbers).all():
        return numbers.astype("<f8").tobytes()
    return [value if isinstance(value, str) else number for value, number in zip(values, numbers.tolist(), strict=True)]

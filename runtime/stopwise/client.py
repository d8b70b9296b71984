"""Sending observations to a daemon so that each counts exactly once."""

import secrets
import time as clock
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zmq

from stopwise import wire
from stopwise.arrays import Floats
from stopwise.engine.values import Values, as_floats
from stopwise.errors import InputError, StopwiseError

_GATHERED = 1000  # observations that are queued before they leave
_BATCH = 10_000  # the most in a message, until the daemon asks for fewer
_FRAME = 1 << 19  # bytes; below the size at which any daemon would close the connection
_WINDOW = 128  # batches on their way
_RETRY = 1.0  # seconds without an answer before sending again
_MOST_PATIENCE = 4.0  # seconds, to which that doubles
_AT_ONCE = 0.05  # seconds, in place of that when the daemon says that it has lost what was on its way
_DELAY = 0.1  # seconds after which queued observations leave with the next
_NOW = int(zmq.NOBLOCK)

Mark = Callable[[int], str]  # what the daemon is to remember once it has so many of a piece's observations


@dataclass(frozen=True, slots=True)
class _Piece:
    """The observations from `first` to `end` of some columns."""

    keys: list[str]
    values: Floats | list[Any]  # a list only if there is text among them
    times: Floats
    mark: Mark | None
    first: int
    end: int

    def __len__(self) -> int:
        return self.end - self.first

    def split(self, count: int) -> tuple["_Piece", "_Piece"]:
        columns = (self.keys, self.values, self.times, self.mark)
        cut = min(self.first + count, self.end)
        return _Piece(*columns, self.first, cut), _Piece(*columns, cut, self.end)

    def message(self) -> dict[str, Any]:
        rows = slice(self.first, self.end)
        values = self.values[rows]
        return {
            "keys": self.keys if len(self) == len(self.keys) else self.keys[rows],
            "values": values if isinstance(values, list) else values.astype("<f8", copy=False).tobytes(),
            "times": self.times[rows].astype("<f8", copy=False).tobytes(),
        } | ({"mark": self.mark(self.end)} if self.mark else {})


class Client:
    """A producer for a daemon's `--router` endpoint, which batches, and retries until acknowledged.

    Args:
        endpoint: The daemon's `--router` endpoint.
        producer: A name under which to go on from its last acknowledged message. A new client takes the name over,
            and an older one that still uses it then raises `StopwiseError`.
        server_key: For CURVE, the daemon's `.key` file from `stopwise keygen`.
        secret_key: For CURVE, the client's own `.key_secret` file.
        timeout: The seconds without progress after which a call raises `StopwiseError`. A later `flush` tries again
            with nothing lost.

    Attributes:
        refused: The observations that the daemon refused, counted by its explanation.

    Example, with a daemon at `endpoint`:
        >>> with Client(endpoint, producer="billing") as client:
        ...     client.send_many(["api", "api"], [6.1, 5.9])
        ...     client.ask("status", key="api")["position"]
        2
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
        self.refused: Counter[str] = Counter()
        self._endpoint = endpoint
        self._keys = (server_key, secret_key)
        self._timeout = timeout
        self._producer = producer or f"client-{secrets.token_hex(8)}"
        self._session = secrets.token_hex(8)
        self._sequence: int | None = None if producer else 0  # of the last message; None until the daemon has said
        self._batch = _BATCH
        self._frame = _FRAME
        self._gathered: tuple[list[str], list[Any], list[float]] = [], [], []
        self._gathered_since = 0.0
        self._unsent: deque[_Piece] = deque()
        self._waiting: dict[int, tuple[bytes, _Piece]] = {}  # by sequence number
        # Waiting batches are sent again after so many seconds of silence, counted across calls that time out sooner.
        self._patience = _RETRY
        self._silent_since = 0.0
        self._trouble = "it does not answer"
        self._socket = self._connect()

    def send(self, key: str, value: float | str | None, time: float | None = None) -> None:
        """Queue one observation. It leaves with a full batch, with a `send` 0.1 s later, or on `flush`."""
        self.send_many([key], [value], None if time is None else [time])

    def send_many(self, keys: Values, values: Values, times: Values | None = None) -> None:
        """Queue observations in order. Without `times` they carry the present time. Waits if the daemon is behind."""
        if len(values) >= _GATHERED:
            self._send_marked(keys, values, times, None)
            return
        names, stamps = _checked(keys, values, times)
        if not self._gathered[0]:
            self._gathered_since = clock.monotonic()
        self._gathered[0].extend(names)
        self._gathered[1].extend(values.tolist() if isinstance(values, np.ndarray) else values)
        self._gathered[2].extend(stamps.tolist())
        if len(self._gathered[0]) >= _GATHERED or clock.monotonic() - self._gathered_since > _DELAY:
            self._queue_gathered()
            self._dispatch()

    def flush(self) -> None:
        """Return once everything queued is on the daemon's disk, or counted in `refused`."""
        self._queue_gathered()
        while self._unsent or self._waiting:
            self._dispatch()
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
        token = secrets.token_hex(8)
        deadline = clock.monotonic() + self._timeout
        request = wire.packb({"op": op, "request": token, **fields})
        self._transmit([request])
        while (left := deadline - clock.monotonic()) > 0:
            if not self._socket.poll(int(1000 * min(left, 3 * _RETRY)) + 1):
                self._reconnect()
                self._transmit([request])
            elif (reply := wire.unpack_reply(self._socket.recv(), dict, self._endpoint)).pop("request", None) == token:
                if "error" in reply:
                    raise (wire.Unanswered if reply.get("retry") else InputError)(f"{self._endpoint}: {reply['error']}")
                return dict(reply)
        raise self._given_up()

    def _send_marked(self, keys: Values, values: Values, times: Values | None, mark: Mark | None) -> None:
        """Send at once. The daemon stores each message's mark with its observations, and `_resume` gives the last."""
        names, stamps = _checked(keys, values, times)
        self._queue_gathered()
        self._unsent.append(_Piece(names, _numbers_or_list(values), stamps, mark, 0, len(names)))
        self._dispatch()

    def _resume(self) -> str | None:
        """Take over the producer's name, and return its last mark.

        Whatever is on its way under another session is refused from here on, so what the daemon has is known for sure.
        """
        self._session = secrets.token_hex(8)
        answer = self.ask("resume", producer=self._producer, session=self._session)
        self._sequence = int(answer["seq"])
        self._unsent.extendleft(
            piece for number, (_, piece) in reversed(self._waiting.items()) if number > answer["seq"]
        )
        self._waiting.clear()
        mark = answer.get("mark")
        return mark if isinstance(mark, str) else None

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
        return wire.Unanswered(
            f"gave up on {self._endpoint} after {self._timeout:g} s: {self._trouble}. "
            "Check that the daemon runs, that this is its --router endpoint, and any CURVE keys."
        )

    def _queue_gathered(self) -> None:
        keys, values, times = self._gathered
        if keys:
            self._unsent.append(_Piece(keys, _numbers_or_list(values), np.array(times), None, 0, len(keys)))
            self._gathered = [], [], []

    def _dispatch(self) -> None:
        """Send all that is unsent, in messages that the daemon's limits allow."""
        while self._unsent:
            self._await(_WINDOW - 1)
            if self._sequence is None:
                self._resume()
                continue
            head, rest = self._unsent[0].split(self._batch)
            envelope = {"producer": self._producer, "session": self._session, "seq": self._sequence + 1}
            frame = wire.packb(envelope | head.message())
            if len(frame) > self._frame and len(head) > 1:
                self._batch = len(head) // 2
                continue
            self._unsent.popleft()
            if len(rest):
                self._unsent.appendleft(rest)
            if not self._waiting:
                self._resend_after(_RETRY)
            self._sequence += 1
            self._waiting[self._sequence] = frame, head
            self._transmit([frame])

    def _transmit(self, frames: list[bytes]) -> None:
        try:
            for frame in frames:
                self._socket.send(frame)
        except zmq.Again:
            pass  # the handshake failed; the next retry makes a new connection

    def _resend_after(self, seconds: float) -> None:
        self._patience = seconds
        self._silent_since = clock.monotonic()

    def _answer(self) -> dict[str, Any] | None:
        try:
            frame = self._socket.recv(_NOW)
        except zmq.Again:
            if not self._socket.poll(int(1000 * _AT_ONCE)):
                return None
            frame = self._socket.recv()
        return dict(wire.unpack_reply(frame, dict, self._endpoint))

    def _await(self, most: int) -> None:
        """Take in answers until at most `most` batches are unacknowledged, or all must be sent in smaller ones."""
        progress = clock.monotonic()
        while len(self._waiting) > most and self._sequence is not None:
            reply = self._answer() or {}
            if self._settles(reply):
                progress = clock.monotonic()
                self._resend_after(_RETRY)
                continue
            if "expected" in reply:  # the daemon was restarted, and what was on its way is lost
                self._patience = _AT_ONCE
            if clock.monotonic() - self._silent_since > self._patience:
                self._reconnect()
                self._transmit([frame for frame, _ in self._waiting.values()])
                self._resend_after(min(max(2 * self._patience, _RETRY), _MOST_PATIENCE))
            if clock.monotonic() - progress > self._timeout:
                raise self._given_up()
        if self._sequence is None and self._waiting:
            self._resume()

    def _settles(self, reply: dict[str, Any]) -> bool:
        """Whether the reply ends the wait for a batch."""
        sequence = reply.get("ack", reply.get("seq"))
        if sequence not in self._waiting:
            return False
        piece = self._waiting[sequence][1]
        if reply.get("fenced"):
            raise StopwiseError(
                f"{self._endpoint}: another client has taken over the producer {self._producer!r}, so this one's "
                "unacknowledged observations may not have been stored. Give each client a name of its own."
            )
        if "expected" in reply and reply["expected"] < min(self._waiting):
            raise StopwiseError(
                f"{self._endpoint} has forgotten messages that it acknowledged to {self._producer!r}: its state was "
                "replaced, or the name expired. Start a new client."
            )
        if "expected" in reply or reply.get("retry"):
            self._trouble = str(reply["error"]).rstrip(".")
            return False
        if "split" in reply:
            self._sequence = None
            self._batch = min(self._batch, reply["split"]["batch"])
            self._frame = min(self._frame, reply["split"]["message_bytes"])
            if len(piece) > 1:
                return True
        del self._waiting[sequence]
        if "error" in reply or "refused" in reply:
            self.refused.update({reply["error"]: len(piece)} if "error" in reply else reply["refused"])
        return True


def _checked(keys: Values, values: Values, times: Values | None) -> tuple[list[str], Floats]:
    """Copies of the keys and times."""
    stamps = np.full(len(values), clock.time()) if times is None else as_floats(times).copy()
    if not len(keys) == len(values) == len(stamps):
        raise InputError(f"there are {len(keys)} keys, {len(values)} values and {len(stamps)} times. Give one of each.")
    names = keys.tolist() if isinstance(keys, np.ndarray) else list(keys)
    try:
        "".join(names).encode()
    except (TypeError, UnicodeError):
        raise InputError("every key must be a string of valid Unicode.") from None
    return names, stamps


def _numbers_or_list(values: Values) -> Floats | list[Any]:
    numbers = as_floats(values)
    if not np.isnan(numbers).any():
        return numbers.copy()
    return [
        str(value) if isinstance(value, str) else number for value, number in zip(values, numbers.tolist(), strict=True)
    ]

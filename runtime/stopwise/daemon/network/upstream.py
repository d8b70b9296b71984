"""Keeping `--sub` connected. After a protocol error, such as a frame that is too large, libzmq never tries again."""

import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from stopwise import wire
from stopwise.daemon.telemetry.logs import Refusals

_PATIENCE = 1.0  # seconds; when libzmq does try again, it says so at once


class Upstream:
    def __init__(self, socket: wire.Socket, endpoint: str, refusals: Refusals) -> None:
        """Make it before the socket connects."""
        self.connected = False
        self._socket = socket
        self._endpoint = endpoint
        self._refusals = refusals
        self._events = socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        )
        self._dropped_at: float | None = None

    def tend(self) -> None:
        """Call it in every turn of the loop."""
        while self._events.poll(0):
            event = recv_monitor_message(self._events)["event"]
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self._dropped_at = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
        if self._dropped_at is not None and time.monotonic() - self._dropped_at > _PATIENCE:
            self._dropped_at = None
            self._refusals.add(
                "upstream_dropped",
                f"{self._endpoint} broke the protocol, or sent a frame far over limits.message_bytes. What it "
                "published since then is lost. Connecting again.",
            )
            with suppress(zmq.ZMQError):
                self._socket.disconnect(self._endpoint)
            self._socket.connect(self._endpoint)

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(0)

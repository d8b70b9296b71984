"""The daemon's ZeroMQ sockets, and who may connect to them."""

import time
from itertools import groupby
from pathlib import Path
from typing import Any

import zmq
import zmq.utils.z85

from stopwise import wire
from stopwise.daemon.config import Config, split_address
from stopwise.daemon.network.upstream import Upstream
from stopwise.daemon.telemetry.logs import Refusals
from stopwise.errors import InputError, StopwiseError

_KINDS = {"router": zmq.ROUTER, "pull": zmq.PULL, "sub": zmq.SUB, "pub": zmq.PUB}
_INBOUND = 256  # the most messages queued for each peer, after which TCP makes it wait
_OUTBOUND = 10_000  # messages queued for each peer, after which it misses some
_PUBLISHED = 64  # decisions in a message, which with _OUTBOUND bounds what a stalled subscriber costs
_HANDSHAKES = 1000  # in a turn
OVERSIZE = 4  # a frame this many times too large closes its connection unread


def allowed_clients(config: Config) -> set[bytes]:
    """The clients' public keys, having checked the daemon's own."""
    if config.security is None:
        return set()
    wire.read_keys(config.security.secret_key, secret=True)
    if config.security.sub_key:
        wire.read_keys(config.security.sub_key, secret=False)
    folder = Path(config.security.clients)
    if not folder.is_dir():
        raise InputError(f"{folder}: security.clients is not a folder. Put the clients' .key files in one.")
    return {wire.read_keys(path, secret=False)[0] for path in folder.glob("*.key")}


class Sockets:
    """The authenticator is answered from the daemon's own loop and outlives the other sockets.

    libzmq lets every CURVE client in when no authenticator is there, so it must not be able to die alone.
    """

    def __init__(
        self, config: Config, clients: set[bytes], refusals: Refusals, addresses: dict[str, str] | None = None
    ) -> None:
        self.clients = clients
        self._refusals = refusals
        self.addresses: dict[str, str] = {}
        self.upstream: Upstream | None = None
        self.named: dict[str, wire.Socket] = {}
        self._context: zmq.Context[wire.Socket] = zmq.Context()
        self.authenticator = wire.new_socket(self._context, zmq.REP, "")
        self.authenticator.bind("inproc://zeromq.zap.01")
        try:
            for name in _KINDS:
                if endpoint := (addresses or {}).get(name) or getattr(config, name):
                    self._open(name, endpoint, config)
        except BaseException:
            self.close(0)
            raise

    def _open(self, name: str, endpoint: str, config: Config) -> None:
        socket = self.named[name] = wire.new_socket(self._context, _KINDS[name], endpoint)
        # ZeroMQ counts messages and not bytes, so the queue is as long as the largest messages allow.
        socket.rcvhwm = min(max(config.limits.queue_bytes // config.limits.message_bytes, 1), _INBOUND)
        socket.sndhwm = _OUTBOUND
        socket.maxmsgsize = 4096 if name == "pub" else max(OVERSIZE * config.limits.message_bytes, 1 << 20)
        security = config.security
        if name == "sub":
            socket.subscribe(b"")
            self.upstream = Upstream(socket, endpoint, self._refusals)
            keys = (security.sub_key, security.secret_key) if security and security.sub_key else (None, None)
            wire.connect(socket, endpoint, *keys)
            self.addresses[name] = endpoint
            return
        if security:
            socket.curve_publickey, socket.curve_secretkey = wire.read_keys(security.secret_key, secret=True)
            socket.curve_server = True
            socket.zap_domain = b"stopwise"
        if endpoint.startswith("tcp://"):
            host, port = split_address(endpoint.removeprefix("tcp://"), name)
            endpoint = f"tcp://{f'[{host}]' if ':' in host else host}:{port or '*'}"
        try:
            socket.bind(endpoint)
        except zmq.ZMQError as error:
            raise StopwiseError(
                f"cannot bind --{name} to {endpoint} ({error.strerror}). Choose another endpoint."
            ) from None
        self.addresses[name] = socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def authenticate(self) -> None:
        """Answer all who wait. One for each turn of a busy loop would keep a crowd waiting until it gives up."""
        for _ in range(_HANDSHAKES):
            if not self.authenticator.poll(0):
                return
            self._admit()

    def _admit(self) -> None:
        """Answer one request of the ZAP protocol (ZeroMQ RFC 27)."""
        version, number, _, address, _, mechanism, *credentials = self.authenticator.recv_multipart()
        key = zmq.utils.z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        if key not in self.clients:
            self._refusals.add(
                "unlisted_client",
                f"{address.decode(errors='replace')} has the key {key.decode()}, which is not in security.clients.",
            )
        self.authenticator.send_multipart([version, number, b"200" if key in self.clients else b"400", b"", b"", b""])

    def publish(self, decisions: list[dict[str, Any]]) -> None:
        """In the order of their ids, so one message holds only neighbours of the same topic."""
        for topic, run in groupby(decisions, lambda decision: decision["decision"]) if "pub" in self.named else ():
            alike = list(run)
            for first in range(0, len(alike), _PUBLISHED):
                self.named["pub"].send_multipart([topic.encode(), wire.packb(alike[first : first + _PUBLISHED])])

    def close(self, linger: float) -> None:
        if self.upstream:
            self.upstream.close()
        for socket in self.named.values():
            socket.close(int(1000 * linger))
        # Handshakes that are under way must still find an authenticator, one that never says yes.
        if self.clients and self.named:
            time.sleep(linger + 0.1)
        self.authenticator.close()
        self._context.term()

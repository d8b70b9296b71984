"""What the daemon and its clients both know about sockets: endpoints, CURVE keys and packing."""

import os
from typing import Any

import msgpack
import zmq
import zmq.auth
import zmq.utils.z85

from stopwise.errors import InputError, StopwiseError

Socket = zmq.Socket[bytes]
# A peer that has vanished is found out within a minute: by probes when idle, and by a limit on retransmission when not.
# ZeroMQ's own heartbeats are not used, since libzmq aborts if one times out while a queue is full.
_IDLE_SECONDS, _PROBE_SECONDS, _PROBES = 30, 10, 3


class Unanswered(StopwiseError):
    """The daemon does not answer, or cannot store. Nothing is lost, and the same may be tried again."""


def packb(message: object) -> bytes:
    return bytes(msgpack.packb(message))


def read_keys(path: str | os.PathLike[str], secret: bool) -> tuple[bytes, bytes]:
    """The public key of a file made by `stopwise keygen`, and its secret key if that is wanted."""
    try:
        public, hidden = zmq.auth.load_certificate(os.fspath(path))
    except (OSError, ValueError, IndexError):
        raise InputError(f"{path}: is not a readable key file. Make one with `stopwise keygen`.") from None
    if secret and hidden is None:
        raise InputError(f"{path}: holds no secret key. Give the file that ends in .key_secret.")
    if any(len(key) != 40 or not set(key) <= set(zmq.utils.z85.Z85CHARS) for key in (public, hidden or public)):
        raise InputError(f"{path}: holds a damaged key. Make a new one with `stopwise keygen`.")
    return public, hidden or b""


def new_socket(context: zmq.Context[Socket], kind: int, endpoint: str) -> Socket:
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in endpoint
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = _IDLE_SECONDS
    socket.tcp_keepalive_intvl = _PROBE_SECONDS
    socket.tcp_keepalive_cnt = _PROBES
    socket.tcp_maxrt = 1000 * (_IDLE_SECONDS + _PROBES * _PROBE_SECONDS)
    return socket


def connect(socket: Socket, endpoint: str, server_key: str | None, secret_key: str | None) -> None:
    """Connect, through CURVE if the files of the server's public key and of our own secret key are given."""
    if (server_key is None) != (secret_key is None):
        raise InputError(
            "CURVE needs both the server's public key and a secret key of your own. Give both, or neither."
        )
    if server_key and secret_key:
        socket.curve_publickey, socket.curve_secretkey = read_keys(secret_key, secret=True)
        socket.curve_serverkey = read_keys(server_key, secret=False)[0]
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {endpoint!r} ({error.strerror}). Write it as tcp://HOST:PORT.") from None


def unpack_reply(frame: bytes, kind: type, endpoint: str) -> Any:
    try:
        reply = msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException):
        reply = None
    if not isinstance(reply, kind):
        raise InputError(f"{endpoint} does not answer like a Stopwise daemon. Check the endpoint.")
    return reply

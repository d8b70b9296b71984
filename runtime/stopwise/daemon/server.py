"""The daemon's loop: receive what has arrived, commit once, then answer and publish."""

import ctypes
import gc
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import msgpack
import zmq

from stopwise.daemon.config import Config
from stopwise.daemon.network.sockets import Sockets, allowed_clients
from stopwise.daemon.network.web import Web
from stopwise.daemon.protocol.messages import Refusal, envelope
from stopwise.daemon.service import Reply
from stopwise.daemon.signals import Signals
from stopwise.daemon.state.store import Store
from stopwise.daemon.telemetry.logs import log
from stopwise.daemon.telemetry.metrics import Metrics
from stopwise.daemon.work import Place, Settings, Work
from stopwise.errors import InputError, StopwiseError
from stopwise.wire import Socket

_TURN = 0.05  # seconds of receiving from one socket before a commit
_REFILL = 1  # milliseconds
_DRAIN = 5.0
_STUCK = 120.0
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_FIXED = ("state", "router", "pull", "sub", "pub", "metrics")
_NOW = int(zmq.NOBLOCK)
_MORE = int(zmq.SNDMORE)


def serve(
    configure: Callable[[], Settings], signals: Signals, begin: Callable[[Settings, Place], Work[Settings]]
) -> None:
    """Run until SIGTERM or SIGINT. `configure` is called again on SIGHUP."""
    _return_freed_memory()
    config = configure()
    clients = allowed_clients(config)
    with ExitStack() as stack:
        if config.state is None:
            log("warning", "no state folder", explanation="Everything is forgotten on exit. Give --state DIR.")
        store = stack.enter_context(closing(Store(config.state or stack.enter_context(tempfile.TemporaryDirectory()))))
        web = stack.enter_context(closing(Web(config.metrics))) if config.metrics else None
        work = stack.enter_context(closing(begin(config, Place(store, web.address if web else "", signals.wake))))
        service = work.service
        server = _Server(work, Sockets(config, clients, service.refused_messages), signals, configure)
        stack.callback(lambda: server.sockets.close(1.0))
        service.registry.register(Metrics(service, server.sub_connected))
        addresses = dict(server.sockets.addresses)
        if web:
            checks = {"/healthz": server.unhealthy, "/readyz": server.unready}
            stack.enter_context(web.serving(service.registry, checks, work.pages))
            addresses["metrics"] = web.address
        policies = {group.name: group.policy.hash for group in service.ledger.groups}
        log("info", "ready", **addresses, policies=policies, keys=sum(map(len, service.ledger.groups)), pid=os.getpid())
        gc.collect()
        gc.freeze()  # or each full collection walks through all of numba
        server.run()
    log("info", "stopped")


def _return_freed_memory() -> None:
    """Left alone, glibc keeps the blocks that growing arrays leave behind, which is 50 MB at a million keys."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 1 << 20)
        mallopt(_TRIM_THRESHOLD, 4 << 20)


def _arrivals(socket: Socket, copy: bool) -> Iterator[Any]:
    """The first frame of each message that comes in one turn.

    A queue is short. One that has been full may be empty only for a moment, which is not worth a commit.
    """
    deadline = time.monotonic() + _TURN
    count = 0
    while time.monotonic() < deadline:
        try:
            yield socket.recv(_NOW, copy)
            count += 1
        except zmq.Again:
            if count < socket.rcvhwm or not socket.poll(_REFILL):
                return


class _Server:
    def __init__(self, work: Work[Any], sockets: Sockets, signals: Signals, configure: Callable[[], Config]) -> None:
        self._work = work
        self.service = work.service
        self.sockets = sockets
        self._signals = signals
        self._configure = configure
        self._beat = time.monotonic()
        self._pack = msgpack.Packer(unicode_errors="replace").pack

    def unhealthy(self) -> str | None:
        return "the loop is stuck" if time.monotonic() - self._beat > _STUCK else None

    def unready(self) -> str | None:
        return "stopping" if self._signals.stop else self.service.failure or self.unhealthy() or self._work.unready()

    def sub_connected(self) -> bool | None:
        return self.sockets.upstream.connected if self.sockets.upstream else None

    def run(self) -> None:
        while not self._signals.stop:
            self._turn(250)
            if self._signals.reload and not self.service.failure:
                self._signals.reload = False
                self._reload()
        log("info", "draining")
        deadline = time.monotonic() + _DRAIN
        while self._turn(100) and time.monotonic() < deadline:
            pass
        if self.service.failure:
            raise StopwiseError(self.service.failure)

    def _turn(self, patience: int) -> bool:
        """Returns whether any message came."""
        service = self.service
        named = self.sockets.named
        # While storage fails, messages that cannot be answered stay queued, and their senders wait.
        inputs = [name for name in (("router",) if service.failure else ("router", "pull", "sub")) if name in named]
        watched: list[Any] = [
            self.sockets.authenticator,
            self._signals.woken.fileno(),
            *(named[name] for name in inputs),
        ]
        ready: dict[Any, int] = dict(zmq.zmq_poll([(item, zmq.POLLIN) for item in watched], patience))
        began = self._beat = time.monotonic()
        if self._signals.woken.fileno() in ready:
            self._signals.woken.recv(4096)
        with service.lock:
            if self.sockets.authenticator in ready:
                self.sockets.authenticate()
            failed = service.failure
            before = service.messages
            service.intake.now = service.ledger.time.now()
            replies = self._receive_numbered() if named.get("router") in ready else []
            for name in inputs:
                if name != "router" and named[name] in ready:
                    self._receive(name)
            if self.sockets.upstream:
                self.sockets.upstream.tend()
            decisions = [] if failed else service.commit()
            self._answer(replies, service.failure if not failed else None)
            self.sockets.publish(decisions)
            if service.messages > before:
                service.queue_seconds.observe(time.monotonic() - began)
            self.sockets.publish(self._work.turn())
        return service.messages > before

    def _receive_numbered(self) -> list[tuple[bytes, Reply]]:
        socket = self.sockets.named["router"]
        handle = self.service.receive_numbered
        replies = []
        for peer in _arrivals(socket, copy=True):
            frame = socket.recv(_NOW, False)
            if not frame.more:
                replies.append((peer, handle(frame.bytes)))
                continue
            while frame.more:
                frame = socket.recv(_NOW, False)
            refusal = Refusal("malformed", "a message must be one frame, from a DEALER socket.")
            replies.append((peer, self.service.refuse(refusal, envelope(frame.bytes))))
        return replies

    def _receive(self, name: str) -> None:
        socket = self.sockets.named[name]
        for frame in _arrivals(socket, copy=False):
            frames = 1
            while frame.more:
                frame = socket.recv(_NOW, False)
                frames = frames + 1
            if frames == 1 or (frames == 2 and name == "sub"):  # a publisher may put a topic first
                self.service.receive(frame.bytes)
            else:
                self.service.refused_messages.add("malformed", "a message must be one frame.")

    def _answer(self, replies: list[tuple[bytes, Reply]], failure: str | None) -> None:
        """With a `failure`, the commit behind these replies did not happen."""
        for peer, reply in replies:
            if failure:
                asked = (
                    {"request": reply["request"]} if "request" in reply else {"seq": reply.get("ack", reply.get("seq"))}
                )
                reply = {"error": failure, "retry": True} | asked
            self.sockets.named["router"].send(peer, _MORE)
            self.sockets.named["router"].send(self._pack(reply))

    def _reload(self) -> None:
        service = self.service
        old = self.service.config
        try:
            config = self._configure()
            clients = allowed_clients(config)
            fixed = [name for name in _FIXED if getattr(config, name) != getattr(old, name)]
            if fixed or (config.security is None) != (old.security is None):
                raise InputError(f"{', '.join(fixed) or 'security'} cannot change in a reload. Restart the daemon.")
            self._work.reload(config)
        except (StopwiseError, MemoryError) as error:
            service.reloads["failure"] = service.reloads["failure"] + 1
            service.reloaded = False
            log("error", "reload failed", explanation=f"{error} The daemon goes on as before.")
            return
        service.reloads["success"] = service.reloads["success"] + 1
        service.reloaded = True
        if (
            self.sockets.clients - clients
            or config.security != old.security
            or config.limits.message_bytes != old.limits.message_bytes
            or config.limits.queue_bytes != old.limits.queue_bytes
        ):
            # Only a new connection is authenticated, so all are closed. Those still welcome come back by themselves.
            self.sockets.close(0.1)
            self.sockets = Sockets(config, clients, service.refused_messages, self.sockets.addresses)
        self.sockets.clients = clients
        log("info", "reloaded", policies={group.name: group.policy.hash for group in service.ledger.groups})

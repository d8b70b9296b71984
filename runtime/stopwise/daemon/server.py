"""The daemon's loop: receive what has arrived, commit once, then answer and publish."""

import ctypes
import os
import signal
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import msgpack
import zmq

from stopwise.daemon.config import Config
from stopwise.daemon.logs import log
from stopwise.daemon.messages import Refusal, envelope
from stopwise.daemon.metrics import Metrics
from stopwise.daemon.service import Reply, Service, load_groups, warm_up
from stopwise.daemon.sockets import Sockets, allowed_clients
from stopwise.daemon.store import Store
from stopwise.daemon.web import Web
from stopwise.errors import InputError, StopwiseError

_TURN = 0.05  # seconds of receiving from one socket before a commit
_DRAIN = 5.0
_STUCK = 120.0
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_FIXED = ("state", "router", "pull", "sub", "pub", "metrics")
_NOW, _MORE = int(zmq.NOBLOCK), int(zmq.SNDMORE)


def serve(configure: Callable[[], Config]) -> None:
    """Run until SIGTERM or SIGINT. `configure` is called again on SIGHUP."""
    signals = _Signals()
    _return_freed_memory()
    config = configure()
    groups, clients = load_groups(config), allowed_clients(config)
    with ExitStack() as stack:
        if config.state is None:
            log("warning", "no state folder", explanation="Everything is forgotten on exit. Give --state DIR.")
        store = stack.enter_context(closing(Store(config.state or stack.enter_context(tempfile.TemporaryDirectory()))))
        warm_up(groups, config)
        service = Service(config, groups, store)
        service.registry.register(Metrics(service))
        del groups
        server = _Server(service, Sockets(config, clients, service.refused_messages), signals, configure)
        stack.callback(lambda: server.sockets.close(1.0))
        addresses = dict(server.sockets.addresses)
        if config.metrics:
            checks = {"/healthz": server.unhealthy, "/readyz": server.unready}
            addresses["metrics"] = stack.enter_context(closing(Web(config.metrics, service.registry, checks))).address
        policies = {group.name: group.policy.hash for group in service.ledger.groups}
        log(
            "info",
            "ready",
            **addresses,
            policies=policies,
            keys=sum(map(len, service.ledger.groups)),
            pid=os.getpid(),
        )
        server.run()
    log("info", "stopped")


def _return_freed_memory() -> None:
    """Left alone, glibc keeps the blocks that growing arrays leave behind, which is 50 MB at a million keys."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 1 << 20)
        mallopt(_TRIM_THRESHOLD, 4 << 20)


class _Signals:
    """Signals only set flags and wake the loop, so that none arrives in the middle of a commit."""

    def __init__(self) -> None:
        self.stop = self.reload = False
        self.wake, self._writer = socket.socketpair()
        self._writer.setblocking(False)
        signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(
                number, lambda number, _: setattr(self, "reload" if number == signal.SIGHUP else "stop", True)
            )


class _Server:
    def __init__(self, service: Service, sockets: Sockets, signals: _Signals, configure: Callable[[], Config]) -> None:
        self.service, self.sockets, self._signals, self._configure = service, sockets, signals, configure
        self._beat = self._kept_house = time.monotonic()
        self._pack = msgpack.Packer(unicode_errors="replace").pack

    def unhealthy(self) -> str | None:
        return "the loop is stuck" if time.monotonic() - self._beat > _STUCK else None

    def unready(self) -> str | None:
        return "stopping" if self._signals.stop else self.service.failure or self.unhealthy()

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
        service, named = self.service, self.sockets.named
        # While storage fails, messages that cannot be answered stay queued, and their senders wait.
        inputs = [name for name in (("router",) if service.failure else ("router", "pull", "sub")) if name in named]
        watched: list[Any] = [
            self.sockets.authenticator,
            self._signals.wake.fileno(),
            *(named[name] for name in inputs),
        ]
        ready: dict[Any, int] = dict(zmq.zmq_poll([(item, zmq.POLLIN) for item in watched], patience))
        began = self._beat = time.monotonic()
        if self._signals.wake.fileno() in ready:
            self._signals.wake.recv(4096)
        with service.lock:
            if self.sockets.authenticator in ready:
                self.sockets.authenticate()
            due, failed, before = began - self._kept_house >= 1, service.failure, service.messages
            service.intake.now = time.time()
            replies = self._receive_numbered() if named.get("router") in ready else []
            for name in inputs:
                if name != "router" and named[name] in ready:
                    self._receive(name)
            decisions = service.commit() if due or not failed else []
            self._answer(replies, service.failure if not failed else None)
            self.sockets.publish(decisions)
            if service.messages > before:
                service.queue_seconds.observe(time.monotonic() - began)
            if due:
                self._kept_house = began
                if not service.failure:
                    service.keep_house()
        return service.messages > before

    def _receive_numbered(self) -> list[tuple[bytes, Reply]]:
        receive, handle = self.sockets.named["router"].recv, self.service.receive_numbered
        replies, deadline = [], time.monotonic() + _TURN
        try:
            while time.monotonic() < deadline:
                peer, frame = receive(_NOW), receive(_NOW, False)
                if not frame.more:
                    replies.append((peer, handle(frame.bytes)))
                    continue
                while frame.more:
                    frame = receive(_NOW, False)
                refusal = Refusal("malformed", "a message must be one frame, from a DEALER socket.")
                replies.append((peer, self.service.refuse(refusal, envelope(frame.bytes))))
        except zmq.Again:
            pass
        return replies

    def _receive(self, name: str) -> None:
        receive, deadline = self.sockets.named[name].recv, time.monotonic() + _TURN
        try:
            while time.monotonic() < deadline:
                frame, frames = receive(_NOW, False), 1
                while frame.more:
                    frame, frames = receive(_NOW, False), frames + 1
                if frames == 1 or (frames == 2 and name == "sub"):  # a publisher may put a topic first
                    self.service.receive(frame.bytes)
                else:
                    self.service.refused_messages.add("malformed", "a message must be one frame.")
        except zmq.Again:
            pass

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
        service, old = self.service, self.service.config
        try:
            config = self._configure()
            groups, clients = load_groups(config), allowed_clients(config)
            fixed = [name for name in _FIXED if getattr(config, name) != getattr(old, name)]
            if fixed or (config.security is None) != (old.security is None):
                raise InputError(f"{', '.join(fixed) or 'security'} cannot change in a reload. Restart the daemon.")
        except (StopwiseError, MemoryError) as error:
            service.reloads["failure"], service.reloaded = service.reloads["failure"] + 1, False
            log("error", "reload failed", explanation=f"{error} The daemon goes on as before.")
            return
        with service.lock:
            service.reload(config, groups)
            service.commit()
            service.reloads["success"], service.reloaded = service.reloads["success"] + 1, True
        if (
            self.sockets.clients - clients
            or config.security != old.security
            or config.limits.message_bytes != old.limits.message_bytes
        ):
            # Only a new connection is authenticated, so all are closed. Those still welcome come back by themselves.
            self.sockets.close(0.1)
            self.sockets = Sockets(config, clients, service.refused_messages, self.sockets.addresses)
        self.sockets.clients = clients
        log("info", "reloaded", policies={group.name: group.policy.hash for group in service.ledger.groups})

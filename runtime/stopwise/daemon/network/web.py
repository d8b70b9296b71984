"""The HTTP endpoints: /metrics, /healthz, /readyz, and any pages."""

import socket
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from socketserver import TCPServer, ThreadingMixIn
from typing import Any, NamedTuple
from urllib.parse import parse_qsl
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, make_wsgi_app

from stopwise.daemon.config import split_address
from stopwise.errors import StopwiseError

Check = Callable[[], str | None]  # gives what is wrong, if anything
_PAGE_HEADERS = [
    ("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; img-src data:"),
    ("X-Content-Type-Options", "nosniff"),
    ("Cache-Control", "no-store"),
]


class Content(NamedTuple):
    kind: str
    text: str


Page = Callable[[Mapping[str, str]], Content]  # of the parameters in its address


class _Handler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: Any) -> None:
        pass


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def server_bind(self) -> None:
        """Without the base class's look-up of the host's name, which can hang."""
        TCPServer.server_bind(self)
        self.server_name = "stopwise"
        self.server_port = self.socket.getsockname()[1]
        self.setup_environ()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up or stalls is no news."""


def _application(registry: CollectorRegistry, checks: Mapping[str, Check], pages: Mapping[str, Page]) -> Any:
    metrics = make_wsgi_app(registry)

    def application(environ: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        if path == "/metrics":
            return list(metrics(environ, respond))
        if path in pages and environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            respond("405 Method Not Allowed", [("Allow", "GET, HEAD")])
            return []
        if path in pages:
            kind, text = pages[path](dict(parse_qsl(environ["QUERY_STRING"])))
            respond("200 OK", [("Content-Type", f"{kind}; charset=utf-8"), *_PAGE_HEADERS])
            return [text.encode(errors="replace")]
        problem = checks[path]() if path in checks else f"There are {', '.join([*pages, '/metrics', *checks])}."
        status = "404 Not Found" if path not in checks else "503 Service Unavailable" if problem else "200 OK"
        respond(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{problem or 'ok'}\n".encode(errors="replace")]

    return application


class Web:
    """It is bound at once, so that its address is known, and answers while it is `serving`."""

    def __init__(self, address: str) -> None:
        host, port = split_address(address, "metrics")
        self._server = _Server((host.replace("*", "0.0.0.0"), port), _Handler, bind_and_activate=False)
        try:
            if ":" in host:
                self._server.socket.close()
                self._server.socket = socket.socket(socket.AF_INET6)
            self._server.server_bind()
            self._server.server_activate()
        except OSError as error:
            self._server.server_close()
            raise StopwiseError(
                f"cannot bind --metrics to {address} ({error.strerror}). Choose another address."
            ) from None
        self.address = f"{f'[{host}]' if ':' in host else host}:{self._server.server_port}"

    @contextmanager
    def serving(
        self, registry: CollectorRegistry, checks: Mapping[str, Check], pages: Mapping[str, Page]
    ) -> Iterator[None]:
        self._server.set_app(_application(registry, checks, pages))
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            self._server.shutdown()

    def close(self) -> None:
        self._server.server_close()

"""Polling queries into a daemon, for `send --prometheus`. The cursor is stored there, as the producer's mark."""

import json
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from stopwise.client import Client
from stopwise.errors import InputError
from stopwise.polling.pages import Grid, Page, Poller, Tell
from stopwise.prometheus.queries import Query
from stopwise.prometheus.server import Failed, Server
from stopwise.readers.reading import Chunk
from stopwise.series_keys import METRIC, Labels, plain_key
from stopwise.wire import Unanswered

CATCH_UP = 86400.0  # seconds
_ASKED = 200  # keys in one request


class _Forwarder:
    """One query, under a producer of its own. A mark is the instant and the key of a message's last sample."""

    def __init__(self, client: Client, server: Server, query: Query, grid: Grid, tell: Tell) -> None:
        self.sent = 0
        self._client = client
        self._query = query
        self._grid = grid
        self._tell = tell
        self._nameless: dict[str, bool] = {}  # by plain key: whether the daemon knows the series under it
        try:
            instant, key = json.loads(client._resume() or "")
            self._last = int(instant), None if key is None else str(key)
        except (ValueError, TypeError):
            self._last = grid.latest() - grid.step, None
        cursor = self._last[0] if self._last[1] is None else self._last[0] - 1
        self._poller = Poller(server, query, grid, cursor, tell)

    def run(self, polls: int | None) -> None:
        end = (
            None
            if polls is None
            else max(self._poller.cursor + self._grid.step, self._grid.latest()) + (polls - 1) * self._grid.step
        )
        for page in self._poller.follow(CATCH_UP, until=end):
            self._patiently(partial(self._learn_names, page))
            chunk = self._past_the_mark(page.chunk(self._key))
            try:
                self._client._send_marked(*chunk, partial(_mark, chunk, page.until))
            except Unanswered as error:  # it is queued all the same
                self._tell(f"{error} Trying again.")
            self._patiently(self._client.flush)
            self.sent += len(chunk.keys)

    def _patiently(self, action: Callable[[], None]) -> None:
        while True:
            try:
                return action()
            except Unanswered as error:
                self._tell(f"{error} Trying again.")
                time.sleep(1)

    def _learn_names(self, page: Page) -> None:
        """A series without a metric's name keeps a key of its labels alone, if the daemon knows it by that."""
        nameless = (plain_key(each.labels) for each in page.series if not (self._query.name or METRIC in each.labels))
        new = [key for key in nameless if key not in self._nameless]
        for part in (new[at : at + _ASKED] for at in range(0, len(new), _ASKED)):
            try:
                known = self._client.ask("known", keys=part)["known"]
            except InputError:  # an older daemon
                known = [True] * len(part)
            if any(known) and not any(self._nameless.values()):
                self._tell("the daemon knows these series by their labels alone, which other queries share. Use --key.")
            self._nameless |= dict(zip(part, known, strict=True))

    def _key(self, labels: Labels) -> str:
        plain = plain_key(labels) if self._nameless else ""
        return plain if self._nameless.get(plain) else self._query.key(labels)

    def _past_the_mark(self, chunk: Chunk) -> Chunk:
        instant, key = self._last
        if key is None or chunk.times is None:
            return chunk
        done = np.count_nonzero(np.rint(1000 * chunk.times) == instant)
        skipped = sum(name <= key for name in chunk.keys[:done])
        return Chunk(chunk.keys[skipped:], chunk.values[skipped:], chunk.times[skipped:])


def _mark(chunk: Chunk, until: int, end: int) -> str:
    assert chunk.times is not None
    return json.dumps(
        [until, None] if end == len(chunk.keys) else [round(1000 * chunk.times[end - 1]), chunk.keys[end - 1]]
    )


def forward(clients: dict[Query, Client], server: Server, grid: Grid, polls: int | None, tell: Tell) -> int:
    """Poll the queries side by side, and return how many observations were sent."""
    latest = grid.latest()
    for query in clients:  # a wrong address or query shows at once, and later failures are waited out
        with suppress(Failed):
            server.ask(query.expression, latest, latest, grid.step)
    forwarders = [_Forwarder(client, server, query, grid, tell) for query, client in clients.items()]
    endings: queue.Queue[BaseException | None] = queue.Queue()

    def run(forwarder: _Forwarder) -> None:
        try:
            forwarder.run(polls)
            endings.put(None)
        except BaseException as error:
            endings.put(error)

    for forwarder in forwarders:
        threading.Thread(target=run, args=[forwarder], daemon=True).start()
    for _ in forwarders:
        if error := endings.get():
            raise error
    return sum(forwarder.sent for forwarder in forwarders)

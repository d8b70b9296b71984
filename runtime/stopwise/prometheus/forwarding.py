"""Polling queries into a daemon, for `send --prometheus`. The cursor is stored there, as the producer's mark."""

import json
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from stopwise.client import Client
from stopwise.clock import Wake
from stopwise.errors import InputError
from stopwise.polling.pages import Page, Pager, Tell
from stopwise.polling.poller import Poller
from stopwise.polling.source import Busy, Failed
from stopwise.prometheus.queries import Query
from stopwise.readers.reading import Chunk
from stopwise.series_keys import labels_of, plain_key
from stopwise.wire import Unanswered

CATCH_UP = 86400.0  # seconds
_ASKED = 200  # keys in one request
_RETRY = 1.0  # seconds


class _Forwarder:
    """One query, under a producer of its own. A mark is the instant and the key of a message's last sample."""

    def __init__(self, client: Client, query: Query, pager: Pager, polls: int | None, wake: Wake, tell: Tell) -> None:
        self.sent = 0
        self.done = False
        self._client = client
        self._query = query
        self._clock = pager.clock
        self._tell = tell
        self._known_as: dict[str, str] = {}  # by the key of a series without a name: its key in the daemon
        step = pager.grid.step
        latest = pager.latest()
        try:
            instant, key = json.loads(client._resume() or "")
            self._last = int(instant), None if key is None else str(key)
        except (ValueError, TypeError):
            self._last = latest - step, None
        cursor = self._last[0] if self._last[1] is None else self._last[0] - 1
        first = cursor - cursor % step + step
        self._end = math.inf if polls is None else max(first, latest) + (polls - 1) * step
        self.poller = Poller(pager, cursor, CATCH_UP, wake, self._end)

    def send(self, page: Page) -> None:
        samples = page.samples
        self._patiently(partial(self._learn_names, samples.keys))
        named = replace(samples, keys=[self._known_as.get(key, key) for key in samples.keys])
        chunk = self._past_the_mark(named.chunk())
        try:
            self._client._send_marked(*chunk, partial(_mark, chunk, page.last))
        except Unanswered as error:  # it is queued all the same
            self._tell(f"{error} Trying again.")
        self._patiently(self._client.flush)
        self.sent += len(chunk.keys)
        self.done = page.last >= self._end

    def _patiently(self, action: Callable[[], None]) -> None:
        while True:
            try:
                return action()
            except Unanswered as error:
                self._tell(f"{error} Trying again.")
                self._clock.sleep(_RETRY)

    def _learn_names(self, keys: list[str]) -> None:
        """A series without a metric's name keeps a key of its labels alone, if the daemon knows it by that."""
        if self._query.name or self._query.selector:
            return
        labelled = ((key, labels_of(key, self._query.expression)) for key in keys if key not in self._known_as)
        new = [(key, plain_key(labels)) for key, labels in labelled if labels is not None]
        for part in (new[at : at + _ASKED] for at in range(0, len(new), _ASKED)):
            try:
                known = self._client.ask("known", keys=[plain for _, plain in part])["known"]
            except InputError:  # an older daemon
                known = [True] * len(part)
            if any(known) and all(key == name for key, name in self._known_as.items()):
                self._tell(
                    "the daemon knows these series by their labels alone, which other queries share. Use --key if "
                    "this is the only query, or write it as NAME=PROMQL."
                )
            self._known_as |= {key: plain if old else key for (key, plain), old in zip(part, known, strict=True)}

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


def forward(clients: dict[Query, Client], pagers: dict[Query, Pager], polls: int | None, tell: Tell) -> int:
    """Poll the queries side by side, and return how many observations were sent."""
    for pager in pagers.values():  # a wrong address or query shows at once, and later failures are waited out
        latest = pager.latest()
        with suppress(Failed, Busy):
            pager.source.fetch(latest, latest, pager.grid.step)
    arrived = threading.Event()
    forwarders = [_Forwarder(clients[query], query, pagers[query], polls, arrived.set, tell) for query in clients]
    while not all(forwarder.done for forwarder in forwarders):
        arrived.wait()
        arrived.clear()
        for forwarder in forwarders:
            if page := forwarder.poller.take():
                forwarder.send(page)
    return sum(forwarder.sent for forwarder in forwarders)

"""One query at work: its poller, and what its samples show about silence."""

import math
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stopwise.daemon.state.groups import Group
from stopwise.daemon.telemetry.logs import log
from stopwise.monitor.config import Watched
from stopwise.polling.pages import Poller
from stopwise.prometheus.queries import Query
from stopwise.prometheus.server import Server
from stopwise.readers.reading import Chunk

_STOPPED_SECONDS, _STOPPED_POLLS = 300.0, (3, 10)  # by default: so long, but within so many polls
_OWN_INTERVALS = 3.0  # that a series which is slower than the polls must miss


class Polled(NamedTuple):
    chunk: Chunk
    cursor: int


class Feed:
    def __init__(self, server: Server, query: Query, watched: Watched, cursor: int, newest: float) -> None:
        """`newest` is the time of the last sample, or of the start if there has been none."""
        self.newest = newest
        self.poller = Poller(server, query, watched.grid, cursor, self._warn)
        self._query = query
        self._watched = watched
        self._taken = self.poller.cursor
        self._polled: queue.Queue[Polled] = queue.Queue(1)
        usual = min(max(round(_STOPPED_SECONDS / watched.every), _STOPPED_POLLS[0]), _STOPPED_POLLS[1])
        polls = math.ceil(watched.stopped_after / watched.every) if watched.stopped_after else usual
        self._instants: deque[float] = deque(maxlen=polls)  # the latest at which any series had a sample
        self._patience = polls * watched.every
        self._usual_step = 0.0  # between the samples of the query's fastest series

    def start(self, wake: Callable[[], None]) -> None:
        threading.Thread(target=self._run, args=[wake], daemon=True).start()

    def take(self) -> Polled | None:
        try:
            polled = self._polled.get_nowait()
        except queue.Empty:
            return None
        self._taken = polled.cursor
        assert polled.chunk.times is not None
        instants = np.unique(polled.chunk.times[np.isfinite(np.asarray(polled.chunk.values))]).tolist()
        self._instants.extend(instants)
        self.newest = max([self.newest, *instants[-1:]])
        if len(self._instants) > 1:
            self._usual_step = float(np.diff(self._instants).min())
        return polled

    def no_data(self) -> str | None:
        """Why no sample has come for too long, if so. Time yet to be caught up on does not count."""
        reached = self._watched.grid.latest() if self.poller.trouble else self._taken
        if reached / 1000 - self.newest < max(self._patience, _OWN_INTERVALS * self._usual_step):
            return None
        return self.poller.trouble or "the query matches no series with new samples."

    def stopped(self, group: Group) -> dict[str, float] | None:
        """The keys that have missed the latest instants at which others had samples, with their last times.

        Instants at which no series had one are left out, so that an outage does not count against each of them.
        None while too few instants have been seen to tell.
        """
        if len(self._instants) < (self._instants.maxlen or 0):
            return None
        fleet = group.engine.fleet
        last = fleet.keys["time"][:, 0]
        usual = fleet.trackers["interval"][:, 0].astype(np.float64)  # single precision would round times to minutes
        slots = np.flatnonzero((last < self._instants[0]) & (last < self.newest - _OWN_INTERVALS * usual))
        return dict(zip(group.engine.index.names(slots), last[slots].tolist(), strict=True))

    def _run(self, wake: Callable[[], None]) -> None:
        while True:
            try:
                for page in self.poller.follow(self._watched.history):
                    self._polled.put(Polled(page.chunk(self._query.key), page.until))
                    wake()
            except Exception as error:  # a thread that ended would leave the query unwatched, and in silence
                self.poller.trouble = f"polling failed ({type(error).__name__})."
                self.poller.cursor = self._taken if self._polled.empty() else self.poller.cursor
                self._warn(self.poller.trouble)
                time.sleep(self._watched.every)

    def _warn(self, message: str) -> None:
        log("warning", "poll", query=self._query.name, explanation=message)

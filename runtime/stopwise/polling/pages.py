"""A query's samples on a grid of instants, each once and in order, for the past and as they come.

The grid is the multiples of the step since 1970, so every run asks for the same instants. A poller's whole state is its
cursor, the last instant that it has passed on. Whoever stores the cursor with the samples can go on after a restart
with none lost or repeated.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import InputError, StopwiseError
from stopwise.prometheus.access import Unreachable
from stopwise.prometheus.freshness import fresh_samples
from stopwise.prometheus.queries import Query
from stopwise.prometheus.server import Failed, Samples, Server
from stopwise.readers.reading import Chunk
from stopwise.series_keys import Labels

MOST_INSTANTS = 2_000_000  # in a history
_FIRST_PAGE, _LONGEST_PAGE = 64, 10_000  # instants; Prometheus refuses over 11,000
_PAGE_SAMPLES = 500_000
_SETTLED = 35_000  # milliseconds; in a range, VictoriaMetrics overwrites the points of the last 30 s
_TRIES = 3  # of an instant that fails while a later one does not
_BETWEEN_TRIES = 0.05  # seconds
_OFFSET = 30.0  # seconds; the default is two steps if that is less
_LONGEST_PAUSE = 5.0  # seconds, after a failure

Tell = Callable[[str], None]


@dataclass(frozen=True)
class Grid:
    """In milliseconds. An instant is asked for `offset` after it, when its samples have been ingested."""

    step: int
    offset: int

    @staticmethod
    def of(every: float, offset: float | None = None) -> "Grid":
        if every < 0.001:
            raise InputError("the time between polls must be at least 1 ms.")
        offset = min(2 * every, _OFFSET) if offset is None else offset
        return Grid(round(1000 * every), round(1000 * offset))

    def at_or_before(self, seconds: float) -> int:
        return math.floor(1000 * seconds) // self.step * self.step

    def latest(self) -> int:
        """The last instant that is due."""
        return self.at_or_before(time.time() - self.offset / 1000)


@dataclass(frozen=True)
class Page:
    """The samples of the instants up to `until`."""

    series: list[Samples]
    until: int

    def chunk(self, key: Callable[[Labels], str]) -> Chunk:
        """In the order of time, and then of keys."""
        named = sorted(((key(series.labels), series) for series in self.series), key=lambda pair: pair[0])
        owners = np.repeat(np.arange(len(named)), [len(series.instants) for _, series in named])
        instants = np.concatenate([np.zeros(0, np.int64), *(series.instants for _, series in named)])
        values: Floats = np.concatenate([np.zeros(0), *(series.values for _, series in named)])
        order = np.argsort(instants, kind="stable")
        keys = np.array([name for name, _ in named], object)[owners[order]].tolist()
        return Chunk(keys, values[order], instants[order] / 1000)


class Poller:
    """`tell` gets each warning once for as long as it lasts."""

    def __init__(self, server: Server, query: Query, grid: Grid, cursor: int, tell: Tell) -> None:
        self.cursor = cursor - cursor % grid.step
        self.counts = Counter(dict.fromkeys(("succeeded", "failed", "skipped_instants", "stale_samples"), 0))
        self.trouble: str | None = None  # why the last poll failed
        self._server = server
        self._query = query
        self._grid = grid
        self._tell = tell
        self._page = _FIRST_PAGE
        self._told: list[str] = []

    def pages(self, until: int, latest: int) -> Iterator[Page]:
        """Up to an instant. Raises `Rejected`, `Failed` or `Unreachable`, and can then be called again.

        An instant that keeps failing is skipped, but only if the query works at `latest`. If not, it is an outage.
        """
        step = self._grid.step
        tries = 0
        while self.cursor < until:
            first = self.cursor + step
            settled = self._grid.at_or_before(time.time() - _SETTLED / 1000)
            last = max(min(first + (self._page - 1) * step, until, settled), first)
            try:
                page = self._fetched(first, last)
            except (Failed, Unreachable) as error:
                self._page = max((last - first) // step // 2, 1)  # a long range may be too much, or hold a bad instant
                if first >= latest:
                    raise
                if tries == 0:
                    self._server.ask(self._query.expression, latest, latest, step)
                if first < last:
                    continue
                tries += 1
                if tries < _TRIES:
                    time.sleep(_BETWEEN_TRIES)
                    continue
                self._server.ask(self._query.expression, latest, latest, step)
                self.counts["skipped_instants"] += 1
                self._warn([f"instants that keep failing are skipped: {error}"])
                page = Page([], last)
            self.cursor = last
            tries = 0
            yield page

    def follow(self, catch_up: float, until: int | None = None) -> Iterator[Page]:
        """For ever, or up to an instant. After an outage it asks for the last `catch_up` seconds at most."""
        grid = self._grid
        wait = 0.0
        while until is None or self.cursor < until:
            time.sleep(min(max(wait, 0), _LONGEST_PAUSE))
            latest = grid.latest()
            earliest = latest - max(math.floor(1000 * catch_up / grid.step), 1) * grid.step
            if self.cursor < earliest:
                self.counts["skipped_instants"] += (earliest - self.cursor) // grid.step
                self._warn([f"what is older than {catch_up:g} s is not caught up on."])
                self.cursor = earliest
            try:
                yield from self.pages(min(latest, until or latest), latest)
                wait = (self.cursor + grid.step + grid.offset) / 1000 - time.time()
            except StopwiseError as error:
                self.counts["failed"] += 1
                self.trouble = str(error)
                self._warn([f"{error} Trying again."])
                wait = min(grid.step / 1000, _LONGEST_PAUSE)

    def _fetched(self, first: int, last: int) -> Page:
        answer, stale = fresh_samples(self._server, self._query, first, last, self._grid.step)
        self.counts["succeeded"] += 1
        self.counts["stale_samples"] += stale
        self.trouble = None
        self._warn(answer.warnings or ([] if answer.series or first < last else ["the query matches no series."]))
        fitting = _PAGE_SAMPLES // len(answer.series) if answer.series else _LONGEST_PAGE
        self._page = max(min(4 * self._page, fitting, _LONGEST_PAGE), 1)
        return Page(answer.series, last)

    def _warn(self, warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in self._told:
                self._tell(warning)
        self._told = warnings


def history(server: Server, query: Query, grid: Grid, since: float, until: float, tell: Tell) -> Iterator[Page]:
    """The pages between two Unix times, up to the last instant that is due."""
    last = min(grid.at_or_before(until), grid.latest())
    before = grid.at_or_before(since - 0.001)
    if (last - before) // grid.step > MOST_INSTANTS:
        raise InputError(f"the history has over {MOST_INSTANTS:,} instants. Shorten it, or poll less often.")
    return Poller(server, query, grid, before, tell).pages(last, grid.latest())

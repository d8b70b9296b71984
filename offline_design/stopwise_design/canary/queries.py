"""A config's queries as intervals, through the monitor's own source and poller."""

import math
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from stopwise.arrays import Floats
from stopwise.clock import Clock
from stopwise.errors import InputError
from stopwise.polling.grid import Grid
from stopwise.polling.pages import Page, Pager, Tell
from stopwise.polling.poller import Poller
from stopwise.polling.source import Busy, Failed, Rejected
from stopwise.prometheus.kinds import COUNTER
from stopwise.prometheus.queries import Query
from stopwise.prometheus.series import QuerySource
from stopwise.prometheus.server import Server
from stopwise.terminal.remote import EVERY
from stopwise_design.canary.config import Config
from stopwise_design.canary.votes import Intervals

_GRACE = 5.0  # seconds without an answer, after which a deadline that has passed ends the polling
_FIRST_TRIES, _BETWEEN_TRIES = 20, 1.0  # of a server that answers with failures at the start, and the seconds between
_LOOK = 0.5  # seconds between looks at the deadline
_STAND_IN = re.compile(r"\bor\b.*\bvector\s*\(", re.DOTALL | re.IGNORECASE)
_SHOWN = 120  # characters of a query


class Queries:
    """Each must give one series."""

    def __init__(self, config: Config, clock: Clock, warn: Tell) -> None:
        assert config.prometheus
        queries = [Query(expression) for expression in config.reads]
        self.grid = Grid.of(config.every or max(EVERY, *(query.longest_window for query in queries)), config.offset)
        self.every = self.grid.step / 1000
        self._clock = clock
        self._began = clock.now()
        for query in queries:
            query.check()
        for doubt in _doubts(config, self.every):
            warn(doubt)
        server = Server(config.prometheus, clock)
        self._pagers = {
            query.expression: Pager(QuerySource(server, query), self.grid, clock, partial(_warn, warn, query))
            for query in queries
        }

    def probe(self) -> None:
        """A wrong address or query shows at the start. Later failures are waited out."""
        for expression in self._pagers:
            try:
                with suppress(Busy):
                    self._probe(expression)
            except Rejected as error:
                raise Rejected(f"{expression[:_SHOWN]}: {error}") from None

    def _probe(self, expression: str) -> None:
        source = self._pagers[expression].source
        latest = self.grid.latest(self._began)
        for tries_left in reversed(range(_FIRST_TRIES)):
            try:
                self._values(expression, Page(source.fetch(latest, latest, self.grid.step), latest, latest))
                break
            except Failed:
                if not tries_left:
                    raise
                self._clock.sleep(_BETWEEN_TRIES)
        if source.kind() == COUNTER:
            raise Rejected(f"it is a counter. Put it in increase(...[{self.every:g}s]).")

    def past(self, since: float, until: float) -> Intervals:
        first = self.grid.at_or_after(since)
        last = min(self.grid.at_or_before(until), self.grid.latest(self._began))
        columns = {}
        for expression, pager in self._pagers.items():
            pages = [self._values(expression, page) for page in pager.pages(first, last)]
            columns[expression] = np.concatenate([np.zeros(0), *pages])
            if not np.isfinite(columns[expression]).any():
                raise InputError(f"Prometheus has no values of {expression[:_SHOWN]!r} in that time range.")
        return self._intervals(columns, first, self.grid.count(first, last))

    def coming(self, count: int) -> Iterator[Intervals]:
        """So many, from the last that was due when this was made. They end early if the server is silent to the end."""
        step = self.grid.step
        first = self.grid.latest(self._began)
        last = first + (count - 1) * step
        arrived = threading.Event()
        catch_up = self._clock.now()  # all that there is
        pollers = {name: Poller(own, first - step, catch_up, arrived.set, last) for name, own in self._pagers.items()}
        try:
            yield from self._joined(pollers, arrived, first, last)
        finally:
            for poller in pollers.values():
                poller.stop()

    def _joined(
        self, pollers: Mapping[str, Poller], arrived: threading.Event, first: int, last: int
    ) -> Iterator[Intervals]:
        """An instant is passed on when every query has been asked for it."""
        step = self.grid.step
        waiting = {name: np.zeros(0) for name in pollers}
        heard = self._clock.now()
        while first <= last and self._clock.now() < max(self.grid.due(last + step), heard + _GRACE):
            arrived.wait(_LOOK)
            arrived.clear()
            for name, poller in pollers.items():
                if page := poller.take():
                    waiting[name] = np.r_[waiting[name], self._values(name, page)]
                    heard = self._clock.now()
            if ready := min(map(len, waiting.values())):
                yield self._intervals(waiting, first, ready)
                waiting = {name: values[ready:] for name, values in waiting.items()}
                first += ready * step

    def _intervals(self, columns: Mapping[str, Floats], first: int, count: int) -> Intervals:
        times = (first + self.grid.step * np.arange(count)) / 1000
        return Intervals({name: values[:count] for name, values in columns.items()}, times)

    def _values(self, expression: str, page: Page) -> Floats:
        """One for each instant. A series may give way to another, but no two may have the same instant."""
        samples = page.samples
        rows = (samples.instants - page.first) // self.grid.step
        if len(shared := np.flatnonzero(np.bincount(rows) > 1)):
            keys = [samples.keys[owner].removeprefix(expression) for owner in samples.owners[rows == shared[0]]]
            raise InputError(
                f"{expression[:_SHOWN]} gives {len(keys):,} series, such as {keys[0][:_SHOWN]} and {keys[1][:_SHOWN]}. "
                "Make them one with sum() or avg()."
            )
        values = np.full(self.grid.count(page.first, page.last), math.nan)
        values[rows] = samples.values
        return values


def _warn(warn: Tell, query: Query, message: str) -> None:
    warn(f"{query.expression[:_SHOWN]}: {message}")


def _doubts(config: Config, every: float) -> Iterator[str]:
    """What is allowed, and is seldom meant."""
    for name, check in config.checks.items():
        queries = [Query(expression) for expression in check.reads]
        if (window := max(query.longest_window for query in queries)) > every:
            yield (
                f"{name}: windows of {window:g} s overlap from one interval to the next, so votes repeat each other "
                f"and the certified errors may not hold. Give --every {window:.15g}s, or shorten the windows."
            )
        if check.canary == check.baseline:
            yield f"{name}: the canary and the baseline are the same query, so it cannot fail."
        if any(query.kind(_types_by_name) == COUNTER for query in queries):
            yield f"{name}: a query seems to give a counter's total. Put it in increase()."
        if _STAND_IN.search(check.canary_requests or check.canary):
            yield f"{name}: with `or vector()` a canary that is absent may pass. Use it only for errors with requests."
        if check.counts and any(query.is_per_second for query in queries):
            yield f"{name}: counts must be events in an interval, and rate() is per second. Use increase()."


def _types_by_name(metric: str) -> set[str]:
    return {"counter"} if metric.endswith("_total") else set()

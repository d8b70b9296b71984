"""A PromQL query as a `Source`, without what Prometheus only repeats.

At each instant Prometheus gives a series' latest sample, for up to five minutes. So through a gap in scraping, or
between scrapes rarer than the polls, one sample comes again and again, which looks like a stuck or a shifted series.

A plain selector is therefore asked for with `last_over_time` over one step, which gives each sample once. Any other
expression is judged as a whole: an instant is stale if the raw series that it reads are there, and none has a new
sample. `timestamp()` would show the same, but costs Prometheus 2 many times as much as the query itself.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stopwise.arrays import Ints
from stopwise.errors import StopwiseError
from stopwise.polling.source import Rejected, Samples, TooMuch
from stopwise.prometheus.queries import Query
from stopwise.prometheus.replies import labels_in
from stopwise.prometheus.server import Server

_LEAST_WINDOW = 1000  # milliseconds, under which no sample is stale
_LOOKBACK = 300.0  # seconds, for which Prometheus repeats a sample
_FOR_A_RATE = 2  # samples. A window that has held more always holds so many while scraping is steady.
_EARLIER_WINDOWS = 60  # that are looked at for an empty rate
_UNFILTERED = "Samples that the server repeats through a gap in scraping are taken as new."


class QuerySource:
    def __init__(self, server: Server, query: Query) -> None:
        self._server = server
        self._query = query
        self._keys: dict[bytes, str] = {}  # of the last answer's series
        self._present = math.inf  # how many series a selector had at the last poll, repeated ones included

    def fetch(self, first: int, last: int, step: int) -> Samples:
        query = self._query
        if query.selector:
            return self._new_samples(query.selector, first, last, step)
        samples = self._server.ask(query.expression, first, last, step, self._named)
        if query.objection:
            return _warned(samples, f"the query is not understood as PromQL ({query.objection}).")
        if not (samples.keys and query.selectors):
            return samples
        try:
            stale = np.isin(samples.instants, self._stale_instants(np.unique(samples.instants), step))
        except (Rejected, TooMuch) as error:
            return _warned(samples, f"the check for new samples fails. {error}")
        return replace(samples.only(~stale), repeats=int(stale.sum())) if stale.any() else samples

    def why_empty(self, instant: int) -> str:
        with suppress(StopwiseError):
            for selector, window in self._query.rated:
                if self._count(selector, instant) and (cause := self._why_no_rate(selector, window, instant)):
                    return f"the query matches no series, although {selector} does. {cause}"
        return "the query matches no series."

    def kind(self) -> str:
        return self._query.kind(self._server.types_of)

    def _why_no_rate(self, selector: str, window: float, instant: int) -> str | None:
        """None if the window has samples enough. Earlier windows tell a gap in scraping from one that is too short."""
        step = round(1000 * window)
        first = instant - _EARLIER_WINDOWS * step
        held = self._server.ask(f"max(count_over_time({selector}[{step}ms]))", first, instant, step)
        if (held.values[held.instants == instant] >= _FOR_A_RATE).any():
            return None
        if (held.values > _FOR_A_RATE).any():
            return "Scraping was interrupted, as by a restart of Prometheus. The series return after two scrapes."
        return (
            f"Its window of {window:g} s needs two samples, and Prometheus scrapes once a minute by default. Unless "
            "scraping has only just begun or resumed, make it four scrapes or more, as in [5m]."
        )

    def _named(self, names: list[bytes]) -> list[str]:
        keys = [self._keys.get(name) or self._query.key(labels_in(name)) for name in names]
        self._keys = dict(zip(names, keys, strict=True))
        return keys

    def _window(self, step: int) -> str:
        """That of the samples which are new at an instant. Each counts at the first instant that is not before it."""
        return f"[{max(step, _LEAST_WINDOW) - self._server.windows_include_their_start}ms]"

    def _count(self, selector: str, instant: int) -> int:
        return int(np.nansum(self._server.ask(f"count({selector})", instant, instant, 1).values))

    def _new_samples(self, selector: str, first: int, last: int, step: int) -> Samples:
        ask = self._server.ask
        try:
            samples = ask(f"last_over_time({selector}{self._window(step)})", first, last, step, self._named)
        except Rejected as error:  # as by a Prometheus before 2.26
            return _warned(ask(selector, first, last, step, self._named), f"the check for new samples fails. {error}")
        new = len(samples.keys)
        if first < last:
            return samples
        if new < self._present:
            self._present = self._count(selector, last)
        self._present = max(self._present, new)
        return replace(samples, repeats=int(self._present - new))

    def _stale_instants(self, instants: Ints, step: int) -> Ints:
        """Where no raw series is there at all, a value such as that of `x or vector(0)` is no repeat."""
        selectors = self._query.selectors
        silent = self._among(instants, [f"absent_over_time({each}{self._window(step)})" for each in selectors], step)
        return np.setdiff1d(silent, self._among(silent, list(map(self._gone, selectors)), step))

    def _gone(self, selector: str) -> str:
        """The condition. A range still holds the old samples of a series that has ended, and a rate of them fades."""
        if window := self._query.windows.get(selector):
            return f"absent_over_time({selector}[{round(1000 * min(window, _LOOKBACK))}ms])"
        return f"absent({selector})"

    def _among(self, instants: Ints, conditions: list[str], step: int) -> Ints:
        """Those of the instants at which every condition gives a value."""
        if not len(instants):
            return instants
        holding = self._server.ask(" and on () ".join(conditions), int(instants[0]), int(instants[-1]), step)
        return np.intersect1d(instants, holding.instants[np.isfinite(holding.values)])


def _warned(samples: Samples, cause: str) -> Samples:
    return replace(samples, warnings=(*samples.warnings, f"{cause} {_UNFILTERED}"))

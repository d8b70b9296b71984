"""A stretch of instants, fetched in pages that are small enough for the server and for our memory.

A page that fails is halved until it works, or until it is one instant, which is then skipped. That is done only while
the query works at the latest instant. If it does not, it is an outage or a wrong query, and nothing is skipped.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from stopwise.clock import Clock
from stopwise.errors import InputError, StopwiseError
from stopwise.polling.grid import MOST_INSTANTS, Grid
from stopwise.polling.source import Busy, Rejected, Samples, Source, TooMuch

PAGE_SAMPLES = 1_000_000
_PAGE_SECONDS = 5.0  # a query may sum many series into few, so its cost does not show in its answer
_FIRST_PAGE, _LONGEST_PAGE = 64, 10_000  # instants; Prometheus refuses over 11,000
_LONGEST_BLIND_PAGE = 1000  # after an empty page, which says nothing of how many series the next has
_GROWTH = 4
_CEILING_SECONDS = 3600.0  # for which pages stay under a size that has failed
_SETTLED = 35.0  # seconds; in a range, VictoriaMetrics overwrites the points of the last 30 s
_RANGE_TRIES, _INSTANT_TRIES = 2, 3
_BETWEEN_TRIES = 0.05  # seconds
_SINGLE_SKIPS, _LONGEST_SKIP = 8, 256  # after so many instants in a row, each skip is twice as long, up to this
_PATIENCE = 3600.0  # seconds, for which a page of history waits for a busy server

Tell = Callable[[str], None]


class Page(NamedTuple):
    """The samples of the instants from `first` to `last`."""

    samples: Samples
    first: int
    last: int


class _Size:
    """How many instants the next page may have."""

    def __init__(self, most_samples: int, clock: Clock) -> None:
        self.blind = True  # whether it is unknown how many series to expect
        self._instants = _FIRST_PAGE
        self._most_samples = most_samples
        self._clock = clock
        self.lift_ceiling()

    @property
    def instants(self) -> int:
        if self._clock.monotonic() > self._lowered + _CEILING_SECONDS:
            self.lift_ceiling()
        return max(min(self._instants, self._ceiling), 1)

    def fit_to(self, series: int) -> None:
        self._instants = min(self._instants, self._most_samples // series if series else _LONGEST_BLIND_PAGE)

    def worked(self, instants: int, series: int, seconds: float) -> None:
        self.blind = not series
        self._instants = _GROWTH * self.instants
        if seconds > _PAGE_SECONDS / _GROWTH:
            self._instants = int(instants * _PAGE_SECONDS / seconds)
        self.fit_to(series)

    def failed(self, instants: int) -> None:
        self._instants = self._ceiling = instants // 2
        self._lowered = self._clock.monotonic()

    def lift_ceiling(self) -> None:
        self._ceiling = _LONGEST_PAGE
        self._lowered = self._clock.monotonic()


class Pager:
    """`tell` gets each warning once for as long as it lasts."""

    def __init__(self, source: Source, grid: Grid, clock: Clock, tell: Tell, most_samples: int = PAGE_SAMPLES) -> None:
        self.source = source
        self.grid = grid
        self.clock = clock
        self.counts = Counter(dict.fromkeys(("succeeded", "failed", "skipped_instants", "stale_samples"), 0))
        self.emptiness: str | None = None  # why the latest instant had no series
        self._size = _Size(most_samples, clock)
        self._skips = 0  # in a row
        self._tell = tell
        self._told: list[str] = []

    def latest(self) -> int:
        return self.grid.latest(self.clock.now())

    def page(self, first: int, until: int) -> Page:
        """One that begins at `first`, and ends no later than `until`. It raises what the source does."""
        tries = 0
        while True:
            try:
                if self._size.blind and (last := self._last(first, until)) > first:
                    self._size.fit_to(len(self.source.fetch(last, last, self.grid.step).keys))
                return self._fetched(first, self._last(first, until))
            except Busy:
                raise
            except StopwiseError as error:
                latest = self.latest()
                if first >= latest:
                    raise
                self.source.fetch(latest, latest, self.grid.step)
                tries += 1
                instants = self.grid.count(first, self._last(first, until))
                if instants == 1 and tries >= _INSTANT_TRIES:
                    return self._skipped(first, min(until, latest - self.grid.step), error)
                if instants > 1 and (tries >= _RANGE_TRIES or isinstance(error, TooMuch | Rejected)):
                    self._size.failed(instants)
                    tries = 0
                else:
                    self.clock.sleep(_BETWEEN_TRIES)

    def pages(self, first: int, last: int) -> Iterator[Page]:
        """All of a stretch of the past."""
        if self.grid.count(first, last) > MOST_INSTANTS + 1:
            raise InputError(f"the history has over {MOST_INSTANTS:,} instants. Shorten it, or poll less often.")
        waited = 0.0
        while first <= last:
            try:
                page = self.page(first, last)
            except Busy as error:
                waited += error.seconds
                if waited > _PATIENCE:
                    raise
                self.warn([f"{error} Waiting for it."])
                self.clock.sleep(error.seconds)
                continue
            yield page
            first = page.last + self.grid.step
            waited = 0.0

    def warn(self, warnings: Iterable[str]) -> None:
        told = self._told
        self._told = list(warnings)
        for warning in self._told:
            if warning not in told:
                self._tell(warning)

    def _last(self, first: int, until: int) -> int:
        settled = self.grid.at_or_before(self.clock.now() - _SETTLED)
        return max(min(first + (self._size.instants - 1) * self.grid.step, until, settled), first)

    def _fetched(self, first: int, last: int) -> Page:
        is_latest = first >= self.latest()
        began = self.clock.monotonic()
        samples = self.source.fetch(first, last, self.grid.step)
        self._size.worked(self.grid.count(first, last), len(samples.keys), self.clock.monotonic() - began)
        self._skips = 0
        self.counts["succeeded"] += 1
        self.counts["stale_samples"] += samples.repeats
        if samples.keys or samples.repeats:
            self.emptiness = None
        elif is_latest:
            self.emptiness = self.source.why_empty(last)
        self.warn([*samples.warnings, *filter(None, [self.emptiness])])
        return Page(samples, first, last)

    def _skipped(self, first: int, until: int, error: StopwiseError) -> Page:
        """A long stretch that fails, as when a store of old data is down, must not cost requests for each instant."""
        self._skips += 1
        instants = min(2 ** max(self._skips - _SINGLE_SKIPS, 0), _LONGEST_SKIP, self.grid.count(first, until))
        self._size.lift_ceiling()  # the size was not at fault
        self.counts["skipped_instants"] += instants
        self.warn([f"instants that keep failing are skipped: {error}"])
        return Page(Samples(), first, first + (instants - 1) * self.grid.step)

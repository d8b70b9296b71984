"""Fitting the members of a family together, however short each one's life.

One member after another carries a single series through the family's history, which is fitted as any other is. Its
noise is thus a member's, and not a mean's. Members come one at a time, and little is kept of each.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stopwise.arrays import Floats
from stopwise.policy.adaptive import BURST, DRIFT, SIDED_SCALES, SPIKE
from stopwise.tracker.blocks import block_rows
from stopwise.tracker.families import USUAL_GRACE, USUAL_TOLERANCE
from stopwise.tracker.pattern import DAY
from stopwise_design.fit.adaptive.series import is_counter
from stopwise_design.fit.history import FEWEST, Series
from stopwise_design.model.adaptive import NOMINAL_INTERVAL

# A member keeps its own fit if it has about a week, or this share of the family's history.
ENOUGH_SECONDS, ENOUGH_SHARE = 6.3 * DAY, 0.5
UNLIKE = 2.0  # units of drift, beyond which a present member that is also unlike the rest needs only a block
EDGE_INTERVALS = 12  # from an end of the family's history, within which a member is there at that end
SKETCH_POINTS = 24  # of the later half of each member's life, which show its level

STUDIED_NEWCOMERS, MOST_GRACE = 32, 720  # the latest, and the values of each
WARM_ROWS = 3  # in range, which end a warm-up
USUAL_WARM_UP, OUTLYING = 0.75, 2.0  # one that is so many times this quantile of all was an incident
GRACE_MARGIN, LEAST_GRACE = 1.25, 2

# A newcomer's level may lie so many standard deviations from the family's, and further while there are few members.
SCATTERS, FEW_SCATTERS = 4.0, 6.0
_PER_MEDIAN_DISTANCE, _PER_MEDIAN_STEP = 1.48, 1.05  # standard deviations of a normal law

Entry = dict[str, Any]
Course = Callable[[Floats], Floats]  # what a fit's trend and pattern add to its level at some times


class _Rows(NamedTuple):
    """Of one member. A counter's rise is from its own value before."""

    times: Floats
    values: Floats
    rises: Floats
    elapsed: Floats
    ages: Floats  # in values

    def at(self, rows: Any) -> "_Rows":
        return _Rows(*(part[rows] for part in self))

    def watched(self, counter: bool) -> Floats:
        return self.rises / self.elapsed if counter else self.values


@dataclass(frozen=True, eq=False)
class _Member:
    key: str
    first: float
    last: float
    count: int
    sketch: Floats  # [field of _Rows, point]


class Family:
    def __init__(self, name: str, interval: float | None) -> None:
        """`interval` is the fleet's. Without one, each value's position serves as its time."""
        self.name = name
        self._timed = interval is not None
        self._interval = interval or 1.0
        self._members: list[_Member] = []
        self._pieces: list[_Rows] = []  # which do not overlap
        self._covered: list[tuple[float, float]] = []  # in order
        self._heads: list[tuple[float, int, _Rows]] = []  # a heap, by their first times, with their members' places
        self._votes = 0  # values of members that look like counters, less those of the others
        self._first = math.inf
        self._last = -math.inf

    def add(self, key: str, series: Series) -> None:
        times = series.times if self._timed else np.arange(len(series.values), dtype=float)
        if times is None or len(times) < 2:
            return
        rises, elapsed = (np.diff(part, prepend=2 * part[0] - part[1]) for part in (series.values, times))
        ages = np.arange(len(times), dtype=float)
        rows = _Rows(times, series.values, np.maximum(rises, 0), np.where(elapsed > 0, elapsed, np.inf), ages)
        points = np.linspace(len(times) // 2, len(times) - 1, SKETCH_POINTS).astype(np.int64)
        head = times[0], len(self._members), rows.at(np.arange(min(MOST_GRACE, len(times) // 2 + 1)))
        heapq.heappush(self._heads, head)
        if len(self._heads) > STUDIED_NEWCOMERS:
            heapq.heappop(self._heads)
        self._members.append(_Member(key, times[0], times[-1], len(times), np.array(rows.at(points))))
        self._first = min(self._first, times[0])
        self._last = max(self._last, times[-1])
        if self._cover(rows):
            self._votes += len(times) * (1 if is_counter(key, series) else -1)

    def _cover(self, rows: _Rows) -> bool:
        """Take the rows at times that no other member has. Returns whether there were any."""
        first, last = rows.times[[0, -1]]
        touched = [span for span in self._covered if span[0] <= last and first <= span[1]]
        free = np.ones(len(rows.times), bool)
        for begin, end in touched:
            free[slice(*np.searchsorted(rows.times, [begin, end]))] = False
        if not free.any():
            return False
        self._pieces.append(rows.at(free))
        # Members are scraped at different moments, so that the next row is up to half an interval early.
        bounds = [first - self._interval / 2, last + self._interval / 2, *np.ravel(touched)]
        self._covered = sorted([*set(self._covered) - set(touched), (min(bounds), max(bounds))])
        return True

    def is_sure_of_its_fit(self, key: str) -> bool:
        """Whether the member just added keeps its own, whatever others come."""
        member = self._latest(key)
        return bool(
            member and self._timed and self._has_enough(member) and member.last - member.first >= ENOUGH_SECONDS
        )

    def may_keep_its_fit(self, key: str) -> bool:
        member = self._latest(key)
        return bool(member and (self._has_enough(member) or self._could_differ(member)))

    def _latest(self, key: str) -> _Member | None:
        return next((member for member in self._members[-1:] if member.key == key), None)

    def _has_enough(self, member: _Member) -> bool:
        enough = min(ENOUGH_SECONDS if self._timed else math.inf, ENOUGH_SHARE * (self._last - self._first))
        return member.count >= FEWEST and member.last - member.first >= enough

    def _could_differ(self, member: _Member) -> bool:
        is_present = not self._timed or member.last >= self._last - EDGE_INTERVALS * self._interval
        return is_present and member.count >= max(
            FEWEST, block_rows(self._interval if self._timed else NOMINAL_INTERVAL)
        )

    def _is_newcomer(self, first: float) -> bool:
        return bool(first > self._first + EDGE_INTERVALS * self._interval)

    @property
    def newcomers(self) -> int:
        return sum(self._is_newcomer(member.first) for member in self._members)

    @property
    def size(self) -> int:
        """How many members it usually has at a time."""
        rows = sum(len(piece.times) for piece in self._pieces)
        return max(round(sum(member.count for member in self._members) / max(rows, 1)), 1)

    def series(self, grace: int = 0) -> Series:
        """The one that runs through its history, without the first values of each member."""
        if not self._pieces:
            return Series(np.zeros(0), None)
        rows = _Rows(*map(np.concatenate, zip(*self._pieces, strict=True)))
        order = np.argsort(rows.times, kind="stable")
        rows = rows.at(order[rows.ages[order] >= grace])
        times = rows.times if self._timed else None
        if self._votes <= 0:
            return Series(rows.values, times, "gauge")
        rises = rows.watched(counter=True) * np.diff(rows.times, prepend=rows.times[:1])
        are_whole = np.array_equal(rows.rises, np.round(rows.rises))
        return Series(np.cumsum(np.round(rises) if are_whole else rises), times, "counter")

    def _offsets(self, course: Course) -> Floats:
        """Each member's level."""
        sketches = _Rows(*np.concatenate([member.sketch for member in self._members], axis=1))
        rest = sketches.watched(self._votes > 0) - course(sketches.times)
        return np.asarray(np.median(rest.reshape(-1, SKETCH_POINTS), axis=1))

    def grace(self, entry: Entry, course: Course) -> int:
        """The values that a newcomer gets to warm up. `entry` and `course` are those of `series`."""
        levels = self._offsets(course)
        units = np.array(entry["units"], float)
        units[:SIDED_SCALES] = np.maximum(units[:SIDED_SCALES], entry.get("low_units", 0))
        needed = [
            _warm_up(head.watched(self._votes > 0) - course(head.times) - levels[place], units)
            for first, place, head in self._heads
            if self._is_newcomer(first)
        ]
        if not needed:
            return USUAL_GRACE
        longest = min(max(needed), OUTLYING * float(np.quantile(needed, USUAL_WARM_UP, method="higher")))
        return max(math.ceil(GRACE_MARGIN * longest) + 1, LEAST_GRACE)

    def tolerance(self, entry: Entry, course: Course) -> float:
        """How far a newcomer's level may lie from the family's."""
        levels = self._offsets(course)[np.argsort([member.first for member in self._members], kind="stable")]
        # The first is misled by a release that moved the level, and the second by members with different roles.
        scatter = min(
            _PER_MEDIAN_DISTANCE * np.median(np.abs(levels - np.median(levels))),
            _PER_MEDIAN_STEP * np.median(np.abs(np.diff(levels))) if len(levels) > 1 else 0.0,
        )
        unseen = USUAL_TOLERANCE * abs(entry["level"]) / math.sqrt(len(levels))
        return float(f"{max(scatter * (SCATTERS + FEW_SCATTERS / len(levels)), unseen):.3g}")

    def keeping_their_fits(self, entry: Entry, course: Course) -> set[str]:
        alike = min(entry["family"]["tolerance"], USUAL_TOLERANCE * abs(entry["level"]))
        unlike = np.abs(self._offsets(course) - entry["level"]) > max(alike, UNLIKE * entry["units"][DRIFT])
        pairs = zip(self._members, unlike, strict=True)
        return {each.key for each, differs in pairs if self._has_enough(each) or (differs and self._could_differ(each))}


def _warm_up(deviations: Floats, units: Floats) -> int:
    """How many values come before the first few that are in range."""
    if len(deviations) < WARM_ROWS:
        return 0
    windows = np.lib.stride_tricks.sliding_window_view(deviations, WARM_ROWS)
    in_range = (np.abs(windows).max(axis=1) <= units[SPIKE]) & (np.abs(windows.mean(axis=1)) <= units[BURST])
    return int(np.argmax(np.append(in_range, True)))

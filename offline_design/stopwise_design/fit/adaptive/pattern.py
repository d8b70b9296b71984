"""The trend and the daily or weekly pattern of one series, and the hours at which it strays widely.

A pattern is the median over days, slot by slot. Candidates are judged by how well the other days predict each day,
so one that only memorises the history loses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise.policy.adaptive import HOURS, WEEKDAYS, Calendar
from stopwise.tracker.pattern import DAY, DAY_OFF, HOUR, THURSDAY
from stopwise_design.fit.adaptive import medians

SLOT_COUNTS = (24, 48, 96, 288)
# A candidate must cut the error to this share of that of a simpler one.
FINER_GAIN, WEEKEND_GAIN, PATTERN_GAIN = 0.98, 0.92, 0.95
FEWEST_DAYS = 1.9  # for a daily pattern
FEWEST_OF_A_KIND = 1.5  # days
FEWEST_WEEKS = 2.9  # for a pattern of each weekday; in two, an incident cannot be told from a weekly job
MOST_DAYS = 364  # the latest of a history, from which the pattern is taken
ERROR_CLIP = 0.98  # the quantile at which errors are clipped
WANDER_ROWS = 7.0

FEWEST_TREND_PAIRS = 6  # of days
TREND_SIZE = 8.0  # over the history, in the median error with which it predicts one day from another
TREND_AGREEMENT = 0.85  # the share of pairs of days that must lie in the trend's direction

FEWEST_SPREAD_DAYS = 2.9
SPREAD_SLACK = 2.0  # an hour has a spread only if it strays this many times as far as the calmer hours
SPREAD_RISE = 2.5  # from there its spread rises as this power,
SPREAD_MARGIN = 1.5  # to this many times what it strays, since a job lasts and noise does not
WEEKLY_SLACK = 3.0  # likewise for an hour of one weekday, against that hour of all days
RESTING_DAYS = 0.3  # the share of days on which a job may be missing, such as weekends
ELSEWHERE_DAYS = 0.8  # the quantile over days of the peak in the other hours
CALMER_HOURS = 0.3  # their quantile
JOB_DRIFT = 2  # hours by which a job may start earlier or later
MOST_SPREAD = 1e4


@dataclass(frozen=True, eq=False)
class Days:
    """A series' times by its zone's calendar."""

    day: Ints  # of each value, from 0
    second: Floats  # of that day
    weekday: Ints  # of each day, or DAY_OFF

    @staticmethod
    def of(times: Floats, calendar: Calendar) -> "Days":
        local = times + calendar.offsets[np.searchsorted(calendar.changes, times, "right")]
        day = (local // DAY).astype(np.int64)
        numbers = np.arange(day.min(), day.max() + 1)
        off = np.isin(numbers, np.flatnonzero(calendar.days_off))
        return Days(day - numbers[0], local - day * DAY, np.where(off, DAY_OFF, (numbers + THURSDAY) % WEEKDAYS))

    @property
    def span(self) -> float:
        return float(self.day[-1] - self.day[0] + (self.second[-1] - self.second[0]) / DAY)


@dataclass(frozen=True, eq=False)
class Pattern:
    profiles: Floats  # [kind of day, slot]
    kinds: tuple[int, ...]  # of each weekday, and of a day off
    phase: float
    held_out: Floats  # for each value, what the other days expect
    error: float


def find_trend(times: Floats, values: Floats, off: Bools) -> float:
    """For each second: the Theil-Sen slope of the days' medians, if they follow it closely, and else 0.

    Days are compared only with their like. `off` marks the values of those that may go like a weekend.
    """
    days = ((times - times[0]) // max(DAY, np.ptp(times) / MOST_DAYS)).astype(np.int64)
    counts = np.bincount(days)
    whole = counts >= 0.9 * medians.of(counts[counts > 0])  # part of a day would show the daily pattern
    levels, moments = (medians.by_group(days, each, len(counts))[whole] for each in (values, times - times[0]))
    kinds = np.round(np.bincount(days, off)[whole] / counts[whole], 1)
    earlier, later = np.nonzero(np.triu(kinds[:, None] == kinds, 1))
    if len(earlier) < FEWEST_TREND_PAIRS:
        return 0.0
    spans = moments[later] - moments[earlier]
    slopes = (levels[later] - levels[earlier]) / spans
    slope = float(np.median(slopes))
    large = abs(slope) * np.ptp(moments) > TREND_SIZE * np.median(np.abs(slopes - slope) * spans)
    return slope if large and np.mean(np.sign(slopes) == np.sign(slope)) > TREND_AGREEMENT else 0.0


@compiled(allocates=False)
def _mean_errors(errors: Floats, bound: float) -> tuple[float, float]:
    """The mean clipped error as it is, and once its wander is taken off."""
    whole = quick = level = 0.0
    for error in errors:
        clipped = min(max(error, -bound), bound)
        whole += abs(clipped)
        quick += abs(clipped - level)
        level += (clipped - level) / WANDER_ROWS
    return whole / len(errors), quick / len(errors)


def _error(rest: Floats) -> float:
    """A pattern should serve the slow scales and the fast ones alike."""
    centred = rest - np.partition(rest, len(rest) // 2)[len(rest) // 2]
    place = int(ERROR_CLIP * len(rest))
    whole, quick = _mean_errors(centred, np.partition(np.abs(centred), place)[place])
    return math.sqrt(whole) * math.sqrt(quick)


def _candidate(days: Days, values: Floats, slots: int, kinds: tuple[int, ...]) -> Pattern | None:
    """None if some kind of day was seen too seldom."""
    width = DAY / slots
    slot = np.minimum(days.second / width, slots - 1).astype(np.int64)
    phase = float(np.mean(days.second - slot * width))
    table = medians.by_group(days.day * slots + slot, values, len(days.weekday) * slots).reshape(-1, slots)
    known = np.isfinite(table)
    kind_of_day = np.array(kinds)[days.weekday]
    profiles = np.empty((max(kinds) + 1, slots))
    expected = np.empty_like(table)
    for kind in range(len(profiles)):
        own = kind_of_day == kind
        if known[own].sum() < FEWEST_OF_A_KIND * known.any(axis=0).sum():
            return None
        profile, others = medians.of_columns(table[own])
        profiles[kind] = medians.filled(profile)
        expected[own] = others if np.isfinite(others).all() else [medians.filled(day) for day in others]
    # As in the runtime, each day wraps round to its own start.
    wrapped = np.column_stack([expected[:, -1], expected, expected[:, 0]])
    places = days.day * (slots + 2) + 1 + (days.second - phase) / width
    held_out = np.interp(places, np.arange(wrapped.size), wrapped.ravel())
    return Pattern(profiles, kinds, phase, held_out, _error(values - held_out))


def expected_at(found: Pattern, days: Days) -> Floats:
    slots = found.profiles.shape[1]
    wrapped = np.column_stack([found.profiles[:, -1], found.profiles, found.profiles[:, 0]])
    kinds = np.array(found.kinds)[days.weekday[days.day]]
    places = kinds * (slots + 2) + 1 + (days.second - found.phase) * slots / DAY
    return np.asarray(np.interp(places, np.arange(wrapped.size), wrapped.ravel()))


def _better(best: Pattern, candidates: Sequence[Pattern | None], gain: float) -> Pattern:
    found = min((each for each in candidates if each), key=lambda each: each.error, default=best)
    return found if found.error < gain * best.error else best


def find_pattern(days: Days, values: Floats, interval: float, weekends: Sequence[Sequence[int]]) -> Pattern | None:
    """`weekends` are the sets of weekdays to try as days off, the likeliest first."""
    if days.span < FEWEST_DAYS:
        return None
    alike = (0,) * (WEEKDAYS + 1)
    coarsest, *finer = sorted({min(slots, max(round(DAY / interval), 1)) for slots in SLOT_COUNTS})
    if (best := _candidate(days, values, coarsest, alike)) is None:
        return None
    splits = [(*(int(day in weekend) for day in range(WEEKDAYS)), 1) for weekend in weekends]
    best = _better(best, [_candidate(days, values, coarsest, kinds) for kinds in splits], WEEKEND_GAIN)
    if days.span >= FEWEST_WEEKS * WEEKDAYS:
        each_its_own = (*range(WEEKDAYS), max(weekends[0]))
        best = _better(best, [_candidate(days, values, coarsest, each_its_own)], WEEKEND_GAIN)
    for slots in finer:
        best = _better(best, [_candidate(days, values, slots, best.kinds)], FINER_GAIN)
    return best if best.error < PATTERN_GAIN * _error(values) else None


def find_spreads(days: Days, rest: Floats, least: float) -> Floats | None:
    """[day, hour]: how many times further values stray than in the calmer hours, where that happens on most days.

    This is what covers a job whose start varies, and the nights of a ratio. Distances under `least` do not count.
    There is one row, or one for each weekday if some job comes weekly.
    """
    if days.span < FEWEST_SPREAD_DAYS:
        return None
    hours = days.day * HOURS + np.rint(days.second / HOUR).astype(np.int64)
    quarters = hours // (HOURS // 4)
    levels = medians.by_group(quarters, rest, quarters.max() + 1)
    peaks = np.full((len(days.weekday) + 1) * HOURS, np.nan)
    np.fmax.at(peaks, hours, np.abs(rest - levels[quarters]))

    def nearby(reach: int) -> Floats:
        """[day, hour]: the greatest peak within so many hours."""
        return np.asarray(np.fmax.reduce([np.roll(peaks, by) for by in range(-reach, reach + 1)]).reshape(-1, HOURS))

    wide = nearby(JOB_DRIFT)
    narrow = nearby(1)

    def envelope(chosen: Bools) -> Floats:
        """What most days reach near each hour, but no more than any day has reached right there."""
        ordered = np.sort(np.vstack([wide[chosen], np.full(HOURS, np.nan)]), axis=0)
        seen = np.isfinite(ordered).sum(axis=0)
        usual = ordered[np.floor(RESTING_DAYS * seen).astype(np.int64), np.arange(HOURS)]
        return medians.filled(np.minimum(usual, np.fmax.reduce(narrow[chosen], axis=0, initial=np.nan)))

    daily = envelope(np.ones(len(wide), bool))
    weekly = np.array([daily])
    if days.span >= FEWEST_WEEKS * WEEKDAYS:
        own = np.array([envelope(np.append(days.weekday == weekday, False)) for weekday in range(WEEKDAYS)])
        jobs = own > WEEKLY_SLACK * np.maximum(daily, least)
        weekly = np.where(jobs, own, daily) if jobs.any() else weekly
    calmer = max(float(np.quantile(daily, CALMER_HOURS)), least, weekly.max() / MOST_SPREAD)
    # A series that spikes at any hour has restless ones by chance, so the other hours' peaks count as well.
    elsewhere = np.fmax.reduce(peaks.reshape(-1, HOURS)[:, daily <= SPREAD_SLACK * calmer], axis=1)
    ratios = weekly / max(calmer, float(np.nanquantile(elsewhere, ELSEWHERE_DAYS)) / SPREAD_SLACK)
    spreads = np.maximum(np.minimum((ratios / SPREAD_SLACK) ** SPREAD_RISE, SPREAD_MARGIN * ratios), 1)
    return spreads if spreads.max() > 1 else None


def spreads_at(days: Days, spreads: Floats) -> Floats:
    rows = np.minimum(days.weekday[days.day], len(spreads) - 1)
    wrapped = np.column_stack([spreads, spreads[:, 0]])
    return np.asarray(np.interp(rows * (HOURS + 1) + days.second / HOUR, np.arange(wrapped.size), wrapped.ravel()))

"""Finding what comes regularly in a history: a heartbeat, or a job that keeps to the clock.

Beats must stand clear of all else and hardly ever be missing, since each that is expected in vain is a false alarm.
"""

from typing import Any, NamedTuple

import numpy as np

from stopwise.arrays import Bools, Floats, Ints, Records
from stopwise.compiling import compiled
from stopwise.policy.adaptive import WEEKDAYS, Calendar
from stopwise.records import layout
from stopwise.tracker import rhythm
from stopwise.tracker.pattern import DAY, DAY_OFF, HOUR
from stopwise_design.fit.adaptive import medians
from stopwise_design.fit.adaptive.pattern import Days
from stopwise_design.model.adaptive_spec import DAY_NAMES

PARTS = 8  # of a history, whose median peak is a first guess of a beat's size
CLEAR, CLEAR_SHARE = 1.4, 0.9  # so many of the beats are so many times the height that counts as one
# A beat is at least this share of the usual value. Unless that is 0, it is more than rounding to a step could make.
LEAST_SHARE, LEAST_STEPS = 0.1, 1.5
MOST_BUSY = 0.25  # the share of the values that may be in beats
ONE_BEAT = 0.3  # of the longer distances between high values, within which they are of one beat
BEATS_TO_A_MISS = 20  # a history may lack one in so many, as an incident

FEWEST_HEARTBEATS = 8
STEADY_SHARE, STEADY = 0.1, (0.6, 1.5)  # all but this share of the gaps at each end are within so many usual ones
INCIDENT_GAPS = 3.0  # usual ones
# A heartbeat may be so many usual gaps later than it has ever been. A slow one matters each time.
QUICK_SLACK, SLOW_SLACK, SLOW = 1.5, 0.5, 3 * HOUR

DAILY = 20 * HOUR  # the usual gap from which on beats are first tried as a job
FEWEST_DAILY_RUNS, FEWEST_WEEKLY_RUNS = 5, 3
JOB_HOURS = 4 * HOUR  # within which it starts
MOST_OTHERS = 1.5  # beats at other hours, for each run
EARLY, LATE = 3 * HOUR, 1.5 * HOUR  # than it has ever been, that a run may be
MOST_WINDOW = 0.75 * DAY
_WEEKEND = (4, 5, 6)  # the weekdays that may be part of one


class _Beats(NamedTuple):
    firsts: Ints  # rows
    lasts: Ints


@compiled(allocates=False)
def _write_prominences(states: Records, values: Floats, rises: Floats) -> None:
    for row in range(len(values)):
        rises[row] = rhythm.prominence(states[0], values[row])


def find_beat(
    values: Floats, times: Floats, interval: float, step: float, calendar: Calendar | None
) -> dict[str, Any] | None:
    """The fields of `adaptive_spec.Beat`. `calendar` is None if the times are made up."""
    if len(values) < 2 * FEWEST_HEARTBEATS:
        return None
    states = np.zeros(1, layout(rhythm.Rhythm))
    states["floor"] = np.nan
    rises = np.empty(len(values))
    _write_prominences(states, np.ascontiguousarray(values), rises)
    hidden = np.diff(times, prepend=times[0]) > rhythm.HIDING_GAP * interval
    usual = abs(medians.of(values))
    least = max(LEAST_SHARE * usual, LEAST_STEPS * step) if usual else 0.0
    for size in _sizes(rises, times):
        height = rhythm.HEIGHT_SHARE * size
        if size <= least or (beats := _beats(rises, height)) is None:
            continue
        heartbeat = _heartbeat(beats, times, hidden)
        is_quick = np.median(np.diff(times[beats.firsts])) < DAILY
        may_be_job = calendar is not None and interval <= SLOW and not (heartbeat and is_quick)
        job = _job(beats, times, hidden, calendar) if calendar is not None and may_be_job else None
        if found := job or heartbeat:
            return {"height": float(f"{height:.3g}")} | found
    return None


def _sizes(rises: Floats, times: Floats) -> list[float]:
    """That of beats which come in most parts of the history, and that of any which come each week."""
    sizes = [float(np.median(np.maximum.reduceat(rises, np.arange(PARTS) * len(rises) // PARTS)))]
    weeks = round((times[-1] - times[0]) / (WEEKDAYS * DAY))
    if weeks >= FEWEST_WEEKLY_RUNS:
        firsts = np.flatnonzero(np.diff(times // DAY, prepend=-np.inf))
        sizes.append(float(np.sort(np.maximum.reduceat(rises, firsts))[-min(weeks, len(firsts))]))
    return sizes


def _beats(rises: Floats, height: float) -> _Beats | None:
    rows = np.flatnonzero(rises > height)
    distances = np.diff(rows)
    if not (distances > 1).any() or len(rows) > MOST_BUSY * len(rises):
        return None
    apart = max(ONE_BEAT * np.quantile(distances[distances > 1], 0.75), 1)
    firsts = np.flatnonzero(np.r_[True, distances > apart])
    beats = _Beats(rows[firsts], rows[np.r_[firsts[1:], len(rows)] - 1])
    are_clear = np.mean(np.maximum.reduceat(rises[rows], firsts) >= CLEAR * height) >= CLEAR_SHARE
    are_brief = np.sum(beats.lasts - beats.firsts + 1) <= MOST_BUSY * len(rises)
    return beats if are_clear and are_brief and len(firsts) >= FEWEST_WEEKLY_RUNS else None


def _heartbeat(beats: _Beats, times: Floats, hidden: Bools) -> dict[str, Any] | None:
    holes = np.cumsum(hidden)
    afters = np.r_[0, beats.lasts]
    befores = np.r_[beats.firsts, len(times) - 1]
    gaps = times[befores] - times[afters]
    seen = holes[befores] == holes[afters]
    inner = gaps[1:-1][seen[1:-1]]
    if len(inner) < FEWEST_HEARTBEATS:
        return None
    short, usual, long = np.quantile(inner, [STEADY_SHARE, 0.5, 1 - STEADY_SHARE])
    if short < STEADY[0] * usual or long > STEADY[1] * usual:
        return None
    *others, longest = np.sort(gaps[seen])
    if len(inner) >= BEATS_TO_A_MISS and INCIDENT_GAPS * others[-1] < longest < MOST_BUSY * np.ptp(times):
        longest = others[-1]
    return {"window": round(float(longest + usual * (SLOW_SLACK if usual >= SLOW else QUICK_SLACK)), 3)}


def _job(beats: _Beats, times: Floats, hidden: Bools, calendar: Calendar) -> dict[str, Any] | None:
    starts = Days.of(times[beats.firsts], calendar).second
    if len(starts) > (1 + MOST_OTHERS) * (np.ptp(times) / DAY + 1):
        return None
    later = (starts - starts[:, None]) % DAY  # [the earliest start, beat]
    earliest = int(np.argmax((later <= JOB_HOURS).sum(axis=1)))
    runs = later[earliest] <= JOB_HOURS
    length = float(np.max((later[earliest] + times[beats.lasts] - times[beats.firsts])[runs]))
    window = EARLY + length + LATE
    due = (starts[earliest] + length + LATE) % DAY
    if window > MOST_WINDOW or np.sum(~runs) > MOST_OTHERS * np.sum(runs):
        return None
    weekdays, ran = _days_seen(beats.firsts[runs], Days.of(times, calendar), hidden, due, window)
    counts, hits = (np.bincount(weekdays, weights, DAY_OFF + 1)[:WEEKDAYS] for weights in (None, ran))
    # One day without a run is a miss, and shows no day of rest, unless it is in a weekend.
    rests = (hits == 0) & ((counts != 1) | np.isin(np.arange(WEEKDAYS), _WEEKEND))
    expected = int(counts[~rests].sum())
    fewest = FEWEST_WEEKLY_RUNS if np.sum(~rests) == 1 and runs.all() else FEWEST_DAILY_RUNS
    if expected < fewest or expected - hits.sum() > expected // BEATS_TO_A_MISS:
        return None
    days = [name for name, resting in zip(DAY_NAMES, rests, strict=True) if not resting]
    return {"window": round(window), "due": round(float(due)), "days": days}


def _days_seen(runs: Ints, days: Days, hidden: Bools, due: float, window: float) -> tuple[Ints, Bools]:
    """For each day whose window the history shows: its weekday, and whether one of the rows `runs` lies in that."""
    local = np.maximum.accumulate(days.day * DAY + days.second)
    deadlines = np.arange(len(days.weekday)) * DAY + due
    firsts, ends = np.searchsorted(local, deadlines - window), np.searchsorted(local, deadlines)
    ran = np.searchsorted(runs, firsts) < np.searchsorted(runs, ends)
    holes = np.cumsum(np.r_[0, hidden, 1])
    whole = (firsts > 0) & (holes[ends + 1] == holes[firsts])
    return days.weekday[ran | whole], ran[ran | whole]

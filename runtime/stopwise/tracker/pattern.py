"""What a key's daily and weekly pattern expects at a time.

    pattern(t) = swing * fitted[kind of day, time of day] + learnt[hour] + (on a weekend) learnt[24 + hour]

Each part is interpolated linearly, within its own kind of day. The fitted part is the policy's;
`swing` and `learnt` are the key's own state.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats
from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import HOURS, WEEKDAYS, Calendar, Fit

HOUR = 3600.0
DAY = HOURS * HOUR
LEARNT_SLOTS = 2 * HOURS
SWING_PACE = 3.0  # against that of an hour's correction: every hour of the day has something to say of the swing
DAY_OFF = WEEKDAYS  # the eighth day of the week
THURSDAY = 3  # 1 January 1970

Learnt = NDArray[np.float32]  # [key, LEARNT_SLOTS], or no columns where the data have no times


class Hour(NamedTuple):
    """An hour of the zone's clocks. Indices are unsigned, since numba checks whether any other is negative."""

    first: float  # the Unix times that it spans
    end: float
    offset: float  # of the zone
    start: float  # by the zone's clocks
    before: np.uint32  # the whole hours that it lies between
    after: np.uint32
    weekday: np.uint32  # or DAY_OFF


NO_HOUR = Hour(np.inf, np.inf, 0.0, 0.0, np.uint32(0), np.uint32(0), np.uint32(0))


class Moment(NamedTuple):
    local: float  # seconds since 1970 by the zone's clocks
    share: float  # of its hour that has passed
    hour: Hour


@inlined
def weekday_at(calendar: Calendar, local: float) -> int:
    day = int(np.floor(local / DAY))
    is_off = 0 <= day < len(calendar.days_off) and calendar.days_off[day]
    return DAY_OFF if is_off else (day + THURSDAY) % WEEKDAYS


@compiled(allocates=False)
def _hour_at(calendar: Calendar, time: float) -> Hour:
    changes = calendar.changes
    low, high = 0, len(changes)
    while low < high:
        middle = (low + high) >> 1
        if changes[middle] <= time:
            low = middle + 1
        else:
            high = middle
    offset = calendar.offsets[low]
    hours = np.floor((time + offset) / HOUR)
    start = hours * HOUR
    first = max(start - offset, changes[low - 1] if low else -np.inf)
    end = min(start + HOUR - offset, changes[low] if low < len(changes) else np.inf)
    before = int(hours) % HOURS
    after = (before + 1) % HOURS
    return Hour(first, end, offset, start, np.uint32(before), np.uint32(after), np.uint32(weekday_at(calendar, start)))


@inlined
def moment_at(calendar: Calendar, time: float, likely: Hour) -> Moment:
    """`likely` is any hour. The last value's mostly saves a search."""
    hour = likely if likely.first <= time < likely.end else _hour_at(calendar, time)
    local = time + hour.offset
    return Moment(local, (local - hour.start) * (1 / HOUR), hour)


@inlined
def fitted_at(profiles: Floats, fit: Fit, moment: Moment) -> float:
    slots = fit.slots
    if slots == 0:
        return 0.0
    turn = (moment.local - fit.phase) * (1 / DAY)
    place = (turn - np.floor(turn)) * slots
    slot = min(int(place), slots - 1)
    first = fit.pattern_first + slots * fit.kinds[moment.hour.weekday]
    before = profiles[np.uint64(first + slot)]
    after = profiles[np.uint64(first + (slot + 1 if slot < slots - 1 else 0))]
    return float(before + (place - np.floor(place)) * (after - before))


@inlined
def spread_at(profiles: Floats, fit: Fit, moment: Moment) -> float:
    """How many times further than usual values stray at this hour."""
    first = fit.spreads_first
    if first < 0:
        return 1.0
    hour = moment.hour
    if fit.spreads_weekly:
        first += HOURS * int(hour.weekday)
    before = profiles[first + hour.before]
    return float(before + moment.share * (profiles[first + hour.after] - before))


@inlined
def learnt_at(learnt: Learnt, slot: np.uint32, fit: Fit, moment: Moment) -> float:
    if learnt.shape[1] == 0:
        return 0.0
    hour = moment.hour
    before = learnt[slot, hour.before]
    after = learnt[slot, hour.after]
    if fit.weekend[hour.weekday]:
        before += learnt[slot, HOURS + hour.before]
        after += learnt[slot, HOURS + hour.after]
    return float(before + moment.share * (after - before))


@inlined
def learn(learnt: Learnt, slot: np.uint32, fit: Fit, moment: Moment, change: float) -> None:
    if learnt.shape[1]:
        hour = moment.hour
        first = HOURS if fit.weekend[hour.weekday] else 0
        learnt[slot, first + hour.before] += change * (1 - moment.share)
        learnt[slot, first + hour.after] += change * moment.share


@inlined
def learnt_swing(fit: Fit, swing: float, fitted_pattern: float, change: float) -> float:
    """A step of least mean squares. `change` is what the value teaches its own hour."""
    if fit.variance == 0:
        return swing
    return float(max(swing + SWING_PACE / HOURS * change * fitted_pattern / fit.variance, 0.0))


@inlined
def centre(learnt: Learnt, slot: np.uint32) -> None:
    """Take the mean off what has been learnt. It belongs to the level, and would hide ramps if it stayed."""
    if learnt.shape[1]:
        total = 0.0
        for hour in range(HOURS):
            total += learnt[slot, hour]
        for hour in range(HOURS):
            learnt[slot, hour] -= total / HOURS


@inlined
def forget(learnt: Learnt, slot: np.uint32) -> None:
    for column in range(learnt.shape[1]):
        learnt[slot, column] = 0

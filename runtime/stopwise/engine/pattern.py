"""What a key's daily and weekly pattern expects at a time.

    pattern(t) = swing * fitted[kind of day, time of day] + learnt[hour] + (on a weekend) learnt[24 + hour]

Each part is interpolated linearly. The fitted part is the policy's; `swing` and `learnt` are the key's own state.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, inlined
from stopwise.policy.adaptive import HOURS, WEEKDAYS, Calendar

HOUR = 3600.0
DAY = HOURS * HOUR
LEARNT_SLOTS = 2 * HOURS
DAY_OFF = WEEKDAYS  # the eighth day of the week
THURSDAY = 3  # 1 January 1970

Learnt = NDArray[np.float32]  # [key, LEARNT_SLOTS]


class Hour(NamedTuple):
    """A time between two whole hours."""

    before: int
    after: int
    share: float  # of the way from one to the other
    weekend: bool


@inlined
def local_time(calendar: Calendar, time: float) -> float:
    """Seconds since 1970 by the zone's clocks."""
    low, high = 0, len(calendar.changes)
    while low < high:
        middle = (low + high) >> 1
        if calendar.changes[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return float(time + calendar.offsets[low])


@inlined
def weekday(calendar: Calendar, day: int) -> int:
    if 0 <= day < len(calendar.days_off) and calendar.days_off[day]:
        return DAY_OFF
    return (day + THURSDAY) % WEEKDAYS


@inlined
def hour_at(calendar: Calendar, fitted: Any, local: float) -> Hour:
    day = np.floor(local * (1 / DAY))
    hours = (local - day * DAY) * (1 / HOUR)
    before = min(max(int(hours), 0), HOURS - 1)
    after = before + 1 if before < HOURS - 1 else 0
    return Hour(before, after, hours - before, fitted["weekend"][weekday(calendar, int(day))] != 0)


@inlined
def fitted_at(calendar: Calendar, profiles: Floats, fitted: Any, local: float) -> float:
    slots = fitted["slots"]
    if slots == 0:
        return 0.0
    days = (local - fitted["phase"]) * (1 / DAY)
    day = int(np.floor(days))
    place = (days - day) * slots
    slot = min(int(place), slots - 1)
    today = fitted["pattern_first"] + slots * fitted["kinds"][weekday(calendar, day)]
    following = today + slot + 1
    if slot == slots - 1:
        following = fitted["pattern_first"] + slots * fitted["kinds"][weekday(calendar, day + 1)]
    before = profiles[today + slot]
    return float(before + (place - slot) * (profiles[following] - before))


@inlined
def spread_at(profiles: Floats, fitted: Any, hour: Hour) -> float:
    """How many times further than usual values stray at this hour."""
    first = fitted["spreads_first"]
    if first < 0:
        return 1.0
    before = profiles[first + hour.before]
    return float(before + hour.share * (profiles[first + hour.after] - before))


@inlined
def learnt_at(learnt: Learnt, slot: np.uint32, hour: Hour) -> float:
    before = float(learnt[slot, hour.before])
    after = float(learnt[slot, hour.after])
    if hour.weekend:
        before += learnt[slot, HOURS + hour.before]
        after += learnt[slot, HOURS + hour.after]
    return before + hour.share * (after - before)


@inlined
def learn(learnt: Learnt, slot: np.uint32, hour: Hour, change: float) -> None:
    first = HOURS if hour.weekend else 0
    learnt[slot, first + hour.before] += change * (1 - hour.share)
    learnt[slot, first + hour.after] += change * hour.share

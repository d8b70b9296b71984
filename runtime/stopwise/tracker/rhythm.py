"""Expecting what comes regularly: a heartbeat within some time of the last, or a job by its hour.

A beat is a value that stands out above those before it. The pattern plays no part, since it holds some of the beats.
"""

import numpy as np

from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import Calendar, Fit
from stopwise.records import F4, Flag
from stopwise.tracker.pattern import DAY, weekday_at

FLOOR_ROWS = 12.0
HIDING_GAP = 1.75  # intervals without a value, in which a beat may have passed unseen
NEARLY_LATE_ROWS = 12
HEIGHT_SHARE = 0.5  # of a usual beat, that counts as one


class Rhythm:
    floor: F4  # a moving average of the values, or NaN
    since: F4  # seconds since the last beat
    overdue: Flag
    waived: Flag  # whether its absence has been accepted, until it comes again


@inlined
def prominence(own: Rhythm, value: float) -> float:
    """How far a value stands above those before it."""
    rise = 0.0 if np.isnan(own.floor) else value - own.floor
    own.floor = value - rise * (1 - 1 / FLOOR_ROWS)
    return rise


@compiled(allocates=False)
def listen(own: Rhythm, fit: Fit, value: float, elapsed: float, interval: float) -> None:
    own.since += max(elapsed, 0.0)
    if prominence(own, value) > fit.beat_height:
        own.since = 0
        own.overdue = own.waived = False
    elif elapsed > HIDING_GAP * interval:
        own.since = 0


@compiled(allocates=False)
def is_late(own: Rhythm, fit: Fit, calendar: Calendar, local: float, patience: float) -> bool:
    """`patience` multiplies the window, and so puts a job's deadline off too."""
    window = fit.beat_window * patience
    if not fit.beat_days:
        return own.since > window
    opened = np.floor((local - window + fit.beat_window - fit.beat_due) / DAY) * DAY + fit.beat_due - fit.beat_window
    weekday = weekday_at(calendar, opened + fit.beat_window)
    return bool(fit.beat_days >> weekday & 1 and own.since > local - opened)


@inlined
def is_nearly_late(own: Rhythm, fit: Fit, interval: float, patience: float) -> bool:
    """Of a heartbeat. A key that is low does not recover then, only to be low again a few values later."""
    window = fit.beat_window * patience
    return not fit.beat_days and own.since > max(window - NEARLY_LATE_ROWS * interval, window / 2)


@inlined
def waive(own: Rhythm) -> None:
    own.waived |= own.overdue
    own.overdue = False

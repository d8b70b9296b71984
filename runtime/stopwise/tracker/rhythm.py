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
AWAITED_ROWS = 12  # before a heartbeat is late
HUMP_SHARE = 0.1  # of the height that counts as a beat, from which on the pattern is taken to hold one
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


@inlined
def _lacks_run(own: Rhythm, fit: Fit, calendar: Calendar, local: float, wait: float) -> bool:
    """Whether a job has not run in the last window that opened at least `wait` seconds ago."""
    opens = fit.beat_due - fit.beat_window
    opened = np.floor((local - wait - opens) / DAY) * DAY + opens
    weekday = weekday_at(calendar, opened + fit.beat_window)
    return bool(fit.beat_days >> weekday & 1 and own.since > local - opened)


@compiled(allocates=False)
def is_late(own: Rhythm, fit: Fit, calendar: Calendar, local: float, patience: float) -> bool:
    """`patience` multiplies the window, and so puts a job's deadline off too."""
    window = fit.beat_window * patience
    return _lacks_run(own, fit, calendar, local, window) if fit.beat_days else own.since > window


@compiled(allocates=False)
def is_awaited(own: Rhythm, fit: Fit, calendar: Calendar, local: float, interval: float) -> bool:
    """Whether a beat will soon be late. A key that is low stays so then, or it would recover only to be low again."""
    if fit.beat_days:
        return _lacks_run(own, fit, calendar, local, 0.0)
    return own.since > max(fit.beat_window - AWAITED_ROWS * interval, fit.beat_window / 2)


@inlined
def is_missing(own: Rhythm) -> bool:
    return own.overdue or own.waived


@inlined
def waive(own: Rhythm) -> None:
    own.waived |= own.overdue
    own.overdue = False

"""Reading a value as a gauge's or as a counter's, and changing a guess that proves wrong.

A guess changes only while the key is calm, since what is watched must not change under an alarm.
"""

import numpy as np

from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import BURST, COUNTER, GREATEST_VALUE, GUESSED, LANES, SCALES, SPIKE, Fit, Settings
from stopwise.tracker import readings, scales, spread
from stopwise.tracker.numbers import TINY, clipped
from stopwise.tracker.state import Tracker

RECHECK_ROWS = 12  # until then, a key whose first values turn out to be freaks starts again
FREAK = 300.0  # times the next change


@inlined
def watched(settings: Settings, fit: Fit, state: Tracker, value: float, elapsed: float) -> float:
    """A gauge's value, or a counter's rate a second, or without times its rise.

    That is NaN at its first value and at a reset.
    """
    own = state.readings
    is_calm = not state.hold.standing
    before = own.last
    change = value - before
    own.last = value
    if np.isnan(change):
        return np.nan if own.counter else value
    readings.note_interval(own, elapsed, state.scales.experience)
    is_reset = own.counter and change < 0 and _take_fall(settings, fit, state, before, elapsed)
    is_unknown = fit.observations == 0 and settings.kind == GUESSED
    if is_unknown and readings.only_rises(own, change) and is_calm and not own.counter:
        own.counter = True
        _forget(state)
    readings.note_run(own, change, is_calm)
    if readings.finds_smaller_step(own, change, own.interval if settings.timed else 1.0):
        state.scales.stale = True
    if own.counter:
        has_rate = elapsed > 0 and not is_reset
        return clipped(change / elapsed if settings.timed else change, GREATEST_VALUE) if has_rate else np.nan
    if state.scales.experience < RECHECK_ROWS and 0 < FREAK * abs(change) < state.scales.noise and is_calm:
        _forget(state)
    return value


@compiled(allocates=False)
def _take_fall(settings: Settings, fit: Fit, state: Tracker, before: float, elapsed: float) -> bool:
    """Whether a counter's fall is a reset. If not, the key may turn into a gauge."""
    own = state.readings
    seconds = own.interval if settings.timed else 1.0
    rate = max(state.course.origin + state.scales.levels[BURST], 0.0)
    rise = max(rate, scales.wider_unit(state.scales, SPIKE), own.step) * seconds * max(elapsed / own.interval, 1.0)
    if settings.kind == COUNTER or readings.is_reset(own.last, before, rise, fit.reset_to):
        return True
    if state.hold.standing:
        return False
    if before - own.last > readings.TELLING_FALL * abs(before) and state.scales.settled >= scales.BLIND_ROWS:
        own.counter = False
        _go_on_as_gauge(settings, state, before + rate * seconds, rate * seconds, seconds)
    elif fit.observations == 0:
        own.counter = False
        _forget(state)
    return False


@compiled(allocates=False)
def _go_on_as_gauge(settings: Settings, state: Tracker, level: float, rise: float, seconds: float) -> None:
    """Turn what is known of a rate into what follows for its sum, so that the fall is judged."""
    own = state.scales
    unit = scales.wider_unit(own, SPIKE) * seconds + rise
    for scale in range(SCALES):
        scales.settle(own, scale, 0.0)
    for lane in range(LANES):
        own.units[lane] = min(unit * np.sqrt(settings.level_rows[lane % SCALES]), GREATEST_VALUE)
    scales.forget_peaks(own)
    own.noise = min(own.noise * seconds + rise, GREATEST_VALUE)
    own.resuming = False
    own.stale = True
    spread.forget(state.spread)
    state.readings.step = max(state.readings.step * seconds, TINY)
    state.course.origin = level
    state.course.trend = clipped(rise / state.readings.interval, GREATEST_VALUE)
    state.course.trending = True
    state.course.swing = 0


@compiled(allocates=False)
def _forget(state: Tracker) -> None:
    scales.forget(state.scales)
    spread.forget(state.spread)
    state.readings.step = 0
    state.course.trend = 0

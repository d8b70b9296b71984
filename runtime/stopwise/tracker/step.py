"""The adaptive model's step: from a key's value to the score that the table sees.

    value --readings--> a gauge's value or a counter's rate --less course and pattern--> y
    y --scales, or holding while an alarm stands--> score

A score of 1 or -1 lies on the edge of the expected range. docs/adaptive.md describes the whole.
"""

from typing import NamedTuple

import numpy as np

from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import (
    BURST,
    CALM,
    DRIFT,
    GREATEST_SCORE,
    GREATEST_VALUE,
    HIGH,
    SCALES,
    SPIKE,
    STUCK_SCORE,
    Adaptive,
    Fit,
    Settings,
)
from stopwise.tracker import course, holding, pattern, readings, scales
from stopwise.tracker.numbers import clipped
from stopwise.tracker.pattern import Learnt
from stopwise.tracker.readings import GAP_INTERVALS
from stopwise.tracker.state import Tracker

RECHECK_ROWS = 12  # until then, a key whose first values turn out to be freaks starts again
FREAK = 300.0  # times the next change
LATEST_TIME = 1e13
STOPPED_SCORE = 2.0  # large enough to raise an alarm by itself
NOTABLE = 0.5  # from this score on, the expected value that is reported is that of the leading scale


class Observation(NamedTuple):
    value: float
    time: float  # this and the next may be NaN
    elapsed: float
    position: int
    decided: int  # what the key's standing decision means


class Scored(NamedTuple):
    score: float  # NaN where a counter's value gives no rate
    value: float  # as watched: for a counter, its rate
    expected: float
    width: float  # from the expected value to the edge of the range for single values
    accepted: bool  # whether this value made the level of a standing alarm the normal one


@inlined
def observe(model: Adaptive, state: Tracker, learnt: Learnt, slot: np.uint32, observation: Observation) -> Scored:
    settings: Settings = model.settings[0]
    fit: Fit = model.fitted[state.row]
    time, elapsed = _advance(settings, fit, state, observation)
    hour = pattern.hour_at(model.calendar, pattern.local_time(model.calendar, time))
    spread = pattern.spread_at(model.profiles, fit, hour)
    if observation.decided != (CALM if state.hold.silent else state.hold.standing):
        _follow_decision(settings, state, observation.decided, spread)

    value = _watched(settings, fit, state, clipped(observation.value, GREATEST_VALUE), elapsed)
    if np.isnan(value):
        return Scored(np.nan, value, np.nan, np.nan, False)
    if state.scales.experience == 0:
        pattern.forget(learnt, slot)
    elif state.scales.block_left == 1:
        pattern.centre(learnt, slot)
    fitted_pattern = pattern.fitted_at(model.profiles, fit, hour)
    offset = state.course.swing * fitted_pattern + pattern.learnt_at(learnt, slot, fit, hour)
    if state.scales.settled == 0:
        _start(state, value - offset)
    if state.scales.stale:
        scales.set_limits(settings, state.scales, state.readings, state.course)
    base = state.course.origin + offset
    rest = clipped(value - base, GREATEST_VALUE)
    width = state.scales.limits[SPIKE] * state.scales.wariness * spread
    long_run = base + state.scales.levels[DRIFT]

    accepted = False
    if state.hold.standing:
        expected = base + state.hold.anchor
        least = _least_change(settings, expected)
        score = holding.score(settings, state.hold, state.scales, state.readings.run, rest, spread, least)
        seconds = min(max(elapsed, 0.0), GAP_INTERVALS * state.readings.interval)
        if holding.has_stayed(settings, state.hold, rest, fitted_pattern, seconds):
            accepted = not state.hold.silent
            holding.accept(state.hold, state.scales, state.readings, state.course, fitted_pattern)
        elif state.hold.silent:
            holding.count_quiet(settings, state.hold, state.scales, score)
    else:
        if state.scales.resuming:
            scales.resume(state.scales, rest, spread)
        evened = scales.evened(state.scales, rest, spread)
        expected = base + state.scales.levels[SPIKE]
        change = _pattern_change(settings, state, evened)
        least = _least_change(settings, base + state.scales.levels[BURST]) / spread
        score = scales.score(settings, state.scales, state.readings, state.course, evened, least)
        if abs(score) >= NOTABLE:
            expected = state.course.origin + offset + state.scales.levels[state.scales.lead]
        if abs(score) < 1:
            pattern.learn(learnt, slot, fit, hour, change)
            state.course.swing = pattern.learnt_swing(fit, state.course.swing, fitted_pattern, change)
        else:
            state.hold.peak = min(abs(score), GREATEST_SCORE)
            if settings.direction * score < 0:
                holding.begin_silently(state.hold, state.scales, state.readings, -settings.direction, spread)

    score = clipped(score, GREATEST_SCORE) if settings.direction * score >= 0 else 0.0
    if is_frozen(state):
        score = _frozen_score(settings, state, value, long_run, score)
    return Scored(score, value, expected, width, accepted)


@inlined
def is_frozen(state: Tracker) -> bool:
    return readings.is_frozen(state.readings, state.scales.experience)


@inlined
def _advance(settings: Settings, fit: Fit, state: Tracker, observation: Observation) -> tuple[float, float]:
    """Move the level along its trend. Returns the time and that since the last value, as the model takes them."""
    interval = state.readings.interval
    time = observation.time
    elapsed = observation.elapsed
    if not (settings.timed and abs(time) < LATEST_TIME):
        time = fit.until + observation.position * interval
    if not (settings.timed and abs(elapsed) < LATEST_TIME):
        elapsed = interval
    if np.isnan(state.readings.last):
        course.place(state.course, fit, time)
    else:
        state.course.origin += state.course.trend * elapsed
    state.scales.resuming |= abs(elapsed) > GAP_INTERVALS * interval
    return clipped(time, LATEST_TIME), elapsed


@compiled(allocates=False)
def _follow_decision(settings: Settings, state: Tracker, decided: int, spread: float) -> None:
    """The table's last decision, or a user's request, has begun or ended an alarm."""
    if state.scales.stale:
        scales.set_limits(settings, state.scales, state.readings, state.course)
    if decided == CALM:
        holding.recover(settings, state.hold, state.scales)
    else:
        holding.begin(state.hold, state.scales, state.readings, decided, spread)


@inlined
def _watched(settings: Settings, fit: Fit, state: Tracker, value: float, elapsed: float) -> float:
    """A gauge's value, or a counter's rate a second, or without times its rise.

    That is NaN at its first value and at a reset.
    """
    own = state.readings
    is_calm = not state.hold.standing
    change = value - own.last
    own.last = value
    if np.isnan(change):
        return np.nan if own.counter else value
    readings.note_interval(own, elapsed, state.scales.experience)
    if fit.observations == 0 and readings.changes_kind(own, value, change):
        own.counter = not own.counter
        _forget(state)
    readings.note_run(own, change, is_calm)
    state.scales.stale |= readings.finds_smaller_step(own, change, own.interval if settings.timed else 1.0)
    if own.counter:
        has_rate = elapsed > 0 and not readings.is_reset(value, change)
        return clipped(change / elapsed if settings.timed else change, GREATEST_VALUE) if has_rate else np.nan
    if state.scales.experience < RECHECK_ROWS and 0 < FREAK * abs(change) < state.scales.noise and is_calm:
        _forget(state)
    return value


@compiled(allocates=False)
def _forget(state: Tracker) -> None:
    scales.forget(state.scales)
    state.readings.step = 0
    state.course.trend = 0


@compiled(allocates=False)
def _start(state: Tracker, value: float) -> None:
    """The first value of a key without a level."""
    state.course.origin = value
    for scale in range(SCALES):
        scales.settle(state.scales, scale, 0.0)
    state.scales.resuming = False


@inlined
def _pattern_change(settings: Settings, state: Tracker, value: float) -> float:
    """What one value teaches the hour it falls in. A day's values together close `pattern_gain` of the distance."""
    own = state.scales
    share = min(state.readings.interval / pattern.HOUR, 1.0)
    distance = clipped(value - own.levels[DRIFT], own.units[SPIKE] + own.units[DRIFT])
    return settings.pattern_gain * share * distance


@inlined
def _frozen_score(settings: Settings, state: Tracker, value: float, expected: float, score: float) -> float:
    """A value frozen at zero shows that something has stopped, and at any other level that a gauge is stuck."""
    if value != 0 or expected <= 0:
        return STUCK_SCORE if settings.stuck and not state.readings.counter else score
    if settings.direction == HIGH or expected < _least_change(settings, expected):
        return score
    state.scales.lead = DRIFT
    return min(score, -STOPPED_SCORE)


@inlined
def _least_change(settings: Settings, expected: float) -> float:
    return max(settings.min_change, settings.min_share * abs(expected))

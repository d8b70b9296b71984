"""The adaptive model's step: from a key's value to the score that the table sees.

    value --readings--> a gauge's value or a counter's rate --less course and pattern--> y
    y --scales and spread, or holding while an alarm stands--> score
    score --unless a rhythm has stopped, or the value is frozen--> the table

A score of 1 or -1 lies on the edge of the expected range. docs/adaptive.md describes the whole.
"""

from typing import NamedTuple

import numpy as np

from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import (
    BURST,
    CALM,
    DOWN,
    DRIFT,
    GREATEST_SCORE,
    GREATEST_VALUE,
    HIGH,
    LOW,
    NEAR_SCORE,
    NOISY,
    NOISY_SCORE,
    OUT_OF_REACH,
    RESTED_SCORE,
    SCALES,
    SPIKE,
    STEP,
    STUCK,
    STUCK_SCORE,
    UP,
    Adaptive,
    Calendar,
    Fit,
    Settings,
)
from stopwise.tracker import (
    blocks,
    course,
    holding,
    kin,
    kinds,
    marks,
    pattern,
    readings,
    rhythm,
    scales,
    spread,
    worsening,
)
from stopwise.tracker.holding import DECISIVE_SCORE
from stopwise.tracker.numbers import TINY, clipped
from stopwise.tracker.pattern import Hour, Learnt
from stopwise.tracker.readings import GAP_INTERVALS
from stopwise.tracker.state import Tracker

LATEST_TIME = 1e13
NOTABLE = 0.5  # from this score on, the expected value that is reported is that of the leading scale

# What a value can decide without the table.
NOTHING, ACCEPTED, WORSE = range(3)


class Observation(NamedTuple):
    value: float
    time: float  # this and the next may be NaN
    elapsed: float
    position: int
    decided: int  # what the key's standing decision means
    likely_hour: Hour


class Point(NamedTuple):
    """A value against its key's course and pattern."""

    rest: float  # what those leave
    base: float  # what they expect
    pattern: float  # the fitted part, before its swing
    stray: float  # how many times further than usual values stray at this hour
    elapsed: float


class Verdict(NamedTuple):
    score: float
    expected: float
    event: int


class Scored(NamedTuple):
    score: float  # NaN where a counter's value gives no rate
    value: float  # as watched: for a counter, its rate
    expected: float
    above: float  # from the expected value to each edge of the range for single values
    below: float
    event: int
    hour: Hour


@inlined
def observe(model: Adaptive, state: Tracker, learnt: Learnt, slot: np.uint32, observation: Observation) -> Scored:
    settings: Settings = model.settings[0]
    fit: Fit = model.fitted[np.uint32(state.row)]
    time, elapsed = timing(settings, fit, state, observation)
    _advance(fit, state, time, elapsed)
    moment = pattern.moment_at(model.calendar, time, observation.likely_hour)
    fitted_pattern = pattern.fitted_at(model.profiles, fit, moment)
    stray = pattern.spread_at(model.profiles, fit, moment)
    if observation.decided != (CALM if state.hold.silent else state.hold.standing):
        _follow_decision(settings, state, observation.decided, stray)

    was_counter = state.readings.counter
    value = kinds.watched(settings, fit, state, clipped(observation.value, GREATEST_VALUE), elapsed)
    if np.isnan(value):
        return Scored(np.nan, value, np.nan, np.nan, np.nan, NOTHING, moment.hour)
    if state.scales.experience == 0 or state.readings.counter != was_counter:
        pattern.forget(learnt, slot)
    elif state.scales.block_left == 1:
        pattern.centre(learnt, slot)
    offset = state.course.swing * fitted_pattern + pattern.learnt_at(learnt, slot, fit, moment)
    if rhythm.is_missing(state.rhythm):
        offset = _without_beat(fit, state, value, offset, fitted_pattern)
    if state.scales.settled == 0:
        _start(state, value - offset)
    if state.scales.stale:
        _set_limits(settings, state)
    if state.kin.settling_left:
        _settle(state, value - offset)
    base = state.course.origin + offset
    point = Point(clipped(value - base, GREATEST_VALUE), base, fitted_pattern, stray, elapsed)
    widening = state.scales.wariness * stray
    above = state.scales.limits[scales.lane_of(UP, SPIKE)] * widening
    below = state.scales.limits[scales.lane_of(DOWN, SPIKE)] * widening
    long_run = base + state.scales.levels[DRIFT]

    if state.hold.standing:
        score, expected, event = _held(settings, state, point)
    else:
        score, expected, lesson = _calm(settings, state, point)
        event = NOTHING
        pattern.learn(learnt, slot, fit, moment, lesson)
        state.course.swing = pattern.learnt_swing(fit, state.course.swing, fitted_pattern, lesson)

    if fit.beat_height > 0 and state.readings.counter == fit.counter:
        rhythm.listen(state.rhythm, fit, value, elapsed, state.readings.interval)
        _note_lateness(model.calendar, fit, state, moment.local)
        if _misses_beat(settings, fit, state, score):
            score = -DECISIVE_SCORE
            expected = state.rhythm.floor + fit.beat_height / rhythm.HEIGHT_SHARE
    if is_frozen(state):
        score = _frozen_score(settings, state, value, long_run, score)
    if state.hold.standing and abs(score) < NEAR_SCORE and settings.rests and holding.rests(state.readings.interval):
        score = score if state.hold.silent else RESTED_SCORE
    return Scored(score, value, expected, above, below, event, moment.hour)


@inlined
def is_frozen(state: Tracker) -> bool:
    if state.readings.run < readings.FEWEST_STOPPED:
        return False
    return readings.is_frozen(state.readings, state.scales.experience, marks.patience(state.marks))


@inlined
def timing(settings: Settings, fit: Fit, state: Tracker, observation: Observation) -> tuple[float, float]:
    """The time and that since the last value, as the model takes them."""
    time = observation.time
    elapsed = observation.elapsed
    if not (settings.timed and abs(time) < LATEST_TIME):
        time = fit.until + observation.position * state.readings.interval
    if not (settings.timed and abs(elapsed) < LATEST_TIME):
        elapsed = state.readings.interval
    return clipped(time, LATEST_TIME), elapsed


@inlined
def _advance(fit: Fit, state: Tracker, time: float, elapsed: float) -> None:
    """Move the level along its trend."""
    if np.isnan(state.readings.last):
        course.place(state.course, fit, time)
    else:
        state.course.origin += state.course.trend * elapsed
    if abs(elapsed) > GAP_INTERVALS * state.readings.interval:
        state.scales.resuming = True


@compiled(allocates=False)
def _follow_decision(settings: Settings, state: Tracker, decided: int, stray: float) -> None:
    """The table's last decision, or a user's request, has begun or ended an alarm."""
    if state.scales.stale:
        _set_limits(settings, state)
    if decided == CALM:
        holding.recover(settings, state.hold, state.scales, stray)
        if state.spread.erratic:  # as after a request
            spread.calm_down(state.spread)
    else:
        holding.begin(state.hold, state.scales, state.readings, decided, stray)
        worsening.begin(state.worsening)


@compiled(allocates=False)
def _start(state: Tracker, value: float) -> None:
    """The first value of a key without a level."""
    state.course.origin = value
    for scale in range(SCALES):
        scales.settle(state.scales, scale, 0.0)
    state.scales.resuming = False


@compiled(allocates=False)
def _set_limits(settings: Settings, state: Tracker) -> None:
    interval = state.readings.interval
    reach = blocks.reach_at(settings, interval)
    widening = scales.youth(settings, state.scales, interval) * marks.slow_factor(state.marks)
    if scales.is_starting(state.scales, interval):
        widening = OUT_OF_REACH  # it has not seen the restless hours of a day yet
    scales.set_limits(settings, state.scales, state.readings, state.course, state.marks, reach)
    spread.set_limit(settings, state.spread, rough_clip(state), reach, widening)


@compiled(allocates=False)
def _settle(state: Tracker, value: float) -> None:
    if state.hold.standing:
        state.kin.settling_left = 0
        return
    kin.settle(state.kin, state.scales, state.course, value - state.course.origin)
    if not state.kin.settling_left:
        state.hold.inherited = CALM


@inlined
def rough_clip(state: Tracker) -> float:
    """The most that one distance between values counts for."""
    return max(spread.CLIP * scales.usual_noise(state.scales, 0.0), state.readings.step, TINY)


@inlined
def _follow_spread(state: Tracker, value: float, least_change: float) -> None:
    clip = rough_clip(state)
    spread.measure(state.spread, value - state.scales.means[SPIKE], clip)
    spread.note_side(state.spread, value - state.scales.levels[BURST], clip)
    spread.judge(state.spread, clip, state.hold.standing != CALM, least_change)


@inlined
def _calm(settings: Settings, state: Tracker, point: Point) -> tuple[float, float, float]:
    """Score a value, and learn from it if it is in range. Also returns what was expected, and its hour's lesson."""
    own = state.scales
    if own.resuming:
        scales.resume(own, point.rest, point.stray)
    value = scales.evened(own, point.rest, point.stray)
    least = _least_change(settings, point.base + own.levels[BURST]) * (1 / point.stray)
    lesson = _lesson(settings, state, value)
    blind = own.settled < scales.BLIND_ROWS
    if blind and scales.is_young(own, state.readings.interval):
        own.noise = max(own.noise, abs(value - own.means[BURST]))
    _follow_spread(state, value, least)
    deviations = scales.deviate(settings, own, value, state.readings.step)
    scales.note_peaks(own, deviations)
    score = 0.0 if blind else scales.score(settings, own, deviations, least)
    if state.spread.erratic:
        score = _erratic_score(settings, state, score)
    if abs(score) < 1:
        expected = point.base + own.levels[SPIKE]
        spread.learn(state.spread, own.experience)
        scales.learn(settings, own, state.readings, deviations)
        if abs(score) >= NOTABLE:
            expected = point.base + own.levels[own.lead]
        if own.block_left == 0:
            _end_block(settings, state)
        return score if settings.direction * score >= 0 else 0.0, expected, lesson
    expected = point.base + own.levels[own.lead]
    if score == NOISY_SCORE:
        return score, expected, 0.0
    state.hold.peak = min(abs(score), GREATEST_SCORE)
    if settings.direction * score < 0:
        holding.begin_silently(state.hold, own, state.readings, -settings.direction, point.stray)
        return 0.0, expected, 0.0
    return clipped(score, GREATEST_SCORE), expected, 0.0


@compiled(allocates=False)
def _erratic_score(settings: Settings, state: Tracker, score: float) -> float:
    """Of a calm key that has turned erratic. It is high or low if its values lie mostly on one side."""
    if spread.is_one_sided(state.spread):
        raised = DECISIVE_SCORE if state.spread.lean > 0 else -DECISIVE_SCORE
    elif settings.noisy:
        raised = NOISY_SCORE
    else:
        return score
    if settings.direction * raised < 0:
        return score
    state.scales.lead = STEP
    return raised


@compiled(allocates=False)
def _end_block(settings: Settings, state: Tracker) -> None:
    gain = scales.block_gain(settings, state.scales, state.readings.interval)
    spread.end_block(settings, state.spread, gain, rough_clip(state))
    scales.end_block(settings, state.scales, state.readings, state.course)


@compiled(allocates=False)
def _held(settings: Settings, state: Tracker, point: Point) -> Verdict:
    hold = state.hold
    own = state.scales
    expected = point.base + hold.anchor
    least = _least_change(settings, expected)
    value = scales.evened(own, point.rest, point.stray)
    _follow_spread(state, value, least)
    own.means[SPIKE] = value
    holding.follow(hold, point.rest)
    event = NOTHING
    if hold.standing == STUCK:
        score = holding.stuck_score(hold, state.readings.run, is_frozen(state))
    elif hold.standing == NOISY:
        score = holding.noisy_score(hold, state.spread)
    else:
        score = holding.score(settings, hold, own, state.readings.run, point.rest, point.stray, least)
        score = holding.with_spread(
            settings, hold, state.spread, point.rest, clipped(score, GREATEST_SCORE), state.readings.interval
        )
        has_news = not (hold.silent or state.spread.erratic)
        if has_news and worsening.is_worse(settings, state.worsening, hold, point.base + point.rest, expected):
            event = WORSE
    seconds = min(max(point.elapsed, 0.0), GAP_INTERVALS * state.readings.interval)
    if holding.has_stayed(settings, hold, point.rest, point.pattern, seconds):
        event = NOTHING if hold.silent else ACCEPTED
        if rhythm.is_missing(state.rhythm):
            hold.stay.covariance = 0  # a stay without the beat says nothing of the pattern's size
        holding.accept(hold, own, state.spread, state.readings, state.course, point.pattern)
        rhythm.waive(state.rhythm)
        state.kin.shift = 0
    elif hold.silent:
        holding.count_quiet(settings, hold, own, score, state.readings.interval)
    is_watched = settings.direction * score >= 0 or score > GREATEST_SCORE
    return Verdict(score if is_watched else 0.0, expected, event)


@inlined
def _lesson(settings: Settings, state: Tracker, value: float) -> float:
    """What one value teaches the hour it falls in. A day's values together close `pattern_gain` of the distance."""
    own = state.scales
    share = min(state.readings.interval * (1 / pattern.HOUR), 1.0)
    distance = clipped(value - own.levels[DRIFT], scales.wider_unit(own, SPIKE) + scales.wider_unit(own, DRIFT))
    return settings.pattern_gain * share * distance


@inlined
def _without_beat(fit: Fit, state: Tracker, value: float, offset: float, fitted_pattern: float) -> float:
    """Where the pattern holds a beat that is known to be missing, it expects no more than the value shows."""
    if fitted_pattern <= rhythm.HUMP_SHARE * fit.beat_height:
        return offset
    level = state.hold.anchor if state.hold.standing else state.scales.levels[BURST]
    return float(min(offset, value - state.course.origin - level))


@inlined
def _note_lateness(calendar: Calendar, fit: Fit, state: Tracker, local: float) -> None:
    own = state.rhythm
    own.overdue |= rhythm.is_late(own, fit, calendar, local, marks.patience(state.marks))
    own.overdue |= state.hold.standing == LOW and rhythm.is_awaited(own, fit, calendar, local, state.readings.interval)


@inlined
def _misses_beat(settings: Settings, fit: Fit, state: Tracker, score: float) -> bool:
    """Whether to be low for it. Any other fault comes first."""
    matters = settings.direction != HIGH and fit.beat_height >= _least_change(settings, state.rhythm.floor)
    is_free = state.hold.standing in (CALM, LOW) and -DECISIVE_SCORE < score < 1
    if not (state.rhythm.overdue and not state.rhythm.waived and matters and is_free):
        return False
    state.scales.lead = SPIKE
    return True


@inlined
def _frozen_score(settings: Settings, state: Tracker, value: float, expected: float, score: float) -> float:
    """A value frozen at zero shows that something has stopped, and at any other level that a gauge is stuck."""
    if value != 0 or expected <= 0:
        return STUCK_SCORE if settings.stuck and not state.readings.counter else score
    if settings.direction == HIGH or expected < _least_change(settings, expected):
        return score
    state.scales.lead = DRIFT
    return min(score, -DECISIVE_SCORE)


@inlined
def _least_change(settings: Settings, expected: float) -> float:
    return max(settings.min_change, settings.min_share * abs(expected))

"""The adaptive model's step: from a key's value to the score that the table sees.

    value --readings--> a gauge's value or a counter's rate --less pattern and trend--> y
    y --scales, or holding while an alarm stands--> score

A score of 1 or -1 lies on the edge of the expected range. docs/adaptive.md describes the whole.
"""

from typing import Any, NamedTuple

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
)
from stopwise.tracker import holding, pattern, readings, scales
from stopwise.tracker.pattern import Learnt
from stopwise.tracker.scales import Deviations, clipped

BLIND_ROWS = 4  # of a key without a level, which only show where it is
RECHECK_ROWS = 12  # until then, a key whose first values turn out to be freaks starts again
FREAK = 300.0  # times the next change
GAP_INTERVALS = 12.0  # without a value, after which the fast levels are out of date
LATEST_TIME = 1e13
STOPPED_SCORE = 2.0  # large enough to raise an alarm by itself
NOTABLE = 0.5  # from this score on, the expected value that is reported is that of the leading scale


class Scored(NamedTuple):
    score: float  # NaN where a counter's value gives no rate
    value: float  # as watched: for a counter, its rate
    expected: float
    width: float  # from the expected value to the edge of the range for single values
    accepted: bool  # whether this value made the level of a standing alarm the normal one


@inlined
def _place_level(fitted: Any, state: Any, time: float) -> None:
    """Start a key from the nearer end of its history."""
    early = time - fitted["since"] < fitted["until"] - time
    level = fitted["first_level"] if early else fitted["level"]
    state["origin"] = level + fitted["trend"] * (time - (fitted["since"] if early else fitted["until"]))


@compiled(allocates=False)
def _forget(state: Any) -> None:
    for scale in range(SCALES):
        state["units"][scale] = state["peaks"][scale] = 0
    state["experience"] = state["settled"] = 0
    state["noise"] = state["step"] = state["trend"] = 0


@compiled(allocates=False)
def _start(state: Any, value: float) -> None:
    """The first value of a key without a level."""
    state["origin"] = value
    for scale in range(SCALES):
        scales.settle(state, scale, 0.0)
    state["resuming"] = False


@inlined
def _watched(settings: Any, fitted: Any, state: Any, value: float, elapsed: float) -> float:
    """A gauge's value, or a counter's rate a second, or without times its rise.

    That is NaN at its first value and at a reset.
    """
    change = value - state["last"]
    state["last"] = value
    if np.isnan(change):
        return np.nan if state["counter"] else value
    readings.note_interval(state, elapsed)
    if fitted["observations"] == 0 and readings.changes_kind(state, value, change):
        state["counter"] = not state["counter"]
        _forget(state)
    readings.note_change(state, change, state["interval"] if settings["timed"] else 1.0)
    if state["counter"]:
        has_rate = elapsed > 0 and not readings.is_reset(value, change)
        return clipped(change / elapsed if settings["timed"] else change, GREATEST_VALUE) if has_rate else np.nan
    if state["experience"] < RECHECK_ROWS and 0 < FREAK * abs(change) < state["noise"] and not state["standing"]:
        _forget(state)
    return value


@inlined
def _leading_score(settings: Any, state: Any, deviations: Deviations, least_change: float) -> float:
    """The score of a calm key. Deviations under `least_change` do not count."""
    best = 0.0
    for scale in range(SCALES):
        limit = state["limits"][scale] * (1 + settings["wary_shares"][scale] * (state["wariness"] - 1))
        score = deviations[scale] / limit
        if abs(score) > abs(best) and abs(deviations[scale]) >= least_change:
            best = score
            state["lead"] = scale
    return best


@inlined
def is_young(state: Any) -> bool:
    return bool(state["experience"] < scales.block_rows(state["interval"]))


@inlined
def _calm_score(settings: Any, state: Any, value: float, least_change: float) -> float:
    """Score a value, and learn from it unless it is out of range."""
    blind = state["settled"] < BLIND_ROWS
    young = is_young(state)
    if blind:
        state["noise"] = max(state["noise"], abs(value - state["means"][BURST]) * young)
    deviations = scales.deviate(settings, state, value)
    scales.note_peaks(state, deviations)
    score = 0.0 if blind else _leading_score(settings, state, deviations, least_change)
    if abs(score) >= 1:
        state["hold"]["peak"] = min(abs(score), GREATEST_SCORE)
        return score
    if young:
        # Before a block is full, the unit is the greatest deviation so far.
        for scale in range(SCALES):
            state["units"][scale] = max(state["units"][scale], abs(deviations[scale]))
        state["stale"] = True
    scales.follow(settings, state, deviations)
    state["block_left"] -= 1
    if state["block_left"] == 0:
        scales.end_block(settings, state)
    if state["wariness"] > 1:
        fading = settings["wary_budgets"] * scales.budget_rows(settings, state["interval"])
        state["wariness"] += (1 - state["wariness"]) / fading
    return score


@inlined
def _pattern_change(settings: Any, state: Any, value: float) -> float:
    """What one value teaches the hour it falls in. A day's values together close `pattern_gain` of the distance."""
    share = min(state["interval"] / pattern.HOUR, 1.0)
    distance = clipped(value - state["levels"][DRIFT], state["units"][SPIKE] + state["units"][DRIFT])
    return float(settings["pattern_gain"] * share * distance)


@inlined
def _advance(settings: Any, fitted: Any, state: Any, position: int, time: float, elapsed: float) -> tuple[float, float]:
    """Move the level along its trend. Returns the time and that since the last value, as the model takes them."""
    if not (settings["timed"] and abs(time) < LATEST_TIME):
        time = fitted["until"] + position * state["interval"]
    if not (settings["timed"] and abs(elapsed) < LATEST_TIME):
        elapsed = state["interval"]
    if np.isnan(state["last"]):
        _place_level(fitted, state, time)
    else:
        state["origin"] += state["trend"] * elapsed
    state["resuming"] |= abs(elapsed) > GAP_INTERVALS * state["interval"]
    return clipped(time, LATEST_TIME), elapsed


@inlined
def observe(
    model: Adaptive, state: Any, learnt: Learnt, slot: np.uint32, key: Any, value: float, time: float, elapsed: float
) -> Scored:
    """Score the next value of `key`, whose standing decision is `key["last"]`. `time` and `elapsed` may be NaN."""
    settings = model.settings[0]
    fitted = model.fitted[state["row"]]
    time, elapsed = _advance(settings, fitted, state, key["position"], time, elapsed)
    local = pattern.local_time(model.calendar, time)
    hour = pattern.hour_at(model.calendar, local)
    spread = pattern.spread_at(model.profiles, fitted, hour)

    # The table's last decision, or a user's request, may have begun or ended an alarm.
    decided = model.meanings[key["last"]] if key["last"] >= 0 else CALM
    if decided != (CALM if state["hold"]["silent"] else state["standing"]):
        holding.change(settings, state, decided, spread)

    value = _watched(settings, fitted, state, clipped(value, GREATEST_VALUE), elapsed)
    if np.isnan(value):
        return Scored(np.nan, value, np.nan, np.nan, False)
    if state["experience"] == 0:
        pattern.forget(learnt, slot)
    elif state["block_left"] == 1:
        pattern.centre(learnt, slot)
    fitted_pattern = pattern.fitted_at(model.profiles, fitted, hour)
    offset = state["swing"] * fitted_pattern + pattern.learnt_at(learnt, slot, fitted, hour)
    if state["settled"] == 0:
        _start(state, value - offset)
    if state["stale"]:
        scales.set_limits(settings, state)
    base = state["origin"] + offset
    rest = clipped(value - base, GREATEST_VALUE)
    width = state["limits"][SPIKE] * state["wariness"] * spread
    long_run = base + state["levels"][DRIFT]

    accepted = False
    if state["standing"]:
        expected = base + state["hold"]["anchor"]
        score = holding.score(settings, state, rest, spread, _least_change(settings, expected))
        seconds = min(max(elapsed, 0.0), GAP_INTERVALS * state["interval"])
        if holding.has_stayed(settings, state, rest, fitted_pattern, seconds):
            accepted = not state["hold"]["silent"]
            holding.accept(state, fitted_pattern)
        elif state["hold"]["silent"]:
            holding.count_quiet(settings, state, score)
    else:
        if state["resuming"]:
            scales.resume(state, rest, spread)
        evened = scales.evened(state, rest, spread)
        expected = base + state["levels"][SPIKE]
        change = _pattern_change(settings, state, evened)
        score = _calm_score(settings, state, evened, _least_change(settings, base + state["levels"][BURST]) / spread)
        if abs(score) >= NOTABLE:
            expected = state["origin"] + offset + state["levels"][state["lead"]]
        if abs(score) < 1:
            pattern.learn(learnt, slot, fitted, hour, change)
            state["swing"] = pattern.learnt_swing(fitted, state["swing"], fitted_pattern, change)
        elif settings["direction"] * score < 0:
            holding.begin_silently(state, -settings["direction"], spread)

    score = clipped(score, GREATEST_SCORE) if settings["direction"] * score >= 0 else 0.0
    if readings.is_frozen(state):
        score = _frozen_score(settings, state, value, long_run, score)
    return Scored(score, value, expected, width, accepted)


@inlined
def _frozen_score(settings: Any, state: Any, value: float, expected: float, score: float) -> float:
    """A value frozen at zero shows that something has stopped, and at any other level that a gauge is stuck."""
    if value != 0 or expected <= 0:
        return STUCK_SCORE if settings["stuck"] and not state["counter"] else score
    if settings["direction"] == HIGH or expected < _least_change(settings, expected):
        return score
    state["lead"] = DRIFT
    return min(score, -STOPPED_SCORE)


@inlined
def _least_change(settings: Any, expected: float) -> float:
    return float(max(settings["min_change"], settings["min_share"] * abs(expected)))

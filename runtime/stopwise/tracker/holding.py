"""A key while an alarm stands: its levels are held, so that a fault is never learnt in silence.

The score is then the distance from the level that the key left, over how far it might have wandered since:

    score = excess / (allowance + (slowest limit - allowance) * rows / (rows + allowance_rows))

The divisor never outgrows the fault itself, so a fault must shrink to end. The table ends the alarm when the score
stays small. A level that stays put for long enough is accepted instead.

A change in the direction that is not watched is held too, silently. Otherwise the levels would follow it, and the
return from it would be a change in the direction that is.
"""

from typing import Any

from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import BURST, CALM, DRIFT, NEAR_SCORE, QUIET_ROWS, SCALES, SPIKE, STEP, STUCK
from stopwise.tracker import scales
from stopwise.tracker.scales import clipped
from stopwise.tracker.state import MOST_ROWS

EXCESS_ROWS = 2.5
EXCESS_CLIP = 1.8  # in allowances, so that a large fault ends as promptly as a small one
RECENT_ROWS = 12.0
PEAK_ROWS = 10  # of an alarm, which count toward the unit of spikes
MOST_WARY_GROWTH = 4.0  # from one alarm, so that one vast spike does not blind a key
GROWTH, GROWTH_MARGIN = 1.1, 0.25  # a fault that grows by this factor, and so many allowances, has not stayed put
FROZEN_RUN = 3  # repeats before an alarm which show that the value froze, and did not jump
SWING_DOUBT = 0.1  # in squared allowances; a stay in which the pattern hardly moved says little of its size
MOST_RATIO = 1e9  # keeps squares within single precision


@compiled(allocates=False)
def change(settings: Any, state: Any, decided: int, spread: float) -> None:
    """Follow a decision that differs from the last."""
    if state["stale"]:
        scales.set_limits(settings, state)
    if decided == CALM:
        _recover(settings, state)
    else:
        _begin(state, decided, spread)


@compiled(allocates=False)
def begin_silently(state: Any, side: int, spread: float) -> None:
    _begin(state, side, spread)
    state["hold"]["silent"] = True
    state["hold"]["quiet_rows"] = 0


@compiled(allocates=False)
def count_quiet(settings: Any, state: Any, score: float) -> None:
    """End a silent hold as the table ends an alarm."""
    hold = state["hold"]
    hold["quiet_rows"] = hold["quiet_rows"] + 1 if abs(score) < NEAR_SCORE else 0
    if hold["quiet_rows"] == QUIET_ROWS:
        hold["peak"] = 1  # it was no alarm, so it is no reason to be wary
        _recover(settings, state)


@compiled(allocates=False)
def _begin(state: Any, standing: int, spread: float) -> None:
    """An alarm has been raised. One that follows another keeps its anchor."""
    hold = state["hold"]
    limits = state["limits"]
    if not state["standing"]:
        lead = state["lead"]
        hold["anchor"] = state["levels"][lead]
        hold["allowance"] = limits[lead] if lead != SPIKE else min(limits[SPIKE], limits[BURST])
        hold["peak"] = max(hold["peak"], 1)
        hold["spread"] = spread
        hold["rows"] = 0
    # One value beyond its limit says little of the mean, which is left to the next ones.
    hold["excess"] = 0 if state["lead"] == SPIKE or standing == STUCK else standing * hold["allowance"]
    hold["mark"] = 0
    hold["unrest"] = 0
    hold["silent"] = False
    _begin_stay(hold)
    if standing != STUCK and (state["run"] < FROZEN_RUN or state["last"] == 0):
        state["run_explained"] = True
    state["standing"] = standing


@inlined
def _begin_stay(hold: Any) -> None:
    hold["stay_seconds"] = 0
    hold["stay_rows"] = 0


@inlined
def _allowance(settings: Any, state: Any) -> float:
    hold = state["hold"]
    growth = max(max(state["limits"][STEP], state["limits"][DRIFT]) - hold["allowance"], 0.0)
    grown = hold["allowance"] + growth * hold["rows"] / (hold["rows"] + settings["allowance_rows"])
    return float(min(grown, max(hold["allowance"], state["standing"] * hold["mark"])))


@compiled(allocates=False)
def score(settings: Any, state: Any, value: float, spread: float, least_change: float) -> float:
    hold = state["hold"]
    side = state["standing"]
    hold["rows"] = min(hold["rows"] + 1, MOST_ROWS)
    if side == STUCK:
        return 0.0
    # Hours in which values stray widely must not make a standing fault look small.
    hold["spread"] = min(hold["spread"], spread)
    distance = (value - hold["anchor"]) / hold["spread"]
    allowance = max(_allowance(settings, state), least_change / hold["spread"])
    hold["excess"] += (clipped(distance, EXCESS_CLIP * allowance) - hold["excess"]) / EXCESS_ROWS
    spike_limit = state["limits"][SPIKE] * state["wariness"]
    hold["peak"] = min(max(hold["peak"], side * distance / spike_limit), MOST_RATIO)
    if hold["rows"] < PEAK_ROWS:
        state["peaks"][SPIKE] = max(state["peaks"][SPIKE], side * distance)
    single = (value - hold["anchor"]) / (spread * spike_limit + allowance)
    if state["run"] >= hold["rows"]:
        return float(side)  # nothing has changed since the alarm, so nothing has recovered
    if side * single < -1 and settings["direction"] != side:
        return float(single)
    return float(side * max(side * hold["excess"] / allowance, side * single, 0.0))


@compiled(allocates=False)
def has_stayed(settings: Any, state: Any, value: float, pattern: float, elapsed: float) -> bool:
    """Take a value into the stay, and say whether its level is now to be accepted."""
    hold = state["hold"]
    side = state["standing"]
    distance = value - hold["anchor"]
    scale = hold["allowance"]
    hold["recent"] += (distance - hold["recent"]) / min(hold["rows"], RECENT_ROWS)
    hold["unrest"] += (abs(distance - hold["recent"]) - hold["unrest"]) / min(hold["rows"], scales.NOISE_ROWS)
    if side != STUCK and side * hold["recent"] > GROWTH * side * hold["mark"] + GROWTH_MARGIN * scale:
        hold["mark"] = hold["recent"]
        _begin_stay(hold)
    hold["stay_seconds"] += elapsed
    hold["stay_rows"] = min(hold["stay_rows"] + 1, MOST_ROWS)
    # Welford's running moments, of the distance against the fitted pattern.
    gain = 1 / hold["stay_rows"]
    pattern_change = clipped((pattern - hold["pattern_mean"]) / scale, MOST_RATIO)
    change = clipped((distance - hold["mean"]) / scale, MOST_RATIO)
    hold["pattern_mean"] += gain * (pattern - hold["pattern_mean"])
    hold["mean"] += gain * (distance - hold["mean"])
    hold["pattern_variance"] = (1 - gain) * (hold["pattern_variance"] + gain * pattern_change * pattern_change)
    hold["covariance"] = (1 - gain) * (hold["covariance"] + gain * pattern_change * change)
    return bool(hold["stay_seconds"] >= settings["accept_seconds"] and hold["stay_rows"] >= settings["accept_rows"])


@compiled(allocates=False)
def accept(state: Any, pattern: float) -> None:
    """Make the level of the stay the normal one. Traffic that doubles has twice the pattern and more noise too."""
    hold = state["hold"]
    swing = max(hold["covariance"] / (hold["pattern_variance"] + SWING_DOUBT), -state["swing"])
    state["swing"] += swing
    latest = hold["recent"] - swing * pattern
    mean = hold["mean"] - swing * hold["pattern_mean"]
    state["origin"] += hold["anchor"] + latest + clipped(mean - latest, hold["allowance"])
    noisier = max(hold["unrest"] / (scales.usual_noise(state) + scales.TINY), 1.0)
    state["noise"] = max(state["noise"], hold["unrest"])
    for scale in range(SCALES):
        state["units"][scale] = min(state["units"][scale] * noisier, MOST_RATIO * hold["allowance"])
        state["levels"][scale] = 0
    _end(state)
    state["run_explained"] = state["resuming"] = state["stale"] = True


@compiled(allocates=False)
def _recover(settings: Any, state: Any) -> None:
    """The alarm is over. Excursions come in clusters, so the key is wary for a while."""
    hold = state["hold"]
    levels = state["levels"]
    level = hold["anchor"] + hold["excess"]
    for scale in range(SCALES):
        if scale <= BURST:
            scales.settle(state, scale, level)
        elif abs(level - levels[scale]) < abs(state["means"][scale] - levels[scale]):
            state["means"][scale] = level
    growth = min(hold["peak"] ** settings["wary_power"], MOST_WARY_GROWTH)
    state["wariness"] = min(state["wariness"] * growth, MOST_RATIO)
    state["resuming"] = state["standing"] == STUCK
    _end(state)


@inlined
def _end(state: Any) -> None:
    state["hold"]["peak"] = 1
    state["hold"]["silent"] = False
    state["standing"] = CALM

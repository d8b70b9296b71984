"""Following a calm key at four time scales, and learning what is rare for it at each.

With y the value less its pattern, each scale k has a mean and a slower level, both clipped moving averages:

    deviation[k] = mean[k] - level[k]         the mean of SPIKE is y itself
    unit[k]      = a robust mean, over blocks of about a day, of the greatest |deviation[k]| in each
    limit[k]     = weight[k] * unit[k] * reach ** power[k], and wider while the key is young

A key's score is `deviation / limit` at the scale where that is furthest from 0.
"""

from typing import Any

import numpy as np

from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import BURST, DRIFT, SCALES, SPIKE, STEP
from stopwise.tracker.pattern import DAY
from stopwise.tracker.state import MOST_ROWS

# A block is a day, within these bounds: it needs enough values to have a peak, and few enough that most blocks of a
# history hold no incident.
FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 24, 576
FEWEST_BUDGET_BLOCKS = 3.0  # the tail law describes rare scores only, so a smaller budget is raised to this
# A key's first values are often those of a process that is starting. So in its first blocks, a unit may not stay
# more than so many times above a whole block's peak.
STARTING_BLOCKS, STARTING_EXCESS = 3, 3.0
NOISE_ROWS = 200.0
WANDER_BLOCKS = 0.5  # until then, a key may turn out to wander as far as its spikes go
NOISE_CLIP = 4.0
LEAST_NOISE = 0.03  # in units of SPIKE; a series that is mostly constant must still move its means
ROUNDING = 1e-6  # relative changes below this may be those of single precision
TINY = 1e-30
# The least unit at each scale, in steps between values: one stray count is no alarm, and steady ones are.
STEP_FLOORS = (1.0, 0.3, 0.08, 0.08)
# No growth is exactly linear. A key whose history has a trend learns its changes within TRENDING_BLOCKS, and has
# these least units, in the growth of one block.
TRENDING_BLOCKS = 3.0
TREND_FLOORS = (0.0, 0.1, 0.3, 1.0)

Deviations = tuple[float, float, float, float]


@inlined
def clipped(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@inlined
def block_rows(interval: float) -> int:
    return int(min(max(DAY / interval, FEWEST_BLOCK_ROWS), MOST_BLOCK_ROWS) + 0.5)


@inlined
def _gain(state: Any, rows: float) -> float:
    """Of a moving average over so many rows, which is a plain mean until there have been that many."""
    return float(1 / min(rows, state["settled"] + 1.0))


@inlined
def usual_noise(state: Any) -> float:
    return float(max(state["noise"], LEAST_NOISE * state["units"][SPIKE], state["step"]))


@inlined
def evened(state: Any, value: float, spread: float) -> float:
    """The value as it would be at an hour of the usual spread."""
    centre = state["levels"][BURST]
    return float(centre + (value - centre) / spread)


@inlined
def deviate(settings: Any, state: Any, value: float) -> Deviations:
    """Take a value into the means, and return the deviation at each scale."""
    means = state["means"]
    levels = state["levels"]
    noise = usual_noise(state)
    means[SPIKE] = value
    for scale in range(BURST, SCALES):
        change = clipped(value - means[scale], settings["mean_clips"][scale] * noise)
        means[scale] += change * _gain(state, settings["mean_rows"][scale])
    return (
        np.float64(means[SPIKE] - levels[SPIKE]),
        np.float64(means[BURST] - levels[BURST]),
        np.float64(means[STEP] - levels[STEP]),
        np.float64(means[DRIFT] - levels[DRIFT]),
    )


@inlined
def note_peaks(state: Any, deviations: Deviations) -> None:
    for scale in range(SCALES):
        state["peaks"][scale] = max(state["peaks"][scale], abs(deviations[scale]))


@inlined
def follow(settings: Any, state: Any, deviations: Deviations) -> None:
    """Move the levels and the noise toward what `deviate` found."""
    levels = state["levels"]
    units = state["units"]
    rows = settings["level_rows"]
    distance = min(abs(deviations[SPIKE]), NOISE_CLIP * usual_noise(state))
    state["noise"] += (distance - state["noise"]) / min(NOISE_ROWS, state["experience"] + 1.0)
    spike = clipped(deviations[SPIKE], settings["mean_clips"][SPIKE] * units[SPIKE])
    drift = clipped(deviations[DRIFT], state["limits"][DRIFT])
    levels[SPIKE] += spike * _gain(state, rows[SPIKE])
    levels[BURST] += deviations[BURST] * _gain(state, rows[BURST])
    levels[STEP] += deviations[STEP] * _gain(state, rows[STEP])
    levels[DRIFT] += drift * _gain(state, rows[DRIFT])
    state["settled"] = min(state["settled"] + 1, MOST_ROWS)
    state["experience"] = min(state["experience"] + 1, MOST_ROWS)


@inlined
def settle(state: Any, scale: int, level: float) -> None:
    state["levels"][scale] = level
    state["means"][scale] = level


@compiled(allocates=False)
def resume(state: Any, value: float, spread: float) -> None:
    """Place the faster levels after a time without values, by one value and the long-run level.

    The value counts for much where the key wanders far against its noise, and for little where it does not.
    """
    long_run = state["levels"][DRIFT]
    wander = float(state["units"][DRIFT]) + TINY
    trust = 1 / (1 + (state["units"][SPIKE] / (2 * wander)) ** 2)
    level = long_run + trust * clipped((value - long_run) / spread, state["limits"][DRIFT])
    for scale in range(DRIFT):
        settle(state, scale, level)
    state["means"][DRIFT] = level
    state["resuming"] = False


@inlined
def least_unit(state: Any, scale: int) -> float:
    return float(max(STEP_FLOORS[scale] * state["step"], ROUNDING * abs(state["origin"]), TINY))


@inlined
def pull(settings: Any, log_ratio: float) -> float:
    """How a block's peak draws the logarithm of a unit. It is clipped, so that an incident counts for little."""
    bounded = clipped(log_ratio, settings["peak_clip"])
    return float(bounded * settings["peak_rise"] if bounded > 0 else bounded)


@inlined
def _trend_floor(state: Any, scale: int) -> float:
    if not state["trending"]:
        return 0.0
    return float(TREND_FLOORS[scale] * abs(state["trend"]) * state["interval"] * block_rows(state["interval"]))


@compiled(allocates=False)
def end_block(settings: Any, state: Any) -> None:
    """Learn the units and the trend from the block that is over, and begin the next."""
    rows = block_rows(state["interval"])
    gain = 1 / min(state["experience"] / rows + 1, settings["unit_blocks"])
    for scale in range(SCALES):
        least = least_unit(state, scale)
        unit = max(state["units"][scale], least)
        peak = max(state["peaks"][scale], least)
        if state["experience"] <= STARTING_BLOCKS * rows:
            unit = min(unit, STARTING_EXCESS * peak)
        state["units"][scale] = unit * np.exp(gain * pull(settings, np.log(peak / unit)))
        state["peaks"][scale] = 0
    # A level that trails the next faster one shows a trend, of that distance in the time by which it lags.
    lag = settings["level_rows"][STEP] * state["interval"]
    bound = max(state["units"][STEP], _trend_floor(state, STEP))
    slope = clipped(state["means"][STEP] - state["levels"][STEP], bound) / lag
    quick = max(TRENDING_BLOCKS * rows, 2 * settings["level_rows"][STEP])  # any quicker, and it would overshoot
    state["trend"] += slope * rows / (quick if state["trending"] else settings["trend_rows"])
    move_origin(state, state["levels"][DRIFT])
    state["block_left"] = rows
    state["stale"] = True


@inlined
def move_origin(state: Any, offset: float) -> None:
    state["origin"] += offset
    for scale in range(SCALES):
        state["means"][scale] -= offset
        state["levels"][scale] -= offset


@inlined
def budget_rows(settings: Any, interval: float) -> float:
    """The observations between false alarms, for a key at this interval."""
    rows = settings["budget"] * (settings["interval"] / interval if settings["budget_in_time"] else 1.0)
    return float(max(rows, FEWEST_BUDGET_BLOCKS * block_rows(interval)))


@inlined
def _budget_blocks(settings: Any, interval: float) -> float:
    return budget_rows(settings, interval) / block_rows(interval)


@compiled(allocates=False)
def set_limits(settings: Any, state: Any) -> None:
    interval = state["interval"]
    units = state["units"]
    # The designer chose the reach for one interval. By the tail law, this gives other keys their budgets too.
    pace = _budget_blocks(settings, interval) / _budget_blocks(settings, settings["interval"])
    reach = settings["reach"] * pace ** (1 / settings["tail"])
    blocks = max(state["experience"], 1) / block_rows(interval)
    youth = (1 + 1 / blocks) ** settings["youth"]
    unknown_wander = units[SPIKE] * min(1.0, (WANDER_BLOCKS / blocks) ** 2)
    for scale in range(SCALES):
        unit = max(units[scale], least_unit(state, scale), _trend_floor(state, scale), unknown_wander)
        if scale >= STEP:
            unit = max(unit, settings["slow_floor"] * units[BURST])
        state["limits"][scale] = unit * settings["weights"][scale] * youth * reach ** settings["reach_powers"][scale]
    if state["block_left"] == 0:
        state["block_left"] = block_rows(interval)
    state["stale"] = False

"""Following a calm key at four time scales, and learning what is rare for it at each.

With y the value less its course, each scale k has a mean and a slower level, both clipped moving averages:

    deviation[k] = mean[k] - level[k]         the mean of SPIKE is y itself
    unit[k]      = a robust mean, over blocks of about a day, of the greatest |deviation[k]| in each
    limit[k]     = weight[k] * unit[k] * reach ** power[k], and wider while the key is young

A key's score is `deviation / limit` at the scale where that is furthest from 0.
"""

from typing import Annotated

import numpy as np

from stopwise.arrays import Floats
from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import BURST, DRIFT, SCALES, SPIKE, STEP, Settings
from stopwise.records import F4, I1, I2, I4, Flag
from stopwise.tracker.course import Course
from stopwise.tracker.numbers import MOST_ROWS, ROUNDING, TINY, clipped
from stopwise.tracker.pattern import DAY
from stopwise.tracker.readings import Readings

# A block is a day, within these bounds: it needs enough values to have a peak, and few enough that most blocks of a
# history hold no incident.
FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 24, 576
FEWEST_BUDGET_BLOCKS = 3.0  # the tail law describes rare scores only, so a smaller budget is raised to this
# A key's first values are often those of a process that is starting. So in its first blocks, a unit may not stay
# more than so many times above a whole block's peak.
STARTING_BLOCKS, STARTING_EXCESS = 3, 3.0
BLIND_ROWS = 4  # of a key without a level, which only show where it is
NOISE_ROWS = 200.0
WANDER_BLOCKS = 0.5  # until then, a key may turn out to wander as far as its spikes go
NOISE_CLIP = 4.0
LEAST_NOISE = 0.03  # in units of SPIKE; a series that is mostly constant must still move its means
# The least unit at each scale, in steps between values: one stray count is no alarm, and steady ones are.
STEP_FLOORS = (1.0, 0.3, 0.08, 0.08)
# No growth is exactly linear. A key whose history has a trend learns its changes within TRENDING_BLOCKS, and has
# these least units, in the growth of one block.
TRENDING_BLOCKS = 3.0
TREND_FLOORS = (0.0, 0.1, 0.3, 1.0)

ByScale = Annotated[Floats, "<f4", SCALES]
Deviations = tuple[float, float, float, float]


class Scales:
    levels: ByScale
    means: ByScale
    units: ByScale  # the usual greatest deviation in a block
    peaks: ByScale  # the greatest in this block
    limits: ByScale  # the deviation whose score is 1
    noise: F4  # the usual distance of a value from the fastest level
    wariness: F4  # widens the fast limits after an alarm
    experience: I4  # observations on which the units rest
    settled: I4  # observations on which the levels rest
    block_left: I2  # observations until the block ends
    lead: I1  # the scale of the last score
    resuming: Flag  # whether the next value must first show where the fast levels are
    stale: Flag  # whether `limits` must be worked out again


@inlined
def block_rows(interval: float) -> int:
    return int(min(max(DAY / interval, FEWEST_BLOCK_ROWS), MOST_BLOCK_ROWS) + 0.5)


@inlined
def budget_rows(settings: Settings, interval: float) -> float:
    """The observations between false alarms, for a key at this interval."""
    rows = settings.budget * (settings.interval / interval if settings.budget_in_time else 1.0)
    return max(rows, FEWEST_BUDGET_BLOCKS * block_rows(interval))


@inlined
def is_young(own: Scales, interval: float) -> bool:
    return own.experience < MOST_BLOCK_ROWS and own.experience < block_rows(interval)


@inlined
def _gain(own: Scales, rows: float) -> float:
    """Of a moving average over so many rows, which is a plain mean until there have been that many."""
    return 1 / min(rows, own.settled + 1.0)


@inlined
def usual_noise(own: Scales, step: float) -> float:
    return float(max(own.noise, LEAST_NOISE * own.units[SPIKE], step))


@inlined
def evened(own: Scales, value: float, spread: float) -> float:
    """The value as it would be at an hour of the usual spread."""
    centre = own.levels[BURST]
    return float(centre + (value - centre) / spread)


@inlined
def deviate(settings: Settings, own: Scales, value: float, step: float) -> Deviations:
    """Take a value into the means, and return the deviation at each scale."""
    means = own.means
    levels = own.levels
    noise = usual_noise(own, step)
    means[SPIKE] = value
    for scale in range(BURST, SCALES):
        change = clipped(value - means[scale], settings.mean_clips[scale] * noise)
        means[scale] += change * _gain(own, settings.mean_rows[scale])
    return (
        np.float64(means[SPIKE] - levels[SPIKE]),
        np.float64(means[BURST] - levels[BURST]),
        np.float64(means[STEP] - levels[STEP]),
        np.float64(means[DRIFT] - levels[DRIFT]),
    )


@inlined
def _leading_score(settings: Settings, own: Scales, deviations: Deviations, least_change: float) -> float:
    """Deviations under `least_change` do not count."""
    best = 0.0
    for scale in range(SCALES):
        limit = own.limits[scale] * (1 + settings.wary_shares[scale] * (own.wariness - 1))
        score = deviations[scale] / limit
        if abs(score) > abs(best) and abs(deviations[scale]) >= least_change:
            best = score
            own.lead = scale
    return best


@inlined
def score(settings: Settings, own: Scales, readings: Readings, course: Course, value: float, least: float) -> float:
    """Score a value of a calm key, and learn from it unless it is out of range. Changes under `least` do not count."""
    blind = own.settled < BLIND_ROWS
    young = is_young(own, readings.interval)
    if blind and young:
        own.noise = max(own.noise, abs(value - own.means[BURST]))
    deviations = deviate(settings, own, value, readings.step)
    for scale in range(SCALES):
        own.peaks[scale] = max(own.peaks[scale], abs(deviations[scale]))
    leading = 0.0 if blind else _leading_score(settings, own, deviations, least)
    if abs(leading) >= 1:
        return leading
    if young:
        # Before a block is full, the unit is the greatest deviation so far.
        for scale in range(SCALES):
            own.units[scale] = max(own.units[scale], abs(deviations[scale]))
        own.stale = True
    follow(settings, own, deviations, readings.step)
    own.block_left -= 1
    if own.block_left == 0:
        _end_block(settings, own, readings, course)
    if own.wariness > 1:
        own.wariness += (1 - own.wariness) / (settings.wary_budgets * budget_rows(settings, readings.interval))
    return leading


@inlined
def follow(settings: Settings, own: Scales, deviations: Deviations, step: float) -> None:
    """Move the levels and the noise toward what `deviate` found."""
    levels = own.levels
    rows = settings.level_rows
    distance = min(abs(deviations[SPIKE]), NOISE_CLIP * usual_noise(own, step))
    own.noise += (distance - own.noise) / min(NOISE_ROWS, own.experience + 1.0)
    spike = clipped(deviations[SPIKE], settings.mean_clips[SPIKE] * own.units[SPIKE])
    drift = clipped(deviations[DRIFT], own.limits[DRIFT])
    levels[SPIKE] += spike * _gain(own, rows[SPIKE])
    levels[BURST] += deviations[BURST] * _gain(own, rows[BURST])
    levels[STEP] += deviations[STEP] * _gain(own, rows[STEP])
    levels[DRIFT] += drift * _gain(own, rows[DRIFT])
    own.settled = min(own.settled + 1, MOST_ROWS)
    own.experience = min(own.experience + 1, MOST_ROWS)


@inlined
def settle(own: Scales, scale: int, level: float) -> None:
    own.levels[scale] = level
    own.means[scale] = level


@compiled(allocates=False)
def resume(own: Scales, value: float, spread: float) -> None:
    """Place the faster levels after a time without values, by one value and the long-run level.

    The value counts for much where the key wanders far against its noise, and for little where it does not.
    """
    long_run = own.levels[DRIFT]
    wander = float(own.units[DRIFT]) + TINY
    trust = 1 / (1 + (own.units[SPIKE] / (2 * wander)) ** 2)
    level = long_run + trust * clipped((value - long_run) / spread, own.limits[DRIFT])
    for scale in range(DRIFT):
        settle(own, scale, level)
    own.means[DRIFT] = level
    own.resuming = False


@compiled(allocates=False)
def forget(own: Scales) -> None:
    for scale in range(SCALES):
        own.units[scale] = own.peaks[scale] = 0
    own.experience = own.settled = 0
    own.noise = 0


@inlined
def _least_unit(readings: Readings, course: Course, scale: int) -> float:
    return max(STEP_FLOORS[scale] * readings.step, ROUNDING * abs(course.origin), TINY)


@inlined
def pull(settings: Settings, log_ratio: float) -> float:
    """How a block's peak draws the logarithm of a unit. It is clipped, so that an incident counts for little."""
    bounded = clipped(log_ratio, settings.peak_clip)
    return bounded * settings.peak_rise if bounded > 0 else bounded


@inlined
def _trend_floor(course: Course, interval: float, scale: int) -> float:
    if not course.trending:
        return 0.0
    return TREND_FLOORS[scale] * abs(course.trend) * interval * block_rows(interval)


@compiled(allocates=False)
def _end_block(settings: Settings, own: Scales, readings: Readings, course: Course) -> None:
    """Learn the units and the trend from the block that is over, and begin the next."""
    rows = block_rows(readings.interval)
    gain = 1 / min(own.experience / rows + 1, settings.unit_blocks)
    for scale in range(SCALES):
        least = _least_unit(readings, course, scale)
        unit = max(own.units[scale], least)
        peak = max(own.peaks[scale], least)
        if own.experience <= STARTING_BLOCKS * rows:
            unit = min(unit, STARTING_EXCESS * peak)
        own.units[scale] = unit * np.exp(gain * pull(settings, np.log(peak / unit)))
        own.peaks[scale] = 0
    _learn_trend(settings, own, course, readings.interval)
    _move_origin(own, course, own.levels[DRIFT])
    own.block_left = rows
    own.stale = True


@inlined
def _learn_trend(settings: Settings, own: Scales, course: Course, interval: float) -> None:
    """A level that trails the next faster one shows a trend, of that distance in the time by which it lags."""
    rows = block_rows(interval)
    lag = settings.level_rows[STEP] * interval
    bound = max(own.units[STEP], _trend_floor(course, interval, STEP))
    slope = clipped(own.means[STEP] - own.levels[STEP], bound) / lag
    quick = max(TRENDING_BLOCKS * rows, 2 * settings.level_rows[STEP])  # any quicker, and it would overshoot
    course.trend += slope * rows / (quick if course.trending else settings.trend_rows)


@inlined
def _move_origin(own: Scales, course: Course, offset: float) -> None:
    course.origin += offset
    for scale in range(SCALES):
        own.means[scale] -= offset
        own.levels[scale] -= offset


@inlined
def _budget_blocks(settings: Settings, interval: float) -> float:
    return budget_rows(settings, interval) / block_rows(interval)


@compiled(allocates=False)
def set_limits(settings: Settings, own: Scales, readings: Readings, course: Course) -> None:
    interval = readings.interval
    units = own.units
    # The designer chose the reach for one interval. By the tail law, this gives other keys their budgets too.
    pace = _budget_blocks(settings, interval) / _budget_blocks(settings, settings.interval)
    reach = settings.reach * pace ** (1 / settings.tail)
    blocks = max(own.experience, 1) / block_rows(interval)
    youth = (1 + 1 / blocks) ** settings.youth
    unknown_wander = units[SPIKE] * min(1.0, (WANDER_BLOCKS / blocks) ** 2)
    for scale in range(SCALES):
        least = max(_least_unit(readings, course, scale), _trend_floor(course, interval, scale))
        unit = max(units[scale], least, unknown_wander)
        if scale >= STEP:
            unit = max(unit, settings.slow_floor * units[BURST])
        own.limits[scale] = unit * settings.weights[scale] * youth * reach ** settings.reach_powers[scale]
    if own.block_left == 0:
        own.block_left = block_rows(interval)
    own.stale = False

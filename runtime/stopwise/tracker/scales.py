"""Following a calm key at four time scales, and learning what is rare for it at each.

With y the value less its course, each scale k has a mean and a slower level, both clipped moving averages:

    deviation[k] = mean[k] - level[k]         the mean of SPIKE is y itself
    unit[side,k] = a robust mean, over blocks, of the greatest deviation[k] on that side in each
    limit        = weight[k] * unit * reach ** power[k], and wider while the key is young

One side's peak stands for the other's too, at the fast scales only up to `side_ratios` times that one's own. So
symmetric noise is measured twice as well, and rare highs do not hide a fall. A key's score is `deviation / limit` at
the scale where that is furthest from 0.
"""

from typing import Annotated

import numpy as np

from stopwise.arrays import Floats
from stopwise.compiling import compiled, inlined
from stopwise.policy.adaptive import BURST, DOWN, DRIFT, LANES, SCALES, SIDED_SCALES, SPIKE, STEP, Settings
from stopwise.records import F4, I1, I2, I4, Flag
from stopwise.tracker import quads
from stopwise.tracker.blocks import MOST_BLOCK_ROWS, block_rows, budget_rows, learnt_unit
from stopwise.tracker.course import Course
from stopwise.tracker.marks import Marks, fast_factor, slow_factor
from stopwise.tracker.numbers import MOST_ROWS, ROUNDING, TINY, clipped
from stopwise.tracker.quads import Quad
from stopwise.tracker.readings import Readings

# A key's first values are often those of a process that is starting. So in its first blocks, a unit may not stay
# more than so many times above a whole block's peak, and the sides share their peaks.
STARTING_BLOCKS, STARTING_EXCESS = 3, 3.0
# The share of the level under which one side's unit does not go, unless the other's does. A single value must nearly
# vanish or double to pass the limit that follows.
SIDE_FLOORS = (0.4, 0.0)
BLIND_ROWS = 4  # of a key without a level, which only show where it is
MOST_SETTLED = 32_000  # where that count stops, and so the longest time constant of a level
NOISE_ROWS = 200.0
WANDER_BLOCKS = 0.5  # until then, a key may turn out to wander as far as its spikes go
# Once a key has ACQUAINTED_ROWS values, youth no longer hides a burst of this share of its level, if that is also
# PLAIN_MARGIN times the limit that its units give.
ACQUAINTED_ROWS, PLAIN_SHARE, PLAIN_MARGIN = 48, 0.4, 1.2
YOUNG_GROWTH = 1.05  # of a unit with each value, from then on
NOISE_CLIP = 4.0
LEAST_NOISE = 0.03  # in units of SPIKE; a series that is mostly constant must still move its means
# The least unit at each scale, in steps between values: one stray count is no alarm, and steady ones are.
STEP_FLOORS = (1.0, 0.3, 0.08, 0.08)
# No growth is exactly linear. A key whose history has a trend learns its changes within TRENDING_BLOCKS, and has
# these least units, in the growth of one block.
TRENDING_BLOCKS = 3.0
TREND_FLOORS = (0.0, 0.1, 0.3, 1.0)

ByScale = Annotated[Floats, "<f4", SCALES]
ByLane = Annotated[Floats, "<f4", LANES]


class Scales:
    levels: ByScale
    means: ByScale
    units: ByLane  # the usual greatest deviation in a block
    peaks: ByLane  # the greatest in this block
    limits: ByLane  # the deviation whose score is 1
    noise: F4  # the usual distance of a value from the fastest level
    wariness: F4  # widens the fast limits after an alarm
    experience: I4  # observations on which the units rest
    settled: I2  # observations on which the levels rest
    block_left: I2  # observations until the block ends
    resuming: Flag  # whether the next value must first show where the fast levels are
    stale: Flag  # whether `limits` must be worked out again
    lead: I1  # the scale of the last score


@inlined
def side_of(deviation: float) -> int:
    return int(deviation < 0)


@inlined
def lane_of(side: int, scale: int) -> int:
    """The lane for UP has its scale's number."""
    return scale + SCALES * side if scale < SIDED_SCALES else scale


@inlined
def limit_toward(own: Scales, deviation: float, scale: int) -> float:
    return float(own.limits[lane_of(side_of(deviation), scale)])


@inlined
def wider_unit(own: Scales, scale: int) -> float:
    return float(max(own.units[scale], own.units[lane_of(DOWN, scale)]))


@inlined
def is_young(own: Scales, interval: float) -> bool:
    return own.experience < MOST_BLOCK_ROWS and own.experience < block_rows(interval)


@inlined
def is_starting(own: Scales, interval: float) -> bool:
    return own.experience <= STARTING_BLOCKS * block_rows(interval)


@inlined
def _gains(own: Scales, rows: Floats) -> Quad:
    """Of moving averages over so many rows, which are plain means until there have been that many."""
    return 1.0 / quads.least(quads.load(rows), own.settled + 1)


@inlined
def usual_noise(own: Scales, step: float) -> float:
    return float(max(own.noise, LEAST_NOISE * wider_unit(own, SPIKE), step))


@inlined
def evened(own: Scales, value: float, spread: float) -> float:
    """The value as it would be at an hour of the usual spread."""
    centre = own.levels[BURST]
    return float(centre + (value - centre) * (1 / spread))


@inlined
def deviate(settings: Settings, own: Scales, value: float, step: float) -> Quad:
    """Take a value into the means, and return the deviation at each scale."""
    means = quads.load(own.means)
    bounds = quads.load(settings.mean_clips) * usual_noise(own, step)
    means = means - quads.clipped(means - value, bounds) * _gains(own, settings.mean_rows)
    means = quads.of(value, means[BURST], means[STEP], means[DRIFT])
    quads.store(own.means, means)
    return means - quads.load(own.levels)


@inlined
def note_peaks(own: Scales, deviations: Quad) -> None:
    falls = deviations * -1.0
    shared = quads.of(0.0, 0.0, falls[STEP], falls[DRIFT])
    quads.store(own.peaks, quads.greatest(quads.greatest(quads.load(own.peaks), shared), deviations))
    for scale in range(SIDED_SCALES):
        lane = lane_of(DOWN, scale)
        own.peaks[lane] = max(own.peaks[lane], falls[scale])


@inlined
def score(settings: Settings, own: Scales, deviations: Quad, least_change: float) -> float:
    """Deviations under `least_change` do not count."""
    highs = quads.load(own.limits)
    lows = quads.of(own.limits[lane_of(DOWN, SPIKE)], own.limits[lane_of(DOWN, BURST)], highs[STEP], highs[DRIFT])
    wariness = quads.load(settings.wary_shares) * (own.wariness - 1) + 1.0
    limits = quads.if_less(deviations, 0.0, lows, highs) * wariness
    sizes = quads.greatest(deviations, deviations * -1.0)
    ratios = quads.if_less(sizes, least_change, 0.0, deviations / limits)
    best = np.float32(0)
    lead = own.lead
    for scale in range(SCALES):
        leads = abs(ratios[scale]) > abs(best)
        best = np.float32(ratios[scale]) if leads else best
        lead = scale if leads else lead
    own.lead = lead
    return float(np.float64(best))


@inlined
def learn(settings: Settings, own: Scales, readings: Readings, deviations: Quad) -> None:
    """From a value that is in range."""
    if is_young(own, readings.interval):
        _guess_units(own, deviations, readings.step)
    follow(settings, own, deviations, readings.step)
    own.block_left -= 1
    if own.wariness > 1:
        own.wariness += (1 - own.wariness) / (settings.wary_budgets * budget_rows(settings, readings.interval))


@compiled(allocates=False)
def _guess_units(own: Scales, deviations: Quad, step: float) -> None:
    """Before a block is full, a unit is the greatest deviation so far. A fault must not outrun it, though."""
    for scale in range(SCALES):
        unit = wider_unit(own, scale)
        falls = lane_of(DOWN, scale)
        if own.experience < ACQUAINTED_ROWS:
            unit = max(unit, abs(deviations[scale]))
        else:
            peak = max(own.peaks[scale], own.peaks[falls])
            unit = max(unit, min(peak, YOUNG_GROWTH * max(unit, STEP_FLOORS[scale] * step)))
        own.units[scale] = own.units[falls] = unit
    own.stale = True


@inlined
def follow(settings: Settings, own: Scales, deviations: Quad, step: float) -> None:
    """Move the levels and the noise toward what `deviate` found."""
    distance = min(abs(deviations[SPIKE]), NOISE_CLIP * usual_noise(own, step))
    own.noise += (distance - own.noise) * (1 / min(NOISE_ROWS, own.experience + 1.0))
    # By the narrower unit, or one side's spikes would drag the level so far that the other side's range must widen.
    narrower_unit = min(own.units[SPIKE], own.units[lane_of(DOWN, SPIKE)])
    bounds = quads.of(settings.mean_clips[SPIKE] * narrower_unit, np.inf, np.inf, own.limits[DRIFT])
    moves = quads.clipped(deviations, bounds) * _gains(own, settings.level_rows)
    quads.store(own.levels, quads.load(own.levels) + moves)
    own.settled = min(own.settled + 1, MOST_SETTLED)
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
    wander = wider_unit(own, DRIFT) + TINY
    trust = 1 / (1 + (wider_unit(own, SPIKE) / (2 * wander)) ** 2)
    level = long_run + trust * clipped((value - long_run) / spread, own.limits[DRIFT])
    for scale in range(DRIFT):
        settle(own, scale, level)
    own.means[DRIFT] = level
    own.resuming = False


@inlined
def forget_peaks(own: Scales) -> None:
    for lane in range(LANES):
        own.peaks[lane] = 0


@compiled(allocates=False)
def forget(own: Scales) -> None:
    for lane in range(LANES):
        own.units[lane] = own.peaks[lane] = 0
    own.experience = own.settled = 0
    own.noise = 0


@inlined
def _least_unit(readings: Readings, course: Course, scale: int) -> float:
    return max(STEP_FLOORS[scale] * readings.step, ROUNDING * abs(course.origin), TINY)


@inlined
def shared_peak(settings: Settings, scale: int, own: float, wider: float, noise: float, level: float) -> float:
    """What a block shows of one lane, from its peak there and the greater of both sides' peaks."""
    if scale >= SIDED_SCALES:
        return wider
    return float(min(wider, max(settings.side_ratios[scale] * max(own, noise), SIDE_FLOORS[scale] * abs(level))))


@inlined
def _trend_floor(course: Course, interval: float, scale: int) -> float:
    if not course.trending:
        return 0.0
    return TREND_FLOORS[scale] * abs(course.trend) * interval * block_rows(interval)


@inlined
def block_gain(settings: Settings, own: Scales, interval: float) -> float:
    return 1 / min(own.experience / block_rows(interval) + 1, settings.unit_blocks)


@compiled(allocates=False)
def end_block(settings: Settings, own: Scales, readings: Readings, course: Course) -> None:
    """Learn the units and the trend from the block that is over, and begin the next."""
    rows = block_rows(readings.interval)
    gain = block_gain(settings, own, readings.interval)
    for lane in range(LANES):
        scale = lane % SCALES
        least = _least_unit(readings, course, scale)
        unit = max(own.units[lane], least)
        peak = max(own.peaks[scale], own.peaks[lane_of(DOWN, scale)], least)
        if is_starting(own, readings.interval):
            unit = min(unit, STARTING_EXCESS * peak)
        else:
            peak = shared_peak(settings, scale, max(own.peaks[lane], least), peak, own.noise, course.origin)
        own.units[lane] = learnt_unit(settings, unit, peak, gain)
    forget_peaks(own)
    _learn_trend(settings, own, course, readings.interval)
    _move_origin(own, course, own.levels[DRIFT])
    own.block_left = rows
    own.stale = True


@inlined
def _learn_trend(settings: Settings, own: Scales, course: Course, interval: float) -> None:
    """A level that trails the next faster one shows a trend, of that distance in the time by which it lags."""
    rows = block_rows(interval)
    lag = settings.level_rows[STEP] * interval
    bound = max(wider_unit(own, STEP), _trend_floor(course, interval, STEP))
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
def youth(settings: Settings, own: Scales, interval: float) -> float:
    return float((1 + block_rows(interval) / max(own.experience, 1)) ** settings.youth)


@compiled(allocates=False)
def set_limits(settings: Settings, own: Scales, readings: Readings, course: Course, marks: Marks, reach: float) -> None:
    interval = readings.interval
    young = youth(settings, own, interval)
    wander_share = min(1.0, (WANDER_BLOCKS * block_rows(interval) / max(own.experience, 1)) ** 2)
    plain = PLAIN_SHARE * abs(course.origin + own.levels[DRIFT])
    for lane in range(LANES):
        scale = lane % SCALES
        unit = max(own.units[lane], _least_unit(readings, course, scale), _trend_floor(course, interval, scale))
        factor = settings.weights[scale] * reach ** settings.reach_powers[scale]
        if scale < SIDED_SCALES:
            factor *= fast_factor(marks)
            wander = own.units[lane - scale + SPIKE]
        else:
            factor *= slow_factor(marks)
            wander = wider_unit(own, SPIKE)
            unit = max(unit, settings.slow_floor * wider_unit(own, BURST))
        limit = max(unit, wander_share * wander) * factor * young
        if scale == BURST and own.experience >= ACQUAINTED_ROWS and is_young(own, interval):
            limit = min(limit, max(PLAIN_MARGIN * unit * factor, plain))
        own.limits[lane] = limit
    if own.block_left == 0:
        own.block_left = block_rows(interval)
    own.stale = False

"""A calm key at four time scales. At each, a recent mean is held against a slower level.

A unit is the usual greatest deviation between the two in a block, and a limit the deviation whose score is 1.
"""

from tracker_reference.model import (
    BURST,
    DRIFT,
    HIGH,
    LOW,
    SCALES,
    SIDES,
    SPIKE,
    STEP,
    TINY,
    block_rows,
    budget_rows,
    clipped,
    learnt_unit,
    reach_at,
    side_of,
)

BLIND_ROWS = 4  # which only show where a key is
NOISE_ROWS, NOISE_CLIP, LEAST_NOISE = 200, 4, 0.03
STARTING_BLOCKS, STARTING_EXCESS = 3, 3
SIDE_FLOORS = 0.4, 0.0  # shares of the level
WANDER_BLOCKS = 0.5
ACQUAINTED_ROWS, PLAIN_SHARE, PLAIN_MARGIN, YOUNG_GROWTH = 48, 0.4, 1.2, 1.05
STEP_FLOORS = 1.0, 0.3, 0.08, 0.08  # the least units, in steps between values
TREND_FLOORS = 0.0, 0.1, 0.3, 1.0  # and in the growth of one block
ROUNDING = 1e-6  # and as a share of the level
TRENDING_BLOCKS = 3


def zeros_by_side():
    return {side: [0.0 for _ in SCALES] for side in SIDES}


class Scales:
    def __init__(self, settings, fit, readings, course):
        self.settings = settings
        self.readings = readings
        self.course = course
        self.place(0.0)
        self.units = {HIGH: list(fit.units), LOW: [*fit.low_units, *fit.units[STEP:]]}
        self.peaks = zeros_by_side()  # of this block
        self.limits = zeros_by_side()
        self.noise = fit.noise
        self.wariness = 1.0  # widens the fast limits after an alarm
        self.experience = fit.observations  # values on which the units rest
        self.settled = fit.observations  # and the levels
        self.block_left = 0
        self.lead = SPIKE  # the scale of the last score
        self.resuming = True  # whether the next value must first show where the fast levels are
        self.stale = True  # whether the limits are to be set again. They stay as they are until then.

    def place(self, level):
        self.levels = [level for _ in SCALES]
        self.means = [level for _ in SCALES]

    def forget(self):
        self.units = zeros_by_side()
        self.peaks = zeros_by_side()
        self.experience = self.settled = 0
        self.noise = 0.0

    @property
    def block_rows(self):
        return block_rows(self.readings.interval)

    @property
    def is_blind(self):
        return self.settled < BLIND_ROWS

    @property
    def is_young(self):
        return self.experience < self.block_rows

    @property
    def is_starting(self):
        return self.experience <= STARTING_BLOCKS * self.block_rows

    @property
    def youth(self):
        """The factor by which little experience widens the limits."""
        return (1 + self.block_rows / max(self.experience, 1)) ** self.settings.youth

    @property
    def usual_noise(self):
        return max(self.noise, LEAST_NOISE * self.wider_unit(SPIKE), self.readings.step)

    def wider_unit(self, scale):
        return max(self.units[HIGH][scale], self.units[LOW][scale])

    def deviation(self, scale):
        return self.means[scale] - self.levels[scale]

    def gain(self, rows):
        """Of a moving average, which is a plain mean until there have been so many rows."""
        return 1 / min(rows, self.settled + 1)

    # ---- each value

    def resume(self, value, stray):
        """After a gap, start between the long-run level and this value: nearer the value if the key wanders."""
        distance = value - self.levels[DRIFT]
        wander = self.wider_unit(DRIFT) + TINY
        trust = 1 / (1 + (self.wider_unit(SPIKE) / (2 * wander)) ** 2)
        long_run = self.levels[DRIFT]
        self.place(long_run + trust * clipped(distance / stray, self.limits[side_of(distance)][DRIFT]))
        self.levels[DRIFT] = long_run
        self.resuming = False

    def evened(self, value, stray):
        """The value as it would be at an hour of the usual spread."""
        return self.levels[BURST] + (value - self.levels[BURST]) / stray

    def take(self, value):
        """Move the means, and note the block's peaks."""
        self.means[SPIKE] = value
        noise = self.usual_noise
        for scale in (BURST, STEP, DRIFT):
            change = clipped(value - self.means[scale], self.settings.mean_clips[scale] * noise)
            self.means[scale] += change * self.gain(self.settings.mean_rows[scale])
        for scale in SCALES:
            deviation = self.deviation(scale)
            peaks = self.peaks[side_of(deviation)]
            peaks[scale] = max(peaks[scale], abs(deviation))

    def score(self, least):
        """Deviation over limit, at the scale where that is furthest from 0."""
        best = 0.0
        for scale in SCALES:
            deviation = self.deviation(scale)
            wariness = 1 + self.settings.wary_shares[scale] * (self.wariness - 1)
            ratio = deviation / (self.limits[side_of(deviation)][scale] * wariness)
            if abs(deviation) >= least and abs(ratio) > abs(best):
                best = ratio
                self.lead = scale
        return best

    def learn(self):
        """From a value that was in range."""
        settings = self.settings
        if self.is_young:
            self.guess_units()
        moves = [self.deviation(scale) for scale in SCALES]
        distance = min(abs(moves[SPIKE]), NOISE_CLIP * self.usual_noise)
        self.noise += (distance - self.noise) / min(NOISE_ROWS, self.experience + 1)
        narrower_unit = min(self.units[HIGH][SPIKE], self.units[LOW][SPIKE])
        moves[SPIKE] = clipped(moves[SPIKE], settings.mean_clips[SPIKE] * narrower_unit)
        moves[DRIFT] = clipped(moves[DRIFT], self.limits[side_of(moves[DRIFT])][DRIFT])
        for scale in SCALES:
            self.levels[scale] += moves[scale] * self.gain(settings.level_rows[scale])
        self.settled += 1
        self.experience += 1
        self.block_left -= 1
        wary_rows = settings.wary_budgets * budget_rows(settings, self.readings.interval)
        self.wariness += (1 - self.wariness) / wary_rows

    def guess_units(self):
        """Before a block is full, a unit is the greatest deviation so far. After a while it may only grow slowly."""
        for scale in SCALES:
            unit = self.wider_unit(scale)
            if self.experience < ACQUAINTED_ROWS:
                seen = abs(self.deviation(scale))
            else:
                peak = max(self.peaks[HIGH][scale], self.peaks[LOW][scale])
                seen = min(peak, YOUNG_GROWTH * max(unit, STEP_FLOORS[scale] * self.readings.step))
            self.units[HIGH][scale] = self.units[LOW][scale] = max(unit, seen)
        self.stale = True

    # ---- each block

    @property
    def block_gain(self):
        return 1 / min(self.experience / self.block_rows + 1, self.settings.unit_blocks)

    def least_unit(self, scale):
        return max(STEP_FLOORS[scale] * self.readings.step, ROUNDING * abs(self.course.origin), TINY)

    def trend_floor(self, scale):
        if not self.course.trending:
            return 0.0
        return TREND_FLOORS[scale] * abs(self.course.trend) * self.readings.interval * self.block_rows

    def end_block(self):
        for scale in SCALES:
            for side in SIDES:
                self.learn_unit(side, scale)
        self.peaks = zeros_by_side()
        self.learn_trend()
        self.move_origin(self.levels[DRIFT])
        self.block_left = self.block_rows
        self.stale = True

    def learn_unit(self, side, scale):
        """The other side's peak counts too, at the fast scales only up to some times this side's own."""
        least = self.least_unit(scale)
        unit = max(self.units[side][scale], least)
        own_peak = max(self.peaks[side][scale], least)
        peak = max(own_peak, self.peaks[-side][scale])
        if self.is_starting:
            unit = min(unit, STARTING_EXCESS * peak)
        elif scale in (SPIKE, BURST):
            raised = self.settings.side_ratios[scale] * max(own_peak, self.noise)
            peak = min(peak, max(raised, SIDE_FLOORS[scale] * abs(self.course.origin)))
        self.units[side][scale] = learnt_unit(self.settings, unit, peak, self.block_gain)

    def learn_trend(self):
        """A level that trails its mean shows a trend, of that distance in the time by which it lags."""
        lag_rows = self.settings.level_rows[STEP]
        distance = clipped(self.deviation(STEP), max(self.wider_unit(STEP), self.trend_floor(STEP)))
        slope = distance / (lag_rows * self.readings.interval)
        quick_rows = max(TRENDING_BLOCKS * self.block_rows, 2 * lag_rows)
        rows = quick_rows if self.course.trending else self.settings.trend_rows
        self.course.trend += slope * self.block_rows / rows

    def move_origin(self, offset):
        self.course.origin += offset
        self.means = [mean - offset for mean in self.means]
        self.levels = [level - offset for level in self.levels]

    def set_limits(self, marks):
        for side in SIDES:
            self.limits[side] = [self.limit(self.units[side], scale, marks) for scale in SCALES]
        if self.block_left == 0:
            self.block_left = self.block_rows
        self.stale = False

    def limit(self, units, scale, marks):
        settings = self.settings
        unit = max(units[scale], self.least_unit(scale), self.trend_floor(scale))
        factor = settings.weights[scale] * reach_at(settings, self.readings.interval) ** settings.reach_powers[scale]
        if scale in (SPIKE, BURST):
            factor *= marks.factor
            spike_unit = units[SPIKE]
        else:
            factor *= marks.slow_factor
            spike_unit = self.wider_unit(SPIKE)
            unit = max(unit, settings.slow_floor * self.wider_unit(BURST))
        # A new key may yet turn out to wander as far as its spikes go.
        wander = spike_unit * min(WANDER_BLOCKS * self.block_rows / max(self.experience, 1), 1.0) ** 2
        limit = max(unit, wander) * factor * self.youth
        if scale == BURST and self.is_young and self.experience >= ACQUAINTED_ROWS:
            # Youth does not hide a burst that is a large share of the level.
            plain = PLAIN_SHARE * abs(self.course.origin + self.levels[DRIFT])
            limit = min(limit, max(PLAIN_MARGIN * unit * factor, plain))
        return limit

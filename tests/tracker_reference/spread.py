"""How far a key's values scatter, by the distance from each to the next."""

import math

from tracker_reference.model import BURST, OUT_OF_REACH, SPIKE, TINY, clipped, learnt_unit, reach_at, within
from tracker_reference.scales import LEAST_NOISE

ROUGH_ROWS, USUAL_ROWS = 16, 2000
CLIP = 6  # noises: the most that one distance counts for
LEAST_UNIT, ONE_SPIKE, SETTLED_SLACK = 0.05, 2 / ROUGH_ROWS, 0.04  # in clips
SPIKES_UNDER_AN_ALARM = 1.5
SETTLED, USUAL_SHARE = 0.8, 0.7  # of the unit
REACH_POWER, MOST_BURSTINESS = 0.5, 3.0
ONE_SIDED = 0.4


class Spread:
    def __init__(self, settings, fit, scales):
        self.settings = settings
        self.scales = scales
        self.rough = fit.usual_roughness  # a moving average of the distance
        self.usual = fit.usual_roughness  # the same over days
        self.lean = 0.0  # a moving average of the values less their level
        self.unit = fit.roughness  # the usual greatest `rough` in a block, or 0 before the first
        self.peak = 0.0
        self.limit = math.inf
        self.erratic = False

    @property
    def clip(self):
        scales = self.scales
        return max(CLIP * scales.noise, CLIP * LEAST_NOISE * scales.wider_unit(SPIKE), scales.readings.step, TINY)

    @property
    def is_watched(self):
        return self.limit < math.inf

    @property
    def is_one_sided(self):
        return abs(self.lean) > ONE_SIDED * self.rough

    def take(self, value, is_held, least):
        """Call this before the scales take the value."""
        clip = self.clip
        distance = min(abs(value - self.scales.means[SPIKE]), clip)
        self.rough += (distance - self.rough) / ROUGH_ROWS
        self.peak = max(self.peak, self.rough)
        self.lean += (clipped(value - self.scales.levels[BURST], clip) - self.lean) / ROUGH_ROWS
        if self.erratic:
            self.erratic = self.rough > SETTLED * self.unit + SETTLED_SLACK * clip
        elif self.is_watched:
            limit = max(self.limit, self.unit + ONE_SPIKE * clip)
            if is_held:
                limit = min(limit, self.unit + SPIKES_UNDER_AN_ALARM * ONE_SPIKE * clip)
            self.erratic = self.rough > max(limit, least)

    def learn(self):
        self.usual += (self.rough - self.usual) / min(self.scales.experience + 1, USUAL_ROWS)

    def calm_down(self):
        self.rough = min(self.rough, self.usual)
        self.lean = 0.0
        self.erratic = False

    def accept(self, noisier):
        """Take the present roughness for usual."""
        self.usual *= noisier
        if self.erratic:
            self.usual = max(self.usual, self.rough)
        if self.unit:
            self.unit = max(self.unit * noisier, self.usual / USUAL_SHARE)
        self.calm_down()

    def forget(self):
        self.rough = self.usual = self.lean = self.unit = self.peak = 0.0
        self.erratic = False

    def end_block(self):
        least = LEAST_UNIT * self.clip
        peak = max(self.peak, least)
        if self.unit:
            self.unit = learnt_unit(self.settings, max(self.unit, self.usual, least), peak, self.scales.block_gain)
        else:
            self.unit = peak
        self.peak = 0.0

    def set_limit(self, marks):
        settings, scales = self.settings, self.scales
        if not self.unit or settings.spread_weight >= OUT_OF_REACH:
            self.limit = math.inf
            return
        explained = max(self.usual / USUAL_SHARE, ONE_SPIKE * self.clip)  # by white noise or by lone spikes
        burstiness = within(self.unit / explained, 1.0, MOST_BURSTINESS)
        self.limit = settings.spread_weight * max(self.unit, LEAST_UNIT * self.clip)
        self.limit *= burstiness**settings.spread_power
        self.limit *= reach_at(settings, scales.readings.interval) ** REACH_POWER
        # A key that is starting can turn erratic only under an alarm.
        self.limit *= OUT_OF_REACH if scales.is_starting else scales.youth * marks.slow_factor

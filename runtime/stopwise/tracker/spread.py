"""How far a key's values scatter, measured by the distance from each to the next, which no change of level moves.

    rough = a moving average of that distance, clipped so that one spike counts for little
    unit  = a robust mean, over blocks, of the greatest `rough` in each
    limit = weight * unit * burstiness ** power * reach ** REACH_POWER

Burstiness is the unit against what white noise or lone spikes would give. A key is *erratic* from when `rough` passes
the limit until it is about usual again. Under an alarm it need only pass what one spike could explain.
"""

import numpy as np

from stopwise.compiling import inlined
from stopwise.policy.adaptive import GREATEST_VALUE, OUT_OF_REACH, Settings
from stopwise.records import F4, Flag
from stopwise.tracker.blocks import learnt_unit
from stopwise.tracker.numbers import clipped

ROUGH_ROWS, USUAL_ROWS = 16.0, 2000.0
CLIP = 6.0  # noises
LEAST_UNIT = 0.05  # of the clip, as are ONE_SPIKE and SETTLED_SLACK
ONE_SPIKE = 2 / ROUGH_ROWS  # what that adds, on its way out and back
SPIKES_UNDER_AN_ALARM = 1.5  # of which it has had one already
SETTLED_SLACK = 0.04
SETTLED = 0.8  # of the unit
REACH_POWER = 0.5
MOST_BURSTINESS = 3.0
USUAL_SHARE = 0.7  # of the unit, which `rough` has on average in white noise
ONE_SIDED = 0.4  # `lean` against `rough`. Lone failures make that a half, and noise seldom as much.


class Spread:
    rough: F4
    lean: F4  # the like mean of the values less their level, with its sign
    usual: F4  # the same over days
    unit: F4  # 0 until a block has shown it
    peak: F4  # in this block
    limit: F4  # infinite while the spread is not watched
    erratic: Flag


@inlined
def measure(own: Spread, distance: float, clip: float) -> None:
    bounded = min(abs(distance), clip)
    own.rough += (bounded - own.rough) * (1 / ROUGH_ROWS)
    own.peak = max(own.peak, own.rough)


@inlined
def note_side(own: Spread, deviation: float, clip: float) -> None:
    own.lean += (clipped(deviation, clip) - own.lean) * (1 / ROUGH_ROWS)


@inlined
def is_one_sided(own: Spread) -> bool:
    return abs(own.lean) > ONE_SIDED * own.rough


@inlined
def learn(own: Spread, experience: int) -> None:
    own.usual += (own.rough - own.usual) * (1 / min(experience + 1.0, USUAL_ROWS))


@inlined
def judge(own: Spread, clip: float, is_held: bool, least_change: float) -> None:
    if own.erratic:
        own.erratic = own.rough > SETTLED * own.unit + SETTLED_SLACK * clip
    elif own.limit < np.inf:
        limit = max(own.limit, own.unit + ONE_SPIKE * clip)
        if is_held:
            limit = min(limit, own.unit + SPIKES_UNDER_AN_ALARM * ONE_SPIKE * clip)
        own.erratic = own.rough > max(limit, least_change)


@inlined
def calm_down(own: Spread) -> None:
    own.rough = min(own.rough, own.usual)
    own.lean = 0
    own.erratic = False


@inlined
def accept(own: Spread, noisier: float) -> None:
    """Take the present roughness for usual. `noisier` is the factor by which the key's other units grow."""
    own.usual = max(min(own.usual * noisier, GREATEST_VALUE), own.rough * own.erratic)
    if own.unit > 0:
        own.unit = max(min(own.unit * noisier, GREATEST_VALUE), own.usual / USUAL_SHARE)
    calm_down(own)


@inlined
def forget(own: Spread) -> None:
    own.rough = own.lean = own.usual = own.unit = own.peak = 0
    own.erratic = False


@inlined
def end_block(settings: Settings, own: Spread, gain: float, clip: float) -> None:
    peak = max(own.peak, LEAST_UNIT * clip)
    own.unit = learnt_unit(settings, max(own.unit, own.usual, LEAST_UNIT * clip), peak, gain) if own.unit > 0 else peak
    own.peak = 0


@inlined
def set_limit(settings: Settings, own: Spread, clip: float, reach: float, widening: float) -> None:
    unit = max(own.unit, LEAST_UNIT * clip)
    explained = max(own.usual / USUAL_SHARE, ONE_SPIKE * clip)
    burstiness = min(max(own.unit / explained, 1.0), MOST_BURSTINESS) ** settings.spread_power
    limit = settings.spread_weight * unit * burstiness * reach**REACH_POWER * widening
    is_watched = own.unit > 0 and settings.spread_weight < OUT_OF_REACH
    own.limit = min(limit, GREATEST_VALUE) if is_watched else np.inf

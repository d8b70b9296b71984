"""Moving multipliers by the certified errors alone, until those are just within their limits.

The bundle method takes each table to be the best for its multipliers. This serves for tables that are not.
"""

from collections.abc import Callable

import numpy as np

from stopwise.arrays import Floats
from stopwise_design.certificate.repeated import Performance

_LONGEST_STEP = 2.0  # in a log multiplier
_FALLING_SHORT, _GROWTH = 0.5, 1.6  # a step that leaves this share of its miss makes the next so much longer
_MOST_OVERSHOOT = 7.0  # times the miss before, that is believed
_MOST_LENGTH = 8.0
_FIRST_MARGIN = 0.05  # until a table is within the limits
_PATIENCE, _WIDENING = 3, 2.0  # after so many turns without one, that margin widens so much with each
_NEAR = 2.5  # margins below its limit, within which an error needs no more steering
_RAISING_MARGIN, _MOST_RAISED = 0.1, 1.0  # `raised` aims so far inside, by a step of at most so much; both are logs


def raised(multipliers: Floats, performance: Performance) -> Floats:
    """With those raised whose errors are near or over their limits. None falls, so a few such steps keep the limits."""
    excess = np.log(performance.values / performance.problem.figures.limit)
    return np.asarray(multipliers * np.exp(np.nan_to_num(excess + _RAISING_MARGIN).clip(0, _MOST_RAISED)))


def steer(errors_at: Callable[[Floats], Floats], start: Floats, limits: Floats, margin: float, turns: int) -> Floats:
    """Calls `errors_at` with multipliers that aim at `exp(-margin)` times the limits, and returns the last.

    An error is about inversely proportional to its own multiplier, but can be far steeper, or move in steps. So each
    has a length of step of its own, which after an overshoot follows the secant. A multiplier whose limit is NaN stays.
    """
    multipliers = start
    length = np.ones(len(start))
    last_miss = np.zeros(len(start))
    found = False
    for turn in range(1, turns + 1):
        excess = np.nan_to_num(np.log(errors_at(multipliers) / limits), nan=-margin)
        within = bool((excess <= 0).all())
        found = found or within
        if turn == turns or (within and (excess >= -_NEAR * margin).all()):
            break
        wanted = margin if found else max(margin, _FIRST_MARGIN) * _WIDENING ** max(turn - _PATIENCE, 0)
        miss = np.where(np.isnan(limits), 0, excess + wanted)
        left = np.divide(miss, last_miss, out=np.zeros(len(miss)), where=np.abs(last_miss) > margin / 2)
        length *= np.where(left > _FALLING_SHORT, _GROWTH, 1 / (1 - left.clip(-_MOST_OVERSHOOT, 0)))
        length = np.minimum(length, _LONGEST_STEP / np.maximum(np.abs(miss), _LONGEST_STEP / _MOST_LENGTH))
        multipliers = multipliers * np.exp(length * miss)
        last_miss = miss
    return multipliers

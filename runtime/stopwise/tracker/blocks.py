"""Blocks of about a day, from whose peaks a key learns what is rare for it, and the budget counted in them."""

import numpy as np

from stopwise.compiling import inlined
from stopwise.policy.adaptive import Settings
from stopwise.tracker.numbers import clipped
from stopwise.tracker.pattern import DAY

# A block is a day, within these bounds: it needs enough values to have a peak, and few enough that most blocks of a
# history hold no incident.
FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 24, 576
FEWEST_BUDGET_BLOCKS = 3.0  # the tail law describes rare scores only, so a smaller budget is raised to this


@inlined
def block_rows(interval: float) -> int:
    return int(min(max(DAY / interval, FEWEST_BLOCK_ROWS), MOST_BLOCK_ROWS) + 0.5)


@inlined
def budget_rows(settings: Settings, interval: float) -> float:
    """The observations between false alarms, for a key at this interval."""
    rows = settings.budget * (settings.interval / interval if settings.budget_in_time else 1.0)
    return max(rows, FEWEST_BUDGET_BLOCKS * block_rows(interval))


@inlined
def reach_at(settings: Settings, interval: float) -> float:
    """The designer chose the reach for one interval. By the tail law, this gives other keys their budgets too."""
    own = budget_rows(settings, interval) / block_rows(interval)
    designed = budget_rows(settings, settings.interval) / block_rows(settings.interval)
    return float(settings.reach * (own / designed) ** (1 / settings.tail))


@inlined
def pull(settings: Settings, log_ratio: float) -> float:
    """How a block's peak draws the logarithm of a unit. It is clipped, so that an incident counts for little."""
    bounded = clipped(log_ratio, settings.peak_clip)
    return bounded * settings.peak_rise if bounded > 0 else bounded


@inlined
def learnt_unit(settings: Settings, unit: float, peak: float, gain: float) -> float:
    return float(unit * np.exp(gain * pull(settings, np.log(peak / unit))))

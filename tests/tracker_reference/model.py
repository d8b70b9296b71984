"""The policy as Python numbers, and what all stages share."""

import math
from types import SimpleNamespace

from stopwise.policy.adaptive import from_arrays

CALM, HIGH, LOW, STUCK, NOISY = 0, 1, -1, 2, 3  # what a decision means
SIDES = HIGH, LOW
SCALES = SPIKE, BURST, STEP, DRIFT = range(4)
GUESSED, GAUGE, COUNTER = range(3)

# A score of 1 or -1 lies on the edge of the expected range. Those beyond GREATEST_SCORE are signals to the table.
NEAR_SCORE, DECISIVE_SCORE, GREATEST_SCORE = 0.6, 2.0, 1e6
STUCK_SCORE, NOISY_SCORE, RESTED_SCORE = 1e9, 1e12, 1e15

OUT_OF_REACH = 1e30  # a factor that turns its rule off
TINY = 1e-30
HOUR, DAY = 3600.0, 86400.0
GAP_INTERVALS = 12  # without a value, after which the fast levels are out of date
FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS = 24, 576
FEWEST_BUDGET_BLOCKS = 3


class Constants(SimpleNamespace):
    """A part of the policy. A copy of a key shares it."""

    def __deepcopy__(self, memo):
        return self


def read_model(policy):
    model, rows = from_arrays(policy.extras, len(policy.hypotheses))
    fits = [_constants(fit) for fit in model.fitted]
    return Constants(
        settings=_constants(model.settings[0]),
        default_fit=fits[0],
        fits={name: fits[row] for name, row in rows.items()},
        profiles=model.profiles.tolist(),
        zone_changes=model.calendar.changes.tolist(),
        zone_offsets=model.calendar.offsets.tolist(),
        days_off={day for day, is_off in enumerate(model.calendar.days_off.tolist()) if is_off},
        meanings=dict(zip(policy.hypotheses, model.meanings.tolist(), strict=True)),
    )


def _constants(record):
    return Constants(**{name: record[name].tolist() for name in record.dtype.names})


def within(value, low, high):
    return min(max(value, low), high)


def clipped(value, bound):
    return within(value, -bound, bound)


def between(first, second, share):
    return first + share * (second - first)


def side_of(number):
    return LOW if number < 0 else HIGH


def least_change(settings, expected):
    """Smaller changes do not matter to the user."""
    return max(settings.min_change, settings.min_share * abs(expected))


def block_rows(interval):
    """A block is about a day. Its peaks show what is rare for a key."""
    return int(within(DAY / interval, FEWEST_BLOCK_ROWS, MOST_BLOCK_ROWS) + 0.5)


def budget_rows(settings, interval):
    """The values between false alarms."""
    rows = settings.budget * settings.interval / interval if settings.budget_in_time else settings.budget
    return max(rows, FEWEST_BUDGET_BLOCKS * block_rows(interval))


def reach_at(settings, interval):
    """How many units wide the range must be for a key at this interval to keep the budget."""
    blocks = budget_rows(settings, interval) / block_rows(interval)
    designed_blocks = budget_rows(settings, settings.interval) / block_rows(settings.interval)
    return settings.reach * (blocks / designed_blocks) ** (1 / settings.tail)


def learnt_unit(settings, unit, peak, gain):
    """Draw a unit toward a block's peak, by a bounded ratio, and harder upward than downward."""
    pull = clipped(math.log(peak / unit), settings.peak_clip)
    if pull > 0:
        pull *= settings.peak_rise
    return unit * math.exp(gain * pull)

"""What is rare for a series: its units, from running the runtime's own averages over its history."""

from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Bools, Floats, Records
from stopwise.compiling import compiled
from stopwise.policy.adaptive import DRIFT, SCALES, SPIKE, STEP
from stopwise.tracker import scales
from stopwise.tracker.numbers import MOST_ROWS, ROUNDING, TINY
from stopwise.tracker.state import TRACKER
from stopwise_design.fit.adaptive import medians

# A history that changes regime leaves the slowest level behind for most of its blocks, and the next for only a few.
MOST_DRIFT = 3.0  # in units of STEP
FIRST_SPIKE, FIRST_NOISE = 0.995, 0.6  # the quantiles of the changes between values that serve as first guesses
_HALVINGS = 20
_MEAN_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Residuals:
    """A history less its level, trend and pattern."""

    values: Floats
    spreads: Floats
    after_gap: Bools
    interval: float
    step: float
    level: float


@compiled(allocates=False)
def _survey(settings: Records, states: Records, values: Floats, spreads: Floats, gaps: Bools, peaks: Floats) -> None:
    """Follow the values as a key does that never alarms, and write each block's peaks."""
    state = states[0].scales
    step = states[0].readings.step
    for row in range(len(values)):
        if gaps[row]:
            scales.resume(state, values[row], spreads[row])
        deviations = scales.deviate(settings[0], state, scales.evened(state, values[row], spreads[row]), step)
        block = row * len(peaks) // len(values)
        for scale in range(SCALES):
            peaks[block, scale] = max(peaks[block, scale], abs(deviations[scale]))
        scales.follow(settings[0], state, deviations, step)


@compiled()
def _balance(settings: Records, logs: Floats) -> float:
    """The logarithm of the unit at which the blocks' pulls cancel, and where a running key's would therefore settle."""
    low, high = logs.min(), logs.max()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        total = 0.0
        for log in logs:
            total += scales.pull(settings[0], log - middle)
        low, high = (middle, high) if total > 0 else (low, middle)
    return float((low + high) / 2)


def clipped_mean(values: Floats, bound: float) -> float:
    """Where a moving average settles that no value can move by more than `bound`."""
    mean = medians.of(values)
    for _ in range(_MEAN_ROUNDS):
        mean += float((values - mean).clip(-bound, bound).sum()) / len(values)
    return mean


def find_units(settings: Records, rest: Residuals) -> tuple[Floats, float]:
    """The unit at each scale, and the noise."""
    rows = scales.block_rows(rest.interval)
    noise, spike = np.quantile(np.abs(np.diff(rest.values)), [FIRST_NOISE, FIRST_SPIKE])
    least = np.maximum(np.array(scales.STEP_FLOORS) * rest.step, max(ROUNDING * abs(rest.level), TINY))
    units = np.maximum(spike, least)
    bound = settings["mean_clips"][0, DRIFT] * max(noise, rest.step)
    start = clipped_mean(rest.values[:rows], bound)
    long_run = clipped_mean(rest.values, bound)
    # The averages are clipped by the units, so a second pass uses what the first has found.
    for _ in range(2):
        states = np.zeros(1, TRACKER)
        states["readings"]["step"] = rest.step
        own = states["scales"]
        own["levels"][0, :DRIFT] = own["means"] = start
        own["levels"][0, DRIFT] = long_run
        own["units"] = units
        own["limits"] = np.inf
        own["noise"] = noise
        own["settled"] = own["experience"] = MOST_ROWS
        peaks = np.zeros((max(round(len(rest.values) / rows), 1), SCALES))
        _survey(settings, states, rest.values, rest.spreads, rest.after_gap, peaks)
        units = np.exp([_balance(settings, logs) for logs in np.log(np.maximum(peaks, least)).T.copy()])
        units[DRIFT] = min(units[DRIFT], MOST_DRIFT * units[STEP])
    return units, min(float(own["noise"][0]), units[SPIKE])

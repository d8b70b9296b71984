"""What is rare for a series: its units, from running the runtime's own averages over its history."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Bools, Floats, Records
from stopwise.compiling import compiled
from stopwise.policy.adaptive import DRIFT, LANES, SCALES, SIDED_SCALES, SPIKE, STEP
from stopwise.tracker import blocks, scales, spread
from stopwise.tracker.numbers import MOST_ROWS, ROUNDING, TINY
from stopwise.tracker.state import Tracker, blank_states
from stopwise.tracker.step import rough_clip
from stopwise_design.fit.adaptive import medians

# A history that changes regime leaves the slowest level behind for most of its blocks, and the next for only a few.
MOST_DRIFT = 3.0  # in units of STEP
FIRST_SPIKE, FIRST_NOISE = 0.995, 0.6  # the quantiles of the changes between values that serve as first guesses
_HALVINGS = 20
_MEAN_ROUNDS = 3
_SCALE_OF = np.arange(LANES) % SCALES
_RISES, _FALLS = slice(SIDED_SCALES), slice(SCALES, None)  # the lanes that have one side


@dataclass(frozen=True, eq=False)
class Residuals:
    """A history less its level, trend and pattern."""

    values: Floats
    spreads: Floats
    after_gap: Bools
    interval: float
    step: float
    level: float


class Units(NamedTuple):
    by_lane: Floats
    noise: float
    roughness: float
    usual_roughness: float


class _Peaks(NamedTuple):
    deviations: Floats  # [block, lane]
    roughness: Floats  # [block]


@compiled(allocates=False)
def _survey(settings: Records, states: Records, values: Floats, spreads: Floats, gaps: Bools, peaks: _Peaks) -> None:
    """Follow the values as a key does that never alarms, and write each block's peaks."""
    state: Tracker = states[0]
    own = state.scales
    count = len(peaks.roughness)
    for block in range(count):
        for row in range(-(-block * len(values) // count), -(-(block + 1) * len(values) // count)):
            if gaps[row]:
                scales.resume(own, values[row], spreads[row])
            value = scales.evened(own, values[row], spreads[row])
            spread.measure(state.spread, value - own.means[SPIKE], rough_clip(state))
            spread.learn(state.spread, row)
            deviations = scales.deviate(settings[0], own, value, state.readings.step)
            scales.note_peaks(own, deviations)
            scales.follow(settings[0], own, deviations, state.readings.step)
        peaks.roughness[block] = max(state.spread.peak, spread.LEAST_UNIT * rough_clip(state))
        state.spread.peak = 0
        for lane in range(LANES):
            peaks.deviations[block, lane] = own.peaks[lane]
        scales.forget_peaks(own)


@compiled()
def _balance(settings: Records, logs: Floats) -> float:
    """The logarithm of the unit at which the blocks' pulls cancel, and where a running key's would therefore settle."""
    low, high = logs.min(), logs.max()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        total = 0.0
        for log in logs:
            total += blocks.pull(settings[0], log - middle)
        low, high = (middle, high) if total > 0 else (low, middle)
    return float((low + high) / 2)


def clipped_mean(values: Floats, bound: float) -> float:
    """Where a moving average settles that no value can move by more than `bound`."""
    mean = medians.of(values)
    for _ in range(_MEAN_ROUNDS):
        mean += float((values - mean).clip(-bound, bound).sum()) / len(values)
    return mean


def find_units(settings: Records, rest: Residuals) -> Units:
    rows = blocks.block_rows(rest.interval)
    noise, spike = np.quantile(np.abs(np.diff(rest.values)), [FIRST_NOISE, FIRST_SPIKE])
    least = np.maximum(np.array(scales.STEP_FLOORS)[_SCALE_OF] * rest.step, max(ROUNDING * abs(rest.level), TINY))
    low, middle, high = np.quantile(rest.values, [1 - FIRST_SPIKE, 0.5, FIRST_SPIKE])
    reaches = settings["side_ratios"][0, SPIKE] * np.where(np.arange(LANES) < SCALES, high - middle, middle - low)
    units = np.maximum(np.minimum(spike, reaches), least)
    bound = settings["mean_clips"][0, DRIFT] * max(noise, rest.step)
    start = clipped_mean(rest.values[:rows], bound)
    long_run = clipped_mean(rest.values, bound)
    # The averages are clipped by the units, so a second pass uses what the first has found.
    for _ in range(2):
        states = blank_states(1)
        states["readings"]["step"] = rest.step
        own = states["scales"]
        own["levels"][0, :DRIFT] = own["means"] = start
        own["levels"][0, DRIFT] = long_run
        own["units"] = units
        own["limits"] = np.inf
        own["noise"] = noise
        own["experience"] = MOST_ROWS
        own["settled"] = scales.MOST_SETTLED
        states["spread"]["rough"] = noise
        count = max(round(len(rest.values) / rows), 1)
        peaks = _Peaks(np.zeros((count, LANES)), np.zeros(count))
        _survey(settings, states, rest.values, rest.spreads, rest.after_gap, peaks)
        units = _units(settings, np.maximum(peaks.deviations, least), own["noise"][0], rest.level)
    roughness = float(np.exp(_balance(settings, np.log(peaks.roughness))))
    noise = min(float(own["noise"][0]), units[SPIKE::SCALES].max())
    return Units(units, noise, roughness, float(states["spread"]["usual"][0]))


def _units(settings: Records, peaks: Floats, noise: float, level: float) -> Floats:
    """By lane, from each block's peaks. The sides share them as in `scales.shared_peak`."""
    shared = peaks.copy()
    wider = np.maximum(peaks[:, _RISES], peaks[:, _FALLS])
    for side in (_RISES, _FALLS):
        raised = settings["side_ratios"][0] * np.maximum(peaks[:, side], noise)
        shared[:, side] = np.minimum(wider, np.maximum(raised, np.array(scales.SIDE_FLOORS) * abs(level)))
    units: Floats = np.exp([_balance(settings, logs) for logs in np.log(shared).T.copy()])
    units[DRIFT] = min(units[DRIFT], MOST_DRIFT * units[STEP])
    return units

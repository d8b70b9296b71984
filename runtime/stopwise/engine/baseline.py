"""Putting a key's values in standard units, and learning a baseline where there is none.

    u = (value - level - profile level) / (scale * profile spread)     place and spread, by time of day or week
    r = log(1 + skew * u) / skew                                       a skewed law made symmetric
    e = (r - correlation * previous r) / sqrt(1 - correlation ** 2)    what the table sees

Every step commutes with a change of units. docs/monitoring.md describes how `fit` estimates the parts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Records, compiled, inlined
from stopwise.policy.baselines import Baselines

STATE = np.dtype(
    [
        ("level", "<f8"),
        ("scale", "<f8"),
        ("correlation", "<f4"),
        ("previous", "<f4"),  # r, less `held`
        ("held", "<f4"),  # the part of the previous r that may have been a spike
        ("row", "<i4"),  # in `fitted`
        ("learning", "<i4"),  # observations of warm-up still to come
    ]
)
SPIKE = 3.5
GOLDEN = 0.6180339887498949
_FAR = 1e6
_CLIP = 2.5
_CLIPPED_VARIANCE = 0.9776  # of a standard normal value clipped at 2.5
_CAUTION = 1.15  # widens a learnt scale, which rests on few observations


def first_states(baselines: Baselines, rows: NDArray[np.int32]) -> Records:
    states = np.zeros(len(rows), STATE)
    for name in ("level", "scale", "correlation"):
        states[name] = baselines.fitted[name][rows]
    states["row"], states["held"] = rows, np.nan
    states["learning"] = np.where(rows == 0, baselines.warm_up * baselines.learn, 0)
    return states


@inlined
def profile_at(baselines: Baselines, row: int, time: float, position: int) -> tuple[float, float]:
    """The profile's level and spread at a time."""
    fitted = baselines.fitted[row]
    if fitted["slots"] == 0:
        return 0.0, 1.0
    phase = (time if np.isfinite(time) else baselines.origin + position * baselines.interval) / fitted["period"]
    place = (phase - np.floor(phase)) * fitted["slots"] + 1e-6
    slot = fitted["first"] + (int(place) if 0 <= place < fitted["slots"] else 0)
    return baselines.profiles[slot, 0], baselines.profiles[slot, 1]


@inlined
def symmetric(u: float, skew: float) -> float:
    """`log(1 + skew * u) / skew`, continued as a line where the short tail's end comes near."""
    u = min(max(u, -_FAR), _FAR)
    if skew == 0:
        return u
    knee = np.exp(-_CLIP * abs(skew))
    if 1 + skew * u >= knee:
        return float(np.log1p(skew * u) / skew)
    return float((-_CLIP * abs(skew) + (1 + skew * u - knee) / knee) / skew)


@inlined
def dither(position: int) -> float:
    """An even spread over [-0.5, 0.5), which makes quantised values continuous."""
    turn = position * GOLDEN
    return float(turn - np.floor(turn) - 0.5)


@inlined
def innovation(state: Any, r: float) -> float:
    """What is new in r. After an outlier, the next value shows whether it was a spike or a step.

    So one spike makes one bad innovation, which is what independent contamination covers.
    """
    correlation = state["correlation"]
    if np.isnan(state["held"]):  # nothing came before
        state["previous"], state["held"] = 0.0, 0.0
        new, width = r, 1.0
    else:
        new, width = r - correlation * state["previous"], np.sqrt(1 - correlation * correlation)
        if abs(new - correlation * state["held"]) < abs(new):
            new -= correlation * state["held"]
    state["held"] = new if abs(new) > SPIKE * width else 0.0
    state["previous"] = r - state["held"]
    return float(new / width)


@compiled(allocates=False)
def learn(baselines: Baselines, state: Any, value: float, spread: float) -> None:
    """One observation of a warm-up, in constant memory. `value` has the profile's level taken off."""
    seen = baselines.warm_up - state["learning"]
    state["learning"] -= 1
    if baselines.usual:
        # The majority vote of Boyer and Moore.
        if seen == 0 or state["previous"] == 0:
            state["level"], state["previous"] = value, 0.0
        state["previous"] += 1 if value == state["level"] else -1
        state["scale"], state["held"] = max(1e-9 * abs(state["level"]), 1e-300), np.nan
    elif seen < 2:
        state["scale"] = state["level"]
        state["level"] = value
    elif seen == 2:
        # Start from the median of three, so that one spike cannot mislead.
        low, high = min(state["level"], state["scale"]), max(state["level"], state["scale"])
        middle = min(max(value, low), high)
        state["level"], state["scale"] = middle, min(max(high, value) - middle, middle - min(low, value))
        state["previous"], state["correlation"] = 0.0, 0.0
    else:
        # A third of the warm-up finds the level and scale with a large gain, and the rest averages.
        gain = 1 / max(seen - baselines.warm_up // 3 + 4, 5)
        deviation = (value - state["level"]) / spread
        if state["scale"] == 0:
            state["scale"] = abs(deviation)
        skew = baselines.fitted[state["row"]]["skew"]
        r = min(max(symmetric(deviation / state["scale"], skew), -_CLIP), _CLIP) if state["scale"] else 0.0
        state["level"] += gain * r * state["scale"]
        state["scale"] *= np.sqrt(1 + gain * (r * r / _CLIPPED_VARIANCE - 1))
        state["correlation"] += gain * (1 - (r - state["previous"]) ** 2 / 2 - state["correlation"])
        state["previous"] = r
        if state["learning"] == 0:
            state["scale"] = max(_CAUTION * state["scale"], 1e-9 * abs(state["level"]), 1e-300)
            state["correlation"], state["held"] = (
                min(max(1 - (1 - state["correlation"]) / _CAUTION**2, 0), 0.95),
                np.nan,
            )

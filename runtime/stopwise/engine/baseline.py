"""Putting a key's values in standard units.

    u = (value - level - profile level) / (scale * profile spread)     place and spread, by time of day or week
    r = log(1 + skew * u) / skew                                       a skewed law made symmetric
    e = (r - correlation * previous r) / sqrt(1 - correlation ** 2)    what the table sees

Every step commutes with a change of units. docs/fixed.md describes how `fit` estimates the parts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Records
from stopwise.compiling import inlined
from stopwise.policy.baselines import SPIKE, Baselines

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
GOLDEN = 0.6180339887498949
_FAR = 1e6  # scales; beyond every edge, and still of some precision as a 32-bit float


def first_states(baselines: Baselines, rows: NDArray[np.int32]) -> Records:
    states = np.zeros(len(rows), STATE)
    for name in ("level", "scale", "correlation"):
        states[name] = baselines.fitted[name][rows]
    states["row"] = rows
    states["held"] = np.nan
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
    """`log(1 + skew * u) / skew`. A value past the end of the short tail is as far out as any."""
    if skew == 0:
        r = u
    elif skew * u > -1:
        r = np.log1p(skew * u) / skew
    else:
        r = np.copysign(_FAR, u)
    return float(min(max(r, -_FAR), _FAR))


@inlined
def dither(position: int) -> float:
    """An even spread over [-0.5, 0.5), which makes quantised values continuous."""
    turn = position * GOLDEN
    return float(turn - np.floor(turn) - 0.5)


@inlined
def innovation(state: Any, r: float) -> float:
    """What is new in r. After an outlier, the next value shows whether it was a spike or a step.

    So a spike beyond SPIKE makes one bad innovation, and not two. A smaller one goes unnoticed.
    """
    correlation = state["correlation"]
    if np.isnan(state["held"]):  # nothing came before
        state["previous"] = 0.0
        state["held"] = 0.0
        new = r
        width = 1.0
    else:
        new = r - correlation * state["previous"]
        width = np.sqrt(1 - correlation * correlation)
        if abs(new - correlation * state["held"]) < abs(new):
            new -= correlation * state["held"]
    state["held"] = new if abs(new) > SPIKE * width else 0.0
    state["previous"] = r - state["held"]
    return float(new / width)

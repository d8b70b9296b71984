"""Putting a key's values in standard units, and learning a baseline where there is none.

    u = (value - level - profile level) / (scale * profile spread)     place and spread, by time of day or week
    r = log(1 + skew * u) / skew                                       a skewed law made symmetric
    e = (r - correlation * previous r) / sqrt(1 - correlation ** 2)    what the table sees

Every step commutes with a change of units. docs/monitoring.md describes how `fit` estimates the parts.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Records, compiled

FITTED = np.dtype(
    [
        ("level", "<f8"),
        ("scale", "<f8"),
        ("skew", "<f8"),
        ("correlation", "<f8"),
        ("quantum", "<f8"),  # the step of quantised values, or 0
        ("period", "<f8"),  # of the profile, in seconds
        ("first", "<i8"),  # of its rows in `profiles`
        ("slots", "<i8"),  # 0 without a profile
    ]
)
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
MIN_WARM_UP = 30
SPIKE = 3.5
GOLDEN = 0.6180339887498949
_FAR = 1e6
_CLIP = 2.5
_CLIPPED_VARIANCE = 0.9776  # of a standard normal value clipped at 2.5
_CAUTION = 1.15  # widens a learnt scale, which rests on few observations


class Baselines(NamedTuple):
    """The baselines of a policy. Row 0 of `fitted` serves every key without a row of its own."""

    fitted: Records  # FITTED
    profiles: Floats  # [slot, (level, spread)]
    warm_up: int
    learn: bool  # whether such a key learns its own level, scale and correlation first
    usual: bool  # whether the level is a value that most observations equal
    origin: float  # an observation without a time is taken to come at origin + position * interval
    interval: float


NONE = Baselines(np.zeros(0, FITTED), np.zeros((0, 2)), 0, False, False, 0.0, 0.0)


def to_arrays(baselines: Baselines, keys: list[str]) -> dict[str, NDArray[Any]]:
    """The arrays of a policy file. `keys` own the rows of `fitted` from 1 on."""
    text = [key.encode() for key in keys]
    return {
        "baseline_fitted": baselines.fitted,
        "baseline_profiles": baselines.profiles,
        "baseline_settings": np.array(baselines[2:], np.float64),
        "baseline_key_text": np.frombuffer(b"".join(text), np.uint8),
        "baseline_key_ends": np.cumsum([0, *map(len, text)], dtype=np.int64),
    }


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> tuple[Baselines, dict[str, int]]:
    """The baselines and each named key's row. Raises `ValueError` or `KeyError` if they are not sound."""
    if "baseline_fitted" not in arrays:
        return NONE, {}
    fitted, profiles = arrays["baseline_fitted"], arrays["baseline_profiles"]
    warm_up, learn, usual, origin, interval = map(float, arrays["baseline_settings"])
    text, ends = arrays["baseline_key_text"].tobytes(), arrays["baseline_key_ends"].tolist()
    if not (
        fitted.dtype == FITTED
        and fitted.shape == (len(ends),) != (0,)
        and profiles.dtype == np.float64
        and profiles.shape[1:] == (2,)
        and all(np.isfinite(fitted[name]).all() for name in FITTED.names or ())
        and np.all((fitted["first"] >= 0) & (fitted["first"] <= len(profiles)))
        and np.all((fitted["slots"] >= 0) & (fitted["slots"] <= len(profiles) - fitted["first"]))
        and np.all((fitted["period"] > 0) & (fitted["scale"] > 0) & (np.abs(fitted["correlation"]) < 1))
        and MIN_WARM_UP <= warm_up < 2**31
    ):
        raise ValueError("out of range")
    rows = {text[ends[row - 1] : ends[row]].decode(): row for row in range(1, len(ends))}
    return Baselines(fitted, profiles, int(warm_up), bool(learn), bool(usual), origin, interval), rows


def first_states(baselines: Baselines, rows: NDArray[np.int32]) -> Records:
    states = np.zeros(len(rows), STATE)
    for name in ("level", "scale", "correlation"):
        states[name] = baselines.fitted[name][rows]
    states["row"], states["held"] = rows, np.nan
    states["learning"] = np.where(rows == 0, baselines.warm_up * baselines.learn, 0)
    return states


@compiled(allocates=False, forceinline=True)
def profile_at(baselines: Baselines, row: int, time: float, position: int) -> tuple[float, float]:
    """The profile's level and spread at a time."""
    fitted = baselines.fitted[row]
    if fitted["slots"] == 0:
        return 0.0, 1.0
    phase = (time if np.isfinite(time) else baselines.origin + position * baselines.interval) / fitted["period"]
    place = (phase - np.floor(phase)) * fitted["slots"] + 1e-6
    slot = fitted["first"] + (int(place) if 0 <= place < fitted["slots"] else 0)
    return baselines.profiles[slot, 0], baselines.profiles[slot, 1]


@compiled(allocates=False, forceinline=True)
def symmetric(u: float, skew: float) -> float:
    """`log(1 + skew * u) / skew`, continued as a line where the short tail's end comes near."""
    u = min(max(u, -_FAR), _FAR)
    if skew == 0:
        return u
    knee = np.exp(-_CLIP * abs(skew))
    if 1 + skew * u >= knee:
        return float(np.log1p(skew * u) / skew)
    return float((-_CLIP * abs(skew) + (1 + skew * u - knee) / knee) / skew)


@compiled(allocates=False, forceinline=True)
def dither(position: int) -> float:
    """An even spread over [-0.5, 0.5), which makes quantised values continuous."""
    turn = position * GOLDEN
    return float(turn - np.floor(turn) - 0.5)


@compiled(allocates=False, forceinline=True)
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

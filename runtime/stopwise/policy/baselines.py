"""The fixed baselines of a policy's keys, and their arrays in the policy file."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Records, pack_names, unpack_names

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
MIN_WARM_UP = 30
SPIKE = 3.5  # innovations, from which a value may be a spike; normal noise goes beyond it once in 2,000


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
    text, ends = pack_names(keys)
    return {
        "baseline_fitted": baselines.fitted,
        "baseline_profiles": baselines.profiles,
        "baseline_settings": np.array(baselines[2:], np.float64),
        "baseline_key_text": text,
        "baseline_key_ends": ends,
    }


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> tuple[Baselines, dict[str, int]]:
    """The baselines and each named key's row. Raises `ValueError` or `KeyError` if they are not sound."""
    if "baseline_fitted" not in arrays:
        return NONE, {}
    fitted = arrays["baseline_fitted"]
    profiles = arrays["baseline_profiles"]
    warm_up, learn, usual, origin, interval = map(float, arrays["baseline_settings"])
    keys = unpack_names(arrays["baseline_key_text"], arrays["baseline_key_ends"])
    if not (
        fitted.dtype == FITTED
        and fitted.shape == (len(keys) + 1,)
        and profiles.dtype == np.float64
        and profiles.shape[1:] == (2,)
        and all(np.isfinite(fitted[name]).all() for name in FITTED.names or ())
        and np.all((fitted["first"] >= 0) & (fitted["first"] <= len(profiles)))
        and np.all((fitted["slots"] >= 0) & (fitted["slots"] <= len(profiles) - fitted["first"]))
        and np.all((fitted["period"] > 0) & (fitted["scale"] > 0) & (np.abs(fitted["correlation"]) < 1))
        and MIN_WARM_UP <= warm_up < 2**31
    ):
        raise ValueError("out of range")
    rows = {key: row for row, key in enumerate(keys, 1)}
    return Baselines(fitted, profiles, int(warm_up), bool(learn), bool(usual), origin, interval), rows

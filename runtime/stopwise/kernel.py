"""The one loop that turns observations into decisions, under `Detector`, the daemon and Spark alike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints, Records, compiled

KEY = np.dtype(
    [
        ("salt", "<u8"),  # the key's part in its random draws
        ("position", "<i8"),  # observations accepted
        ("observations", "<i8"),  # in the current test
        ("time", "<f8"),  # of the last observation, or NaN
        ("interval", "<f4"),  # the last forward step in time, or NaN
        ("state", "<i4"),
        ("last", "<i4"),  # the last decision, or -1
    ]
)
DECIDED = np.dtype(
    [
        ("row", "<i8"),  # in the batch
        ("position", "<i8"),
        ("observations", "<i8"),
        ("time", "<f8"),
        ("slot", "<i4"),
        ("decision", "<i4"),
        ("previous", "<i4"),  # the key's decision before this one, or -1
    ]
)
TALLIES = ("accepted", "not_finite", "outside_alphabet", "gaps", "repeated_times", "steps_back")
ACCEPTED, NOT_FINITE, OUTSIDE_ALPHABET, GAPS, REPEATED_TIMES, STEPS_BACK = range(len(TALLIES))
GAP_FACTOR = 1.75  # between a jittered step and one missing sample


class Program(NamedTuple):
    """A policy as the kernel reads it."""

    next: NDArray[np.int32]
    stop: Floats
    decision: NDArray[np.int32]
    theta: NDArray[np.int32]
    start: NDArray[np.int32]
    edges: Floats
    coefficients: Floats
    decay: float
    priming: int
    seed: int


class Fleet(NamedTuple):
    """What the kernel changes: a row of `keys` and of `extra` for each slot, and the running counts."""

    keys: Records  # KEY
    extra: Floats  # [slot, :], starting with the filter's history
    tallies: Ints  # by TALLIES
    seen: Ints  # [theta, symbol]


@compiled(inline="always")
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled(inline="always")
def draw(seed: int, salt: np.uint64, position: int) -> float:
    """A uniform number in [0, 1) that depends on seed, key and position alone, so that replays agree."""
    stream = _mix(salt ^ _mix(np.uint64(seed)))
    bits = _mix(stream + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15))
    return float(bits >> np.uint64(11)) * 2.0**-53


@compiled(inline="always")
def _symbol(edges: Floats, value: float) -> int:
    """The number of edges that are at most `value`, by a binary search without branches."""
    base, size = 0, len(edges) + 1
    while size > 1:
        half = size >> 1
        base += half * (edges[np.uint64(base + half - 1)] <= value)
        size -= half
    return base


@compiled()
def step(program: Program, fleet: Fleet, slots: Ints, values: Floats, times: Floats, out: Records) -> int:
    """Feed finite `values` to the keys in `slots`, and return how many decisions were written to `out`.

    `times` is empty where the batch has none.
    """
    keys, extra, tallies, seen = fleet
    successor, stop, decision, theta, start, edges, coefficients, decay, priming, seed = program
    order = len(coefficients)
    decided = 0
    for row in range(len(values)):
        slot = slots[row]
        key = keys[slot]
        value = values[row]
        time = times[row] if len(times) else np.nan
        if not np.isnan(time):
            elapsed = time - key["time"]
            if elapsed > 0:
                if elapsed > GAP_FACTOR * key["interval"]:
                    tallies[GAPS] += 1
                key["interval"] = elapsed
            elif elapsed == 0:
                tallies[REPEATED_TIMES] += 1
            elif elapsed < 0:
                tallies[STEPS_BACK] += 1
            key["time"] = time

        residual = value
        if order:
            for lag in range(order):
                residual -= coefficients[lag] * extra[slot, lag]
            newest = value + decay * extra[slot, 0]
            for lag in range(order - 1, 0, -1):
                extra[slot, lag] = extra[slot, lag - 1]
            extra[slot, 0] = newest if np.isfinite(newest) else value

        symbol = _symbol(edges, residual)
        state = successor[key["state"], symbol]
        key["position"] += 1
        if key["position"] <= priming:
            key["state"] = start[theta[state]]
            continue
        seen[theta[key["state"]], symbol] += 1
        key["observations"] += 1
        chance = stop[state]
        if chance > 0 and (chance >= 1 or draw(seed, key["salt"], key["position"]) < chance):
            record = out[decided]
            record["row"] = row
            record["slot"] = slot
            record["decision"] = decision[state]
            record["previous"] = key["last"]
            record["position"] = key["position"]
            record["observations"] = key["observations"]
            record["time"] = time
            decided += 1
            key["last"] = decision[state]
            key["observations"] = 0
            state = start[theta[state]]
        key["state"] = state
    tallies[ACCEPTED] += len(values)
    return decided

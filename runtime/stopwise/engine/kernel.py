"""The one loop that turns observations into decisions, under `Detector`, the daemon and Spark alike."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints, Records, compiled
from stopwise.engine import baseline
from stopwise.policy.baselines import Baselines

KEY = np.dtype(
    [
        ("salt", "<u8"),  # the key's part in its random draws
        ("position", "<i8"),  # observations accepted
        ("observations", "<i8"),  # in the current test; negative while a new key is primed
        ("time", "<f8"),  # of the last observation, or NaN
        ("interval", "<f4"),  # the last forward step in time, or NaN
        ("state", "<i4"),
        ("last", "<i4"),  # the last decision, or -1
    ]
)
# Since the evidence last began to build for the hypothesis that now leads. Watch policies only.
ONSET = np.dtype([("time", "<f8"), ("level", "<f8"), ("expected", "<f8"), ("count", "<i4")])
DECIDED = np.dtype(
    [
        ("row", "<i8"),  # in the batch
        ("position", "<i8"),
        ("observations", "<i8"),
        ("time", "<f8"),
        ("began_position", "<i8"),  # this and the next three: watch policies only
        ("began_time", "<f8"),
        ("level", "<f8"),
        ("expected", "<f8"),
        ("slot", "<i4"),
        ("decision", "<i4"),
        ("previous", "<i4"),  # the key's decision before this one, or -1
    ]
)
TRACE = np.dtype([("expected", "<f8"), ("scale", "<f8"), ("residual", "<f8"), ("state", "<i4")])
TALLIES = ("accepted", "not_finite", "outside_alphabet", "warming_up", "gaps", "repeated_times", "steps_back")
ACCEPTED, NOT_FINITE, OUTSIDE_ALPHABET, WARMING_UP, GAPS, REPEATED_TIMES, STEPS_BACK = range(len(TALLIES))
_CELLS = 4096
GAP_FACTOR = 1.75  # between a jittered step and one missing sample


class Bins(NamedTuple):
    """Bin edges under an even grid, which finds a value's bin without the mispredicted branches of a search."""

    edges: Floats  # and then NaN, which no value reaches
    below: NDArray[np.uint32]  # by cell, the edges in earlier cells
    low: float
    density: float


class Program(NamedTuple):
    """A policy as the kernel reads it."""

    next: NDArray[np.int32]
    stop: Floats
    decision: NDArray[np.int32]
    theta: NDArray[np.int32]
    start: NDArray[np.int32]
    bins: Bins
    symbol_of: NDArray[np.int32]  # by bin
    coefficients: Floats
    decay: float
    expected: float
    seed: int


class Fleet(NamedTuple):
    """What is remembered of each key, one row for each slot. A part that a policy does not use has no columns."""

    keys: NDArray[Any]  # KEY [slot, 1]
    history: NDArray[Any]  # floats [slot, lag]
    onsets: NDArray[Any]  # ONSET [slot, 0 or 1]
    baselines: NDArray[Any]  # baseline.STATE [slot, 0 or 1]


class Batch(NamedTuple):
    slots: NDArray[np.int32]
    values: Floats  # finite
    times: Floats  # empty if there are none
    trace: Records  # TRACE, to be written for each row; empty if not wanted


@compiled(allocates=False, forceinline=True)
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled(allocates=False, forceinline=True)
def draw(seed: int, salt: np.uint64, position: int) -> float:
    """A uniform number in [0, 1) that depends on seed, key and position alone, so that replays agree."""
    stream = _mix(salt ^ _mix(np.uint64(seed)))
    bits = _mix(stream + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15))
    return float(bits >> np.uint64(11)) * 2.0**-53


def make_bins(edges: Floats) -> Bins:
    low, span = (float(edges[0]), float(edges[-1] / 2 - edges[0] / 2)) if len(edges) else (0.0, 0.0)
    bins = Bins(np.append(edges, np.nan), np.zeros(0, np.uint32), low, (_CELLS / 2 - 2) / max(span, 1e-300))
    cells = [_cell.py_func(bins, edge) for edge in edges.tolist()]  # type: ignore[attr-defined]
    return bins._replace(below=np.searchsorted(cells, np.arange(_CELLS)).astype(np.uint32))


@compiled(allocates=False, forceinline=True)
def _cell(bins: Bins, value: float) -> np.uint32:
    place = (value - bins.low) * bins.density + 1
    place = place if place > 0 else 0.0
    return np.uint32(place if place < _CELLS - 1 else _CELLS - 1.0)


@compiled(allocates=False, forceinline=True)
def _bin(bins: Bins, value: float) -> np.uint64:
    """The number of edges that are at most `value`."""
    count = np.uint64(bins.below[_cell(bins, value)])
    while bins.edges[count] <= value:
        count += np.uint64(1)
    return count


@compiled(allocates=False, forceinline=True)
def _either(first: bool, one: float, other: float) -> float:
    """`one if first else other`, without a branch."""
    mask = -np.int64(first)
    bits = (np.float64(one).view(np.int64) & mask) | (np.float64(other).view(np.int64) & ~mask)
    return float(np.int64(bits).view(np.float64))


@compiled(allocates=False, forceinline=True)
def _note_time(key: Any, time: float, tallies: Ints) -> None:
    elapsed = time - key["time"]
    tallies[GAPS] += elapsed > GAP_FACTOR * key["interval"]
    tallies[REPEATED_TIMES] += elapsed == 0
    tallies[STEPS_BACK] += elapsed < 0
    key["interval"] = _either(elapsed > 0, elapsed, key["interval"])
    key["time"] = time


@compiled(allocates=False, forceinline=True)
def _residual(program: Program, history: Floats, slot: np.uint32, value: float) -> float:
    order, residual = history.shape[1], value
    for lag in range(order):
        residual -= program.coefficients[lag] * history[slot, lag]
    newest = value + program.decay * history[slot, 0]
    for lag in range(order - 1, 0, -1):
        history[slot, lag] = history[slot, lag - 1]
    history[slot, 0] = newest if np.isfinite(newest) else value
    return residual


@compiled(allocates=False)
def step(
    program: Program,
    baselines: Baselines,
    fleet: Fleet,
    batch: Batch,
    tallies: Ints,
    seen: Ints,
    out: Records,
) -> int:
    """Feed a batch to its keys, and return how many decisions were written to `out`.

    `tallies` counts by TALLIES, and `seen` by [theta, symbol].
    """
    successor, stop, decision, theta, start = program[:5]
    slots, values, times, trace = batch
    decided = 0
    for row in range(len(values)):
        slot, value = np.uint32(slots[row]), values[row]
        key = fleet.keys[slot, 0]
        key["position"] += 1
        time = times[row] if len(times) and np.isfinite(times[row]) else np.nan
        if not np.isnan(time):
            _note_time(key, time, tallies)

        residual, expected, scale, before = value, program.expected, np.nan, np.uint32(key["state"])
        if fleet.baselines.shape[1]:
            own = fleet.baselines[slot, 0]
            fitted = baselines.fitted[own["row"]]
            offset, spread = baseline.profile_at(baselines, own["row"], time, key["position"])
            smooth = value - offset + fitted["quantum"] * baseline.dither(key["position"])
            if own["learning"] > 0:
                baseline.learn(baselines, own, smooth, spread)
                tallies[WARMING_UP] += 1
                continue
            expected, scale = own["level"] + offset, own["scale"] * spread
            residual = baseline.innovation(own, baseline.symmetric((smooth - own["level"]) / scale, fitted["skew"]))
        if fleet.history.shape[1]:
            residual = _residual(program, fleet.history, slot, residual)

        symbol = np.uint32(program.symbol_of[_bin(program.bins, residual)])
        state = np.uint32(successor[before, symbol])
        key["observations"] += 1
        if key["observations"] <= 0:
            key["state"] = start[theta[state]]
            continue
        seen[np.uint32(theta[before]), symbol] += 1
        if len(trace):
            step_ = trace[row]
            step_["expected"], step_["scale"], step_["residual"], step_["state"] = (
                expected,
                scale,
                residual,
                state,
            )
        if fleet.onsets.shape[1]:
            onset = fleet.onsets[slot, 0]
            # Written without branches, since whether the leader has changed is a toss-up in quiet times.
            same = (decision[state] == decision[before]) & (onset["count"] < 2_000_000_000)
            onset["count"] = onset["count"] * same + 1
            onset["time"] = _either(same, onset["time"], time)
            onset["level"] = _either(same, onset["level"], 0.0) + value
            onset["expected"] = _either(same, onset["expected"], 0.0) + expected

        chance = stop[state]
        if chance > 0 and (chance >= 1 or draw(program.seed, key["salt"], key["position"]) < chance):
            record = out[decided]
            decided += 1
            record["row"], record["slot"], record["time"] = row, slot, time
            record["decision"], record["previous"] = decision[state], key["last"]
            record["position"], record["observations"] = key["position"], key["observations"]
            if fleet.onsets.shape[1]:
                onset = fleet.onsets[slot, 0]
                record["began_position"], record["began_time"] = (
                    key["position"] - onset["count"] + 1,
                    onset["time"],
                )
                record["level"], record["expected"] = (
                    onset["level"] / onset["count"],
                    onset["expected"] / onset["count"],
                )
            key["last"], key["observations"] = decision[state], 0
            state = np.uint32(start[theta[state]])
        key["state"] = state
    tallies[ACCEPTED] += len(values)
    return decided

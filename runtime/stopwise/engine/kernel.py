"""The one loop that turns observations into decisions, under `Detector`, the daemon and Spark alike."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints, Records
from stopwise.compiling import compiled, inlined
from stopwise.engine import baseline, learning
from stopwise.engine.intrinsics import AHEAD, prefetch_row
from stopwise.engine.values import EPOCH_LIMITS, EPOCH_UNITS, Alphabet, Values, as_floats
from stopwise.policy import Encoding
from stopwise.policy.adaptive import CALM, Adaptive
from stopwise.policy.baselines import Baselines
from stopwise.policy.table import memory_in, mode_in, pack_theta
from stopwise.tracker import families, marks
from stopwise.tracker import step as tracker
from stopwise.tracker.pattern import LEARNT_SLOTS, NO_HOUR
from stopwise.tracker.state import TRACKER, Tracker
from stopwise.tracker.worsening import WORSE_ROWS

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
        ("event", "i1"),  # of `tracker`, if the table did not decide
    ],
    align=True,
)
TRACE = np.dtype(
    [
        ("value", "<f8"),  # as watched: for a counter, its rate
        ("expected", "<f8"),
        ("scale", "<f8"),  # of a fixed baseline; under the adaptive model, from `expected` to the top of the range
        ("below", "<f8"),  # and to its bottom
        ("residual", "<f8"),  # what was binned
        ("state", "<i4"),
    ]
)
TALLIES = ("accepted", "not_finite", "outside_alphabet", "warming_up", "gaps", "repeated_times", "steps_back")
ACCEPTED, NOT_FINITE, OUTSIDE_ALPHABET, WARMING_UP, GAPS, REPEATED_TIMES, STEPS_BACK = range(len(TALLIES))
_CELLS = 4096
_MASKS = np.array([0, -1], np.int64)  # looked up, since LLVM turns a computed mask back into a branch
_LEAP = 2.0  # a calm key's score of this size is a change of its own, whatever led up to it
_KEY_BYTES = KEY.itemsize
_ONSET_BYTES = ONSET.itemsize
_TRACKER_BYTES = TRACKER.itemsize
_PATTERN_BYTES = LEARNT_SLOTS * np.dtype(np.float32).itemsize
GAP_FACTOR = 1.75  # between a jittered step and one missing sample

_pack_theta = inlined(pack_theta)
_mode_in = inlined(mode_in)
_memory_in = inlined(memory_in)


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
    normal: int  # the hypothesis that is no alarm
    memories: int
    prior: learning.Prior


class Fleet(NamedTuple):
    """What is remembered of each key, one row for each slot. A part that a policy does not use has no columns."""

    keys: NDArray[Any]  # KEY [slot, 1]
    history: NDArray[Any]  # floats [slot, lag]
    onsets: NDArray[Any]  # ONSET [slot, 0 or 1]
    baselines: NDArray[Any]  # baseline.STATE [slot, 0 or 1]
    trackers: NDArray[Any]  # TRACKER [slot, 0 or 1]
    patterns: NDArray[Any]  # float32 [slot, 0 or pattern.LEARNT_SLOTS]
    learners: NDArray[Any]  # learning.LEARNER [slot, 0 or 1]


class Batch(NamedTuple):
    slots: NDArray[np.int32]
    values: Floats  # finite
    times: Floats  # empty if there are none
    trace: Records  # TRACE, to be written for each row; empty if not wanted


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def draw(seed: int, salt: np.uint64, position: int) -> float:
    """A uniform number in [0, 1) that depends on seed, key and position alone, so that replays agree."""
    stream = _mix(salt ^ _mix(np.uint64(seed)))
    bits = _mix(stream + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15))
    return float(bits >> np.uint64(11)) * 2.0**-53


def _make_bins(edges: Floats) -> Bins:
    low, span = (float(edges[0]), float(edges[-1] / 2 - edges[0] / 2)) if len(edges) else (0.0, 0.0)
    bins = Bins(np.append(edges, np.nan), np.zeros(0, np.uint32), low, (_CELLS / 2 - 2) / max(span, 1e-300))
    cells = [_cell.py_func(bins, edge) for edge in edges.tolist()]  # type: ignore[attr-defined]
    return bins._replace(below=np.searchsorted(cells, np.arange(_CELLS)).astype(np.uint32))


@inlined
def _cell(bins: Bins, value: float) -> np.uint32:
    place = (value - bins.low) * bins.density + 1
    place = place if place > 0 else 0.0
    return np.uint32(place if place < _CELLS - 1 else _CELLS - 1.0)


@inlined
def _bin(bins: Bins, value: float) -> np.uint64:
    """The number of edges that are at most `value`."""
    count = np.uint64(bins.below[_cell(bins, value)])
    while bins.edges[count] <= value:
        count += np.uint64(1)
    return count


def binning(encoding: Encoding) -> tuple[Bins, NDArray[np.int32]]:
    """An encoding's bins, and the symbol of each."""
    if encoding.values:
        alphabet = Alphabet(encoding.values)
        return _make_bins(alphabet.edges), alphabet.symbol_of
    return _make_bins(np.asarray(encoding.edges)), np.arange(encoding.symbols, dtype=np.int32)


def symbols_of(encoding: Encoding, values: Values) -> Ints:
    """The symbols that `step` gives to values, or to residuals if there is a filter; -1 for those it never sees."""
    numbers = Alphabet(encoding.values).encode(values)[0] if encoding.values else as_floats(values)
    bins, symbol_of = binning(encoding)
    return np.where(np.isfinite(numbers), symbol_of[_bins_of(bins, numbers)], -1)


@compiled()
def _bins_of(bins: Bins, values: Floats) -> Ints:
    found = np.empty(len(values), np.int64)
    for row in range(len(values)):
        found[row] = _bin(bins, values[row])
    return found


@inlined
def _either(first: bool, one: float, other: float) -> float:
    """`one if first else other`, without a branch."""
    mask = _MASKS[np.uint8(first)]
    bits = (np.float64(one).view(np.int64) & mask) | (np.float64(other).view(np.int64) & ~mask)
    return float(np.int64(bits).view(np.float64))


@inlined
def _in_seconds(time: float) -> float:
    """As `values.from_epoch`, and NaN for a time that is not finite."""
    if abs(time) <= EPOCH_LIMITS[0]:
        return time
    for unit in range(1, len(EPOCH_LIMITS)):
        if abs(time) <= EPOCH_LIMITS[unit]:
            return time / EPOCH_UNITS[unit]
    return time / EPOCH_UNITS[-1] if np.isfinite(time) else np.nan


@inlined
def _note_time(key: Any, time: float, tallies: Ints) -> None:
    elapsed = time - key["time"]
    if elapsed > 0:
        tallies[GAPS] += elapsed > GAP_FACTOR * key["interval"]
        key["interval"] = elapsed
    else:
        tallies[REPEATED_TIMES] += elapsed == 0
        tallies[STEPS_BACK] += elapsed < 0
    key["time"] = time


@inlined
def _residual(program: Program, history: Floats, slot: np.uint32, value: float) -> float:
    order = history.shape[1]
    residual = value
    for lag in range(order):
        residual -= program.coefficients[lag] * history[slot, lag]
    newest = value + program.decay * history[slot, 0]
    for lag in range(order - 1, 0, -1):
        history[slot, lag] = history[slot, lag - 1]
    history[slot, 0] = newest if np.isfinite(newest) else value
    return residual


@inlined
def _decide(key: Any, decision: int, record: Any) -> None:
    record["decision"] = decision
    record["previous"] = key["last"]
    record["position"] = key["position"]
    record["observations"] = key["observations"]
    key["last"] = decision
    key["observations"] = 0


@inlined
def _describe_onset(onset: Any, record: Any) -> None:
    record["began_position"] = record["position"] - onset["count"] + 1
    record["began_time"] = onset["time"]
    record["level"] = onset["level"] / onset["count"]
    record["expected"] = onset["expected"] / onset["count"]


@inlined
def _describe_stay(state: Tracker, record: Any, value: float, expected: float) -> None:
    """An accepted level, a worse or a stuck one, began when the key came to it."""
    if record["event"] == tracker.WORSE:
        rows = WORSE_ROWS - 1
        record["level"] = value
        record["expected"] = expected
    elif record["event"] == tracker.ACCEPTED:
        rows = min(state.hold.stay.rows, record["position"]) - 1
        record["level"] = record["expected"] + state.hold.recent
    else:
        rows = state.readings.run
        record["level"] = 0.0 if state.readings.counter else state.readings.last
    record["began_position"] = record["position"] - rows
    record["began_time"] = record["time"] - rows * float(state.readings.interval)


@compiled(allocates=False)
def step(
    program: Program,
    baselines: Baselines,
    adaptive: Adaptive | None,
    fleet: Fleet,
    roster: families.Roster,
    batch: Batch,
    tallies: Ints,
    seen: Ints,
    out: Records,
) -> int:
    """Feed a batch to its keys, and return how many decisions were written to `out`.

    `tallies` counts by TALLIES, and `seen` by [theta, symbol]. numba compiles the loop apart for an `adaptive` of
    None, so that other policies do not carry that model's branch.
    """
    successor, stop, decision, theta, start = program[:5]
    slots, values, times, trace = batch
    decided = 0
    hour = NO_HOUR
    quiet_bin = _bin(program.bins, 0.0)
    quiet_low = program.bins.edges[quiet_bin - np.uint64(1)] if quiet_bin else -np.inf
    quiet_high = program.bins.edges[quiet_bin]
    for row in range(len(values)):
        slot = np.uint32(slots[row])
        value = values[row]
        coming = slots[min(row + AHEAD, len(slots) - 1)]
        prefetch_row(fleet.keys, coming, _KEY_BYTES)
        prefetch_row(fleet.onsets, coming, _ONSET_BYTES)
        if adaptive is not None:
            prefetch_row(fleet.trackers, coming, _TRACKER_BYTES)
            prefetch_row(fleet.patterns, coming, _PATTERN_BYTES)
        key = fleet.keys[slot, 0]
        key["position"] += 1
        time = _in_seconds(times[row]) if len(times) else np.nan
        elapsed = time - key["time"]
        if not np.isnan(time):
            _note_time(key, time, tallies)

        residual = value
        expected = program.expected
        scale = below = np.nan
        before = np.uint32(key["state"])
        event = tracker.NOTHING
        if adaptive is not None:
            standing = adaptive.meanings[key["last"]] if key["last"] >= 0 else CALM
            observation = tracker.Observation(value, time, elapsed, key["position"], standing, hour)
            if fleet.trackers[slot, 0].kin.arriving:
                members = families.Members(roster, fleet.trackers, fleet.patterns, fleet.keys)
                if families.is_warming_up(adaptive, members, slots[row], observation):
                    tallies[WARMING_UP] += 1
                    continue
            scored = tracker.observe(adaptive, fleet.trackers[slot, 0], fleet.patterns, slot, observation)
            residual, value, expected, scale, below, event, hour = scored
            if np.isnan(residual):
                continue
        elif fleet.baselines.shape[1]:
            own = fleet.baselines[slot, 0]
            fitted = baselines.fitted[own["row"]]
            offset, spread = baseline.profile_at(baselines, own["row"], time, key["position"])
            smooth = value - offset + fitted["quantum"] * baseline.dither(key["position"])
            warming = own["learning"] > 0
            learner = fleet.learners[slot, 0]
            calm = fleet.onsets.shape[1] and (key["last"] < 0 or key["last"] == program.normal)
            if warming or (calm and learner["seen"]):
                learning.learn(baselines, program.prior, own, learner, smooth, spread)
            if warming:
                tallies[WARMING_UP] += 1
                continue
            expected = own["level"] + offset
            scale = below = own["scale"] * spread
            residual = baseline.innovation(own, baseline.symmetric((smooth - own["level"]) / scale, fitted["skew"]))
        if fleet.history.shape[1]:
            residual = _residual(program, fleet.history, slot, residual)

        # Most scores are quiet. The processor guesses so, and goes on before the score is known.
        is_quiet = adaptive is not None and quiet_low <= residual < quiet_high
        symbol = np.uint32(program.symbol_of[quiet_bin if is_quiet else _bin(program.bins, residual)])
        state = np.uint32(successor[before, symbol])
        key["observations"] += 1
        if key["observations"] <= 0:
            # Priming only sets the memory. The mode stays, whatever the table would have decided.
            mode = _mode_in(theta[before], program.memories)
            memory = _memory_in(theta[state], program.memories)
            key["state"] = start[_pack_theta(mode, memory, program.memories)]
            continue
        seen[np.uint32(theta[before]), symbol] += 1
        if len(trace):
            traced = trace[row]
            traced["value"] = value
            traced["expected"] = expected
            traced["scale"] = scale
            traced["below"] = below
            traced["residual"] = residual
            traced["state"] = state
        if fleet.onsets.shape[1]:
            onset = fleet.onsets[slot, 0]
            # Written without branches, since whether the leader has changed is a toss-up in quiet times.
            same = (decision[state] == decision[before]) & (onset["count"] < 2_000_000_000)
            if adaptive is not None and not fleet.trackers[slot, 0].hold.standing and abs(residual) >= _LEAP:
                same = False
            onset["count"] = onset["count"] * same + 1
            onset["time"] = _either(same, onset["time"], time)
            onset["level"] = _either(same, onset["level"], 0.0) + value
            onset["expected"] = _either(same, onset["expected"], 0.0) + expected

        chance = stop[state]
        stops = chance > 0 and (chance >= 1 or draw(program.seed, key["salt"], key["position"]) < chance)
        if stops and event == tracker.WORSE:
            event = tracker.NOTHING
        if stops or event:
            record = out[decided]
            decided += 1
            record["row"] = row
            record["slot"] = slot
            record["time"] = time
            record["event"] = event
            if event == tracker.ACCEPTED:
                _decide(key, program.normal, record)
                state = np.uint32(start[0])
            else:
                _decide(key, key["last"] if event else decision[state], record)
                state = np.uint32(start[theta[state]])
            if fleet.onsets.shape[1]:
                _describe_onset(fleet.onsets[slot, 0], record)
            if adaptive is not None:
                tracked = fleet.trackers[slot, 0]
                if event or tracker.is_frozen(tracked):
                    _describe_stay(tracked, record, value, expected)
                if record["decision"] != program.normal and standing == CALM:
                    marks.note_alarm(tracked.marks)
        key["state"] = state
    tallies[ACCEPTED] += len(values)
    return decided

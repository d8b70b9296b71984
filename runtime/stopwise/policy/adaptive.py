"""The adaptive model of a policy, and its arrays in the policy file. docs/adaptive.md describes the model.

The file carries every tuned constant, so that a policy goes on meaning the same when the constants are tuned again.
"""

import json
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints, Records, pack_names, unpack_names
from stopwise.records import F8, I8, Flag, layout
from stopwise.series_keys import NO_FAMILIES, Ephemeral

# The time scales at which a key is followed. At each, a recent mean is held against a level that moves more slowly.
SCALES = 4
SPIKE, BURST, STEP, DRIFT = range(SCALES)
HOURS = 24
WEEKDAYS = 7  # Monday is 0

SIDES = 2
UP, DOWN = range(SIDES)
# The fast scales have a lane for each side, and the slow ones a single lane. Those of falls come last.
SIDED_SCALES = 2
LANES = SCALES + SIDED_SCALES

NEAR_SCORE = 0.6  # under which a score is quiet
QUIET_ROWS = 6  # in a row, which end an alarm
RESTED_SECONDS, RESTED_ROWS = 3 * 3600.0, 3  # between values, from which on a quiet one counts as so many
# Scores are cut off at GREATEST_SCORE, which leaves the numbers beyond it free to say other things.
GREATEST_SCORE = 1e6
STUCK_SCORE, NOISY_SCORE, RESTED_SCORE = 1e9, 1e12, 1e15
GREATEST_VALUE = 1e30  # a key's state is in single precision
OUT_OF_REACH = 1e30  # a ratio that turns its rule off
MOST_GRACE = 30_000  # values

# What a hypothesis says of a key.
CALM, HIGH, LOW, STUCK, NOISY = 0, 1, -1, 2, 3
MEANINGS = {"normal": CALM, "high": HIGH, "low": LOW, "stuck": STUCK, "noisy": NOISY}

GUESSED, GAUGE, COUNTER = range(3)
KINDS = {"auto": GUESSED, "gauge": GAUGE, "counter": COUNTER}

ByScale = Annotated[Floats, "<f8", SCALES]
BySidedScale = Annotated[Floats, "<f8", SIDED_SCALES]


class Settings:
    """What holds for every key. `stopwise_design.model.tuning.Tuning` explains the fields before `reach`."""

    level_rows: ByScale
    mean_rows: ByScale
    mean_clips: ByScale
    weights: ByScale
    reach_powers: ByScale
    wary_shares: ByScale
    youth: F8
    peak_rise: F8
    peak_clip: F8
    unit_blocks: F8
    slow_floor: F8
    wary_power: F8
    wary_budgets: F8
    allowance_rows: F8
    pattern_gain: F8
    trend_rows: F8
    side_ratios: BySidedScale
    spread_weight: F8
    spread_power: F8
    worse_factor: F8
    reach: F8  # how many units from the level the expected range ends, as the designer chose it
    tail: F8  # the exponent of the normal hypothesis
    budget: F8  # observations between false alarms, at `interval`
    interval: F8
    min_change: F8
    min_share: F8  # of the expected value
    accept_seconds: F8  # a level is accepted once it has stayed for this long and for
    accept_rows: F8  # this many observations
    direction: I8  # HIGH, LOW, or 0 for both
    timed: Flag  # whether the history had times. If not, those of observations are ignored too.
    budget_in_time: Flag  # whether keys at other intervals get the same duration, not the same count
    stuck: Flag  # whether to watch for a gauge that sticks
    noisy: Flag  # and for a spread that grows
    rests: Flag  # whether the table knows RESTED_SCORE
    kind: I8  # of KINDS


class Fit:
    """What the history of one series, or of one family, showed."""

    observations: I8  # 0 for a key that starts from nothing
    since: F8  # the history's first time, and the level then
    first_level: F8
    until: F8  # its last time, and the level then
    level: F8
    trend: F8  # for each second
    noise: F8
    units: ByScale  # of rises, and at the slow scales of falls too
    step: F8  # the least change between values; 0 if they never changed
    interval: F8
    longest_run: I8  # of repeats
    pattern_first: I8  # in `profiles`, where each kind of day has `slots` entries
    slots: I8  # 0 without a pattern
    variance: F8  # of the pattern over a week
    phase: F8  # seconds after midnight at which the first slot is centred
    kinds: Annotated[Ints, "<i8", WEEKDAYS + 1]  # of each weekday, and of a named day off
    weekend: Annotated[Ints, "i1", WEEKDAYS + 1]  # likewise, 1 for a day off
    spreads_first: I8  # in `profiles`, where each hour has an entry; -1 without spreads
    spreads_weekly: Flag  # whether those are for each weekday and then a day off, or the same for all
    counter: Flag
    regular: Flag  # whether most steps in time were `interval`
    low_units: BySidedScale  # of falls
    roughness: F8  # the unit of `stopwise.tracker.spread`; 0 if it is yet to be learnt
    usual_roughness: F8
    reset_to: F8  # the greatest value from which a counter has started again
    beat_height: F8  # above the values before it, that shows a job or a heartbeat; 0 if none comes regularly
    beat_window: F8  # seconds within which one must come: after the last one, or before `beat_due`
    beat_due: F8  # seconds after midnight, for a job that keeps to the clock
    beat_days: I8  # a bit for each weekday on which that job is due; 0 for a heartbeat
    family: Flag  # whether it is a family's, and the next three apply
    newcomers: I8  # members that began during the history
    grace: I8  # values that they took to warm up
    tolerance: F8  # how far a member's level may lie from the family's


SETTINGS = layout(Settings)
FITTED = layout(Fit)
# The fields that format 4 added, with the values at which an older policy means what it did.
_ADDED_SETTINGS = {
    "side_ratios": OUT_OF_REACH,
    "spread_weight": OUT_OF_REACH,
    "spread_power": 0,
    "worse_factor": OUT_OF_REACH,
    "noisy": False,
    "rests": False,
    "kind": GUESSED,
}
_FIT_FIELDS = list(Fit.__annotations__)
_ADDED_FITS = dict.fromkeys(_FIT_FIELDS[_FIT_FIELDS.index("low_units") :], 0) | {"reset_to": GREATEST_VALUE}


class Calendar(NamedTuple):
    """A time zone and days off, spelt out so that every machine reads them alike."""

    changes: Floats  # the Unix times at which the zone's offset changes
    offsets: Floats  # in seconds: before the first change, and after each
    days_off: Bools  # by local day since 1970; later days are not off


class Adaptive(NamedTuple):
    """Row 0 of `fitted` serves every key without a row of its own."""

    settings: Records  # one SETTINGS
    fitted: Records  # FITTED
    profiles: Floats
    calendar: Calendar
    meanings: NDArray[np.int8]  # by hypothesis


def spreads_size(fitted: Any) -> Any:
    """How many entries of `profiles` are the spreads of each row."""
    return HOURS * (1 + WEEKDAYS * fitted["spreads_weekly"]) * (fitted["spreads_first"] >= 0)


def to_arrays(model: Adaptive, keys: list[str], ephemeral: Ephemeral) -> dict[str, NDArray[Any]]:
    """The arrays of a policy file. `keys` own the rows of `fitted` from 1 on."""
    text, ends = pack_names(keys)
    parts = {**model._asdict(), **model.calendar._asdict(), "key_text": text, "key_ends": ends}
    del parts["calendar"]
    parts["ephemeral"] = np.array(json.dumps(ephemeral._asdict()))
    return {f"adaptive_{name}": part for name, part in parts.items()}


def is_adaptive(arrays: Mapping[str, NDArray[Any]]) -> bool:
    return "adaptive_settings" in arrays


def is_of_format_4(arrays: Mapping[str, NDArray[Any]]) -> bool:
    return "adaptive_ephemeral" in arrays


def ephemeral_in(arrays: Mapping[str, NDArray[Any]]) -> Ephemeral:
    """Raises `ValueError`, `TypeError` or `KeyError` if it is not sound."""
    if not is_of_format_4(arrays):
        return NO_FAMILIES
    stored = json.loads(str(arrays["adaptive_ephemeral"]))
    ephemeral = Ephemeral(tuple(stored["labels"]), tuple(stored["companions"]))
    if not all(isinstance(label, str) for labels in ephemeral for label in labels):
        raise ValueError("an ephemeral label is not text")
    return ephemeral


def fitted_count(arrays: Mapping[str, NDArray[Any]]) -> int:
    """How many keys and families have a fit of their own."""
    return len(arrays["adaptive_fitted"]) - 1


def from_arrays(arrays: Mapping[str, NDArray[Any]], hypotheses: int) -> tuple[Adaptive | None, dict[str, int]]:
    """The model and each named key's row. Raises `ValueError` or `KeyError` if they are not sound."""
    if not is_adaptive(arrays):
        return None, {}

    def part(name: str, kind: Any, length: int | None = None) -> NDArray[Any]:
        array = arrays[f"adaptive_{name}"]
        if array.dtype != kind or array.ndim != 1 or length not in (None, len(array)):
            raise ValueError(f"{name} has the wrong type or shape")
        return array

    def records(name: str, kind: np.dtype[np.void], added: Mapping[str, float], length: int) -> Records:
        if is_of_format_4(arrays):
            return part(name, kind, length)
        older = np.dtype([(field, kind[field]) for field in kind.names or () if field not in added])
        stored = part(name, older, length)
        whole = np.zeros(length, kind)
        for field in kind.names or ():
            whole[field] = added[field] if field in added else stored[field]
        return whole

    keys = unpack_names(part("key_text", np.uint8), part("key_ends", np.int64))
    changes = part("changes", np.float64)
    model = Adaptive(
        settings=records("settings", SETTINGS, _ADDED_SETTINGS, 1),
        fitted=records("fitted", FITTED, _ADDED_FITS, len(keys) + 1),
        profiles=part("profiles", np.float64),
        calendar=Calendar(changes, part("offsets", np.float64, len(changes) + 1), part("days_off", np.bool_)),
        meanings=part("meanings", np.int8, hypotheses),
    )
    if not is_of_format_4(arrays):
        model.fitted["low_units"] = model.fitted["units"][:, :SIDED_SCALES]
    ephemeral_in(arrays)
    _check_ranges(model)
    return model, {key: row for row, key in enumerate(keys, 1)}


def _check_ranges(model: Adaptive) -> None:
    """The kernel indexes without bounds checks."""
    fitted = model.fitted
    size = len(model.profiles)
    fields = [records[name] for records in (model.settings, fitted) for name in records.dtype.names or ()]
    pattern_ends = fitted["pattern_first"] + fitted["slots"] * (fitted["kinds"].max(axis=1) + 1.0)
    firsts = fitted["spreads_first"]
    times_of_day = np.r_[model.calendar.offsets, fitted["phase"], fitted["beat_due"]]
    checks = {
        "a number is not finite": all(np.isfinite(array).all() for array in (*fields, model.profiles)),
        "a pattern is out of range": min(fitted[name].min() for name in ("pattern_first", "slots", "kinds")) >= 0
        and pattern_ends.max() <= size,
        "a spread is out of range": ((firsts == -1) | ((firsts >= 0) & (firsts <= size - spreads_size(fitted)))).all(),
        "a time is out of range": (np.abs(times_of_day) <= 86400).all(),
        "a grace is out of range": fitted["grace"].min() >= 0 and fitted["grace"].max() <= MOST_GRACE,
        "an interval is not positive": min(fitted["interval"].min(), model.settings["interval"][0]) > 0,
    }
    for problem, sound in checks.items():
        if not sound:
            raise ValueError(problem)

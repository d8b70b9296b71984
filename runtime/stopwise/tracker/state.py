"""What the adaptive model remembers of a key. Stored state has this layout, so a change needs a new format version."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Records
from stopwise.policy.adaptive import DRIFT, SCALES, Adaptive

# While an alarm stands. Sizes are offsets from `anchor`.
HOLD = np.dtype(
    [
        ("anchor", "<f4"),  # the level that the key left
        ("allowance", "<f4"),  # how far from it the key could be, as the alarm began, without a fault
        ("spread", "<f4"),  # the least of the pattern's spreads since then
        ("excess", "<f4"),  # a quick, clipped mean
        ("recent", "<f4"),  # a slower, unclipped one
        ("unrest", "<f4"),  # the mean distance of values from `recent`
        ("peak", "<f4"),  # the greatest score at the scale of spikes
        ("rows", "<i4"),
        ("silent", "?"),  # whether the change is in the direction that is not watched, so that no alarm stands
        ("quiet_rows", "i1"),  # in a row, of a silent hold
        # The rest describe the stay: the time since the fault last grew.
        ("mark", "<f4"),  # `recent`, as it began
        ("stay_seconds", "<f4"),
        ("stay_rows", "<i4"),
        ("mean", "<f4"),
        ("pattern_mean", "<f4"),
        ("pattern_variance", "<f4"),  # this and the next: in squared allowances
        ("covariance", "<f4"),
    ]
)
TRACKER = np.dtype(
    [
        ("origin", "<f8"),  # moves with the trend. Levels and means are offsets from it, which keeps their digits.
        ("last", "<f8"),  # the last value as it came, or NaN
        ("trend", "<f4"),  # for each second
        ("swing", "<f4"),  # multiplies the fitted pattern
        ("levels", "<f4", (SCALES,)),
        ("means", "<f4", (SCALES,)),
        ("noise", "<f4"),  # the usual distance of a value from the fastest level
        ("units", "<f4", (SCALES,)),  # the usual greatest deviation in a block
        ("peaks", "<f4", (SCALES,)),  # the greatest in this block
        ("limits", "<f4", (SCALES,)),  # the deviation whose score is 1
        ("wariness", "<f4"),  # widens the fast limits after an alarm
        ("step", "<f4"),  # the least change between values; 0 until there has been one
        ("interval", "<f4"),  # the usual step in time
        ("experience", "<i4"),  # observations on which the units rest
        ("settled", "<i4"),  # observations on which the levels rest
        ("run", "<i4"),  # repeats of the last value
        ("row", "<i4"),  # in the policy's `fitted`
        ("block_left", "<i2"),  # observations until the block ends
        ("longest_run", "<i2"),
        ("rises", "i1"),  # in a row, of a key that may turn out to be a counter
        ("lead", "i1"),  # the scale of the last score
        ("standing", "i1"),  # CALM, HIGH, LOW or STUCK
        ("counter", "?"),
        ("trending", "?"),  # whether its history had a trend
        ("run_explained", "?"),  # by an alarm or an acceptance, so that it does not also count as stuck
        ("resuming", "?"),  # whether the next value must first show where the fast levels are
        ("stale", "?"),  # whether `limits` must be worked out again
        ("hold", HOLD),
    ]
)
MOST_ROWS = 1 << 30  # where counts of observations stop


def first_states(model: Adaptive, rows: NDArray[np.int32]) -> Records:
    """The states of keys that have not been heard yet, from their rows of `fitted`."""
    fitted = model.fitted[rows]
    states = np.zeros(len(rows), TRACKER)
    for name in ("trend", "noise", "units", "step", "interval", "counter"):
        states[name] = fitted[name]
    states["origin"] = fitted["level"]
    states["trending"] = fitted["trend"] != 0
    states["last"] = np.nan
    states["swing"] = states["wariness"] = 1
    states["experience"] = states["settled"] = np.minimum(fitted["observations"], MOST_ROWS)
    states["longest_run"] = np.minimum(fitted["longest_run"], np.iinfo(np.int16).max)
    states["row"] = rows
    states["resuming"] = states["stale"] = True
    return states


def level_of(state: Any) -> float:
    """The long-run level, as a mean over the pattern."""
    return float(state["origin"]) + float(state["levels"][DRIFT])


def restart_at(state: Any, level: float | None) -> None:
    """End any alarm, and go on from `level`, or from the level that the next values show."""
    for name in ("levels", "means", "standing", "peaks"):
        state[name] = 0
    state["hold"]["silent"] = False
    state["run_explained"] = True
    if level is None:
        state["settled"] = 0
    else:
        state["origin"] = level

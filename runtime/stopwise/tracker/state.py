"""What the adaptive model remembers of a key: the state of each stage.

Stored state has this layout, so a change to any stage's fields needs a new format version, and a step in `upgrading`.
"""

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Records
from stopwise.policy.adaptive import CALM, DRIFT, Adaptive
from stopwise.records import I4, layout
from stopwise.tracker.course import Course
from stopwise.tracker.holding import Hold
from stopwise.tracker.numbers import MOST_ROWS
from stopwise.tracker.readings import Readings
from stopwise.tracker.scales import Scales


class Tracker:
    row: I4  # in the policy's `fitted`
    readings: Readings
    course: Course
    scales: Scales
    hold: Hold


TRACKER = layout(Tracker)


def first_states(model: Adaptive, rows: NDArray[np.int32]) -> Records:
    """The states of keys that have not been heard yet, from their rows of `fitted`."""
    fitted = model.fitted[rows]
    states = np.zeros(len(rows), TRACKER)
    states["row"] = rows
    readings = states["readings"]
    readings["last"] = np.nan
    for name in ("step", "interval", "counter"):
        readings[name] = fitted[name]
    readings["longest_run"] = np.minimum(fitted["longest_run"], np.iinfo(np.int16).max)
    course = states["course"]
    course["origin"] = fitted["level"]
    course["trend"] = fitted["trend"]
    course["trending"] = fitted["trend"] != 0
    course["swing"] = 1
    scales = states["scales"]
    scales["noise"] = fitted["noise"]
    scales["units"] = fitted["units"]
    scales["wariness"] = 1
    scales["experience"] = scales["settled"] = np.minimum(fitted["observations"], MOST_ROWS)
    scales["resuming"] = scales["stale"] = True
    return states


def level_of(state: Tracker) -> float:
    """The long-run level, as a mean over the pattern."""
    return float(state.course.origin) + float(state.scales.levels[DRIFT])


def restart_at(state: Tracker, level: float | None) -> None:
    """End any alarm, and go on from `level`, or from the level that the next values show."""
    for part in (state.scales.levels, state.scales.means, state.scales.peaks):
        part[:] = 0
    state.hold.standing = CALM
    state.hold.silent = False
    state.readings.run_explained = True
    if level is None:
        state.scales.settled = 0
    else:
        state.course.origin = level

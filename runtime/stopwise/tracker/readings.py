"""What a key's raw values and times show before any level is known: counters, repeats, and the usual interval."""

from typing import Any

import numpy as np

from stopwise.compiling import inlined
from stopwise.tracker.scales import TINY, clipped
from stopwise.tracker.state import MOST_ROWS

INTERVAL_GAIN = 0.03  # the most that one step moves the interval, which therefore follows the median
LEAST_INTERVAL = 1e-3
COUNTER_RISES = 24  # with no fall since its first value, after which a key without history is taken for a counter
RESET_SHARE = 0.5  # a counter that falls starts again from less than this share of its value
# A key is frozen once a value repeats STUCK_FACTOR times as often as in its longest run, and FEWEST_STUCK times,
# or FEWEST_STOPPED for a zero. One whose runs are longer than MOST_USUAL_RUN rests by nature.
STUCK_FACTOR = 3
FEWEST_STUCK, FEWEST_STOPPED = 18, 9
MOST_USUAL_RUN = 30
STUCK_EXPERIENCE = 200  # observations that must have shown the key's usual runs


@inlined
def note_interval(state: Any, elapsed: float) -> None:
    if elapsed > 0:
        interval = state["interval"]
        bound = interval * max(INTERVAL_GAIN, 1 / (state["experience"] + 1))
        moved = elapsed if state["experience"] <= 1 else interval + clipped(elapsed - interval, bound)
        state["interval"] = max(moved, LEAST_INTERVAL)


@inlined
def note_change(state: Any, change: float, seconds: float) -> None:
    """Keep count of repeats, and of the least step: 1 between whole numbers, or for a counter 1 in `seconds`."""
    if change == 0:
        state["run"] = min(state["run"] + 1, MOST_ROWS)
        return
    if state["run"] > state["longest_run"] and not state["standing"]:
        state["longest_run"] = min(state["run"], MOST_USUAL_RUN + 1)
    state["run"] = 0
    state["run_explained"] = False
    if change == np.floor(change):
        step = 1 / seconds if state["counter"] else 1.0
    else:
        step = TINY if state["counter"] else max(abs(change), TINY)
    if state["step"] == 0 or step < state["step"] / 2:
        state["step"] = step
        state["stale"] = True


@inlined
def is_reset(value: float, change: float) -> bool:
    return 0 <= value < RESET_SHARE * (value - change)


@inlined
def changes_kind(state: Any, value: float, change: float) -> bool:
    """Whether a key without history shows itself to be a counter, or not to be one after all."""
    if change < 0:
        state["rises"] = -1
        return bool(state["counter"] and not is_reset(value, change))
    if change > 0 and 0 <= state["rises"] < COUNTER_RISES:
        state["rises"] += 1
        return bool(state["rises"] == COUNTER_RISES)
    return False


@inlined
def is_frozen(state: Any) -> bool:
    """Whether the value has repeated for far longer than is usual for the key."""
    is_zero = state["counter"] or state["last"] == 0
    return bool(
        state["run"] >= max(STUCK_FACTOR * state["longest_run"], FEWEST_STOPPED if is_zero else FEWEST_STUCK)
        and state["longest_run"] <= MOST_USUAL_RUN
        and state["experience"] - state["run"] >= STUCK_EXPERIENCE
        and not state["run_explained"]
    )

"""What a key's raw values and times show before any level is known: counters, repeats, and the usual interval."""

import numpy as np

from stopwise.compiling import inlined
from stopwise.records import F4, F8, I1, I2, I4, Flag
from stopwise.tracker.numbers import MOST_ROWS, TINY, clipped

INTERVAL_GAIN = 0.03  # the most that one step moves the interval, which therefore follows the median
LEAST_INTERVAL = 1e-3
GAP_INTERVALS = 12.0  # without a value, after which the fast levels are out of date
COUNTER_RISES = 24  # with no fall since its first value, after which a key without history is taken for a counter
RESET_SHARE = 0.5  # a counter that falls starts again from less than this share of its value,
# and from about zero: what it gains in so many values, or this share, or a margin above where it has started before.
RESET_RISES, ABOUT_ZERO, RESET_MARGIN = 20.0, 0.002, 1.5
TELLING_FALL = 0.2  # the share of its value by which a fall, being no reset, shows that a fitted counter is a gauge
# A key is frozen once a value repeats STUCK_FACTOR times as often as in its longest run, and FEWEST_STUCK times,
# or FEWEST_STOPPED for a zero. One whose runs are longer than MOST_USUAL_RUN rests by nature.
STUCK_FACTOR = 3
FEWEST_STUCK, FEWEST_STOPPED = 18, 9
MOST_USUAL_RUN = 30
STUCK_EXPERIENCE = 200  # observations that must have shown the key's usual runs


class Readings:
    last: F8  # the last value as it came, or NaN
    step: F4  # the least change between values; 0 until there has been one
    interval: F4  # the usual step in time
    run: I4  # repeats of the last value
    longest_run: I2
    rises: I1  # in a row, of a key that may turn out to be a counter
    counter: Flag
    run_explained: Flag  # by an alarm or an acceptance, so that it does not also count as stuck


@inlined
def note_interval(own: Readings, elapsed: float, experience: int) -> None:
    if elapsed > 0 and elapsed != own.interval:
        bound = own.interval * max(INTERVAL_GAIN, 1 / (experience + 1))
        moved = elapsed if experience <= 1 else own.interval + clipped(elapsed - own.interval, bound)
        own.interval = max(moved, LEAST_INTERVAL)


@inlined
def note_run(own: Readings, change: float, is_calm: bool) -> None:
    if change == 0:
        own.run = min(own.run + 1, MOST_ROWS)
        return
    if own.run > own.longest_run and is_calm:
        own.longest_run = min(own.run, MOST_USUAL_RUN + 1)
    own.run = 0
    own.run_explained = False


@inlined
def finds_smaller_step(own: Readings, change: float, seconds: float) -> bool:
    """Keep the least step: 1 between whole numbers, or for a counter 1 in `seconds`."""
    if change == np.floor(change):
        step = 1 / seconds if own.counter else 1.0
    else:
        step = TINY if own.counter else max(abs(change), TINY)
    smaller = change != 0 and (own.step == 0 or step < own.step / 2)
    if smaller:
        own.step = step
    return smaller


@inlined
def is_reset(value: float, before: float, usual_rise: float, reset_to: float) -> bool:
    """Of a key that is only guessed to be a counter."""
    about_zero = max(RESET_RISES * usual_rise, ABOUT_ZERO * before, RESET_MARGIN * reset_to)
    is_as_before = reset_to / RESET_MARGIN < value < RESET_MARGIN * reset_to
    return is_as_before or (0 <= value < RESET_SHARE * before and value <= about_zero)


@inlined
def only_rises(own: Readings, change: float) -> bool:
    """Whether this change shows a key without history to be a counter."""
    if change < 0:
        own.rises = -1
    elif change > 0 and 0 <= own.rises < COUNTER_RISES:
        own.rises += 1
        return own.rises == COUNTER_RISES
    return False


@inlined
def is_frozen(own: Readings, experience: int, patience: float) -> bool:
    """Whether the value has repeated for far longer than is usual for the key, times `patience`."""
    is_zero = own.counter or own.last == 0
    return (
        own.run >= patience * max(STUCK_FACTOR * own.longest_run, FEWEST_STOPPED if is_zero else FEWEST_STUCK)
        and own.longest_run <= MOST_USUAL_RUN
        and experience - own.run >= STUCK_EXPERIENCE
        and not own.run_explained
    )

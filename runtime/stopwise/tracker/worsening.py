"""Noticing that a fault has grown far beyond the size at which it was announced.

That size is the greatest of the first few values, since a rate over a window takes some to show a whole step. It grows
with the expected value, so that a fault in proportion to a daily wave is not announced again each morning.
"""

from stopwise.compiling import inlined
from stopwise.policy.adaptive import LOW, Settings
from stopwise.records import F4, I1
from stopwise.tracker.holding import Hold

SIZING_ROWS = 6
WORSE_ROWS = 3  # in a row
MOST_REPEATS = 3  # of one alarm


class Worsening:
    size: F4
    expected: F4  # as that was taken
    sizing_rows: I1  # so far
    worse_rows: I1
    repeats: I1


@inlined
def begin(own: Worsening) -> None:
    own.size = 0
    own.sizing_rows = own.worse_rows = own.repeats = 0


@inlined
def _threshold(settings: Settings, own: Worsening, hold: Hold, expected: float) -> float:
    size = own.size * max(abs(expected) / own.expected, 1.0)
    grown = settings.worse_factor * max(size, hold.allowance)
    if hold.standing == LOW and expected > size:
        # A fall may be unable to double. It is as bad when what was left of the value dwindles.
        dwindled = expected - (expected - size) / settings.worse_factor**2
        return min(grown, max(dwindled, size + settings.worse_factor * hold.allowance))
    return grown


@inlined
def is_worse(settings: Settings, own: Worsening, hold: Hold, value: float, expected: float) -> bool:
    """Of a key that is high or low."""
    size = hold.standing * (value - expected)
    if own.sizing_rows < SIZING_ROWS:
        own.sizing_rows += 1
        if size >= own.size or own.sizing_rows == 1:
            own.size = max(size, 0.0)
            own.expected = max(abs(expected), hold.allowance)
        return False
    beyond = own.repeats < MOST_REPEATS and size > _threshold(settings, own, hold, expected)
    own.worse_rows = own.worse_rows + 1 if beyond else 0
    if own.worse_rows < WORSE_ROWS:
        return False
    own.sizing_rows = own.worse_rows = 0
    own.repeats += 1
    return True

"""What people have said of a key's alarms, as a factor on its limits.

A key remembers what the mark on its latest alarm added, so a later mark on that alarm replaces it. The alarms of a
family between which no mark came are one event, and share a mark.
"""

import math

from stopwise.compiling import inlined
from stopwise.records import I1, Flag

NOTCH = 0.05  # in the logarithm of the factor. The rest are in notches.
FALSE_STEP, REAL_STEP = 4, -1
KEENEST, QUIETEST = -10, 30


class Marks:
    notches: I1
    before: I1  # as the latest alarm was raised
    given: I1  # by the mark on that alarm
    alarmed: Flag  # whether there has been one


@inlined
def note_alarm(own: Marks) -> None:
    own.before = own.notches
    own.given = 0
    own.alarmed = True


@inlined
def fast_factor(own: Marks) -> float:
    return math.exp(NOTCH * own.notches)


@inlined
def patience(own: Marks) -> float:
    """The factor on how long a value may repeat, or a job be late."""
    return max(fast_factor(own), 1.0)


@inlined
def slow_factor(own: Marks) -> float:
    """That on the limits of lasting changes, which are seldom false, and no clearer for a lower limit."""
    return math.sqrt(patience(own))


def marked(own: Marks, real: bool | None) -> int:
    """The notches once the latest alarm is marked, or with None is unmarked."""
    step = 0 if real is None else REAL_STEP if real else FALSE_STEP
    return min(max(int(own.notches) - int(own.given) + step, KEENEST), QUIETEST)

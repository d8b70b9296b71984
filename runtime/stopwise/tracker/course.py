"""Where a key is heading: a line, and the size of its pattern. The later stages see only what these leave."""

from stopwise.compiling import inlined
from stopwise.policy.adaptive import Fit
from stopwise.records import F4, F8, Flag


class Course:
    origin: F8  # moves with the trend. Levels and means are offsets from it, which keeps their digits.
    trend: F4  # for each second
    swing: F4  # multiplies the fitted pattern
    trending: Flag  # whether its history had a trend


@inlined
def place(own: Course, fit: Fit, time: float) -> None:
    """Start a key from the nearer end of its history."""
    early = time - fit.since < fit.until - time
    level = fit.first_level if early else fit.level
    own.origin = level + fit.trend * (time - (fit.since if early else fit.until))

"""A key's place in its family, and how a newcomer finds its own level near the family's."""

from stopwise.compiling import inlined
from stopwise.policy.adaptive import BURST
from stopwise.records import F4, I1, I2, I4, Flag
from stopwise.tracker.course import Course
from stopwise.tracker.numbers import clipped
from stopwise.tracker.scales import Scales, limit_toward

SETTLING_ROWS = 64  # enough to place a level within the range of the slowest scale


class Kin:
    arriving: Flag  # whether it has a family, and has yet to join it
    newcomer: Flag  # whether it came without history, to a family that was there
    rank: I4  # in the order of joining, from 1
    grace_left: I2  # values that a newcomer is still given to warm up
    settling_left: I1
    tolerance: F4  # the most that `shift` may be
    shift: F4  # of its level from the family's. It is inherited, so that releases cannot creep away unseen.


@inlined
def settle(own: Kin, scales: Scales, course: Course, value: float) -> None:
    """Move the origin toward the mean of a newcomer's first values, but for those of a fault."""
    own.settling_left -= 1
    deviation = value - scales.levels[BURST]
    if abs(own.shift + deviation) > own.tolerance + limit_toward(scales, deviation, BURST):
        return
    move = clipped(own.shift + deviation / (SETTLING_ROWS - own.settling_left), own.tolerance) - own.shift
    own.shift += move
    course.origin += move

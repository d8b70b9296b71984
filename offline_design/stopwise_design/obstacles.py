"""What can keep a design from the gap that was asked for. A certificate names it as `gap_held_by`."""

from enum import StrEnum

from stopwise.errors import InputError


class BeyondLimits(InputError):
    """No table was found within the time or the states allowed.

    The message names flags of `design`. A command that designs by the way catches it, and names its own.
    """


class Obstacle(StrEnum):
    TIME = "time"
    STATES = "states"
    SIZE = "size"
    ADVERSARIES = "adversaries"
    STEPS = "steps"
    ROUNDING = "rounding"


SENTENCES = {
    Obstacle.TIME: "The time ran out. A higher --time-limit may bring it closer, in `stopwise design`.",
    Obstacle.STATES: (
        "A finer table would be too large. A higher --max-states may bring it closer, in `stopwise design`."
    ),
    Obstacle.SIZE: (
        "The optimal test is too large to solve for, so this is a classic one, beside a bound that may be well below "
        "the optimum. A shorter test, or one of fewer hypotheses, may allow the optimal one."
    ),
    Obstacle.ADVERSARIES: (
        "The worst run length is for laws that change within their set to prolong the test, and the solver cannot "
        "follow that in full. The nominal run lengths are for laws that stay put. More time would not help."
    ),
    Obstacle.STEPS: ("The errors move in steps, and no table lands just within the limits. More time would not help."),
    Obstacle.ROUNDING: "Refining has stopped helping: the rest is lost to rounding. More time would not help.",
}

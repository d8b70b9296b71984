"""The finite problem of the adaptive model: hypotheses on scores.

A score's size is *quiet* under 0.6, *near* up to 1, and beyond that on one of four rungs. A symbol is a size with a
sign, or says that the gauge is stuck. Theta is whether the last score was quiet, near or beyond.

Normal is a Markov band on sizes, with either sign. A key's limit is `reach` of its units, and a block has B rows:

    P(size | last quiet)          <=  excursions / B * reach ** -tail * FIRST_SIZES[size]
    P(size | last near or beyond) <=  GOING_ON[last, size]

Under a fault, a score is beyond the limit on its side, but for lapses into quiet at a rate of at most 10%.
"""

import numpy as np

from stopwise.arrays import Floats
from stopwise.policy import Encoding
from stopwise.policy.adaptive import CALM, GREATEST_SCORE, HIGH, LOW, MEANINGS, NEAR_SCORE, STUCK
from stopwise.tracker.scales import FEWEST_BUDGET_BLOCKS, block_rows
from stopwise_design.model.adaptive import NOMINAL_INTERVAL
from stopwise_design.model.adaptive_spec import Adaptive
from stopwise_design.model.tuning import FIRST_SIZES, GOING_ON, STUCK_SHARE
from stopwise_design.problem import LawSet, Problem

SUDDEN_SCORE = 1.3  # one score of this size raises an alarm
RUNGS = 4
FAULT_LAPSES = 0.1

QUIET, NEAR, BEYOND = range(3)  # the values of theta. The first two are sizes too; rung r has the size 1 + r.
THETAS = 3
SIZE_EDGES = np.array([NEAR_SCORE, *np.geomspace(1, SUDDEN_SCORE, RUNGS)])
EDGES = np.array([*-SIZE_EDGES[::-1], *SIZE_EDGES, 2 * GREATEST_SCORE])
# By symbol. That of a stuck gauge is the last, and counts as quiet.
SIZES = np.array([*range(len(SIZE_EDGES), 0, -1), QUIET, *range(1, len(SIZE_EDGES) + 1), QUIET])
SIDES = np.array([*[LOW] * len(SIZE_EDGES), CALM, *[HIGH] * len(SIZE_EDGES), STUCK])
NEXT_THETA = np.tile(np.minimum(SIZES, BEYOND), (THETAS, 1)).astype(np.int32)
ENCODING = Encoding(edges=EDGES)


def hypotheses(given: Adaptive) -> tuple[str, ...]:
    wanted = {"normal": True, "high": given.direction != "down", "low": given.direction != "up", "stuck": given.stuck}
    return tuple(name for name, chosen in wanted.items() if chosen)


def rows_in_block(given: Adaptive) -> int:
    return int(block_rows.py_func(given.interval or NOMINAL_INTERVAL))  # type: ignore[attr-defined]


def least_budget(given: Adaptive) -> float:
    """In observations. The band describes rare scores only."""
    return FEWEST_BUDGET_BLOCKS * rows_in_block(given)


def score_problem(given: Adaptive, budget: float, reach: float) -> Problem:
    """The problem of keys whose limits are `reach` units, at a false alarm every `budget` observations."""
    names = hypotheses(given)
    faults = [_fault(MEANINGS[name]) for name in names[1:]]
    unset = np.full(len(names), np.nan)
    return Problem(
        names=names,
        sets=(_normal(given, budget, reach), *faults),
        next_theta=NEXT_THETA,
        initial=QUIET,
        terms=(),
        limits=unset,
        costs=unset,
        normal=0,
        false_alarm_every=budget,
    )


def _normal(given: Adaptive, budget: float, reach: float) -> LawSet:
    """One member for each sign. The adversary chooses anew at every step, so any mixture of signs is covered."""
    leaving = given.excursions / rows_in_block(given) * reach**-given.tail
    by_size = np.array([leaving * np.array(FIRST_SIZES), *GOING_ON])
    upper = np.zeros((2, *NEXT_THETA.shape))
    for member, side in zip(upper, (HIGH, LOW), strict=True):
        member[:, side == SIDES] = by_size[:, SIZES[side == SIDES] - 1]
    upper[:, :, SIDES == STUCK] = STUCK_SHARE / max(budget, least_budget(given)) if given.stuck else 0
    lower = np.zeros_like(upper)
    lower[:, :, SIDES == CALM] = np.maximum(1 - upper.sum(axis=2, keepdims=True), 0)
    upper[:, :, SIDES == CALM] = 1
    return LawSet.bands(lower, np.minimum(upper, 1))


def _fault(side: int) -> LawSet:
    """Its nominal law is a sudden change."""
    beyond = (side == SIDES) & ((SIZES > NEAR) | (side == STUCK))
    sudden = beyond & (SIZES[beyond].max() == SIZES)
    upper: Floats = np.tile(beyond + FAULT_LAPSES * (SIDES == CALM), (1, THETAS, 1))
    return LawSet.bands(np.zeros_like(upper), upper, np.tile(sudden.astype(float), (THETAS, 1)))

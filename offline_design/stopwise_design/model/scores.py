"""The finite problem of the adaptive model: hypotheses on scores.

A score's size is *quiet* under 0.6, *near* up to 1, and beyond that on one of four rungs. A symbol is a size with a
sign, or says that the gauge is stuck, that it is noisy, or that a key whose values are hours apart was quiet under an
alarm. Theta is whether the last score was quiet, near or beyond.

Normal is a Markov band on sizes, with either sign. A key's limit is `reach` of its units, and a block has B rows:

    P(size | last quiet)          <=  excursions / B * reach ** -tail * FIRST_SIZES[size]
    P(size | last near or beyond) <=  GOING_ON[last, size]

Under a fault, a score is beyond the limit on its side, but for lapses into quiet at a rate of at most 10%.
"""

import numpy as np

from stopwise.arrays import Floats
from stopwise.policy import Encoding
from stopwise.policy.adaptive import (
    CALM,
    GREATEST_SCORE,
    HIGH,
    LOW,
    MEANINGS,
    NEAR_SCORE,
    NOISY,
    NOISY_SCORE,
    RESTED_SECONDS,
    STUCK,
    STUCK_SCORE,
)
from stopwise.tracker.blocks import FEWEST_BUDGET_BLOCKS, block_rows
from stopwise_design.model.adaptive import NOMINAL_INTERVAL
from stopwise_design.model.adaptive_spec import Adaptive
from stopwise_design.model.tuning import FIRST_SIZES, GOING_ON, NOISY_SHARE, STUCK_SHARE
from stopwise_design.problem import LawSet, Problem

SUDDEN_SCORE = 1.3  # one score of this size raises an alarm
RUNGS = 4
FAULT_LAPSES = 0.1

QUIET, NEAR, BEYOND = range(3)  # the values of theta. The first two are sizes too; rung r has the size 1 + r.
THETAS = 3
SIZE_EDGES = np.array([NEAR_SCORE, *np.geomspace(1, SUDDEN_SCORE, RUNGS)])
EDGES = np.array([*-SIZE_EDGES[::-1], *SIZE_EDGES, 2 * GREATEST_SCORE, 2 * STUCK_SCORE, 2 * NOISY_SCORE])
# By symbol. The three that are no sizes come last, and count as quiet for theta.
RESTED = 4  # in place of a side
SIZES = np.array([*range(len(SIZE_EDGES), 0, -1), QUIET, *range(1, len(SIZE_EDGES) + 1), QUIET, QUIET, QUIET])
SIDES = np.array([*[LOW] * len(SIZE_EDGES), CALM, *[HIGH] * len(SIZE_EDGES), STUCK, NOISY, RESTED])
NEXT_THETA = np.tile(np.minimum(SIZES, BEYOND), (THETAS, 1)).astype(np.int32)
ENCODING = Encoding(edges=EDGES)


def hypotheses(given: Adaptive) -> tuple[str, ...]:
    wanted = {
        "normal": True,
        "high": given.direction != "down",
        "low": given.direction != "up",
    }
    wanted |= {"stuck": given.stuck, "noisy": given.noisy}
    return tuple(name for name, chosen in wanted.items() if chosen)


def rows_in_block(given: Adaptive) -> int:
    return int(block_rows.py_func(given.interval or NOMINAL_INTERVAL))  # type: ignore[attr-defined]


def least_budget(given: Adaptive) -> float:
    """In observations. The band describes rare scores only."""
    return FEWEST_BUDGET_BLOCKS * rows_in_block(given)


def score_problem(given: Adaptive, budget: float, reach: float, symbols: int = len(SIZES)) -> Problem:
    """The problem of keys whose limits are `reach` units, at a false alarm every `budget` observations.

    A policy of format 2 or 3 has only the first `symbols`.
    """
    names = hypotheses(given)
    faults = [_fault(MEANINGS[name], _has_slow_keys(given), symbols) for name in names[1:]]
    unset = np.full(len(names), np.nan)
    return Problem(
        names=names,
        sets=(_normal(given, budget, reach, symbols), *faults),
        next_theta=np.ascontiguousarray(NEXT_THETA[:, :symbols]),
        initial=QUIET,
        terms=(),
        limits=unset,
        costs=unset,
        normal=0,
        false_alarm_every=budget,
    )


def _has_slow_keys(given: Adaptive) -> bool:
    fits = filter(None, [given.series, *given.keys.values()])
    return max([given.interval or 0, *(each.interval or 0 for each in fits)]) >= RESTED_SECONDS


def _normal(given: Adaptive, budget: float, reach: float, symbols: int) -> LawSet:
    """One member for each sign. The adversary chooses anew at every step, so any mixture of signs is covered."""
    leaving = given.excursions / rows_in_block(given) * reach**-given.tail
    by_size = np.array([leaving * np.array(FIRST_SIZES), *GOING_ON])
    upper = np.zeros((2, *NEXT_THETA.shape))
    for member, side in zip(upper, (HIGH, LOW), strict=True):
        member[:, side == SIDES] = by_size[:, SIZES[side == SIDES] - 1]
    for side, share in ((STUCK, STUCK_SHARE * given.stuck), (NOISY, NOISY_SHARE * given.noisy)):
        upper[:, :, side == SIDES] = share / max(budget, least_budget(given))
    # A rested symbol in place of a quiet one would only end an alarm sooner.
    lower = np.zeros_like(upper)
    lower[:, :, SIDES == CALM] = np.maximum(1 - upper.sum(axis=2, keepdims=True), 0)
    upper[:, :, SIDES == CALM] = 1
    return LawSet.bands(lower[:, :, :symbols].copy(), np.minimum(upper[:, :, :symbols], 1))


def _fault(side: int, rests: bool, symbols: int) -> LawSet:
    """Its nominal law is a sudden change."""
    beyond = (side == SIDES) & ((SIZES > NEAR) | (side in (STUCK, NOISY)))
    sudden = beyond & (SIZES[beyond].max() == SIZES)
    lapses = (SIDES == CALM) | ((SIDES == RESTED) & rests)
    upper: Floats = np.tile((beyond + FAULT_LAPSES * lapses)[:symbols], (1, THETAS, 1))
    return LawSet.bands(np.zeros_like(upper), upper, np.tile(sudden[:symbols].astype(float), (THETAS, 1)))

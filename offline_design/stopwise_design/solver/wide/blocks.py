"""The laws of one step of an induction: a single observation, or a block of them.

Let a test stop only at the next multiple of k, and decide as before. Its errors are the same, and it is at most
`k - look_every` observations longer. So a lower bound for tests of whole blocks, less that much, holds for all tests.
With two symbols, and an adversary who keeps one chance throughout a block, the block's count is binomial and says all
that its symbols do. Counts that next to never occur are left out, which can only lower the cost.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from stopwise.arrays import Floats
from stopwise_design.certificate.chain import best_reply
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.problem import LawSet, Problem, Timing

_RETREATS = np.append(0, np.geomspace(0.15, 30, 20))  # from a rival's chance, in units of the distance to it
_RARE = 1e-8  # the chance of a count that is left out


@dataclass(frozen=True, eq=False)
class Step:
    """Masses may sum to less than 1."""

    closest: Floats  # [hypothesis, another, symbol]: the law of the hypothesis that is most like the other
    sets: tuple[LawSet, ...]
    timing: Timing  # in steps
    observations: int
    overshoot: int  # the most observations that waiting for the end of a step adds to a test


def single(problem: Problem) -> Step:
    """One observation of a problem without memory."""
    count = len(problem.sets)
    closest = np.zeros((count, count, problem.next_theta.shape[1]))
    for one, other in combinations(range(count), 2):
        (closest[one, other],), (closest[other, one],) = closest_pair(problem.sets[one], problem.sets[other])
    return Step(closest, problem.sets, problem.timing, 1, 0)


def block(step: Step, size: int) -> Step:
    """`size` single observations, for two hypotheses on two symbols. It must be a multiple of `look_every`."""
    horizon, look_every, _ = step.timing
    if size == 1:
        return step
    if step.closest.shape != (2, 2, 2) or size < 1 or size % look_every:
        raise ValueError(f"these observations cannot be taken in blocks of {size}")
    chances = step.closest[[0, 1], [1, 0], 1].clip(0, 1)
    masses = stats.binom.pmf(np.arange(size + 1), size, chances[:, None])
    counts = np.flatnonzero(masses.max(axis=0) > _RARE)
    sets = []
    for laws, own, rival in zip(step.sets, chances, chances[::-1], strict=True):
        least, most = (best_reply(laws, 0, np.array([0, sign]))[1] for sign in (-1.0, 1.0))
        retreats = np.unique(np.clip(own + _RETREATS * (own - rival), least, min(most, 1)))
        members = stats.binom.pmf(counts, size, retreats[:, None, None])
        sets.append(LawSet.bands(members, members))
    closest = masses[:, None, counts].repeat(2, axis=1)
    return Step(closest, tuple(sets), Timing(horizon and math.ceil(horizon / size)), size, size - look_every)

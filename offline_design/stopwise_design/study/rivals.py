"""The classic tests that a policy is set beside, built as tables and certified on the same sets.

Both add up log-likelihood ratios of least favourable laws, so they are already the robust forms (Huber's).
The SPRT looks after every observation and has no last one, whatever the policy does.
They are held to the policy's error limits, or to its certified errors where it has prices.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.policy import Policy
from stopwise_design import clock
from stopwise_design.certificate import kernels
from stopwise_design.certificate.repeated import certify_tests
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.problem import LawSet, Problem, Term, Timing
from stopwise_design.solver.plan import classic_table
from stopwise_design.threads import run_all

_SECONDS = 30.0  # for each test
_WORK = 1.5e9  # moves times observations in one fixed-size certificate
_GROWTH = 1.5  # of a size that does not meet the limits


def rivals(policy: Policy) -> dict[str, Any]:
    """The fixed-size test and, for two hypotheses, the SPRT. None stands for one that was not worked out."""
    problem = replace(Problem.of(policy), timing=Timing())
    limits = np.where(np.isnan(problem.limits), list(policy.certificate["errors"].values()), problem.limits)
    length = policy.certificate["run_length"] / sum(term.weight for term in problem.terms)
    found = {"fixed_size": _in_time(partial(_fixed_size, problem, limits, length))}
    return found | ({"sprt": _in_time(partial(_sprt, problem, limits))} if len(limits) == 2 else {})


def _in_time(work: Callable[[], dict[str, Any] | None]) -> dict[str, Any] | None:
    with suppress(clock.OutOfTime), clock.until(clock.now() + _SECONDS):
        return work()
    return None


def _ratio(problem: Problem, first: int, second: int) -> tuple[Floats, float]:
    """log(q_second / q_first) as [theta, symbol], and its spread."""
    one, other = closest_pair(problem.sets[first], problem.sets[second])
    ratio = np.clip(np.log(np.maximum(other, 1e-280) / np.maximum(one, 1e-280)), -40, 40)
    return ratio, max(math.sqrt(float(((one + other) / 2 * ratio**2).sum(axis=1).mean())), 1e-6)


def _walk_moves(problem: Problem, increments: Ints, size: int) -> tuple[Ints, Ints]:
    """For a sum kept between 0 and size - 1: the moves, and the level, of each state `level * thetas + theta`."""
    thetas = len(problem.next_theta)
    level, theta = np.divmod(np.arange(size * thetas), thetas)
    return np.clip(level[:, None] + increments[theta], 0, size - 1) * thetas + problem.next_theta[theta], level


def _sprt(problem: Problem, limits: Floats) -> dict[str, Any] | None:
    """Wald's test, as a design begins with it. It is set by its errors alone, whatever the objective."""
    terms = tuple(Term(name, 1 / len(limits), laws) for name, laws in zip(problem.names, problem.sets, strict=True))
    limited = replace(problem, terms=terms, limits=limits, costs=np.full(len(limits), np.nan))
    table = classic_table(limited, _SECONDS)
    if table is None:
        return None
    certificate = certify_tests(problem, table)
    return {name: certificate[name] for name in ("errors", "run_length", "run_lengths", "objective")}


def _fixed_size(problem: Problem, limits: Floats, guess: float) -> dict[str, Any] | None:
    """The fewest observations with which a vote of likelihood-ratio tests, one for each pair, meets the limits.

    A hypothesis is decided if it wins all its pairs, so its error is at most the sum of its pairwise errors.
    For two hypotheses that is exact.
    """
    count = len(limits)
    ratios = {pair: _ratio(problem, *pair) for pair in combinations(range(count), 2)}

    def errors_with(observations: int) -> Floats | None:
        curves = [_error_curves(problem, pair, *ratios[pair], observations) for pair in ratios]
        errors = np.zeros(count)
        for (first, second), curve in zip(ratios, curves, strict=True):
            # The threshold that uses the same share of both limits.
            at = np.argmin(np.maximum(curve[0] / limits[first], curve[1] / limits[second]))
            errors[[first, second]] += curve[:, at]
        return errors if (errors <= limits).all() else None

    found = _least(
        errors_with, max(round(_GROWTH * guess), 1), lambda n: n**1.5 * 400 * problem.next_theta.size < _WORK
    )
    if found is None:
        return None
    observations, errors = found
    run_length = observations * sum(term.weight for term in problem.terms)
    return {
        "observations": observations,
        "errors": dict(zip(problem.names, errors.tolist(), strict=True)),
        "run_length": run_length,
        "objective": run_length + float(np.nansum(problem.costs * errors)),
    }


def _error_curves(problem: Problem, pair: tuple[int, int], ratio: Floats, spread: float, observations: int) -> Floats:
    """Both worst-case errors of "the sum is above the threshold", for every threshold, by backward induction."""
    thetas = len(problem.next_theta)
    step = spread / (12 if ratio.shape[1] > 8 else 40)
    half = math.ceil((5 * spread * math.sqrt(observations) + 10) / step)
    moves, level = _walk_moves(problem, np.rint(ratio / step).astype(np.int64), 2 * half + 1)
    memory = (np.arange(len(level)) % thetas).astype(np.int32)

    def curve(side: int) -> Floats:
        return np.asarray(np.max([under(laws, side) for laws in problem.sets[pair[side]].fixed], axis=0))

    def under(laws: LawSet, side: int) -> Floats:
        walk = kernels.Walk(moves.astype(np.int32), memory, laws.lower, laws.upper, laws.outliers)
        wrong = ((level > half) != side).astype(float)
        adversary = np.empty(moves.shape)
        for _ in range(observations):
            clock.check()
            kernels.best_response(walk, np.ones(len(level), bool), wrong.copy(), 1.0, adversary, wrong)
        return np.asarray(wrong.reshape(-1, thetas)[:, problem.starts].max(axis=1) * (1 + 1e-9))

    return np.array(run_all([lambda: curve(0), lambda: curve(1)]))


def _least(
    meets: Callable[[int], Floats | None], guess: int, affordable: Callable[[int], bool]
) -> tuple[int, Floats] | None:
    """Bisection, then a look just below, since on a lattice more observations are not always better."""
    failing = 0
    passing = guess
    while affordable(passing):
        if (errors := meets(passing)) is not None:
            break
        failing = passing
        passing = math.ceil(_GROWTH * passing)
    else:
        return None
    while passing - failing > 1:
        middle = (failing + passing) // 2
        if (tried := meets(middle)) is None:
            failing = middle
        else:
            passing = middle
            errors = tried
    for fewer in range(passing - 2, max(passing - 9, 0), -1) if len(errors) == 2 else ():
        if (tried := meets(fewer)) is not None:
            passing = fewer
            errors = tried
    return passing, errors

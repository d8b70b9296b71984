"""A table driven by an adversary: the robust Markov chain of Theorems 5 and 6.

With `v[s]` the value of going on from state s, and `e = stop * payoff + (1 - stop) * v` that of entering it,

    v = T v,    (T v)[s] = cost + max over feasible laws q of sum_x q[x] * e[next[s, x]].

The worst case is the least non-negative solution, so any `v >= T v` bounds it from above. We solve the
equation inflated by a factor `1 + slack`, by policy iteration, until that inequality holds in every state with room
for rounding. Where the adversary minimises, the factor is `1 - slack` and the bound is from below. None of this is
trusted: a figure enters a certificate only after `verifier` has checked the inequality by itself.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats
from stopwise_design.certificate import kernels
from stopwise_design.certificate.linear import Linear
from stopwise_design.problem import LawSet

SLACK = 2e-12  # a bound exceeds the true value by about this share for each observation of a test
ROUGH_SLACK = 1e-7  # for bounds that need fewer digits
_FLOOR = 1e-28  # added in each step, so that even impossible errors have a scale to converge on
_LAST_BITS = 4 * np.finfo(float).eps  # of a sum in which stopping outweighs going on, and so hides the slack
_ROUNDS = 50  # of policy iteration
_GAIN, _ROUGH_GAIN = 1e-4, 0.05  # by which a round cuts the residual; the second while the adversary still changes
_ROUGH_ROUNDS = 20
_CORRECTED = 1 / 20  # the share of the slack below which a residual needs no correction
_PLAIN_SWEEPS = 3
_DIVERGED = 1e6  # a value this far below 0 shows that the equation has no solution under the present laws
_STAGES = 1e-3, 1e-6, 1e-9  # of the slack, for shortest times
_FELT = 1e-5  # a stage that would shorten the times by a smaller share is skipped


@dataclass(frozen=True, eq=False)
class Chain:
    """The part of a table that its worst case depends on."""

    next: NDArray[np.int32]
    stop: Floats
    memory: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class WorstCase:
    values: Floats  # on entering each state
    laws: Floats  # [state, symbol], the adversary that attains them


def worst_error(
    chain: Chain, laws: LawSet, wrong: Floats, slack: float = SLACK, guess: WorstCase | None = None
) -> WorstCase:
    """Upper bounds on the chance of stopping where `wrong` is 1. Being held for ever counts as wrong."""
    walk = _walk(chain, laws)
    trapped = chain.stop == 0
    kernels.shrink_to_traps(walk, trapped)
    stop = np.where(trapped, 1.0, chain.stop)
    payoff = np.where(trapped, 1.0, wrong)
    values, adversary = _solve(walk, laws, stop, payoff, _FLOOR, slack, guess)
    return WorstCase(np.ones(len(stop)) if values is None else np.minimum(values, 1), adversary)


def longest_time(chain: Chain, laws: LawSet, slack: float = SLACK, guess: WorstCase | None = None) -> WorstCase:
    """Upper bounds on the mean number of observations until stopping; infinite where there is none."""
    walk = _walk(chain, laws)
    endless = chain.stop == 0
    kernels.shrink_to_traps(walk, endless)
    if endless.any():
        kernels.grow_to_origins(walk, chain.stop < 1, endless)
    values, adversary = _solve(walk, laws, np.where(endless, 1.0, chain.stop), np.zeros(len(endless)), 1, slack, guess)
    return WorstCase(np.where(endless, np.inf, np.inf if values is None else values), adversary)


def shortest_time(chain: Chain, laws: LawSet, slack: float = SLACK) -> WorstCase:
    """Lower bounds on the mean number of observations until stopping. They never exceed `1 / slack`.

    Where such times are vast, successors differ by too little to find the adversary from a poor guess. So the
    slack, which acts as a discount, falls in stages, and each starts from the adversary of the one before.
    """
    walk = _walk(chain, laws)
    nothing = np.zeros(len(chain.stop))
    found: WorstCase | None = None
    for stage in [*(_STAGES if slack < ROUGH_SLACK else ()), slack]:
        if found is None or stage == slack or found.values.max() * stage > _FELT:
            guess = found and WorstCase(nothing, found.laws)
            values, adversary = _solve(walk, laws, chain.stop, nothing, 1, -stage, guess)
            found = found if values is None else WorstCase(values, adversary)
    return found or WorstCase(1 - chain.stop, laws.central()[chain.memory])


def best_reply(laws: LawSet, theta: int, worth: Floats) -> Floats:
    """The law of the set with the greatest mean `worth`."""
    moves = np.arange(len(worth), dtype=np.int32)[None]
    walk = kernels.Walk(moves, np.array([theta], np.int32), laws.lower, laws.upper, laws.outliers)
    law = np.empty((1, len(worth)))
    kernels.best_response(walk, np.ones(1, bool), np.ascontiguousarray(worth), 1.0, law, np.empty(1))
    return np.asarray(law[0])


def _walk(chain: Chain, laws: LawSet) -> kernels.Walk:
    return kernels.Walk(chain.next, chain.memory, *map(np.ascontiguousarray, (laws.lower, laws.upper, laws.outliers)))


def _solve(
    walk: kernels.Walk,
    laws: LawSet,
    stop: Floats,
    payoff: Floats,
    cost: float,
    slack: float,
    guess: WorstCase | None = None,
) -> tuple[Floats | None, Floats]:
    """The values on entering each state, or None if there is no convergence, and the adversary."""
    rounding = 4 * walk.next.shape[1] * np.finfo(float).eps
    slack = np.copysign(max(abs(slack), 4 * rounding), slack)
    driven = _first_laws(walk, laws, guess)
    live = stop < 1
    means = np.zeros(len(stop))
    going = (1 - stop) * (1 + slack)
    stopped = stop * payoff
    linear = Linear(driven, going, laws.exact)
    # `rest` is what going on adds to the value of entering a state.
    rest = np.zeros(len(stop)) if guess is None else np.nan_to_num(guess.values, posinf=0) * (1 - stop)
    residual = going * (cost + kernels.means(driven, stopped + rest)) - rest
    scale = np.ones(len(stop)) if not rest.any() else stopped + rest + _FLOOR
    gain = _GAIN if laws.exact else _ROUGH_GAIN
    unsolved = 1.0
    for turn in range(_ROUNDS):
        change = linear.correction(residual, scale, gain, abs(slack) * _CORRECTED)
        if not np.isfinite(change).all() or (rest + change < -np.maximum(rest.max(), _DIVERGED)).any():
            break
        rest = np.maximum(rest + change, going * cost)
        # Plain sweeps restore the small values, which the correction gets right only next to the large.
        source = cost + kernels.means(driven, stopped)
        for _ in range(_PLAIN_SWEEPS):
            kernels.sweep(driven, going, source, rest)
        entering = stopped + rest
        if laws.exact:
            means = kernels.means(driven, entering)
        else:
            kernels.best_response(walk, live, entering, np.sign(slack), driven.laws, means)
        residual = going * (cost + means) - rest
        # Within half the slack of the inflated equation, the plain inequality holds with room to spare.
        if (np.abs(residual) <= abs(slack) / 2 * rest).all():
            return entering * (1 + np.sign(slack) * _LAST_BITS), _by_state(driven)
        before = unsolved
        unsolved = float(np.abs(residual[live] / rest[live]).max())
        changing = not laws.exact and turn < _ROUGH_ROUNDS and unsolved > _ROUGH_GAIN * before
        gain = _ROUGH_GAIN if changing else _GAIN
        scale = np.abs(residual)
        kernels.sweep(driven, going, np.abs(residual), scale)
        scale += rest + _FLOOR
    return None, _by_state(driven)


def _first_laws(walk: kernels.Walk, laws: LawSet, guess: WorstCase | None) -> kernels.Driven:
    if laws.exact:
        return kernels.Driven(walk.next, walk.lower[0], walk.memory)
    adversary = laws.central()[walk.memory] if guess is None else guess.laws.copy()
    return kernels.Driven(walk.next, adversary, np.arange(len(walk.next), dtype=np.int32))


def _by_state(driven: kernels.Driven) -> Floats:
    if len(driven.laws) == 1:
        return np.broadcast_to(driven.laws, driven.next.shape)
    if np.array_equal(driven.row, np.arange(len(driven.row))):
        return driven.laws
    return driven.laws.take(driven.row, axis=0)

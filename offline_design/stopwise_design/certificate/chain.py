"""A table driven by an adversary: the robust Markov chain of Theorems 5 and 6.

With `v[s]` the value of going on from state s, and `e = stop * payoff + (1 - stop) * v` that of entering it,

    v = T v,    (T v)[s] = cost + max over feasible laws q of sum_x q[x] * e[next[s, x]].

The worst case is the least non-negative solution, so any `v >= T v` bounds it from above. We solve the
equation inflated by a factor `1 + slack`, by policy iteration, and return a solution only after checking
that inequality in every state, with room for rounding. The linear algebra is therefore not trusted.
Where the adversary minimises, the factor is `1 - slack` and the bound is from below.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg

from stopwise.arrays import Floats
from stopwise_design.certificate import kernels
from stopwise_design.problem import LawSet

SLACK = 2e-12  # a bound exceeds the true value by about this share for each observation of a test
ROUGH_SLACK = 1e-7  # for bounds that need fewer digits
_FLOOR = 1e-28  # added in each step, so that even impossible errors have a scale to converge on
_ROUNDS = 50
_DIRECT_STATES = 60_000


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


def worst_error(chain: Chain, laws: LawSet, wrong: Floats, slack: float = SLACK) -> WorstCase:
    """Upper bounds on the chance of stopping where `wrong` is 1. Being held for ever counts as wrong."""
    walk = _walk(chain, laws)
    trapped = chain.stop == 0
    kernels.shrink_to_traps(walk, trapped)
    stop, payoff = np.where(trapped, 1.0, chain.stop), np.where(trapped, 1.0, wrong)
    values, adversary = _solve(walk, laws, stop, payoff, _FLOOR, slack)
    return WorstCase(np.ones(len(stop)) if values is None else np.minimum(values, 1), adversary)


def longest_time(chain: Chain, laws: LawSet, slack: float = SLACK) -> WorstCase:
    """Upper bounds on the mean number of observations until stopping; infinite where there is none."""
    walk = _walk(chain, laws)
    endless = chain.stop == 0
    kernels.shrink_to_traps(walk, endless)
    if endless.any():
        kernels.grow_to_origins(walk, chain.stop < 1, endless)
    values, adversary = _solve(walk, laws, np.where(endless, 1.0, chain.stop), np.zeros(len(endless)), 1, slack)
    return WorstCase(np.where(endless, np.inf, np.inf if values is None else values), adversary)


def shortest_time(chain: Chain, laws: LawSet, slack: float = SLACK) -> WorstCase:
    """Lower bounds on the mean number of observations until stopping. They never exceed `1 / slack`.

    Where such times are vast, successors differ by too little to find the adversary from a poor guess. So the
    slack, which acts as a discount, falls in stages, and each starts from the adversary of the one before.
    """
    walk, nothing = _walk(chain, laws), np.zeros(len(chain.stop))
    found = WorstCase(1 - chain.stop, laws.central()[chain.memory])
    for stage in [*(stage for stage in (1e-3, 1e-6, 1e-9) if stage > 100 * slack), slack]:
        if stage == slack or found.values.max() == 1 or found.values.max() * stage > 1e-5:
            values, adversary = _solve(walk, laws, chain.stop, nothing, 1, -stage, found.laws.copy())
            found = found if values is None else WorstCase(values, adversary)
    return found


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
    guess: Floats | None = None,
) -> tuple[Floats | None, Floats]:
    """The checked values on entering each state, or None if there is no convergence, and the adversary."""
    rounding = 4 * walk.next.shape[1] * np.finfo(float).eps
    slack = np.copysign(max(abs(slack), 4 * rounding), slack)
    live, means = stop < 1, np.zeros(len(stop))
    adversary = laws.central()[walk.memory] if guess is None else guess
    going, stopped = (1 - stop) * (1 + slack), stop * payoff
    linear = _Linear(walk.next, adversary, going)
    # `rest` is what going on adds to the value of entering a state.
    rest = np.zeros(len(stop))
    residual = going * (cost + np.einsum("sx,sx->s", adversary, stopped[walk.next]))
    scale = np.ones(len(stop))
    for _ in range(_ROUNDS):
        change = linear.correction(residual, scale, abs(slack) / 20)
        if not np.isfinite(change).all() or (rest + change < -np.maximum(rest.max(), 1e6)).any():
            break
        rest = np.maximum(rest + change, going * cost)
        # Plain sweeps restore the small values, which the correction gets right only next to the large.
        source = cost + np.einsum("sx,sx->s", adversary, stopped[walk.next])
        for _ in range(3):
            kernels.sweep(walk.next, adversary, going, source, rest)
        entering = stopped + rest
        if laws.exact:
            means = np.einsum("sx,sx->s", adversary, entering[walk.next])
        else:
            kernels.best_response(walk, live, entering, np.sign(slack), adversary, means)
        residual = going * (cost + means) - rest
        # Within half the slack of the inflated equation, the plain inequality holds with room to spare.
        if (np.abs(residual) <= abs(slack) / 2 * rest).all():
            return entering, adversary
        scale = np.abs(residual)
        kernels.sweep(walk.next, adversary, going, np.abs(residual), scale)
        scale += rest + _FLOOR
    return None, adversary


class _Linear:
    """Solves `d = residual + going * (laws . d[next])` roughly, for whatever `laws` then holds."""

    def __init__(self, successor: NDArray[np.int32], laws: Floats, going: Floats) -> None:
        self._next, self._laws, self._going = successor, laws, going
        self._direct = False

    def correction(self, residual: Floats, scale: Floats, enough: float) -> Floats:
        """`scale` is the size of the values, which span many orders of magnitude and all need their digits."""
        if not self._direct:
            change, converged = self._iterate(residual, scale, enough)
            if converged or len(scale) > _DIRECT_STATES:
                return change
            self._direct = True
        size, symbols = self._next.shape
        entries = (self._laws * (self._going / scale)[:, None] * scale[self._next]).ravel()
        matrix = sparse.csr_array((entries, self._next.flatten(), np.arange(size + 1) * symbols), (size, size))
        try:
            factors = linalg.splu(sparse.csc_array(sparse.eye_array(size) - matrix))
        except RuntimeError:  # singular
            return np.full(size, np.nan)
        return np.asarray(factors.solve(residual / scale) * scale)

    def _iterate(self, residual: Floats, scale: Floats, enough: float) -> tuple[Floats, bool]:
        nothing = np.zeros(len(scale))
        source = np.divide(residual, self._going, out=nothing.copy(), where=self._going > 0)

        def swept(source: Floats, values: Floats) -> Floats:
            kernels.sweep(self._next, self._laws, self._going, source, values)
            return values

        right = swept(source, nothing.copy()) / scale
        size = max(float(np.linalg.norm(right)), 1e-300)
        operator = linalg.LinearOperator(
            (len(scale),) * 2, lambda y: y - swept(nothing, y * scale) / scale, dtype=float
        )
        with np.errstate(all="ignore"):
            found, failure = linalg.bicgstab(operator, right / size, rtol=1e-3, atol=enough / size, maxiter=300)
            sound = np.linalg.norm(operator @ found - right / size) < (1 if failure else max(0.5, 2 * enough / size))
        change = swept(source, found * size * scale if sound else nothing.copy())
        for _ in range(0 if sound else 200):
            swept(source, change)
        return change, bool(sound and not failure)

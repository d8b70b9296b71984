"""The inequalities that prove a certificate's figures, checked in plain NumPy. Nothing else has to be trusted.

Let `v[s]` be a figure on entering state s, and

    (T v)[s] = stop[s] * payoff[s] + (1 - stop[s]) * (cost + E v[next[s, X]]),

with the mean E at its greatest, or for a least time at its smallest, over the laws of X that the set allows.

    an error (cost 0, payoff 1 where the decision is wrong)    is at most v   if v >= T v wherever v < 1
    the longest mean time (cost 1, payoff 0)                   is at most v   if v >= T v
    the shortest mean time                                     is at least v  if v <= T v, and v is finite

The part for going on is moved against us by more than its rounding error. For an error, that margin and `v > 0` also
show that no test is held for ever where v < 1.
"""

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats
from stopwise.errors import StopwiseError
from stopwise_design import clock
from stopwise_design.certificate.chain import Chain
from stopwise_design.problem import LawSet

_CHUNK = 1 << 16  # moves at a time
_INFINITE = 1e300  # so that a mass of 0 times it is 0, and any other is still too much


class NotProved(StopwiseError):
    def __init__(self, figure: str, state: int) -> None:
        super().__init__(
            f"{figure} fails its proof in state {state}, so it is not certified. This is a bug in Stopwise."
        )


def verify_error(chain: Chain, laws: LawSet, wrong: Floats, values: Floats) -> None:
    needed = _image(chain, laws, values, wrong, cost=0.0, sign=1)
    _require("an error", (values >= 1) | ((values >= needed) & ((values > 0) | (chain.stop == 1))))


def verify_longest(chain: Chain, laws: LawSet, values: Floats) -> None:
    needed = _image(chain, laws, np.minimum(values, _INFINITE), np.zeros(len(values)), cost=1.0, sign=1)
    _require("a longest time", (values >= needed) & (values >= 0))


def verify_shortest(chain: Chain, laws: LawSet, values: Floats) -> None:
    allowed = _image(chain, laws, values, np.zeros(len(values)), cost=1.0, sign=-1)
    _require("a shortest time", np.isfinite(values) & ((values <= allowed) | (values <= 1 - chain.stop)))


def _require(figure: str, holds: Bools) -> None:
    if not holds.all():
        raise NotProved(figure, int(np.argmin(holds)))


def _image(chain: Chain, laws: LawSet, values: Floats, payoff: Floats, cost: float, sign: int) -> Floats:
    symbols = chain.next.shape[1]
    means = np.zeros(len(values))
    live = np.flatnonzero(chain.stop < 1)
    for states in np.array_split(live, 1 + len(live) * symbols // _CHUNK):
        clock.check()
        means[states] = sign * _greatest_means(laws, chain.memory[states], sign * values[chain.next[states]])
    margin = 1 + sign * symbols * np.finfo(float).eps
    return np.asarray(chain.stop * payoff + (1 - chain.stop) * (cost + means) * margin)


def _greatest_means(laws: LawSet, memory: NDArray[np.int32], worth: Floats) -> Floats:
    """For each row of `worth`: every symbol gets its lower bound, and the free mass goes to the worthiest first."""
    if laws.exact:
        return np.asarray((laws.lower[0, memory] * worth).sum(axis=1))
    order = np.argsort(-worth, axis=1)
    falling = np.take_along_axis(worth, order, axis=1)
    best = np.full(len(worth), -np.inf)
    for lower, upper, outliers in zip(laws.lower, laws.upper, laws.outliers, strict=True):
        room = (upper - lower)[memory[:, None], order]
        free = (1 - outliers - lower.sum(axis=1))[memory, None]
        taken_before = np.cumsum(np.pad(room[:, :-1], ((0, 0), (1, 0))), axis=1)
        extra = np.minimum(np.maximum(free - taken_before, 0), room)
        means = (lower[memory] * worth).sum(axis=1) + (extra * falling).sum(axis=1) + outliers * falling[:, 0]
        best = np.maximum(best, means)
    return best

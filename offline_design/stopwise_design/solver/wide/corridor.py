"""A test that adds up whole numbers, and stops once their sum leaves a corridor that changes with the count.

After n observations the sum i decides for the first hypothesis with the chance `clip(low[n] - i + 1/2, 0, 1)`, and for
the second with `clip(i - high[n] + 1/2, 0, 1)`. So the figures are continuous in the walls, and the derivative by a
wall is that of `trim`, at the one sum that lies on it. Walls halfway between two sums give a deterministic test.

Each figure's adversary picks, in every state, the worst of a list of laws.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver.tables import Draft


class Corridor(NamedTuple):
    """By count, the walls, and the sums from `first` to before `end` at which a test can go on."""

    low: Floats
    high: Floats
    first: Ints
    end: Ints

    @property
    def states(self) -> int:
        return int((self.end - self.first).sum())


@compiled()
def _windows(low: Floats, high: Floats, least: int, most: int) -> tuple[Ints, Ints]:
    first = np.zeros(len(low), np.int64)
    end = np.ones(len(low), np.int64)
    for n in range(1, len(low)):
        first[n] = max(first[n - 1] + least, np.floor(low[n] + 0.5))
        end[n] = max(min(end[n - 1] + most, np.ceil(high[n] + 0.5)), first[n])
    return first, end


def corridor(low: Floats, high: Floats, jumps: Ints) -> Corridor:
    """The walls are infinite where a test cannot stop, as at the start. They never cross, and meet at the end."""
    return Corridor(low, high, *_windows(low, high, jumps.min(), jumps.max()))


@compiled(allocates=False, forceinline=True)
def _chances(walls: Corridor, n: int, total: int) -> tuple[float, float]:
    return min(max(walls.low[n] - total + 0.5, 0.0), 1.0), min(max(total - walls.high[n] + 0.5, 0.0), 1.0)


@compiled(fastmath={"contract"})
def _backward(walls: Corridor, jumps: Ints, laws: Floats, payoffs: Floats) -> tuple[Floats, NDArray[np.uint8]]:
    """The figure on going on from each state, and its adversary's choice."""
    sizes = walls.end - walls.first
    going = np.zeros(sizes.sum())
    choice = np.zeros(len(going), np.uint8)
    least = jumps.min()
    after = len(going) - sizes[-1]
    for n in range(len(sizes) - 2, -1, -1):
        entering = np.empty(sizes[n] + jumps.max() - least)
        for cell in range(len(entering)):
            total = walls.first[n] + least + cell
            down, up = _chances(walls, n + 1, total)
            entering[cell] = down * payoffs[0] + up * payoffs[1]
            if walls.first[n + 1] <= total < walls.end[n + 1]:
                entering[cell] += (1 - down - up) * going[after + total - walls.first[n + 1]]
        after -= sizes[n]
        means = np.empty(sizes[n])
        for law in range(len(laws)):
            means[:] = payoffs[2]
            for x in range(len(jumps)):
                moved = entering[jumps[x] - least :]
                mass = laws[law, x]
                for cell in range(len(means)):
                    means[cell] += mass * moved[cell]
            for cell in range(len(means)):
                if means[cell] > going[after + cell]:
                    going[after + cell] = means[cell]
                    choice[after + cell] = law
    return going, choice


@compiled()
def _forward(
    walls: Corridor, jumps: Ints, laws: Floats, payoffs: Floats, going: Floats, choice: NDArray[np.uint8]
) -> Floats:
    slopes = np.zeros((2, len(walls.low)))
    visits = np.zeros(len(going))
    visits[0] = 1
    state = 0
    for n in range(len(walls.low)):
        after = state + walls.end[n] - walls.first[n]
        for total in range(walls.first[n], walls.end[n]):
            down, up = _chances(walls, n, total)
            slopes[0, n] += (total == np.floor(walls.low[n] + 0.5)) * visits[state] * (payoffs[0] - going[state])
            slopes[1, n] -= (total == np.ceil(walls.high[n] - 0.5)) * visits[state] * (payoffs[1] - going[state])
            for x in range(len(jumps) if n + 1 < len(walls.low) else 0):
                if walls.first[n + 1] <= total + jumps[x] < walls.end[n + 1]:
                    target = after + total + jumps[x] - walls.first[n + 1]
                    visits[target] += visits[state] * (1 - down - up) * laws[choice[state], x]
            state += 1
    return slopes


def figure(walls: Corridor, jumps: Ints, laws: Floats, payoffs: Floats) -> tuple[float, Floats]:
    """A figure and its derivatives [wall, count]. `payoffs` are those of the two decisions and of an observation."""
    going, choice = _backward(walls, jumps, laws, payoffs)
    return float(going[0]), _forward(walls, jumps, laws, payoffs, going, choice)


def drafted(walls: Corridor, jumps: Ints, log_start: Floats, unit: float, slide: float) -> Draft:
    """For walls halfway between sums. The log-likelihood ratio is `unit * (sum - slide * count)`."""
    sizes = walls.end - walls.first
    offset = sizes.cumsum() - sizes - walls.first
    count = np.arange(len(sizes)).repeat(sizes)
    total = np.arange(len(count)) - offset[count]
    moves = np.empty((len(count), len(jumps)), np.int32)
    for x, jump in enumerate(jumps.tolist()):
        clock.check()
        after = total + jump
        moves[:, x] = np.select(
            [after < walls.low[count + 1], after > walls.high[count + 1]], [-1, -2], offset[count + 1] + after
        )
    log_z = log_start + np.outer(unit * (total - slide * count), [0, 1])
    return Draft.in_order(moves, log_z, np.zeros(len(count), np.int64), 1)

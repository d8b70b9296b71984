"""The law by which an adversary makes a test last longest, at one point of the error coordinates.

Its likelihood is r times that of the error's adversary, whose law is p. After the symbol x the cost is
`W_x(r * q[x] / p[x])`, with W_x concave, and linear between the ratios of a grid. So the best q of a band starts at the
lower bound, and gives the free mass to the steepest pieces of all W_x first. The law is feasible whatever W is.
"""

from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled, inlined

_NO_GAIN = 1 + 1e-9


class Members(NamedTuple):
    """The bands [member, symbol] of one set."""

    lower: Floats
    upper: Floats
    outliers: Floats


class _Pieces(NamedTuple):
    """The linear pieces of all W_x, steepest first."""

    symbol: Ints
    end: Floats  # of the piece, as q_x * r


@inlined
def place(grid: Floats, ratio: float, near: int) -> tuple[int, float]:
    """The cell of the grid that holds a ratio, and how far up it lies. Beyond the top it counts as the top."""
    while near > 0 and grid[near] > ratio:
        near -= 1
    while near < len(grid) - 2 and grid[near + 1] < ratio:
        near += 1
    return near, min((ratio - grid[near]) / (grid[near + 1] - grid[near]), 1.0)


@compiled()
def _steepest_first(grid: Floats, costs: Floats, base: Floats) -> _Pieces:
    size = len(grid)
    falls = np.zeros(costs.size)
    ends = np.full(costs.size, np.inf)
    for x in range(len(base)):
        for at in range(size - 1 if base[x] > 0 else 0):
            falls[x * size + at] = (costs[x, at] - costs[x, at + 1]) / (grid[at + 1] - grid[at]) / base[x]
            ends[x * size + at] = grid[at + 1] * base[x]
    order = np.argsort(falls, kind="mergesort")
    return _Pieces(order // size, ends[order])


@compiled(allocates=False)
def _pour(pieces: _Pieces, ratio: float, free: float, upper: Floats, law: Floats) -> None:
    per_ratio = 1 / ratio
    for piece in range(len(pieces.symbol)):
        if free <= 0:
            return
        x = np.uint64(pieces.symbol[piece])
        extra = min(max(min(pieces.end[piece] * per_ratio, upper[x]) - law[x], 0.0), free)
        law[x] += extra
        free -= extra


@compiled(allocates=False)
def _cost(grid: Floats, costs: Floats, factors: Floats, law: Floats) -> float:
    total = 0.0
    cell = 0
    for x in range(len(law)):
        cell, height = place(grid, law[x] * factors[x], cell)
        total += costs[x, cell] + height * (costs[x, cell + 1] - costs[x, cell])
    return total


@compiled()
def next_ratios(grid: Floats, costs: Floats, base: Floats, members: Members) -> Floats:
    """`r q / p` as [r, symbol], for the best law q at each r of the grid. `costs` is W as [symbol, r], and `base` p."""
    lower, upper, outliers = members
    symbols = len(base)
    choosing = (lower < upper).any() or outliers.any()
    pieces = _steepest_first(grid, costs, base) if choosing else _Pieces(np.zeros(0, np.int64), np.zeros(0))
    free = 1 - outliers - lower.sum(axis=1)
    anywhere = np.ones(symbols)
    law = np.empty(symbols)
    factors = np.empty(symbols)
    found = np.zeros((len(grid), symbols))
    for at in range(1, len(grid)):
        for x in range(symbols):
            factors[x] = grid[at] / max(base[x], 1e-300)
            found[at, x] = grid[at]
        best = costs[:, at].sum() * _NO_GAIN
        for member in range(len(lower)):
            for x in range(symbols):
                law[x] = lower[member, x]
            _pour(pieces, grid[at], free[member], upper[member], law)
            _pour(pieces, grid[at], outliers[member], anywhere, law)
            cost = _cost(grid, costs, factors, law)
            if cost > best:
                best = cost
                for x in range(symbols):
                    found[at, x] = law[x] * factors[x]
    return found

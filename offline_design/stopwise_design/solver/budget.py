"""A run length under "anything", through the budget of expected observations that a test has left.

`W(z, theta, b)` is the least cost of a test whose mean length is at most b under every process. An observation
uses one unit, so going on costs `C(b) = c . z + sum_x W(z * q[:, x], theta', b - 1)`, and W is the lower convex
envelope of C and of stopping, (0, g). Below the point b* where that envelope first touches C, the test
stops with probability 1 - b / b*, and otherwise goes on with the budget b*. All kinks lie at whole budgets.

The last budget stands for all larger ones and has the cost of a test with no budget at all, an underestimate.
The laws are those that are least favourable without a budget. For two hypotheses that loses next to nothing.
"""

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver import bellman
from stopwise_design.solver.lattices import Lattices, Whole, whole_lattice
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.methods import Scales, Solution, TooLarge
from stopwise_design.solver.rounding import rounded_moves
from stopwise_design.solver.tables import Draft, compile_table
from stopwise_design.threads import over_rows

MAX_CELLS = 30_000_000  # budgets times nodes
FINER = 2.0  # than other solvers' lattices at the same resolution, since these tests are longer
_FULL = 0.4  # a test that starts above this share of the last budget would feel that there is one
_CREDIT = 1 / 200  # the share of the accuracy that the bound may lose to values that have not converged
_WORTH_GOING_ON = 1e-5  # the least share of the stopping cost that the whole budget must be able to save
_MOST_PASSES = 300
_NEARLY_SETTLED = 100  # times the tolerance
_FREE_PASSES, _STALL_PASSES, _STALL = 20, 4, 0.8  # after so many, a move that so many do not cut to this share stalls
_UNBUDGETED_TOLERANCE = 1e-4


def budgets_for(observations: float) -> int:
    """Random stopping hands the surviving tests several times the budget with which they began."""
    return int(4 * observations) + 16


class _Guide(Lattices):
    """The problem without a budget, with the budget's weight spread over the coordinates in its place."""

    def guiding_prices(self, multipliers: Floats) -> Prices:
        start, running = self.layout.prices(multipliers)
        return Prices(start, running + self.layout.budget_weight / len(start) / start)


@compiled(fastmath={"reassoc", "contract"})
def _ascend(
    graph: bellman.Graph,
    running: Floats,
    touching: NDArray[np.bool_],
    falling: bool,
    going_on: Floats,
    values: Floats,
) -> None:
    """Update C budget by budget, and W wherever it last touched C. Arrays are [budget, row]."""
    count, target, weight, _ = graph
    for budget in range(1, len(values) - 1):
        for row in range(len(count)):
            total = running[row]
            for j in range(count[row]):
                total += weight[row, j] * values[budget - 1, target[row, j]]
            total = max(total, going_on[-1, row])
            going_on[budget, row] = total
            if total < values[budget, row] or (touching[budget, row] and not falling):
                values[budget, row] = total


@compiled()
def _envelope(
    first: int,
    end: int,
    falling: bool,
    going_on: Floats,
    touching: NDArray[np.bool_],
    values: Floats,
    excess: Floats,
) -> None:
    """Set W to the lower convex envelope of `going_on`, or if `falling` at most that. Write how far it moves."""
    corners = np.empty(len(values), np.int64)
    column = np.empty(len(values))
    for row in range(first, end):
        size = 0
        for budget in range(len(values)):
            column[budget] = height = going_on[budget, row]
            while size > 1:
                left = corners[size - 2]
                middle = corners[size - 1]
                if (column[middle] - column[left]) * (budget - left) <= (height - column[left]) * (middle - left):
                    break
                size -= 1
            corners[size] = budget
            size += 1
        most = 0.0
        for corner in range(1, size):
            left, right = corners[corner - 1], corners[corner]
            rise = (column[right] - column[left]) / (right - left)
            for budget in range(left + 1, right + 1):
                value = column[left] + rise * (budget - left)
                value = min(value, values[budget, row]) if falling else value
                most = max(most, abs(values[budget, row] - value))
                values[budget, row] = value
                touching[budget, row] = budget == right
        excess[row] = most


@compiled()
def _unfold(
    moves: NDArray[np.int32], touch: Ints, endings: Ints, roots: Ints, start: Floats, budgets: int, limit: int
) -> tuple[NDArray[np.int32], Floats, Ints, Floats]:
    """The states (row, budget) that can be reached: their successors, stopping chances, rows and budgets on going on.

    Until its first draw a test may carry a fraction of a unit, the same for every root.
    """
    fraction = start[0] % 1
    number = np.full((2, budgets, len(moves)), -1, np.int32)
    rows = np.empty(limit, np.int64)
    budget = np.empty(limit)
    out = np.empty((limit, moves.shape[1]), np.int32)
    stop = np.zeros(limit)
    size = len(roots)
    for theta in range(size):
        rows[theta] = roots[theta]
        budget[theta] = start[theta]
    for state in range(limit):
        if state == size:
            break
        row = rows[state]
        left = budget[state]
        if state >= len(roots) and left < touch[row]:
            stop[state] = 1 - left / touch[row]
            left = touch[row]
        budget[state] = left
        whole = int(left + 1e-9) - 1
        layer = 1 if left - whole - 1 > 1e-9 else 0
        for x in range(moves.shape[1]):
            target = moves[row, x]
            if target >= 0 and whole + layer == 0:
                target = endings[target]
            elif target >= 0:
                if number[layer, whole, target] < 0:
                    if size == limit:
                        return out[:0], stop[:0], rows[:0], budget[:0]
                    number[layer, whole, target] = size
                    rows[size] = target
                    budget[size] = whole + layer * fraction
                    size += 1
                target = number[layer, whole, target]
            out[state, x] = target
    return out[:size], stop[:size], rows[:size], budget[:size]


class Budgeted:
    def __init__(self, layout: Layout, scales: Scales) -> None:
        self.layout = layout
        self.dimensions = len(layout.sets) - 1
        self._scales = scales
        self._budgets = budgets_for(scales.observations)
        self._earlier: tuple[Floats, NDArray[np.bool_]] | None = None
        self._guide = _Guide(layout, scales)

    def solve(self, multipliers: Floats, resolution: float) -> Solution:
        layout = self.layout
        prices = self.layout.prices(multipliers)
        whole = whole_lattice(self._guide, multipliers, FINER * resolution, resolution, MAX_CELLS // self._budgets)
        credit = _CREDIT * self._scales.accuracy * layout.budget_weight / prices.start.sum()
        going_on, excess = self._converge(whole.graph, whole.stopping, whole.running, credit)

        budgets = np.arange(1, self._budgets)[:, None]
        totals = going_on[1:, whole.roots] + layout.budget_weight * budgets
        start = self._start(totals[:, layout.problem.starts].max(axis=1))
        if start > _FULL * self._budgets:
            self._budgets = budgets_for(start)
            return self.solve(multipliers, resolution)
        # Each of a test's observations may have been credited `excess` too much for each unit of z.
        bounds = (totals - excess * prices.start.sum() * budgets).min(axis=0)
        return Solution(
            compile_table(layout, prices, self._draft(whole, going_on, start)), bounds, len(whole.running), start
        )

    def _draft(self, whole: Whole, going_on: Floats, start: float) -> Draft:
        layout = self.layout
        rows = whole.rows
        thetas = len(whole.roots)
        slopes = (going_on[1:-1] - whole.stopping) / np.arange(1, self._budgets - 1)[:, None]
        going = slopes.min(axis=0) < -_WORTH_GOING_ON * whole.stopping / self._budgets
        going[whole.roots] = True
        touch = slopes.argmin(axis=0) + 1
        nodes = np.arange(whole.roots[0], dtype=np.int32)
        moves = rounded_moves(layout, whole.lattice, nodes, rows, going, self._scales.observations)
        endings = layout.endings(rows.log_z, rows.theta)
        limit = min(self._scales.max_states, 2 * len(nodes) * self._budgets)
        moves, stop, row, left = _unfold(
            moves, touch, endings, whole.roots, np.full(thetas, start), self._budgets, limit
        )
        if not len(stop):
            raise TooLarge
        return Draft(moves, stop, rows.log_z[row], rows.theta[row], np.arange(thetas), left)

    def _start(self, totals: Floats) -> float:
        """The best budget. Limits on errors can fall between whole budgets, so they get a parabola's vertex."""
        best = int(totals.argmin())
        if np.isnan(self.layout.problem.limits).all() or not 0 < best < len(totals) - 1:
            return best + 1
        before, here, after = totals[best - 1 : best + 2]
        return float(best + 1 + (before - after) / max(2 * (before - 2 * here + after), 1e-300))

    def _converge(
        self, graph: bellman.Graph, stopping: Floats, running: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """C as [budget, row], and the most by which the W behind it exceeds its envelope."""
        shape = self._budgets, len(stopping)
        going_on = np.empty(shape)
        excess = np.empty(len(stopping))
        going_on[0] = stopping
        going_on[-1] = self._without_budget(graph, stopping, running)
        if self._earlier is None or self._earlier[0].shape != shape:
            self._earlier = np.zeros(shape), np.ones(shape, bool)
        values, touching = self._earlier
        values[0] = going_on[0]
        values[-1] = going_on[-1]
        # Free passes converge fast but can end in a small cycle. A lower bound only needs W to be under its
        # envelope, so once they stall, W may only fall.
        falling = False
        moved = list[float]()
        while len(moved) < _MOST_PASSES and not (moved and moved[-1] <= tolerance):
            clock.check()
            _ascend(graph, running, touching, falling, going_on, values)
            over_rows(_envelope, len(excess), 10 * self._budgets, falling, going_on, touching, values, excess)
            moved.append(float(excess.max()))
            stalled = len(moved) > _FREE_PASSES and moved[-1] > _STALL * moved[-1 - _STALL_PASSES]
            falling = falling or stalled or moved[-1] < _NEARLY_SETTLED * tolerance
        return going_on, float(excess.max())

    def _without_budget(self, graph: bellman.Graph, stopping: Floats, running: Floats) -> Floats:
        """A lower bound on the cost of each row when the other terms alone count."""
        if not running.any():
            return np.zeros(len(running))
        priced = running > 0
        stopping = np.where(priced, stopping, 0.0)
        running = np.where(priced, running, 1.0)
        values = bellman.settle(graph, stopping, running, stopping, _UNBUDGETED_TOLERANCE)
        return np.minimum(stopping, bellman.safe_onward(graph, running, values))

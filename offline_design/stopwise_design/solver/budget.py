"""A run length under "anything", through the budget of expected observations that a test has left.

`W(z, theta, b)` is the least cost of a test whose mean length is at most b under every process. An observation
uses one unit, so going on costs `C(b) = c . z + sum_x W(z * q[:, x], theta', b - 1)`, and W is the lower convex
envelope of C and of stopping, (0, g). Below the point b* where that envelope first touches C, the test
stops with probability 1 - b / b*, and otherwise goes on with the budget b*. All kinks lie at whole budgets.

The last budget stands for all larger ones and has the cost of a test with no budget at all, an underestimate.
The laws are those that are least favourable without a budget. For two hypotheses that loses next to nothing.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints, compiled
from stopwise_design.solver import bellman
from stopwise_design.solver.layout import Layout
from stopwise_design.solver.levels import TooLarge, row_costs, rows_at
from stopwise_design.solver.methods import Lattices, Scales, fitted_lattice
from stopwise_design.solver.tables import Draft, Solution, compile_table, ending, rounded_moves
from stopwise_design.threads import over_rows

MAX_CELLS = 30_000_000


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
    corners, column = np.empty(len(values), np.int64), np.empty(len(values))
    for row in range(first, end):
        size = 0
        for budget in range(len(values)):
            column[budget] = height = going_on[budget, row]
            while size > 1:
                left, middle = corners[size - 2], corners[size - 1]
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
                values[budget, row], touching[budget, row] = value, budget == right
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
    rows, budget = np.empty(limit, np.int64), np.empty(limit)
    out, stop, size = np.empty((limit, moves.shape[1]), np.int32), np.zeros(limit), len(roots)
    for theta in range(size):
        rows[theta], budget[theta] = roots[theta], start[theta]
    for state in range(limit):
        if state == size:
            break
        row, left = rows[state], budget[state]
        if state >= len(roots) and left < touch[row]:
            stop[state], left = 1 - left / touch[row], touch[row]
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
                    number[layer, whole, target], rows[size], budget[size] = (
                        size,
                        target,
                        whole + layer * fraction,
                    )
                    size += 1
                target = number[layer, whole, target]
            out[state, x] = target
    return out[:size], stop[:size], rows[:size], budget[:size]


class Budgeted:
    def __init__(self, layout: Layout, scales: Scales) -> None:
        self.dimensions = len(layout.sets) - 1
        self._layout, self._scales = layout, scales
        self._steps = [scales.step / 2]
        self._budgets = 4 * int(scales.observations) + 16
        self._earlier: tuple[Floats, NDArray[np.bool_]] | None = None
        weights = layout.weights + layout.budget_weight / len(layout.sets)
        self._guide = Lattices(replace(layout, weights=weights, budget_weight=0.0), scales)

    def refine(self, ratio: float) -> None:
        self._steps.append(self._steps[-1] / ratio)
        self._guide.refine(ratio)

    def undo_refinement(self) -> None:
        self._steps.pop()
        self._guide.undo_refinement()

    def widen(self) -> None:
        self._guide.widen()

    def solve(self, multipliers: Floats) -> Solution:
        layout, next_theta = self._layout, self._layout.problem.next_theta
        prices, (thetas, symbols) = layout.prices(multipliers), next_theta.shape
        lattice = fitted_lattice(layout, prices, self._scales, self._steps[-1])
        size = thetas * int(lattice.offset[-1])
        if size * self._budgets > MAX_CELLS or size > self._scales.max_rows(layout):
            raise TooLarge
        guide = self._guide.finest_level(multipliers) if len(layout.bands.free) else None
        row_of = np.arange(size, dtype=np.int32)
        rows = rows_at(layout, prices, lattice, row_of.astype(np.int64), guide)
        stopping, running = row_costs(layout, prices, rows.log_z)
        graph = bellman.empty_graph(len(running), symbols * len(layout.sets))
        over_rows(
            bellman.link,
            len(running),
            20 * symbols,
            lattice,
            stopping,
            row_of,
            layout.bands,
            next_theta,
            rows,
            graph,
        )
        credit = min(self._scales.gap, 0.01) / 200 * layout.budget_weight / prices.start.sum()
        going_on, excess = self._converge(graph, stopping, running, credit)

        totals = going_on[1:, size:] + layout.budget_weight * np.arange(1, self._budgets)[:, None]
        start = self._start(totals[:, layout.problem.starts].max(axis=1))
        if start > 0.4 * self._budgets:
            self._budgets = int(4 * start)
            return self.solve(multipliers)
        # Each of a test's observations may have been credited `excess` too much for each unit of z.
        bounds = (totals - excess * prices.start.sum() * np.arange(1, self._budgets)[:, None]).min(axis=0)

        slopes = (going_on[1:-1] - stopping) / np.arange(1, self._budgets - 1)[:, None]
        going = slopes.min(axis=0) < -1e-5 * stopping / self._budgets
        moves = rounded_moves(layout, lattice, row_of, rows, going, self._scales.observations)
        endings = ending.py_func(rows.log_z[:, : layout.hypotheses].argmax(axis=1), rows.theta, thetas)  # type: ignore[attr-defined]
        roots, touch = np.arange(size, size + thetas), slopes.argmin(axis=0) + 1
        limit = min(self._scales.max_states, 2 * size * self._budgets)
        moves, stop, row, left = _unfold(moves, touch, endings, roots, np.full(thetas, start), self._budgets, limit)
        if not len(stop):
            raise TooLarge
        draft = Draft(moves, stop, rows.log_z[row], rows.theta[row], np.arange(thetas), left)
        return Solution(compile_table(layout, prices, draft), bounds)

    def _start(self, totals: Floats) -> float:
        """The best budget. Limits on errors can fall between whole budgets, so they get a parabola's vertex."""
        best = int(totals.argmin())
        if np.isnan(self._layout.problem.limits).all() or not 0 < best < len(totals) - 1:
            return best + 1
        before, here, after = totals[best - 1 : best + 2]
        return float(best + 1 + (before - after) / max(2 * (before - 2 * here + after), 1e-300))

    def _converge(
        self, graph: bellman.Graph, stopping: Floats, running: Floats, tolerance: float
    ) -> tuple[Floats, float]:
        """C as [budget, row], and the most by which the W behind it exceeds its envelope."""
        shape = self._budgets, len(stopping)
        going_on, excess = np.empty(shape), np.empty(len(stopping))
        going_on[0], going_on[-1] = stopping, self._without_budget(graph, stopping, running)
        if self._earlier is None or self._earlier[0].shape != shape:
            self._earlier = np.zeros(shape), np.ones(shape, bool)
        values, touching = self._earlier
        values[0], values[-1] = going_on[0], going_on[-1]
        # Free passes converge fast but can end in a small cycle. A lower bound only needs W to be under its
        # envelope, so once they stall, W may only fall.
        falling, moved = False, [np.inf] * 4
        while len(moved) < 300 and moved[-1] > tolerance:
            _ascend(graph, running, touching, falling, going_on, values)
            over_rows(_envelope, len(excess), 10 * self._budgets, falling, going_on, touching, values, excess)
            moved.append(float(excess.max()))
            falling = falling or (100 * tolerance > moved[-1] or (len(moved) > 24 and moved[-1] > 0.8 * moved[-5]))
        return going_on, float(excess.max())

    def _without_budget(self, graph: bellman.Graph, stopping: Floats, running: Floats) -> Floats:
        """A lower bound on the cost of each row when the other terms alone count."""
        if not running.any():
            return np.zeros(len(running))
        priced = running > 0
        stopping, running = np.where(priced, stopping, 0.0), np.where(priced, running, 1.0)
        values = bellman.settle(graph, stopping, running, stopping, 1e-4)
        return np.minimum(stopping, bellman.safe_onward(graph, running, values))

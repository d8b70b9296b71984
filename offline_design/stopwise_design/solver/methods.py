"""What the search asks of a solver, and the solver that serves most problems."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stopwise.arrays import Floats
from stopwise_design.solver.lattice import Lattice, make_lattice, node_count
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.levels import Effort, Level, TooLarge, solve_level
from stopwise_design.solver.tables import Draft, Solution, compile_table, rounded_moves

MAX_NODES = 24_000_000
MAX_LINKS = 100_000_000
_NEGLECTED = 0.004


@dataclass(frozen=True)
class Scales:
    """Rough sizes of a problem, and what the user allows."""

    step: float  # the coarsest useful step in log z: about the spread of one log-likelihood ratio
    observations: float  # in a test
    gap: float
    max_states: int

    def reach(self, layout: Layout, prices: Prices) -> Floats:
        """How far below the largest each coordinate can fall before dropping it costs next to nothing."""
        objective = self.observations * (layout.weights.sum() + layout.budget_weight)
        worth = (np.arange(len(prices.start)) < layout.hypotheses) + 3 * self.observations * prices.running
        exposure = (prices.start.sum() - prices.start) * worth
        return np.asarray(np.ceil(np.log(np.maximum(exposure / (0.05 * min(self.gap, 0.01) * objective), 20))))

    def max_rows(self, layout: Layout) -> int:
        return min(self.max_states, MAX_LINKS // (layout.problem.next_theta.shape[1] * len(layout.sets)))


class Method(Protocol):
    """A way to solve for given multipliers, at a resolution that can be raised."""

    dimensions: int  # the work grows as this power of the resolution; 0 if there is nothing to refine

    def solve(self, multipliers: Floats) -> Solution:
        """May raise `TooLarge`."""

    def refine(self, ratio: float) -> None: ...

    def undo_refinement(self) -> None: ...

    def widen(self) -> None:
        """From now on, also refine where tests seldom go, since an adversary may be leading them there."""


def fitted_lattice(layout: Layout, prices: Prices, scales: Scales, step: float) -> Lattice:
    reach = scales.reach(layout, prices)
    if node_count(step, reach, len(layout.problem.next_theta)) > MAX_NODES:
        raise TooLarge
    return make_lattice(step, reach, layout.hypotheses)


class Lattices:
    """Solves on lattices from coarse to fine, and rounds each successor to the nearest node."""

    def __init__(self, layout: Layout, scales: Scales) -> None:
        self.dimensions = len(layout.sets) - 1
        self._layout, self._scales = layout, scales
        self._steps = [scales.step]
        self._neglected = _NEGLECTED if self.dimensions > 1 else 0.0
        self._levels: list[Level] = []
        self._solved_for: Floats | None = None

    def refine(self, ratio: float) -> None:
        self._steps.append(self._steps[-1] / ratio)

    def undo_refinement(self) -> None:
        self._steps.pop()

    def widen(self) -> None:
        self._neglected, self._solved_for = self._neglected / 100, None

    def finest_level(self, multipliers: Floats) -> Level:
        layout, scales = self._layout, self._scales
        prices, earlier = layout.prices(multipliers), self._levels
        levels = earlier[: len(self._steps)] if np.array_equal(multipliers, self._solved_for) else []  # type: ignore[arg-type]
        for depth, step in list(enumerate(self._steps))[len(levels) :]:
            guides = (levels[-1] if levels else None, earlier[depth] if depth < len(earlier) else None)
            lattice = fitted_lattice(layout, prices, scales, step)
            effort = Effort(min(scales.gap, 0.01) / 50, self._neglected, scales.max_rows(layout))
            levels.append(solve_level(layout, prices, lattice, guides, effort))
        self._levels, self._solved_for = levels, multipliers.copy()
        return levels[-1]

    def solve(self, multipliers: Floats) -> Solution:
        layout, level = self._layout, self.finest_level(multipliers)
        moves = rounded_moves(layout, level.lattice, level.owner, level.rows, level.going, self._scales.observations)
        roots = np.arange(len(moves) - len(level.roots), len(moves))
        draft = Draft(moves, np.zeros(len(moves)), level.rows.log_z, level.rows.theta, roots, level.remaining)
        return Solution(compile_table(layout, layout.prices(multipliers), draft), level.roots)

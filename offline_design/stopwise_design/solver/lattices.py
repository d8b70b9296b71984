"""The solver that serves most problems: lattices from coarse to fine, with each successor rounded to a node."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise_design.solver import bellman
from stopwise_design.solver.lattice import Lattice, make_lattice, node_count
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.least_favourable import Rows
from stopwise_design.solver.levels import Effort, Level, rows_at, solve_level
from stopwise_design.solver.methods import Scales, Solution, TooLarge
from stopwise_design.solver.rounding import rounded_moves
from stopwise_design.solver.tables import Draft, compile_table

MAX_NODES = 24_000_000
_NEGLECTED = 0.4  # times the accuracy: the share of the run length that may be spent in rows that stay coarse
_LONG = 300  # observations. Longer tests drift in coarse rows, and where they go is slow to work out.
_TOLERANCE = 1 / 50  # of the values, as a share of the accuracy


class Lattices:
    def __init__(self, layout: Layout, scales: Scales) -> None:
        self.layout = layout
        self.scales = scales
        self.dimensions = len(layout.sets) - 1
        neglected = _NEGLECTED * scales.accuracy if self.dimensions > 1 and scales.observations < _LONG else 0.0
        self._effort = Effort(_TOLERANCE * scales.accuracy, neglected, scales.max_rows(layout))
        self._levels: dict[float, Level] = {}  # by resolution, from the last solution

    def lattice(self, prices: Prices, resolution: float) -> Lattice:
        reach = self.scales.reach(self.layout, prices)
        step = self.scales.step / resolution
        if node_count(step, reach, len(self.layout.problem.next_theta)) > MAX_NODES:
            raise TooLarge
        return make_lattice(step, reach, self.layout.decision_of_coordinate)

    def guiding_prices(self, multipliers: Floats) -> Prices:
        return self.layout.prices(multipliers)

    def finest_level(self, multipliers: Floats, resolution: float) -> Level:
        """Solves at each resolution that was asked for before, since each level guides the next."""
        prices = self.guiding_prices(multipliers)
        level = None
        for each in [*sorted(known for known in self._levels if known < resolution), resolution]:
            effort = replace(self._effort, finest=each == resolution)
            guides = level, self._levels.get(each)
            level = self._levels[each] = solve_level(self.layout, prices, self.lattice(prices, each), guides, effort)
        assert level
        return level

    def solve(self, multipliers: Floats, resolution: float) -> Solution:
        layout = self.layout
        level = self.finest_level(multipliers, resolution)
        moves = rounded_moves(layout, level.lattice, level.owner, level.rows, level.going, self.scales.observations)
        roots = np.arange(len(moves) - len(level.roots), len(moves))
        draft = Draft(moves, np.zeros(len(moves)), level.rows.log_z, level.rows.theta, roots, level.remaining)
        return Solution(compile_table(layout, layout.prices(multipliers), draft), level.roots, len(level.values))


class Whole(NamedTuple):
    """A lattice with a row for every node, and then the roots."""

    lattice: Lattice
    rows: Rows
    roots: Ints
    graph: bellman.Graph
    stopping: Floats
    running: Floats


def whole_lattice(guide: Lattices, multipliers: Floats, resolution: float, guided_at: float, most_nodes: int) -> Whole:
    """For solvers with a further dimension, which borrow their laws from `guide`'s solution at `guided_at`."""
    layout = guide.layout
    prices = layout.prices(multipliers)
    next_theta = layout.problem.next_theta
    lattice = guide.lattice(prices, resolution)
    size = len(next_theta) * int(lattice.offset[-1])
    if size > min(most_nodes, guide.scales.max_rows(layout)):
        raise TooLarge
    level = guide.finest_level(multipliers, guided_at) if len(layout.bands.free) else None
    rows = rows_at(layout, prices, lattice, np.arange(size), level)
    stopping, running = layout.costs(prices, rows.log_z)
    graph = bellman.linked(layout, lattice, stopping, np.arange(size, dtype=np.int32), rows)
    return Whole(lattice, rows, np.arange(size, len(running)), graph, stopping, running)

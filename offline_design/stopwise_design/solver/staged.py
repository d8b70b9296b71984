"""Tests that count their observations, on a lattice: for `max_observations` and `look_every`.

With n observations seen and a last stage H,

    V_n = min(g, c . z + sum_x V_{n+1}(z * q[:, x]))      where a test may stop, and the second part alone elsewhere.

V_H is g. If H is sooner than the spec demands, the table stops there all the same, and the lower bound starts from
`min(g, c . z)`, which no test undercuts. The laws are those that are least favourable for a test without a clock.
"""

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints
from stopwise_design.solver import bellman
from stopwise_design.solver.lattices import Lattices, whole_lattice
from stopwise_design.solver.layout import Layout
from stopwise_design.solver.methods import Scales, Solution, TooLarge, last_stage
from stopwise_design.solver.rounding import rounded_moves
from stopwise_design.solver.tables import Draft, compile_table, with_coasting

MAX_CELLS = 200_000_000  # stages times nodes


class Staged:
    def __init__(self, layout: Layout, scales: Scales) -> None:
        self.layout = layout
        self.dimensions = len(layout.sets) - 1
        self._scales = scales
        self._guide = Lattices(layout, scales)

    def solve(self, multipliers: Floats, resolution: float) -> Solution:
        layout = self.layout
        timing = self.layout.problem.timing
        stages = last_stage(timing, self._scales)
        whole = whole_lattice(self._guide, multipliers, resolution, resolution, MAX_CELLS // stages)
        stopping = whole.stopping
        running = whole.running

        bound = stopping if stages == timing.horizon else np.minimum(stopping, running)
        going = np.zeros((stages + 1, len(stopping)), bool)
        for taken in reversed(range(stages)):
            going_on = running + bellman.onward(whole.graph, bound)
            going[taken] = going_on < stopping if taken and taken % timing.look_every == 0 else True
            bound = np.where(going[taken], going_on, stopping)

        nodes = np.arange(len(stopping) - len(whole.roots), dtype=np.int32)
        moves = rounded_moves(layout, whole.lattice, nodes, whole.rows, going[0], self._scales.observations)
        draft = self._unfolded(moves, going, whole.rows.log_z, whole.rows.theta, whole.roots)
        return Solution(compile_table(layout, layout.prices(multipliers), draft), bound[whole.roots], len(running))

    def _unfolded(self, rounded: NDArray[np.int32], going: Bools, log_z: Floats, theta: Ints, roots: Ints) -> Draft:
        """The states (row, n) that a test can reach. A move that would stop between two looks coasts to the next."""
        layout = self.layout
        thetas = len(roots)
        moves, endings, log_z, theta = with_coasting(layout, rounded, log_z, theta)
        coasting = len(moves) - len(rounded)

        rows = [roots]
        numbered = []
        states = thetas
        for taken in range(1, len(going)):
            between_looks = taken % layout.problem.timing.look_every > 0
            goes = np.append(going[taken], np.full(coasting, between_looks))
            targets = moves[rows[-1]]
            entered = np.zeros(len(moves), bool)
            entered[targets] = True
            rows.append(np.flatnonzero(entered & goes))
            number = endings.astype(np.int32)
            number[rows[-1]] = states + np.arange(len(rows[-1]))
            numbered.append(number[targets])
            states += len(rows[-1])
            if states > self._scales.max_rows(layout):
                raise TooLarge
        row = np.concatenate(rows)
        return Draft.in_order(np.concatenate(numbered), log_z[row], theta[row], thetas)

"""The course of the errors' coordinates z on a lattice, under laws p that are fixed for each node.

If the run lengths have the same adversaries, the cost after each number of steps is

    V(z) = min(g(z), c . z + sum_x V(z * p[:, x])),

with V interpolated between nodes. That is quick to solve, and shows which multipliers, laws and nodes are worth the
much slower induction of `ratios`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stopwise.arrays import Bools, Floats
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver.lattice import Lattice, make_lattice, node_count, simplex
from stopwise_design.solver.layout import Bands
from stopwise_design.solver.least_favourable import Rows, improve
from stopwise_design.solver.levels import points_of
from stopwise_design.solver.methods import TooLarge
from stopwise_design.solver.wide.blocks import Step
from stopwise_design.threads import over_rows

MAX_CORNERS = 10_000_000
_CHEAPEST = 0.7  # the share of a step's price at which going on must pay, for a node to be worth solving
_NEGLECTED = 1e-4  # the share of the cost that may be lost in nodes to which tests seldom come


class Corners(NamedTuple):
    """The nodes [point, symbol, corner] and weights that add up to z after each symbol."""

    node: NDArray[np.int32]
    weight: Floats


@compiled()
def _find_corners(first: int, end: int, lattice: Lattice, log_z: Floats, laws: Floats, out: Corners) -> None:
    count = log_z.shape[1]
    point = np.empty(count)
    nodes = np.empty(count, np.int64)
    for row in range(first, end):
        for x in range(laws.shape[2]):
            for k in range(count):
                point[k] = log_z[row, k] + np.log(laws[row, k, x])
            if point.max() > -np.inf:
                simplex(lattice, point, 0, nodes, out.weight[row, x])
                for j in range(count):
                    out.node[row, x, j] = nodes[j]


def _corners(lattice: Lattice, log_z: Floats, laws: Floats) -> Corners:
    points, count, symbols = laws.shape
    found = Corners(np.zeros((points, symbols, count), np.int32), np.zeros((points, symbols, count)))
    over_rows(_find_corners, points, 50 * symbols, lattice, log_z, laws, found)
    return found


def _closest_laws(step: Step, log_z: Floats) -> Floats:
    """The leader's law is the closest to the hypothesis in second place, and the others' to the leader."""
    hypotheses = np.arange(log_z.shape[1])
    leader, second = np.argsort(-log_z, axis=1, kind="stable").T[:2, :, None]
    return np.asarray(step.closest[hypotheses, np.where(hypotheses == leader, second, leader)])


@dataclass(frozen=True, eq=False)
class Course:
    """The points are nodes of the lattice, and last the start, whose z are the errors' multipliers."""

    step: Step
    lattice: Lattice
    log_z: Floats  # [point, hypothesis]
    laws: Floats  # [point, hypothesis, symbol]
    corners: Corners

    @staticmethod
    def of(step: Step, spacing: float, reach: float, start: Floats) -> "Course":
        """With the closest laws. May raise `TooLarge`."""
        reaches = np.full(len(start), reach)
        size = node_count(spacing, reaches, 1)
        if size * step.closest[0].size > MAX_CORNERS:
            raise TooLarge
        lattice = make_lattice(spacing, reaches, np.arange(len(start)))
        log_z = np.vstack([points_of(lattice, np.arange(size))[0], np.log(start)])
        laws = _closest_laws(step, log_z)
        return Course(step, lattice, log_z, laws, _corners(lattice, log_z, laws))

    @cached_property
    def stopping(self) -> Floats:
        return np.asarray(np.sort(np.exp(self.log_z), axis=1)[:, :-1].sum(axis=1))

    @cached_property
    def _moves(self) -> sparse.csr_array:
        node, weight = self.corners
        rows = np.arange(len(node)).repeat(node[0].size)
        return sparse.csr_array((weight.ravel(), (rows, node.ravel())), (len(node), len(node)))

    def prices(self, weights: Floats) -> Floats:
        """c, for run lengths with these weights."""
        return np.asarray(weights * self.step.observations / np.exp(self.log_z[-1]))

    def may_stop(self, stage: int) -> bool:
        return stage > 0 and stage % self.step.timing.look_every == 0

    def last_costs(self, running: Floats, stages: int) -> Floats:
        """A lower bound on V after so many stages, for the costs [point, ...] of one step."""
        stopping = np.broadcast_to(self.stopping, running.T.shape).T
        return stopping.copy() if stages == self.step.timing.horizon else np.minimum(stopping, running)

    def _values(self, weights: Floats, stages: int, start: Floats) -> Floats:
        """V after the first step."""
        running = np.exp(self.log_z) @ (weights * self.step.observations / start)
        values = self.last_costs(running, stages)
        for stage in reversed(range(1, stages)):
            clock.check()
            values = running + self._moves @ values
            if self.may_stop(stage):
                values = np.minimum(values, self.stopping)
        return values

    def cost(self, weights: Floats, stages: int, start: Floats) -> float:
        """V at any start, if it has the laws of this course's own."""
        node, weight = _corners(self.lattice, np.log(start)[None], self.laws[-1:])
        onward = (weight * self._values(weights, stages, start)[node]).sum()
        return float(weights.sum() * self.step.observations + onward)

    def improved(self, bands: Bands, weights: Floats, stages: int) -> "Course":
        """With laws that are nearer to the least favourable. Only for steps of one observation."""
        values = self._values(weights, stages, np.exp(self.log_z[-1]))
        rows = Rows(self.log_z, np.zeros(len(values), np.int64), np.ascontiguousarray(self.laws[:, bands.free]))
        next_theta = np.zeros((1, self.laws.shape[2]), np.int32)
        over_rows(improve, len(values), 100 * next_theta.size, self.lattice, values, bands, next_theta, rows)
        laws = self.laws.copy()
        laws[:, bands.free] = rows.laws
        return replace(self, laws=laws, corners=_corners(self.lattice, self.log_z, laws))

    def pruned(self, weights: Floats, stages: int) -> tuple["Course", Bools]:
        """The points that are worth solving and their successors, and which are the former.

        The rest must make do with the lesser of the costs of stopping and of one step.
        """
        running = np.exp(self.log_z) @ self.prices(weights)
        worth = self.stopping > _CHEAPEST * running
        worth[-1] = True
        arriving = np.append(np.zeros(len(worth) - 1), 1)
        visits = arriving.copy()
        for stage in range(stages):
            clock.check()
            arriving = (arriving * worth if self.may_stop(stage) else arriving) @ self._moves
            visits += arriving
        if self.step.timing.look_every > 1:
            worth[:] = True
        stakes = visits * worth * np.maximum(self.stopping, running)
        order = np.argsort(stakes, kind="stable")
        solved = np.empty(len(worth), bool)
        solved[order] = stakes[order].cumsum() > _NEGLECTED * self.cost(weights, stages, np.exp(self.log_z[-1]))
        solved[-1] = True
        kept = solved.copy()
        kept[self.corners.node[solved]] = True
        number = (kept.cumsum() - 1).astype(np.int32)
        corners = Corners(number[self.corners.node[kept]], self.corners.weight[kept] * solved[kept, None, None])
        return replace(self, log_z=self.log_z[kept], laws=self.laws[kept], corners=corners), solved[kept]

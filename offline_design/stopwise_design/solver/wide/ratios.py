"""Backward induction in which a set's error and its run length have an adversary each.

The errors' coordinates z and laws p are those of a `Course`. The coordinate of hypothesis k's run length is
`z[k] * r[k]`, so the ratio r starts at 1, and moves only where that adversary's law q differs from p:

    V(z, r) = min(g(z), c . (z * r) + sum_x V(z * p[:, x], r * q[:, x] / p[:, x])).

That happens near the wrong decision, from which the adversary leads tests back. So at each node only one ratio, the
mover, may change: that of the hypothesis in second place. It has a fine grid there, and the others a coarse one.

Every value is a lower bound. All laws are feasible. V is concave and rising in r, so interpolating linearly, cutting r
off at the top and leaving out links all underestimate it. And the induction starts from `min(g, c . (z * r))`, which
no test undercuts, or at a horizon from g.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise_design.solver.methods import TooLarge
from stopwise_design.solver.wide.course import Corners, Course
from stopwise_design.solver.wide.delaying import Members, next_ratios, place
from stopwise_design.threads import over_rows

MAX_LINKS = 150_000_000  # for which room is made; most of it is never touched
MAX_CELLS = 20_000_000
# By the number of hypotheses. With r = 0 they are an even number, so that the other ratios come in fours.
LOG_RATIOS = {
    2: (-1.8, -1.25, -0.85, -0.55, -0.26, 0.0, 0.28, 0.6, 1.0, 1.55, 2.3),
    3: (-1.3, -0.5, 0.0, 0.65, 1.6),
}
_FAR = 0.5  # the share of the stages to solve, beyond which few tests last and the coarse grid serves the mover too
_CHOICES = {False: 20, True: 150}  # of the laws, by whether they also depend on the distance to the next look
_FAINT = 1e-8  # a link that is left out
_ROUND_DOWN = 1 - 2.0**-23  # so that a weight stored in single precision is never too large


class _Links(NamedTuple):
    """For each [row, mover's ratio], its `degree` links to the places `node * ratios + ratio`."""

    degree: NDArray[np.int32]
    target: NDArray[np.uint32]
    weight: NDArray[np.float32]


@compiled()
def _link(
    first: int, end: int, corners: Corners, bases: Floats, members: Members, grid: Floats, values: Floats, out: _Links
) -> None:
    """Choose the mover's laws by `values` [node, ratio]."""
    _, symbols, count = corners.node.shape
    size = len(grid)
    costs = np.empty((symbols, size))
    summed = np.zeros(values.size)
    for row in range(first, end):
        nodes = corners.node[row]
        weights = corners.weight[row]
        costs[:] = 0
        for x in range(symbols):
            for j in range(count):
                for at in range(size):
                    costs[x, at] += weights[x, j] * values[nodes[x, j], at]
        ratios = next_ratios(grid, costs, bases[row], members)
        for at in range(size):
            targets = out.target[row, at]
            links = 0
            cell = at - (at == size - 1)
            for x in range(symbols):
                cell, height = place(grid, ratios[at, x], cell)
                for j in range(count):
                    for side in range(2):
                        weight = weights[x, j] * (height if side else 1 - height)
                        target = nodes[x, j] * size + cell + side
                        if weight > _FAINT:
                            targets[links] = target
                            links += summed[target] == 0
                            summed[target] += weight
            for link in range(links):
                out.weight[row, at, link] = summed[targets[link]] * _ROUND_DOWN
                summed[targets[link]] = 0
            out.degree[row, at] = links


@compiled(allocates=False, fastmath={"contract"})
def _add_onward(first: int, end: int, links: _Links, values: Floats, out: Floats) -> None:
    """`values` is [place, other ratios], and `out` is [row, mover's ratio, other ratios]."""
    degree, target, weight = links
    for row in range(first, end):
        for at in range(out.shape[1]):
            # Four sums at a time stay in registers, which is three times as fast.
            for four in range(out.shape[2] // 4):
                a = b = c = d = 0.0
                for link in range(degree[row, at]):
                    source = target[row, at, link]
                    a += weight[row, at, link] * values[source, 4 * four]
                    b += weight[row, at, link] * values[source, 4 * four + 1]
                    c += weight[row, at, link] * values[source, 4 * four + 2]
                    d += weight[row, at, link] * values[source, 4 * four + 3]
                for other, total in enumerate((a, b, c, d)):
                    out[row, at, 4 * four + other] += total


class _Grids:
    """The coarse ratios, and the fine ones, which cut each of their cells but the first into `split`."""

    def __init__(self, hypotheses: int, split: int) -> None:
        logs = LOG_RATIOS[hypotheses]
        between = [np.linspace(low, high, split + 1)[1:] for low, high in pairwise(logs)]
        self.fine = np.append(0, np.exp(np.concatenate([logs[:1], *between])))
        self.kept = np.append(0, np.arange(1, len(self.fine), split))
        self.coarse = self.fine[self.kept]
        self.refining = np.array([np.interp(self.fine, self.coarse, unit) for unit in np.eye(len(self.coarse))]).T
        self.cube = (len(self.coarse),) * hypotheses
        self.others = self.coarse[np.indices(self.cube[1:]).reshape(hypotheses - 1, -1)]
        self.usual = int(np.flatnonzero((self.others == 1).all(axis=0))[0])


class _Group:
    """The points with one mover. Their costs are [point, mover's ratio, other ratios]."""

    def __init__(self, course: Course, mover: int, own: Bools, solved: Bools, prices: Floats, grids: _Grids) -> None:
        rows = np.flatnonzero(own & solved)
        self.points = np.append(rows, np.flatnonzero(own & ~solved))
        self.stopping = course.stopping[self.points, None, None]
        each = np.exp(course.log_z[self.points]) * prices
        others = np.delete(each, mover, axis=1) @ grids.others
        self.running = each[:, mover, None, None] * grids.fine[:, None] + others[:, None]
        laws = course.step.sets[mover]
        self._members = Members(laws.lower[:, 0].copy(), laws.upper[:, 0].copy(), laws.outliers.copy())
        self._bases = course.laws[rows, mover]
        self._corners = Corners(course.corners.node[rows], course.corners.weight[rows])
        self._mover = mover
        self._grids = grids
        shape = len(rows), len(grids.fine), 2 * course.corners.node[0].size
        self._links = _Links(np.zeros(shape[:2], np.int32), np.empty(shape, np.uint32), np.empty(shape, np.float32))

    def store(self, costs: Floats, coarse: Floats) -> None:
        """Write this group's costs to `coarse`, which is [point, ratio of each hypothesis]."""
        kept = costs[:, self._grids.kept].reshape(-1, *self._grids.cube)
        coarse[self.points] = np.moveaxis(kept, 1, 1 + self._mover)

    def refined(self, coarse: Floats) -> Floats:
        """The costs of all points, on this group's grids."""
        turned = np.moveaxis(coarse, 1 + self._mover, 1)
        return np.asarray(self._grids.refining @ turned.reshape(*turned.shape[:2], -1))

    def choose_laws(self, values: Floats) -> None:
        """The laws do not depend on the other ratios, and are the best where those are 1."""
        fine = self._grids.fine
        usual = values[:, :, self._grids.usual].copy()
        work = 30 * self._members.lower.size * len(fine)
        over_rows(_link, len(self._bases), work, self._corners, self._bases, self._members, fine, usual, self._links)

    def going_on(self, values: Floats) -> Floats:
        """Points that are not solved have only the cost of one step."""
        found: Floats = self.running.copy()
        degree = self._links.degree
        work = int(degree.sum()) * found.shape[2] // (4 * max(len(degree), 1))
        over_rows(_add_onward, len(degree), work, self._links, values.reshape(-1, found.shape[2]), found)
        return found


def _movers(course: Course, prices: Floats) -> Ints:
    """The hypothesis in second place, or else the next whose adversary has a choice and something to gain by it."""
    able = (prices > 0) & [not laws.exact for laws in course.step.sets]
    order = np.roll(np.argsort(-course.log_z, axis=1, kind="stable"), -1, axis=1)
    return np.asarray(order[np.arange(len(order)), able[order].argmax(axis=1)])


def _induce(course: Course, groups: list[_Group], coarse: Floats, taken: range, kept_for: int) -> None:
    """Take the `coarse` costs back over the stages `taken`, with laws that are `kept_for` so many of them."""
    costs = [group.refined(coarse)[group.points] for group in groups]
    choosing = taken[::-kept_for]
    for stage in reversed(taken):
        for index, group in enumerate(groups):
            values = group.refined(coarse)
            values[group.points] = costs[index]
            if stage in choosing:
                group.choose_laws(values)
            costs[index] = group.going_on(values)
            if course.may_stop(stage):
                np.minimum(costs[index], group.stopping, out=costs[index])
        for group, own in zip(groups, costs, strict=True):
            group.store(own, coarse)


def cost_with_ratios(course: Course, weights: Floats, stages: int, split: int) -> float:
    """A lower bound on V at the start. `weights` are those of the run lengths. May raise `TooLarge`."""
    prices = course.prices(weights)
    course, solved = course.pruned(weights, stages)
    near = _Grids(len(prices), split)
    links = 2 * solved.sum() * len(near.fine) * course.corners.node[0].size
    if links > MAX_LINKS or len(solved) * len(near.fine) * near.others.shape[1] > MAX_CELLS:
        raise TooLarge
    movers = _movers(course, prices)
    running = np.tensordot(np.exp(course.log_z) * prices, near.coarse[np.indices(near.cube)], 1)
    coarse = course.last_costs(running, stages)
    far = stages if stages == course.step.timing.horizon else round(_FAR * stages)
    kept_for = math.ceil(stages / _CHOICES[course.step.timing.look_every > 1])
    for taken, grids in ((range(far, stages), _Grids(len(prices), 1)), (range(far), near)):
        groups = [_Group(course, k, movers == k, solved, prices, grids) for k in np.unique(movers).tolist()]
        _induce(course, groups, coarse, taken, kept_for)
    return float(coarse[-1][(1 + LOG_RATIOS[len(prices)].index(0),) * len(prices)])

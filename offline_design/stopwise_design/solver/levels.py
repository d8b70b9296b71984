"""The Bellman equation on a sequence of ever finer lattices.

On each, the laws q and the values V are improved in turn, for

    V(node) = min(g, c . z + sum_x (V interpolated at z * q[:, x])).

A level's values are lower bounds, so interpolating them gives lower bounds on the next level's nodes. Where
these equal the stopping cost the question is settled; where tests seldom go they are good enough. Only the
remaining nodes become rows of the finer level. The others borrow the nearest coarser row's laws and action.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise_design.solver import bellman
from stopwise_design.solver.lattice import Lattice, costs, interpolate, locate, nearest
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.least_favourable import Rows, improve
from stopwise_design.solver.methods import TooLarge
from stopwise_design.threads import over_rows

_FEW_ROWS = 4000  # a level this small has its laws improved until they gain no more
_FEW_LINKS = 600_000  # a level this small is refined everywhere, since an adversary can lead tests to what is neglected
_LEAST_TURNS, _MOST_TURNS = 3, 16  # of improving the laws; the first gain little while the values are far off
_GUIDED_TURNS = 1  # on a large level, which starts from the coarser one's laws
_LAWS_KEPT_WITHIN = 0.25  # the relative change in the running costs up to which a large level's laws still serve
_STOPS, _OPEN = -1, -2  # the owner of a node at which a test surely stops, and of one that is yet to be solved


@dataclass(frozen=True)
class Effort:
    tolerance: float  # of the values, as a share of the run length
    neglected: float  # the share of the run length that may be spent in rows that the next level does not refine
    max_rows: int
    finest: bool = False  # whether the table comes from this level


@dataclass(frozen=True, eq=False)
class Level:
    """A solved lattice. Its rows are the coarser levels', then its own, then one root for each theta."""

    lattice: Lattice
    values: Floats  # by node
    owner: NDArray[np.int32]  # by node: the row that acts for it, or _STOPS
    rows: Rows
    going: Bools  # by row
    matters: Callable[[], Bools]  # by row: whether a finer level should refine around it; slow, so asked for late
    remaining: Floats  # by row: the cost of going on, in observations
    fitted_to: Floats  # the running costs under which the laws were last improved
    roots: Floats  # lower bounds on the cost from each theta


@compiled()
def _first_values(first: int, end: int, lattice: Lattice, running: Floats, values: Floats, owner: Ints) -> None:
    """Mark as open the nodes at which going on might pay."""
    point = np.empty(len(running))
    for node in range(first, end):
        locate(lattice, node, point)
        stopping, observing = costs(point, lattice.decision, running)
        values[node] = stopping if observing > 0 else 0.0
        owner[node] = _OPEN if stopping > observing > 0 else _STOPS


@compiled()
def _inherit(
    first: int,
    end: int,
    lattice: Lattice,
    coarse: tuple[Lattice, Floats, Ints, Bools],
    values: Floats,
    owner: Ints,
) -> None:
    """Unmark the nodes that the coarser level settles or that do not matter."""
    coarse_lattice, coarse_values, coarse_owner, matters = coarse
    count = len(lattice.depth)
    point = np.empty(count)
    nodes = np.empty(count, np.int64)
    weights = np.empty(count)
    for node in range(first, end):
        if owner[node] == _STOPS:
            continue
        theta = locate(lattice, node, point)
        value = interpolate(coarse_lattice, coarse_values, point, theta, nodes, weights)
        wanted = False
        for j in range(count):
            wanted |= coarse_owner[nodes[j]] >= 0 and matters[coarse_owner[nodes[j]]]
        if value >= values[node] * (1 - 1e-9):
            owner[node] = _STOPS
        elif not wanted:
            owner[node] = coarse_owner[nearest(coarse_lattice, point, theta)]
        values[node] = min(value, values[node])


@compiled()
def points_of(lattice: Lattice, nodes: Ints) -> tuple[Floats, Ints]:
    log_z = np.empty((len(nodes), len(lattice.depth)))
    theta = np.empty(len(nodes), np.int64)
    for row in range(len(nodes)):
        theta[row] = locate(lattice, nodes[row], log_z[row])
    return log_z, theta


@compiled()
def _borrow(lattice: Lattice, owner: Ints, laws: Floats, rows: Rows) -> None:
    """Give each row the laws of its nearest node's owner, where it has one."""
    for row in range(len(rows.theta)):
        source = owner[nearest(lattice, rows.log_z[row], rows.theta[row])]
        if source >= 0:
            for j in range(laws.shape[1]):
                for x in range(laws.shape[2]):
                    rows.laws[row, j, x] = laws[source, j, x]


def rows_at(layout: Layout, prices: Prices, lattice: Lattice, nodes: Ints, *guides: Level | None) -> Rows:
    """Rows for these nodes and then the roots, with the laws of the last guide that has any there.

    Elsewhere they have the first guide's laws at the root.
    """
    log_z, theta = points_of(lattice, nodes)
    thetas = len(layout.problem.next_theta)
    log_z = np.concatenate([log_z, np.tile(np.log(prices.start), (thetas, 1))])
    theta = np.concatenate([theta, np.arange(thetas)])
    known = [guide for guide in guides if guide is not None]
    first = known[0].rows.laws[-thetas:] if known else layout.bands.central[:, layout.bands.free]
    rows = Rows(log_z, theta, np.ascontiguousarray(first[theta]))
    for guide in known:
        _borrow(guide.lattice, guide.owner, guide.rows.laws, rows)
        rows.laws[-thetas:] = guide.rows.laws[-thetas:]
    return rows


def solve_level(
    layout: Layout,
    prices: Prices,
    lattice: Lattice,
    guides: tuple[Level | None, Level | None],
    effort: Effort,
) -> Level:
    """Solve on one lattice. The guides are the coarser level, and this level under the previous multipliers."""
    coarse, previous = guides
    thetas, symbols = layout.problem.next_theta.shape
    values, owner = _node_values(layout, prices, lattice, coarse)
    nodes = np.flatnonzero(owner == _OPEN)
    if len(nodes) > effort.max_rows:
        raise TooLarge
    rows = rows_at(layout, prices, lattice, nodes, coarse, previous)
    row_of = np.full(len(values), -1, np.int32)
    row_of[nodes] = np.arange(len(nodes))
    stopping, running = layout.costs(prices, rows.log_z)
    stopping[-thetas:] = np.inf  # a test takes at least one observation
    guess = np.concatenate([values[nodes], np.zeros(thetas)])
    if previous is not None and np.array_equal(previous.lattice.depth, lattice.depth):
        guess[:-thetas] = np.minimum(previous.values[nodes], stopping[:-thetas])

    turns = _turns(layout, prices, len(nodes), guides, effort)
    if not turns or not (coarse or previous):
        graph = bellman.linked(layout, lattice, values, row_of, rows)
        guess = bellman.settle(graph, stopping, running, guess, effort.tolerance)
    for turn in range(1, turns + 1):
        values[nodes] = guess[:-thetas]
        over_rows(improve, len(guess), 100 * symbols, lattice, values, layout.bands, layout.problem.next_theta, rows)
        before = guess[-thetas:]
        graph = bellman.linked(layout, lattice, values, row_of, rows)
        guess = bellman.settle(graph, stopping, running, guess, effort.tolerance)
        if (previous or turn >= _LEAST_TURNS) and (guess[-thetas:] < before * (1 + effort.tolerance)).all():
            break

    going_on = bellman.safe_onward(graph, running, guess)
    values[nodes] = np.minimum(going_on, stopping)[:-thetas]
    going = going_on < stopping
    inherited = len(coarse.going) if coarse else 0
    owner[nodes] = np.arange(len(nodes)) + inherited
    neglected = effort.neglected if graph.target.size > _FEW_LINKS else 0.0
    matters = cache(partial(_matters, graph, running, going, thetas, neglected, inherited))
    fitted_to = previous.fitted_to if previous and not turns else prices.running
    level = Level(lattice, values, owner, rows, going, matters, going_on / running, fitted_to, going_on[-thetas:])
    return level if coarse is None else _stacked(coarse, level)


def _node_values(layout: Layout, prices: Prices, lattice: Lattice, coarse: Level | None) -> tuple[Floats, Ints]:
    """By node: its value so far, and its owner or `_OPEN`."""
    size = len(layout.problem.next_theta) * int(lattice.offset[-1])
    values = np.empty(size)
    owner = np.empty(size, np.int32)
    over_rows(_first_values, size, 30, lattice, prices.running, values, owner)
    if coarse is not None:
        known = coarse.lattice, coarse.values, coarse.owner, coarse.matters()
        over_rows(_inherit, size, 30, lattice, known, values, owner)
    return values, owner


def _turns(layout: Layout, prices: Prices, rows: int, guides: tuple[Level | None, Level | None], effort: Effort) -> int:
    """How often, at most, to improve the laws."""
    coarse, previous = guides
    if not len(layout.bands.free):
        return 0
    if (rows <= _FEW_ROWS and (effort.finest or not previous)) or not (coarse or previous):
        return _MOST_TURNS
    if previous is None:
        return _GUIDED_TURNS
    # Laws depend on the multipliers only through the running costs, and on those only a little.
    return int(not np.allclose(previous.fitted_to, prices.running, rtol=_LAWS_KEPT_WITHIN, atol=0))


def _matters(
    graph: bellman.Graph, running: Floats, going: Bools, roots: int, neglected: float, inherited: int
) -> Bools:
    """All rows but the inherited ones, and those in which tests together spend the share `neglected` of their time."""
    wanted = np.ones(len(going), bool)
    if neglected:
        starts = np.concatenate([np.zeros(len(going) - roots), np.ones(roots)])
        spent = bellman.spending(graph, running, going.astype(float), starts)
        order = np.argsort(spent, kind="stable")
        wanted[order] = np.cumsum(spent[order]) > neglected * spent.sum()
    return np.concatenate([np.zeros(inherited, bool), wanted])


def _stacked(coarse: Level, level: Level) -> Level:
    return replace(
        level,
        rows=Rows._make(np.concatenate(parts) for parts in zip(coarse.rows, level.rows, strict=True)),
        going=np.concatenate([coarse.going, level.going]),
        remaining=np.concatenate([coarse.remaining, level.remaining]),
    )

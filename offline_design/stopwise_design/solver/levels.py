"""The Bellman equation on a sequence of ever finer lattices.

A level's values are lower bounds, so interpolating them gives lower bounds on the next level's nodes. Where
these equal the stopping cost the question is settled; where tests seldom go they are good enough. Only the
remaining nodes become rows of the finer level. The others borrow the nearest coarser row's laws and action.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints, compiled
from stopwise_design.solver import bellman
from stopwise_design.solver.lattice import Lattice, costs, interpolate, locate, nearest
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.least_favourable import Rows, improve
from stopwise_design.threads import over_rows

_FEW_ROWS = 4000  # a level this small is refined everywhere


class TooLarge(Exception):
    """The next refinement would exceed the limit on states or memory."""


@dataclass(frozen=True)
class Effort:
    tolerance: float  # of the values, as a share of the run length
    neglected: float  # the share of the run length that may be spent in rows that the next level does not refine
    max_rows: int


@dataclass(frozen=True, eq=False)
class Level:
    """A solved lattice. Its rows are the coarser levels', then its own, then one root for each theta."""

    lattice: Lattice
    values: Floats  # by node
    owner: NDArray[np.int32]  # by node: the row that acts for it, or -1 where it surely stops
    rows: Rows
    going: Bools  # by row
    matters: Callable[[], Bools]  # by row: whether a finer level should refine around it; slow, so asked for late
    remaining: Floats  # by row: the cost of going on, in observations
    fitted_to: Floats  # the running costs under which the laws were last improved
    roots: Floats  # lower bounds on the cost from each theta


@compiled()
def _first_values(first: int, end: int, lattice: Lattice, running: Floats, values: Floats, owner: Ints) -> None:
    """Mark with -2 the nodes at which going on might pay."""
    point = np.empty(len(running))
    for node in range(first, end):
        locate(lattice, node, point)
        stopping, observing = costs(point, lattice.hypotheses, running)
        values[node] = stopping if observing > 0 else 0.0
        owner[node] = -2 if stopping > observing > 0 else -1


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
    point, nodes, weights = np.empty(count), np.empty(count, np.int64), np.empty(count)
    for node in range(first, end):
        if owner[node] == -1:
            continue
        theta = locate(lattice, node, point)
        value = interpolate(coarse_lattice, coarse_values, point, theta, nodes, weights)
        wanted = False
        for j in range(count):
            wanted |= coarse_owner[nodes[j]] >= 0 and matters[coarse_owner[nodes[j]]]
        if value >= values[node] * (1 - 1e-9):
            owner[node] = -1
        elif not wanted:
            owner[node] = coarse_owner[nearest(coarse_lattice, point, theta)]
        values[node] = min(value, values[node])


@compiled()
def points_of(lattice: Lattice, nodes: Ints) -> tuple[Floats, Ints]:
    log_z, theta = np.empty((len(nodes), len(lattice.depth))), np.empty(len(nodes), np.int64)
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
    """Rows for these nodes and then the roots, with the laws of the last guide that has any there."""
    log_z, theta = points_of(lattice, nodes)
    thetas = len(layout.problem.next_theta)
    log_z = np.concatenate([log_z, np.tile(np.log(prices.start), (thetas, 1))])
    theta = np.concatenate([theta, np.arange(thetas)])
    rows = Rows(log_z, theta, np.ascontiguousarray(layout.bands.central[:, layout.bands.free][theta]))
    for guide in guides:
        if guide is not None:
            _borrow(guide.lattice, guide.owner, guide.rows.laws, rows)
            rows.laws[-thetas:] = guide.rows.laws[-thetas:]
    return rows


def row_costs(layout: Layout, prices: Prices, log_z: Floats) -> tuple[Floats, Floats]:
    """The costs of stopping and of one observation."""
    z = np.exp(log_z)
    return np.sort(z[:, : layout.hypotheses], axis=1)[:, :-1].sum(axis=1), z @ prices.running


def solve_level(
    layout: Layout,
    prices: Prices,
    lattice: Lattice,
    guides: tuple[Level | None, Level | None],
    effort: Effort,
) -> Level:
    """Solve on one lattice. The guides are the coarser level, and this level under the previous multipliers."""
    (coarse, previous), tolerance = guides, effort.tolerance
    next_theta, bands = layout.problem.next_theta, layout.bands
    thetas, symbols = next_theta.shape
    size = thetas * int(lattice.offset[-1])
    values, owner = np.empty(size), np.empty(size, np.int32)
    over_rows(_first_values, size, 30, lattice, prices.running, values, owner)
    if coarse is not None:
        over_rows(
            _inherit,
            size,
            30,
            lattice,
            (coarse.lattice, coarse.values, coarse.owner, coarse.matters()),
            values,
            owner,
        )
    nodes = np.flatnonzero(owner == -2)
    if len(nodes) > effort.max_rows:
        raise TooLarge
    rows = rows_at(layout, prices, lattice, nodes, coarse, previous)
    row_of = np.full(size, -1, np.int32)
    row_of[nodes] = np.arange(len(nodes))
    stopping, running = row_costs(layout, prices, rows.log_z)
    stopping[-thetas:] = np.inf  # a test takes at least one observation
    guess = np.concatenate([values[nodes], np.zeros(thetas)])
    if previous is not None and np.array_equal(previous.lattice.depth, lattice.depth):
        guess[:-thetas] = np.minimum(previous.values[nodes], stopping[:-thetas])

    graph = bellman.empty_graph(len(rows.theta), symbols * len(layout.sets))
    # Laws depend on the multipliers only through the running costs, and on those only a little.
    large, fitted_to, turns = len(nodes) > _FEW_ROWS, prices.running, 16 if len(bands.free) else 0
    if previous is not None and large:
        if np.allclose(previous.fitted_to, prices.running, rtol=0.15, atol=0):
            fitted_to, turns = previous.fitted_to, 0
        turns = min(turns, 1)

    def settled(guess: Floats) -> Floats:
        over_rows(bellman.link, len(guess), 20 * symbols, lattice, values, row_of, bands, next_theta, rows, graph)
        return bellman.settle(graph, stopping, running, guess, tolerance)

    if not turns or not (coarse or previous):
        guess = settled(guess)
    for turn in range(turns):
        values[nodes] = guess[:-thetas]
        over_rows(improve, len(guess), 100 * symbols, lattice, values, bands, next_theta, rows)
        before, guess = guess, settled(guess)
        if turn >= (0 if previous else 2) and (guess[-thetas:] < before[-thetas:] * (1 + tolerance)).all():
            break

    going_on = bellman.safe_onward(graph, running, guess)
    values[nodes] = np.minimum(going_on, stopping)[:-thetas]
    going = going_on < stopping

    @cache
    def matters() -> Bools:
        wanted = np.ones(len(going), bool)
        if large and effort.neglected:
            roots = np.concatenate([np.zeros(len(nodes)), np.ones(thetas)])
            spent = bellman.spending(graph, running, going.astype(float), roots)
            order = np.argsort(spent, kind="stable")
            wanted[order] = np.cumsum(spent[order]) > effort.neglected * spent.sum()
        return np.concatenate([np.zeros(inherited, bool), wanted])

    inherited = len(coarse.going) if coarse else 0
    level = Level(lattice, values, owner, rows, going, matters, going_on / running, fitted_to, going_on[-thetas:])
    owner[nodes] = np.arange(len(nodes)) + inherited
    return level if coarse is None else _stacked(coarse, level)


def _stacked(coarse: Level, level: Level) -> Level:
    return replace(
        level,
        rows=Rows._make(np.concatenate(parts) for parts in zip(coarse.rows, level.rows, strict=True)),
        going=np.concatenate([coarse.going, level.going]),
        remaining=np.concatenate([coarse.remaining, level.remaining]),
    )

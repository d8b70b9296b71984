"""Compiling a solution into the table that runs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise.policy import Table
from stopwise_design.solver.lattice import Lattice, largest, nearest, winner
from stopwise_design.solver.layout import Bands, Layout, Prices
from stopwise_design.solver.least_favourable import Rows, successors
from stopwise_design.threads import over_rows

_DEAD = -640.0  # a log mass that has underflowed, or nearly
_EDGE_STEPS = 1.5  # from a lattice's floor, within which a coordinate counts as lying on it


class Draft(NamedTuple):
    """States that go on, at least sometimes. A negative successor `ending(decision, theta)` stops."""

    next: NDArray[np.int32]
    stop: Floats
    log_z: Floats
    theta: Ints
    roots: Ints
    remaining: Floats  # a guess at the observations to come; certifying is fastest in its falling order

    @staticmethod
    def in_order(moves: NDArray[np.int32], log_z: Floats, theta: Ints, roots: int) -> "Draft":
        """States that never stop at random, the roots first, each before its successors."""
        size = len(moves)
        return Draft(moves, np.zeros(size), log_z, theta, np.arange(roots), -np.arange(size, dtype=np.float64))


@compiled(inline="always")
def ending(decision: int, theta: int, thetas: int) -> int:
    return -1 - (decision * thetas + theta)


@compiled(allocates=False)
def _round_without_drift(exact: Floats, mass: Floats, horizon: float, out: Floats) -> None:
    """Round to whole numbers, keeping `variance + horizon * bias ** 2` of the errors small.

    Noise in the rounding averages out over a test, while a bias adds up.
    """
    bias = 0.0
    for x in range(len(exact)):
        out[x] = np.rint(exact[x])
        bias += mass[x] * (out[x] - exact[x])
    while True:
        best = -1
        gain = 1e-9
        sign = np.sign(bias)
        for x in range(len(exact)):
            error = sign * (out[x] - exact[x])
            saved = horizon * (2 * abs(bias) - mass[x]) - (1 - 2 * error)
            if error > 0 and mass[x] > 1e-3 / len(exact) and saved > gain:
                best = x
                gain = saved
        if best < 0:
            return
        out[best] -= sign
        bias -= sign * mass[best]


@compiled(allocates=False)
def _drop_losers(lattice: Lattice, priced: Bools, point: Floats) -> bool:
    """Set to zero the hypotheses at the lattice's last rung, past which a table cannot count. True if two are left.

    They stay on that rung where observations would otherwise become free, and a test endless.
    """
    top = point[largest(point)]
    alive = -1
    rivals = False
    paying = False
    free = True
    for k in range(len(point)):
        above = top - point[k] < lattice.step * (lattice.depth[k] - _EDGE_STEPS)
        if above and lattice.decision[k] >= 0:
            rivals = rivals or (alive >= 0 and alive != lattice.decision[k])
            alive = lattice.decision[k]
        paying = paying or (above and priced[k])
        free = free and not priced[k]
    for k in range(len(point)):
        lost = lattice.decision[k] >= 0 and top - point[k] >= lattice.step * (lattice.depth[k] - _EDGE_STEPS)
        if lost and (paying or free or not priced[k]):
            point[k] = -np.inf
    return rivals


@compiled()
def _round(
    first: int,
    end: int,
    wanted: Ints,
    lattice: Lattice,
    acting: NDArray[np.int32],
    bands: Bands,
    next_theta: Ints,
    rows: Rows,
    priced: Bools,
    horizon: float,
    out: NDArray[np.int32],
) -> None:
    (thetas, symbols) = next_theta.shape
    count = rows.log_z.shape[1]
    step = lattice.step
    log_central = np.log(bands.central)
    after = np.empty((symbols, count))
    point = np.empty(count)
    exact = np.empty(symbols)
    mass = np.empty(symbols)
    rounded = np.zeros((count, symbols))
    leading = np.empty(symbols)
    for row in wanted[first:end]:
        successors(bands, log_central, rows, row, after)
        here = rows.log_z[row]
        face = largest(rows.log_z[row])
        for x in range(symbols):
            top = after[x, largest(after[x])]
            for k in range(count):  # a symbol that no law can give is no evidence
                after[x, k] = max(after[x, k], top + _DEAD) if top > _DEAD else max(here[k], _DEAD) + _DEAD
        for x in range(symbols):
            leading[x] = np.exp(after[x, face] - here[face])
        for k in range(count):
            if k == face:
                rounded[k] = 0
                continue
            for x in range(symbols):
                exact[x] = (after[x, k] - after[x, face]) / step
                mass[x] = (leading[x] + np.exp(min(after[x, k] - here[k], 0.0))) / 2
            _round_without_drift(exact, mass, horizon, rounded[k])
        for x in range(symbols):
            for k in range(count):
                point[k] = step * rounded[k, x]
            theta = next_theta[rows.theta[row], x]
            target = acting[nearest(lattice, point, theta)] if _drop_losers(lattice, priced, point) else -1
            out[row, x] = target if target >= 0 else ending(winner(after[x], lattice.decision), theta, thetas)


def rounded_moves(
    layout: Layout, lattice: Lattice, owner: Ints, rows: Rows, going: Bools, observations: float
) -> NDArray[np.int32]:
    """The successors, rounded to nodes, of each row that goes on."""
    acting = np.where(np.append(going, False)[owner], owner, -1).astype(np.int32)
    next_theta = layout.problem.next_theta
    moves = np.zeros((len(going), next_theta.shape[1]), np.int32)
    wanted = np.flatnonzero(going)
    arguments = wanted, lattice, acting, layout.bands, next_theta, rows, layout.weights > 0, observations / 2, moves
    over_rows(_round, len(wanted), 20 * moves.shape[1], *arguments)
    return moves


@compiled()
def reachable(moves: NDArray[np.int32], roots: Ints) -> Ints:
    """The rows that can be reached from the roots, breadth first."""
    seen = np.zeros(len(moves), np.bool_)
    order = np.empty(len(moves), np.int64)
    size = 0
    for root in roots:
        seen[root] = True
        order[size] = root
        size += 1
    for head in range(len(moves)):
        if head == size:
            break
        for x in range(moves.shape[1]):
            target = moves[order[head], x]
            if target >= 0 and not seen[target]:
                seen[target] = True
                order[size] = target
                size += 1
    return order[:size]


def compile_table(layout: Layout, prices: Prices, draft: Draft) -> Table:
    """The reachable states of a draft, then one stopping state for each decision and theta.

    `log_z` is stored without the multipliers, as log-likelihood ratios against the first hypothesis. The choices of
    a hypothesis share a column, in which they are mixed by their multipliers.
    """
    thetas = len(draft.roots)
    hypotheses = len(layout.problem.sets)
    errors = layout.problem.figures.errors
    order = reachable(draft.next, draft.roots)
    order[thetas:] = order[thetas:][np.argsort(-draft.remaining[order[thetas:]], kind="stable")]
    endings = np.arange(hypotheses * thetas)
    number = np.empty(len(draft.stop) + len(endings), np.int32)
    number[order] = np.arange(len(order))
    number[-1 - endings] = len(order) + endings
    moves = number[draft.next[order]]
    if layout.problem.waits:
        waiting = (draft.theta[order, None] == 0) & (layout.problem.next_theta[0] == 0)
        moves = np.where(waiting, number[order, None], moves)
    log_z, log_start = (
        np.column_stack([layout.by_hypothesis(points), points[:, errors:]])
        for points in (draft.log_z[order], np.log(prices.start)[None])
    )
    decision = np.concatenate([log_z[:, :hypotheses].argmax(axis=1), endings // thetas])
    log_z = np.maximum(log_z, log_z.max(axis=1, keepdims=True) + _DEAD) - log_start
    # A stopping state stands for many points. It gets the one furthest toward its decision.
    lead = log_z[:, :hypotheses] - log_z[:, :hypotheses].mean(axis=1, keepdims=True)
    log_z = np.concatenate([log_z, log_z[lead.argmax(axis=0)].repeat(thetas, axis=0)])
    return Table(
        next=np.concatenate([moves, moves[endings % thetas]]),
        stop=np.concatenate([draft.stop[order], np.ones(len(endings))]),
        decision=decision.astype(np.int32),
        theta=np.concatenate([draft.theta[order], endings % thetas]).astype(np.int32),
        log_z=log_z - log_z[:, :1],
        start=np.arange(thetas, dtype=np.int32),
    )

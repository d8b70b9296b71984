"""Rounding each successor of a lattice's rows to a node.

Noise in the rounding averages out over a test, while a bias adds up. So a row's errors of rounding cost about

    variance + horizon * bias ** 2.

With many symbols, a few can be rounded the other way until the bias is gone. With few that fails, and every row would
drift the same way. Then the rows are dithered: each rounds up or down by a number of its own, and they are right on
average. That is left out for two coordinates, since a line is cheap to refine.
"""

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise_design.solver.lattice import Lattice, largest, nearest, winner
from stopwise_design.solver.layout import Bands, Layout
from stopwise_design.solver.least_favourable import Rows, successors
from stopwise_design.solver.tables import DEAD, ending
from stopwise_design.threads import over_rows

_EDGE_STEPS = 1.5  # from a lattice's floor, within which a coordinate counts as lying on it
_TURN_BY_RUNG, _TURN_BY_SYMBOL, _TWIST = (1 + 5**0.5) / 2, 7**0.5, 2**0.5  # of a phase; each is far from any fraction


@compiled(allocates=False)
def _round_without_drift(exact: Floats, mass: Floats, horizon: float, out: Floats) -> None:
    """Round to the nearest whole numbers, and then some the other way for as long as that lowers the cost."""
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
def _dithering_pays(exact: Floats, mass: Floats, horizon: float, rounded: Floats) -> bool:
    bias = 0.0
    added_variance = 0.0
    for x in range(len(exact)):
        error = rounded[x] - exact[x]
        bias += mass[x] * error
        added_variance += mass[x] * (abs(error) * (1 - abs(error)) - error**2)
    return added_variance < horizon * bias**2


@compiled(allocates=False)
def _phase(here: Floats, step: float) -> float:
    """A number of the row's own. Along a line its fractions are spread evenly, and in a plane they look random.

    On a line, random ones would now and then run high or low for many rows, and hold tests there. In a plane, even ones
    would fall into step with the moves, so that tests meet some more often than others.
    """
    top = here[largest(here)]
    phase = 0.0
    rungs_before = 0.0
    for k in range(len(here)):
        if here[k] > -np.inf:
            rungs = (top - here[k]) / step
            phase += rungs * (_TURN_BY_RUNG + _TWIST * rungs_before)
            rungs_before += rungs
    return phase


@compiled(allocates=False)
def _dither(exact: Floats, mass: Floats, origin: float, phase: float, rounded: Floats) -> None:
    """Moves of less than a step from the `origin` stay as they are `rounded`, and the others make up for their bias.

    A row that rounded such a move to none could be a wall that no test passes. All coordinates of a successor use the
    same number, so that their differences are dithered no more than they are.
    """
    bias = 0.0
    dithered = 0.0
    for x in range(len(exact)):
        if abs(exact[x] - origin) < 1:
            bias += mass[x] * (rounded[x] - exact[x])
        else:
            dithered += mass[x]
    shift = -bias / max(dithered, abs(bias), 1e-300)
    for x in range(len(exact)):
        if abs(exact[x] - origin) >= 1:
            rounded[x] = np.floor(exact[x] + shift + (phase + x * _TURN_BY_SYMBOL) % 1)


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
                after[x, k] = max(after[x, k], top + DEAD) if top > DEAD else max(here[k], DEAD) + DEAD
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
            if count > 2 and _dithering_pays(exact, mass, horizon, rounded[k]):
                _dither(exact, mass, (here[k] - here[face]) / step, _phase(here, step), rounded[k])
        for x in range(symbols):
            for k in range(count):
                point[k] = step * rounded[k, x]
            theta = next_theta[rows.theta[row], x]
            target = acting[nearest(lattice, point, theta)] if _drop_losers(lattice, priced, point) else -1
            out[row, x] = target if target >= 0 else ending(winner(after[x], lattice.decision), theta, thetas)


def rounded_moves(
    layout: Layout, lattice: Lattice, owner: Ints, rows: Rows, going: Bools, observations: float
) -> NDArray[np.int32]:
    """The successors, rounded to nodes, of each row that goes on and can be entered: a root, or a node's owner."""
    acting = np.where(np.append(going, False)[owner], owner, -1).astype(np.int32)
    next_theta = layout.problem.next_theta
    moves = np.zeros((len(going), next_theta.shape[1]), np.int32)
    entered = np.zeros(len(going), bool)
    entered[acting[acting >= 0]] = True
    entered[-len(next_theta) :] = True
    wanted = np.flatnonzero(going & entered)
    arguments = wanted, lattice, acting, layout.bands, next_theta, rows, layout.weights > 0, observations / 2, moves
    over_rows(_round, len(wanted), 20 * moves.shape[1], *arguments)
    return moves

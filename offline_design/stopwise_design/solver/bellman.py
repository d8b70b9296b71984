"""Optimal stopping on a finite graph, for fixed laws: `V = min(stopping, running + known + weights . V)`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver.lattice import Lattice, simplex
from stopwise_design.solver.layout import Bands, Layout
from stopwise_design.solver.least_favourable import Rows, successors
from stopwise_design.threads import over_rows

_MEMORY = 8
_ROUND_DOWN = 1 - 2.0**-23  # so that a weight stored in single precision is never too large
_SPENDING_TOLERANCE, _SPENDING_SWEEPS = 3e-5, 300  # those figures only guide the search, and prove nothing


class Graph(NamedTuple):
    """Each row has `degree` links to other rows. What it leads to elsewhere is summed in `known`."""

    degree: NDArray[np.int32]
    target: NDArray[np.uint32]  # [row, link]
    weight: NDArray[np.float32]
    known: Floats


@compiled()
def _link(
    first: int,
    end: int,
    lattice: Lattice,
    values: Floats,
    row_of: NDArray[np.int32],
    bands: Bands,
    next_theta: Ints,
    rows: Rows,
    graph: Graph,
) -> None:
    count = rows.log_z.shape[1]
    symbols = next_theta.shape[1]
    log_central = np.log(bands.central)
    point = np.empty(count)
    after = np.empty((symbols, count))
    nodes = np.empty(count, np.int64)
    weights = np.empty(count)
    for row in range(first, end):
        successors(bands, log_central, rows, row, after)
        links = 0
        known = 0.0
        for x in range(symbols):
            for k in range(count):
                point[k] = after[x, k]
            simplex(lattice, point, next_theta[rows.theta[row], x], nodes, weights)
            for j in range(count):
                target = row_of[nodes[j]]
                weight = weights[j]
                if target < 0:
                    known += weight * values[nodes[j]]
                elif weight > 1e-30:
                    # Neighbouring symbols often share corners.
                    at = links
                    for back in range(max(links - count, 0), links):
                        if graph.target[row, back] == target:
                            at = back
                            weight = weight + graph.weight[row, back]
                    graph.target[row, at] = target
                    graph.weight[row, at] = weight * _ROUND_DOWN
                    links += at == links
        graph.degree[row] = links
        graph.known[row] = known


@compiled(fastmath={"reassoc", "contract"})
def _onward(first: int, end: int, graph: Graph, values: Floats, out: Floats) -> None:
    count, target, weight, known = graph
    for row in range(first, end):
        total = known[row]
        for j in range(count[row]):
            total += weight[row, j] * values[target[row, j]]
        out[row] = total


def linked(layout: Layout, lattice: Lattice, values: Floats, row_of: NDArray[np.int32], rows: Rows) -> Graph:
    """The graph of the rows' laws. Nodes whose `row_of` is negative keep their `values`."""
    next_theta = layout.problem.next_theta
    count = len(rows.theta)
    shape = count, next_theta.shape[1] * len(layout.sets)
    graph = Graph(np.zeros(count, np.int32), np.empty(shape, np.uint32), np.empty(shape, np.float32), np.zeros(count))
    over_rows(_link, count, 10 * shape[1], lattice, values, row_of, layout.bands, next_theta, rows, graph)
    return graph


def onward(graph: Graph, values: Floats) -> Floats:
    """For each row, the cost that remains after one more observation."""
    out = np.empty(len(graph.degree))
    over_rows(_onward, len(out), graph.target.shape[1] // 4, graph, values, out)
    return out


def accelerate(
    update: Callable[[Floats], Floats],
    start: Floats,
    scale: Floats,
    top: Floats,
    tolerance: float,
    limit: int,
) -> Floats:
    """Anderson's method for `x = update(x)` within [0, top], until every change is below `tolerance * scale`."""
    moves = np.zeros((_MEMORY, len(start)))
    changes = np.zeros((_MEMORY, len(start)))
    gram = np.zeros((_MEMORY, _MEMORY))
    kept = 0
    point = best = start
    best_size = np.inf
    last: tuple[Floats, Floats] | None = None
    for _ in range(limit):
        clock.check()
        image = update(point)
        residual = (image - point) / scale
        if np.abs(residual).max(initial=0) <= tolerance:
            return image
        size = float(residual @ residual)
        if size > 100 * best_size:
            point = best
            best_size = np.inf
            last = None
            kept = 0
            continue
        if size < best_size:
            best = image
            best_size = size
        point = image
        if last is not None:
            slot = kept % _MEMORY
            kept = kept + 1
            used = min(kept, _MEMORY)
            moves[slot] = image - last[0]
            changes[slot] = residual - last[1]
            gram[slot, :used] = gram[:used, slot] = changes[:used] @ changes[slot]
            damped = gram[:used, :used] * (1 + 1e-8 * np.eye(used)) + 1e-200 * np.eye(used)
            point = np.clip(image - np.linalg.solve(damped, changes[:used] @ residual) @ moves[:used], 0, top)
        last = image, residual
    return best


def settle(graph: Graph, stopping: Floats, running: Floats, values: Floats, tolerance: float) -> Floats:
    """Values close to the fixed point, from a first guess."""

    def update(values: Floats) -> Floats:
        return np.minimum(stopping, running + onward(graph, values))

    return accelerate(update, values, running, stopping, tolerance, 3000)


def safe_onward(graph: Graph, running: Floats, values: Floats) -> Floats:
    """A true lower bound on each row's cost of going on, from `values` that need not have converged.

    If the values exceed their update by at most `excess * running`, then `values / (1 + excess)` does not
    exceed its own, and so lies below the fixed point.
    """
    excess = float(((values - onward(graph, values)) / running - 1).max(initial=0))
    return running + onward(graph, values / (1 + excess))


@compiled(allocates=False)
def _push(graph: Graph, visits: Floats, out: Floats) -> None:
    count, target, weight, _ = graph
    for row in range(len(count)):
        if visits[row] > 0:
            for j in range(count[row]):
                out[target[row, j]] += weight[row, j] * visits[row]


def spending(graph: Graph, running: Floats, going: Floats, roots: Floats) -> Floats:
    """Roughly how much of the run-length cost a test from the `roots` spends in each row."""

    def update(spent: Floats) -> Floats:
        visits = roots.copy()
        _push(graph, going * spent / running, visits)
        return visits * running

    first = roots * running
    return accelerate(
        update,
        first,
        np.ones(len(first)),
        np.full(len(first), np.inf),
        _SPENDING_TOLERANCE * first.sum(),
        _SPENDING_SWEEPS,
    )

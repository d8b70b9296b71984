"""Compiling a solution into the table that runs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise.policy import Table
from stopwise_design.solver.layout import Layout, Prices

OUT = -50.0  # the log z of a hypothesis that has lost
DEAD = -640.0  # a log mass that has underflowed, or nearly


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


class Coasting(NamedTuple):
    """Rows, and then one for each ending, in which a test that has its decision waits for the next look.

    Those come in reverse, so that an ending, which is negative, is the index of its own.
    """

    next: Ints
    endings: Ints  # the successor that stands for stopping in each row
    log_z: Floats
    theta: Ints


def with_coasting(layout: Layout, moves: Ints, log_z: Floats, theta: Ints) -> Coasting:
    next_theta = layout.problem.next_theta
    thetas = len(next_theta)
    decided, own_theta = np.divmod(np.arange(len(layout.problem.sets) * thetas)[::-1], thetas)
    far = np.where(layout.decision_of_coordinate == decided[:, None], 0, OUT)
    return Coasting(
        np.concatenate([moves, -1 - (decided[:, None] * thetas + next_theta[own_theta])]),
        np.append(layout.endings(log_z, theta), np.arange(-len(decided), 0)),
        np.concatenate([log_z, far]),
        np.append(theta, own_theta),
    )


@compiled(inline="always")
def ending(decision: int, theta: int, thetas: int) -> int:
    return -1 - (decision * thetas + theta)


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
    moves = number.take(draft.next.take(order, axis=0))  # which is quicker than indexing
    if layout.problem.waits:
        waiting = (draft.theta[order, None] == 0) & (layout.problem.next_theta[0] == 0)
        moves = np.where(waiting, number[order, None], moves)
    log_z, log_start = (
        np.column_stack([layout.by_hypothesis(points), points[:, errors:]])
        for points in (draft.log_z[order], np.log(prices.start)[None])
    )
    decision = np.concatenate([log_z[:, :hypotheses].argmax(axis=1), endings // thetas])
    log_z = np.maximum(log_z, log_z.max(axis=1, keepdims=True) + DEAD) - log_start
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

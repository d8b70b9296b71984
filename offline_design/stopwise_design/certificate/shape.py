"""What follows from a table's moves alone, whatever the laws."""

import numpy as np

from stopwise.arrays import Ints
from stopwise.errors import StopwiseError
from stopwise.policy import Table
from stopwise.policy.table import memory_in
from stopwise_design.problem import Timing

ENDLESS = 2**53 - 1  # observations, in a test that has no last look: the greatest count that JSON readers keep exactly


def stands_still(table: Table, next_theta: Ints) -> bool:
    """Whether nothing happens for as long as the memory stays 0. A table without memory never stands still."""
    if len(next_theta) == 1:
        return False
    waiting = np.flatnonzero((memory_in(table.theta, len(next_theta)) == 0) & (table.stop < 1))
    stays = table.next[waiting][:, next_theta[0] == 0] == waiting[:, None]
    return bool(stays.all() and not table.stop[waiting].any())


def fewest_to(table: Table) -> Ints:
    """The fewest observations that lead to each state in which a test may go on; -1 for the others."""
    taken = np.full(len(table.stop), -1)
    going: Ints = table.start
    count = 0
    while len(going):
        taken[going] = count
        entered = np.unique(table.next[going])
        going = entered[(table.stop[entered] < 1) & (taken[entered] < 0)]
        count += 1
    return taken


def longest_test(table: Table, timing: Timing) -> int:
    """The most observations that a test can take, or `ENDLESS`. Raises unless the table keeps the timing."""
    taken = fewest_to(table)
    moves = table.next[taken >= 0]
    arrival = np.broadcast_to(taken[taken >= 0, None] + 1, moves.shape)
    detours = (arrival - taken[moves])[table.stop[moves] < 1]  # how much later than at first a move enters its state
    stops_at = arrival[table.stop[moves] > 0]
    most = ENDLESS if detours.any() else int(arrival.max())
    keeps_looks = not (detours % timing.look_every).any() and not (stops_at % timing.look_every).any()
    if not keeps_looks or most > (timing.horizon or ENDLESS):
        raise StopwiseError("the table does not keep max_observations and look_every, so it is not certified.")
    return most

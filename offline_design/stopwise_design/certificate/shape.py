"""What follows from a table's moves alone, whatever the laws."""

import numpy as np

from stopwise.arrays import Ints
from stopwise.errors import StopwiseError
from stopwise.policy import Table
from stopwise.policy.table import memory_in
from stopwise_design.problem import Timing


def stands_still(table: Table, next_theta: Ints) -> bool:
    """Whether nothing happens for as long as the memory stays 0. A table without memory never stands still."""
    if len(next_theta) == 1:
        return False
    waiting = np.flatnonzero((memory_in(table.theta, len(next_theta)) == 0) & (table.stop < 1))
    stays = table.next[waiting][:, next_theta[0] == 0] == waiting[:, None]
    return bool(stays.all() and not table.stop[waiting].any())


def _layers(table: Table, most: int) -> list[Ints]:
    """The states that a test can enter with its first observation, its second, and so on for at most `most`."""
    found: list[Ints] = []
    going: Ints = table.start
    while len(going) and len(found) < most:
        found.append(np.unique(table.next[going]))
        going = found[-1][table.stop[found[-1]] < 1]
    return found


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


def _counts_round(table: Table, look_every: int) -> bool:
    """Whether tests can come back to a state, but only whole looks later, and stop at looks alone."""
    taken = fewest_to(table)
    moves = table.next[taken >= 0]
    arrival = np.broadcast_to(taken[taken >= 0, None] + 1, moves.shape)
    later = (arrival - taken[moves])[table.stop[moves] < 1]
    stops_at = arrival[table.stop[moves] > 0]
    return bool(later.any() and not (later % look_every).any() and not (stops_at % look_every).any())


def longest_test(table: Table, timing: Timing) -> int | None:
    """The most observations that a test can take, or None if there is no end. Raises unless it keeps the timing."""
    if timing.horizon is None and _counts_round(table, timing.look_every):
        return None
    most = min(timing.horizon or len(table.stop), len(table.stop))
    entered = _layers(table, most + 1)
    early = any(table.stop[states].any() for taken, states in enumerate(entered, 1) if taken % timing.look_every)
    if early or len(entered) > most:
        raise StopwiseError("the table does not keep max_observations and look_every, so it is not certified.")
    return len(entered)

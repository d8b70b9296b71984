"""Giving a classic test a clock.

One that has ended between two looks coasts to the next. A draft may also have rows in which a test goes on between
looks, but stops at one. Their `verdicts` are the endings there, and those of the other rows are 0.
"""

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver.layout import Layout
from stopwise_design.solver.methods import TooLarge
from stopwise_design.solver.tables import Draft, with_coasting


def counted(layout: Layout, draft: Draft, verdicts: Ints, stages: int, most_states: int) -> Draft:
    """The states (row, count) that a test can reach. At the last stage the leader wins. May raise `TooLarge`."""
    rows = with_coasting(layout, draft.next, draft.log_z, draft.theta)
    verdicts = _with_coasting_rows(verdicts, len(rows.next))
    endings = np.where(verdicts < 0, verdicts, rows.endings).astype(np.int32)
    layers = [draft.roots]
    numbered = []
    states = len(draft.roots)
    for taken in range(1, stages + 1):
        clock.check()
        targets = rows.next[layers[-1]]
        between_looks = taken % layout.problem.timing.look_every > 0
        goes = (between_looks | (verdicts[targets] == 0)) & (taken < stages)
        entered, number = np.unique(targets[goes], return_inverse=True)
        numbered.append(endings[targets])
        numbered[-1][goes] = states + number
        layers.append(entered)
        states += len(entered)
        if states > most_states:
            raise TooLarge
    row = np.concatenate(layers)
    return Draft.in_order(np.concatenate(numbered), rows.log_z[row], rows.theta[row], len(draft.roots))


def counted_round(layout: Layout, draft: Draft, verdicts: Ints, turn: int, most_states: int) -> Draft:
    """The states (row, count since the last look), of a test that has no last stage. May raise `TooLarge`.

    They are put in order of their count modulo `turn`, a multiple of `look_every`, which is quickest to certify.
    """
    rows = with_coasting(layout, draft.next, draft.log_z, draft.theta)
    verdicts = _with_coasting_rows(verdicts, len(rows.next))
    moves, row, taken = _reached(rows.next, verdicts, draft.roots, layout.problem.timing.look_every, most_states)
    if len(row) > most_states:
        raise TooLarge
    remaining: Floats = -(taken % turn).astype(np.float64)
    return Draft(moves, np.zeros(len(row)), rows.log_z[row], rows.theta[row], np.arange(len(draft.roots)), remaining)


def _with_coasting_rows(verdicts: Ints, rows: int) -> Ints:
    return np.append(verdicts, np.arange(len(verdicts) - rows, 0))


@compiled()
def _reached(
    moves: Ints, verdicts: Ints, roots: Ints, look_every: int, most: int
) -> tuple[NDArray[np.int32], Ints, Ints]:
    """By state, breadth first: its moves, its row, and the least count that leads there. Ends beyond `most` states."""
    symbols = moves.shape[1]
    room = most + symbols + len(roots)
    onward = np.empty((room, symbols), np.int32)
    row = np.empty(room, np.int64)
    taken = np.zeros(room, np.int64)
    number = {}
    for state, root in enumerate(roots):
        row[state] = root
        number[root * look_every] = state
    state = 0
    while state < len(number) <= most:
        since_look = (taken[state] + 1) % look_every
        for x in range(symbols):
            target = moves[row[state], x]
            if verdicts[target] < 0 and not since_look:
                onward[state, x] = verdicts[target]
                continue
            key = target * look_every + since_look
            if key not in number:
                row[len(number)] = target
                taken[len(number)] = taken[state] + 1
                number[key] = len(number)
            onward[state, x] = number[key]
        state += 1
    return onward[: len(number)], row[: len(number)], taken[: len(number)]

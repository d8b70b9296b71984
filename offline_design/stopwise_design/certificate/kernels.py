"""The loops of the robust Markov chain in `chain`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled


class Walk(NamedTuple):
    """A table's moves, and the bands [member, memory, symbol] from which the adversary drives them."""

    next: NDArray[np.int32]
    memory: NDArray[np.int32]  # each state's row in the bands
    lower: Floats
    upper: Floats
    outliers: Floats  # [member]


@compiled()
def _free_masses(lower: Floats, outliers: Floats) -> Floats:
    """[member, memory]: what is left to place within the band."""
    members, memories, symbols = lower.shape
    free = np.empty((members, memories))
    for member in range(members):
        for row in range(memories):
            free[member, row] = 1.0 - outliers[member]
            for x in range(symbols):
                free[member, row] -= lower[member, row, x]
    return free


@compiled()
def best_response(walk: Walk, live: Bools, entering: Floats, sign: float, laws: Floats, reached: Floats) -> None:
    """For each live state, the law that maximises `sign` times the mean of `entering[next]`, and that mean.

    Within a band it starts at the lower bound and gives the free mass to the worst successors first.
    All outliers go to the very worst.
    """
    successor, memory, lower, upper, outliers = walk
    members, _, symbols = lower.shape
    order = np.arange(symbols)
    worth = np.empty(symbols)
    law = np.empty(symbols)
    free_masses = _free_masses(lower, outliers)
    for state in range(len(live)):
        if not live[state]:
            continue
        for x in range(symbols):
            worth[x] = sign * entering[successor[state, x]]
        # Insertion sort, since the state before usually left the order nearly right.
        for i in range(1, symbols):
            x = order[i]
            j = i
            while j > 0 and worth[order[j - 1]] < worth[x]:
                order[j] = order[j - 1]
                j -= 1
            order[j] = x
        best = -np.inf
        row = memory[state]
        for member in range(members):
            free = free_masses[member, row]
            mean = 0.0
            for i in range(symbols):
                x = order[i]
                law[x] = lower[member, row, x]
                if free > 0:
                    extra = max(min(upper[member, row, x] - law[x], free), 0.0)
                    free -= extra
                    law[x] += extra
                mean += law[x] * worth[x]
            law[order[0]] += outliers[member]
            mean += outliers[member] * worth[order[0]]
            if mean > best:
                best = mean
                for x in range(symbols):
                    laws[state, x] = law[x]
        reached[state] = sign * best


class Driven(NamedTuple):
    """A table's moves under fixed laws. Exact laws have a row for each theta, and others one for each state."""

    next: NDArray[np.int32]
    laws: Floats  # [row, symbol]
    row: NDArray[np.int32]  # by state


@compiled(allocates=False, forceinline=True, fastmath={"reassoc", "contract"})
def _mean(driven: Driven, state: int, values: Floats) -> float:
    successor, laws, row = driven
    here = np.uint64(state)
    law = np.uint64(row[state])
    total = 0.0
    # Backward like the states, so that memory is read in one direction. That is two to three times as fast.
    for back in range(successor.shape[1]):
        x = np.uint64(successor.shape[1] - 1 - back)
        total += laws[law, x] * values[np.uint32(successor[here, x])]
    return total


@compiled()
def means(driven: Driven, values: Floats) -> Floats:
    """For each state, the mean of `values[next]`."""
    found = np.empty(len(values))
    for state in range(len(values) - 1, -1, -1):
        found[state] = _mean(driven, state, values)
    return found


@compiled(allocates=False)
def sweep(driven: Driven, going: Floats, source: Floats, values: Floats) -> None:
    """One Gauss-Seidel pass of `values = going * (source + mean of values[next])`, last state first."""
    for state in range(len(going) - 1, -1, -1):
        if going[state] > 0:
            values[state] = going[state] * (source[state] + _mean(driven, state, values))


@compiled()
def lost_in_sweep(driven: Driven, going: Floats, scale: Floats, scaled: Floats) -> Floats:
    """`scaled`, less what a `sweep` without a source makes of it. Both are in units of `scale`."""
    values = scaled * scale
    lost = np.zeros(len(going))
    for state in range(len(going) - 1, -1, -1):
        if going[state] > 0:
            values[state] = going[state] * _mean(driven, state, values)
            lost[state] = scaled[state] - values[state] / scale[state]
    return lost


@compiled()
def fronts(successor: NDArray[np.int32], order: Ints) -> tuple[Floats, Floats]:
    """When these states are eliminated in turn: at most how many later rows, and later columns, each one touches."""
    size = len(order)
    place = np.full(len(successor), -1, np.int32)
    for row in range(size):
        place[order[row]] = row
    first_row = np.arange(size).astype(np.int32)  # of each column
    below = np.zeros(size)
    above = np.zeros(size)
    for row in range(size):
        first_column = row
        for target in successor[order[row]]:
            column = place[np.uint32(target)]
            if column >= 0:
                first_column = min(first_column, column)
                first_row[np.uint32(column)] = min(first_row[np.uint32(column)], row)
        below[first_column] += 1
        below[row] -= 1
        above[first_row[row]] += 1
        above[row] -= 1
    return below.cumsum(), above.cumsum()


@compiled()
def shrink_to_traps(walk: Walk, inside: Bools) -> None:
    """Leave in `inside` only the states from which the adversary can stay inside for ever, surely."""
    successor, memory, lower, upper, outliers = walk
    changed = True
    while changed:
        changed = False
        for state in range(len(inside) - 1, -1, -1):
            if not inside[state]:
                continue
            can_stay = False
            for member in range(len(lower)):
                room = outliers[member]
                somewhere = False
                for x in range(successor.shape[1]):
                    if inside[successor[state, x]]:
                        room = room + upper[member, memory[state], x]
                        somewhere = True
                    elif lower[member, memory[state], x] > 0:
                        room = -np.inf
                        break
                can_stay |= somewhere and room >= 1 - 1e-12
            if not can_stay:
                inside[state] = False
                changed = True


@compiled()
def grow_to_origins(walk: Walk, live: Bools, marked: Bools) -> None:
    """Add to `marked` every live state from which a marked one can be reached."""
    successor, memory, _, upper, outliers = walk
    changed = True
    while changed:
        changed = False
        for state in range(len(marked) - 1, -1, -1):
            if live[state] and not marked[state]:
                for x in range(successor.shape[1]):
                    if marked[successor[state, x]]:
                        for member in range(len(upper)):
                            if upper[member, memory[state], x] + outliers[member] > 0:
                                marked[state] = changed = True

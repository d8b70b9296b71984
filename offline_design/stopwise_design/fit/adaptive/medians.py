"""Medians of groups of values, which is how a history's incidents are kept out of what is learnt from it."""

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled, inlined


@inlined
def _gather(values: Floats, first: int, end: int, pivot: float, with_equal: bool) -> int:
    """Move the values of a stretch that are under the pivot to its front, and return where they end.

    It has no branch on a value, which the processor would guess wrong half the time.
    """
    for place in range(first, end):
        value = values[np.uint64(place)]
        values[np.uint64(place)] = values[np.uint64(first)]
        values[np.uint64(first)] = value
        first += (value < pivot) | (with_equal & (value == pivot))
    return first


@compiled(allocates=False)
def _median(values: Floats) -> float:
    """By quickselect, which reorders them."""
    middle = len(values) // 2
    first = 0
    end = len(values)
    while end - first > 1:
        one, two, three = values[first], values[(first + end) // 2], values[end - 1]
        pivot = max(min(one, two), min(max(one, two), three))
        lesser = _gather(values, first, end, pivot, False)
        if middle < lesser:
            end = lesser
        elif first < lesser:
            first = lesser
        else:  # the pivot is the least
            first = max(_gather(values, first, end, pivot, True), first + 1)
            if middle < first:
                break
    lower = values[middle] if len(values) % 2 else values[0]
    for place in range(middle):
        lower = max(lower, values[place])
    return float((lower + values[middle]) / 2)


def of(values: Floats | Ints) -> float:
    """As `np.median`, whose checks take longer than the work does on a short series."""
    return _median(np.array(values, np.float64))


@compiled()
def by_group(groups: Ints, values: Floats, count: int) -> Floats:
    """The median of each of `count` groups, or NaN for an empty one."""
    ends = np.zeros(count + 1, np.int64)
    for group in groups:
        ends[group + 1] += 1
    ends = np.cumsum(ends)
    places = ends.copy()
    ordered = np.empty(len(values))
    for row in range(len(values)):
        ordered[places[groups[row]]] = values[row]
        places[groups[row]] += 1
    medians = np.full(count, np.nan)
    for group in range(count):
        if ends[group] < ends[group + 1]:
            medians[group] = _median(ordered[ends[group] : ends[group + 1]])
    return medians


def of_columns(table: Floats) -> tuple[Floats, Floats]:
    """Each column's median, and for each cell that of the rest of its column. NaN counts as absent."""
    # A last row of NaN is what an empty column finds.
    ordered = np.sort(np.vstack([table, np.full(table.shape[1], np.nan)]), axis=0)
    counts = np.isfinite(table).sum(axis=0)
    columns = np.arange(table.shape[1])
    whole = (ordered[(counts - 1) // 2, columns] + ordered[counts // 2, columns]) / 2

    def without_own(places: Ints) -> Floats:
        at = ordered[places, columns]
        return np.where(table <= at, ordered[np.minimum(places + 1, len(table)), columns], at)

    others = (without_own(np.maximum(counts - 2, 0) // 2) + without_own(np.maximum(counts - 1, 0) // 2)) / 2
    return whole, np.where(np.isfinite(table), others, whole)


def filled(cycle: Floats) -> Floats:
    """A cycle with its NaN interpolated."""
    known = np.isfinite(cycle)
    if known.all() or not known.any():
        return np.nan_to_num(cycle)
    places = np.arange(len(cycle))
    return np.asarray(np.interp(places, places[known], cycle[known], period=len(cycle)))

"""Medians of groups of values, which is how a history's incidents are kept out of what is learnt from it."""

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled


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
        own = ordered[ends[group] : ends[group + 1]]
        if len(own) > 2:
            own.sort()
        if len(own):
            medians[group] = (own[(len(own) - 1) // 2] + own[len(own) // 2]) / 2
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

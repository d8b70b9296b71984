"""Daily and weekly patterns in level and spread, kept only where they predict days that they have not seen."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from stopwise.arrays import Floats, Ints

DAY = 86400.0
WEEK = 604800.0
_GAIN = 0.92  # a longer pattern must cut the error of prediction to this share
_FOLDS = 7
_MOST_SLOTS = {DAY: 288, WEEK: 672}  # of five minutes, and of a quarter of an hour
_LEAST_SLOTS = 4
_CAP_QUANTILE, _CAP_FACTOR = (
    0.9,
    2,
)  # errors count up to that multiple of this quantile, so outliers decide nothing
_WIDTHS = 3, 7, 15, 31  # slots, of the smoothers that are tried
_LEAST_WIDTHS = 6  # that a cycle must hold
_POOL = 80  # deviations behind each estimate of spread, at least
_LEAST_POOLS, _MOST_POOLS = 4, 40  # in a history
_SPREAD_PERCENTILE = 75
_SPREAD_RANGE = 50  # no slot is narrower than the wide ones by more than this factor
_VARYING = 1.6  # the factor between wide and narrow slots from which a pattern of spread is kept


@dataclass(frozen=True, eq=False)
class Profile:
    period: float
    slot: Ints  # of each observation
    levels: Floats  # by slot
    deviations: Floats  # of each observation, from the levels of the other cycles


def find_profile(values: Floats, times: Floats, interval: float) -> Profile | None:
    plain = np.abs(values - np.median(values))
    cap = _CAP_FACTOR * float(np.quantile(plain, _CAP_QUANTILE))

    def error(deviations: Floats) -> float:
        return float(np.minimum(np.abs(deviations), cap).mean())

    best = None
    bar = _GAIN * error(plain)
    for period, most in _MOST_SLOTS.items():
        slots = min(round(period / interval), most)
        if slots >= _LEAST_SLOTS and np.ptp(times) + interval >= 2 * period and len(values) >= slots:
            candidate = min(_candidates(values, times, period, slots), key=lambda found: error(found.deviations))
            if error(candidate.deviations) < bar:
                best = candidate
                bar = _GAIN * error(candidate.deviations)
    return best


def _candidates(values: Floats, times: Floats, period: float, slots: int) -> Iterator[Profile]:
    """The median over cycles, smoothed in several ways."""
    slot = ((times / period % 1) * slots + 1e-6).astype(int) % slots
    cycle = np.unique((times - times.min()) // period, return_inverse=True)[1]
    fold = cycle % _FOLDS
    cells = np.full((cycle.max() + 1, slots), np.nan)
    # The middle value of each cell: cells are sorted, and the values within each.
    order = np.lexsort((values, slot, cycle))
    _, first, count = np.unique((cycle * slots + slot)[order], return_index=True, return_counts=True)
    middle = order[first + (count - 1) // 2], order[first + count // 2]
    cells[cycle[middle[0]], slot[middle[0]]] = (values[middle[0]] + values[middle[1]]) / 2
    folds = np.arange(len(cells)) % _FOLDS
    medians = np.array([_median(cells[folds != left_out]) for left_out in [*range(fold.max() + 1), -1]])
    smoothers: list[Callable[[Floats], Floats]] = [lambda rows: rows]
    for width in (w for w in _WIDTHS if w <= slots / _LEAST_WIDTHS):
        smoothers.append(partial(ndimage.uniform_filter1d, size=width, mode="wrap"))
        smoothers.append(partial(_running_median, width=width))
    for smooth in smoothers:
        levels = smooth(medians)
        yield Profile(period, slot, levels[-1], values - levels[fold, slot])


def _running_median(rows: Floats, width: int) -> Floats:
    return np.array([ndimage.median_filter(row, width, mode="wrap") for row in rows])


def _median(cells: Floats) -> Floats:
    """Over cycles; slots that were never observed lie on the line between their neighbours."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        levels = np.nanmedian(cells, axis=0)
    known = np.flatnonzero(np.isfinite(levels))
    return np.interp(np.arange(len(levels)), known, levels[known], period=len(levels))


def find_spreads(profile: Profile) -> Floats | None:
    """Each slot's spread relative to the typical one, or None if it hardly varies.

    It is the larger of two estimates, from slots at nearby times and from slots at similar levels, so that it
    does not lag behind a sharp rise.
    """
    slots = len(profile.levels)
    size = np.abs(profile.deviations)
    pool = max(_POOL, len(size) // _MOST_POOLS) | 1
    if len(size) < _LEAST_POOLS * pool or not np.percentile(size, _SPREAD_PERCENTILE):
        return None
    rank = np.argsort(np.argsort(profile.levels, kind="stable"))
    spreads = np.zeros(slots)
    for position, mode in ((np.arange(slots), "wrap"), (rank, "reflect")):
        place = position[profile.slot]
        order = np.argsort(place, kind="stable")
        local = ndimage.percentile_filter(size[order], _SPREAD_PERCENTILE, pool, mode=mode)
        centres = np.searchsorted(place[order], [position, position + 1]).mean(axis=0).astype(int)
        spreads = np.maximum(spreads, local[np.minimum(centres, len(local) - 1)])
    spreads = np.maximum(spreads, np.quantile(spreads, 0.9) / _SPREAD_RANGE)
    low, typical, high = np.quantile(spreads, [0.1, 0.5, 0.9])
    return spreads / typical if high > _VARYING * low else None

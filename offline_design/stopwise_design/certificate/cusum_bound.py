"""A lower bound on the delay of every change detector, for independent data.

Take any law p of the normal set and q of a fault's. A detector that keeps the false-alarm time under the whole set
keeps it under p, and its worst delay is at least that under q. For the pair (p, q), no detector with a false-alarm
time as long as a CUSUM's has a shorter worst delay, in Lorden's sense, than that CUSUM (Moustakides, 1986).

To compute CUSUM without rounding, each symbol is first split in two whose log-likelihood ratios lie on a lattice.
Merging them again gives back the symbol, so the split pair tells at least as much, and its bound holds for (p, q).
"""

import math

import numpy as np
from scipy import linalg

from stopwise.arrays import Floats
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.problem import LawSet

_RUNGS = 400  # of the lattice, up to the threshold
_SAFETY = 1e-6  # relative; far above the error of the linear algebra


def least_delay(normal: LawSet, fault: LawSet, false_alarm_every: float) -> float:
    before, after = (law[0] / law[0].sum() for law in closest_pair(normal, fault))
    # CUSUM's false-alarm time is above exp(threshold), so this range holds the threshold. Where evidence comes in
    # small steps the threshold is far lower, and a second pass has a finer lattice.
    height = math.log(false_alarm_every)
    delay = 1.0
    for _ in range(2):
        step = height / _RUNGS
        rung, found = _highest_threshold(*_split(before, after, step), false_alarm_every)
        height = 1.1 * (rung + 1) * step
        delay = max(delay, found * (1 - _SAFETY))
    return delay


def _split(before: Floats, after: Floats, step: float) -> tuple[Floats, Floats]:
    """The split laws, on the rungs from -_RUNGS to _RUNGS. Any larger jump acts as one of those two."""
    with np.errstate(all="ignore"):
        rungs = np.nan_to_num(np.log(after / before) / step).clip(-_RUNGS - 1, _RUNGS + 1)
    low = np.floor(rungs).astype(int)
    share_before = np.expm1((rungs - low) * step) / math.expm1(step)  # of the upper rung
    share_after = share_before * np.exp((low + 1 - rungs) * step)
    places = np.concatenate([low, low + 1]).clip(-_RUNGS, _RUNGS) + _RUNGS

    def spread(law: Floats, share: Floats) -> Floats:
        return np.asarray(np.bincount(places, np.concatenate([law * (1 - share), law * share]), 2 * _RUNGS + 1), float)

    return spread(before, share_before), spread(after, share_after)


def _highest_threshold(before: Floats, after: Floats, false_alarm_every: float) -> tuple[int, float]:
    """The highest rung at which CUSUM alarms falsely at least that often, and its delay there."""
    often = 0
    seldom = _RUNGS + 1
    while seldom - often > 1:
        middle = (often + seldom) // 2
        if _time_to_alarm(before, middle) * (1 + _SAFETY) <= false_alarm_every:
            often = middle
        else:
            seldom = middle
    return often, _time_to_alarm(after, often) if often else 1.0


def _time_to_alarm(jumps: Floats, threshold: int) -> float:
    """Page's formula: the mean length of a walk from 0 until it falls back or alarms, over its chance of alarming."""
    moves = linalg.toeplitz(jumps[_RUNGS::-1][:threshold], jumps[_RUNGS:][:threshold])
    moves[:, 0] = 0
    alarming = np.cumsum(jumps[::-1])[::-1][_RUNGS + threshold - np.arange(threshold)]
    length, chance = np.linalg.solve(np.eye(threshold) - moves, np.column_stack([np.ones(threshold), alarming]))[0]
    return float(length / chance) if chance > 0 else math.inf

"""Log-likelihood ratios as whole numbers, such that their sum neither drifts nor takes many values.

A ratio s(x) is replaced by `unit * (period * j(x) - lag)`, with whole numbers j. So the sum moves on a coarse grid,
which slides back by `lag / period` of a cell with each observation. That takes out the bias of rounding, which in a
long test would outweigh the evidence: the mean of s is only half its variance. Three things lengthen the test:

    noise          the variance of the rounding, over that of s
    drift          about half the square of (the bias that is left, over the mean of s)
    thresholds     the distance between two sums at a look, over that between the thresholds
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints

_NEVER = 1e-280  # a mass of 0
_FINEST = 1 / 400  # the least cell, in spreads of the ratio
_LEAST_CELLS, _MOST_CELLS, _CELLS_TIMES_MASSES = 30, 1500, 500_000  # how many sizes of the cell are tried
_CONVERGENTS = 16  # of the continued fraction for lag / period
_LONGEST_PERIOD = 1e8
_STRAIGHT = 1e-5  # the noise below which a ratio counts as linear in the symbol's number
_MULTIPLICATIONS = 240  # that cost as much as an entry of a factor, times 4 for a band's two sides
_MIXING = 60  # steps, after which theta has about its stationary law


class Increments(NamedTuple):
    steps: Ints  # [theta, symbol]: period * j - lag
    unit: float
    period: int
    lag: int
    loss: float  # the share by which a test is longer for the rounding
    linear: bool  # whether j is the symbol's number


@dataclass(frozen=True, eq=False)
class Evidence:
    """What an observation tells for the second of two laws, against the first."""

    ratio: Floats  # [theta, symbol]
    weights: Floats  # the share of all observations, under a law between the two
    information: float  # the mean ratio under one law or the other, whichever is nearer to 0

    @staticmethod
    def of(one: Floats, other: Floats, next_theta: Ints) -> "Evidence":
        ratio = np.log(np.maximum(other, _NEVER) / np.maximum(one, _NEVER))
        between = (one + other) / 2
        visits = np.full(len(one), 1 / len(one))
        for _ in range(_MIXING if len(one) > 1 else 0):
            visits = (visits + np.bincount(next_theta.ravel(), (visits[:, None] * between).ravel(), len(one))) / 2
        means = [abs(float(visits @ (law * ratio).sum(axis=1))) for law in (one, other)]
        return Evidence(ratio, visits[:, None] * between, min(means))


class Room(NamedTuple):
    """What a sum's levels may cost."""

    price: float  # in loss, of a unit of the work of certifying them
    most_levels: float
    stages: int = 0  # up to which the table counts observations, with levels for each count
    restarts: bool = False  # whether the sum can begin at any count, so that the count does not tell its phase
    look_every: int = 1  # without `stages`, the table counts from one look to the next


def increments(evidence: Evidence, width: float, room: Room, of_counts: bool) -> Increments | None:
    """The rounding with the least loss plus price, for thresholds that are `width` apart. None if none fits.

    With `of_counts`, a ratio that is linear in the symbol's number stays so, and the test goes by the total alone.
    """
    weights = evidence.weights.ravel()
    ratio = evidence.ratio.ravel()
    grids = np.arange(float(len(ratio)))[None]
    linear = of_counts and bool(_fitted(grids, ratio, weights)[2][0] <= _STRAIGHT)
    if not linear:
        ratio = ratio.clip(-width, width)
        grids = _grids(ratio, weights)
    cell, slide, noise = _fitted(grids, ratio, weights)

    # With a period of whole looks the level tells the count since the last, which then takes no further states.
    turn = 1 if room.restarts or room.stages else room.look_every
    lag, turns = (np.array(each) for each in zip(*_convergents(slide * turn), strict=True))  # [convergent, grid]
    period = turns * turn
    at_looks = np.gcd(np.nan_to_num(period).astype(np.int64), room.look_every)  # the levels from one sum to the next
    with np.errstate(all="ignore"):
        bias = np.abs(cell * (slide - lag / period)) / evidence.information
        loss = noise + bias**2 / 2 / np.maximum(1 - bias, 0) + np.abs(cell) * at_looks / period / width
        for_stages = room.stages * (period if room.restarts else 1)
        for_looks = 1 if room.stages else room.look_every / turn
        levels = width / np.abs(cell) * (period * for_looks + for_stages)
        turning_back = 0 if room.stages else np.divide(width / 2, evidence.information)
        work = levels * _work_of_a_level(evidence, turning_back, grids, period)
        cost = np.where((levels <= room.most_levels) & np.isfinite(loss), loss + room.price * work, np.inf)
    best = np.unravel_index(cost.argmin(), cost.shape)
    if not np.isfinite(cost[best]):
        return None
    grid = best[1]
    fraction = Fraction(int(lag[best]), int(period[best]))
    steps = np.sign(cell[grid]) * (fraction.denominator * grids[grid] - fraction.numerator)
    return Increments(
        steps=steps.astype(np.int64).reshape(evidence.ratio.shape),
        unit=float(abs(cell[grid]) / fraction.denominator),
        period=fraction.denominator,
        lag=int(np.sign(cell[grid]) * fraction.numerator),
        loss=float(loss[best]),
        linear=linear,
    )


def _work_of_a_level(evidence: Evidence, observations: float, grids: Floats, period: Floats) -> Floats:
    """In moves, or entries of a factor: by elimination within the band, or by sweeps along the period.

    `observations` is the length of a test, or 0 if it never comes to a state twice.
    """
    thetas, symbols = evidence.ratio.shape
    band = np.ptp(grids, axis=1) * period * thetas
    eliminating = band + band**2 / _MULTIPLICATIONS
    sweeping = symbols * np.sqrt(observations / period)
    return np.asarray(thetas * (symbols + np.minimum(eliminating, sweeping)))


def _grids(ratio: Floats, weights: Floats) -> Floats:
    """j as [grid, symbol], for cells of many sizes. The commonest symbol is never rounded."""
    away = ratio - ratio[weights.argmax()]
    spread = max(float(np.sqrt(weights @ away**2)), _NEVER)
    count = min(max(_CELLS_TIMES_MASSES // len(ratio), _LEAST_CELLS), _MOST_CELLS)
    cells = np.geomspace(max(np.abs(away).max(), spread), _FINEST * spread, count)
    return np.asarray(np.rint(away / cells[:, None]))


def _fitted(grids: Floats, ratio: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """For each grid, least squares for `ratio = cell * (j - slide)`: the cell, the slide and the noise."""
    centred = grids - (grids @ weights)[:, None]
    varying = ratio - weights @ ratio
    with np.errstate(all="ignore"):
        cell = (centred * varying) @ weights / (centred**2 @ weights)
        slide = grids @ weights - (weights @ ratio) / cell
        noise = (cell[:, None] * centred - varying) ** 2 @ weights / (varying**2 @ weights)
    return cell, slide, noise


def _convergents(numbers: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The numerators and denominators of ever better fractions; NaN where there is no further one."""
    before = np.ones(len(numbers)), np.zeros(len(numbers))
    last = np.floor(numbers), np.ones(len(numbers))
    rest = numbers
    for _ in range(_CONVERGENTS):
        yield last
        with np.errstate(all="ignore"):
            rest = 1 / (rest - np.floor(rest))
        whole = np.where(rest * last[1] < _LONGEST_PERIOD, np.floor(rest), np.nan)
        before, last = last, (whole * last[0] + before[0], whole * last[1] + before[1])

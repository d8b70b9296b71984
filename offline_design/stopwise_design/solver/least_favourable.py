"""The least favourable laws at a state: those that maximise the cost of going on (Theorem 8).

With the other coordinates' laws fixed, the cost is a sum over symbols of concave functions of one mass
each, and its maximum over a band is a water-filling: all masses that are not at a bound have the same slope.
Slopes are secants of the interpolant across a lattice step, which smooths its kinks.
"""

from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints, compiled
from stopwise_design.solver.lattice import Lattice, interpolate
from stopwise_design.solver.layout import Bands

_RUNGS = 7  # on either side of the present mass, each twice as far from the last as that from its own last


class Rows(NamedTuple):
    """States at which the Bellman equation is solved."""

    log_z: Floats  # [row, coordinate]
    theta: Ints
    laws: Floats  # [row, free coordinate, symbol]


class _Ladders(NamedTuple):
    """For each symbol, slopes at the masses `middle[x, first[x]]` to `middle[x, last[x]]`."""

    middle: Floats
    slope: Floats
    first: Ints
    last: Ints


@compiled(inline="always")
def successors(bands: Bands, log_central: Floats, rows: Rows, row: int, out: Floats) -> None:
    """Write log z after each symbol, as `out[symbol, coordinate]`."""
    theta = rows.theta[row]
    for x in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[x, k] = rows.log_z[row, k] + log_central[theta, k, x]
        for j in range(len(bands.free)):
            out[x, bands.free[j]] = rows.log_z[row, bands.free[j]] + np.log(rows.laws[row, j, x])


@compiled()
def _masses_at(ladders: _Ladders, level: float, lower: Floats, upper: Floats, out: Floats) -> float:
    """Write the masses at which the slopes fall to `level`, and return their sum."""
    middle, slope, first, last = ladders
    total = 0.0
    for x in range(len(out)):
        j = first[x]
        if level >= slope[x, j]:
            mass = lower[x]
        elif level < slope[x, last[x]]:
            mass = upper[x]
        else:
            while slope[x, j + 1] > level:
                j += 1
            share = (slope[x, j] - level) / (slope[x, j] - slope[x, j + 1])
            mass = min(max(middle[x, j] + share * (middle[x, j + 1] - middle[x, j]), lower[x]), upper[x])
        out[x] = mass
        total += mass
    return total


@compiled()
def _fill(ladders: _Ladders, lower: Floats, upper: Floats, law: Floats, other: Floats) -> None:
    """Write the water-filling of one band to `law`. Masses with tied slopes share in proportion."""
    low, high = np.inf, -np.inf
    for x in range(len(law)):
        low, high = min(low, ladders.slope[x, ladders.last[x]]), max(high, ladders.slope[x, ladders.first[x]])
    low -= 1e-9 * abs(low) + 1e-300
    for _ in range(48):
        if high - low <= 1e-6 * abs(high):
            break
        level = np.sqrt(low * high) if low > 0 else (low + high) / 2
        if _masses_at(ladders, level, lower, upper, law) > 1:
            low = level
        else:
            high = level
    less, more = _masses_at(ladders, high, lower, upper, law), _masses_at(ladders, low, lower, upper, other)
    share = min(max((1 - less) / (more - less), 0.0), 1.0) if more > less else 0.0
    for x in range(len(law)):
        law[x] += share * (other[x] - law[x])


@compiled()
def _section(
    lattice: Lattice, values: Floats, after: Floats, theta: int, k: int, log_z: float, nodes: Ints, weights: Floats
) -> float:
    """The cost after one symbol, with coordinate k set to `log_z`."""
    after[k] = log_z
    return interpolate(lattice, values, after, theta, nodes, weights)


@compiled()
def improve(
    first: int, end: int, lattice: Lattice, values: Floats, bands: Bands, next_theta: Ints, rows: Rows
) -> None:
    """Replace each free coordinate's law, in turn, by its best reply to the others."""
    count, symbols = rows.log_z.shape[1], next_theta.shape[1]
    step, log_central = lattice.step, np.log(bands.central)
    after, nodes, weights = np.empty((symbols, count)), np.empty(count, np.int64), np.empty(count)
    ladders = _Ladders(
        np.empty((symbols, 2 * _RUNGS)),
        np.empty((symbols, 2 * _RUNGS)),
        np.empty(symbols, np.int64),
        np.empty(symbols, np.int64),
    )
    middle, slope = ladders.middle, ladders.slope
    centre, ends = np.empty(symbols), np.empty((symbols, 2))
    trial, best, scratch = np.empty(symbols), np.empty(symbols), np.empty(symbols)
    least, most = np.empty(symbols), np.empty(symbols)
    for row in range(first, end):
        theta = rows.theta[row]
        successors(bands, log_central, rows, row, after)
        for j in range(len(bands.free)):
            k, law = bands.free[j], rows.laws[row, j]
            own = rows.log_z[row, k]
            if own == -np.inf:
                continue
            # One rung to either side. The water level lies between the slopes of what can give and can take.
            giving, taking, present = np.inf, -np.inf, 0.0
            for x in range(symbols):
                least[x], most[x] = 1.0, 0.0
                for member in range(bands.first[k], bands.first[k + 1]):
                    least[x] = min(least[x], bands.lower[member, theta, x])
                    most[x] = max(most[x], bands.upper[member, theta, x])
                point, others = after[x], -np.inf
                for i in range(count):
                    if i != k:
                        others = max(others, point[i])
                # Below the lattice's last rung the cost is linear, so a smaller mass has the same slope.
                centre[x] = max(point[k] - own, others - own - step * lattice.depth[k], -600.0)
                mass, onward = np.exp(centre[x]), next_theta[theta, x]
                here = _section(lattice, values, point, onward, k, own + centre[x], nodes, weights)
                present += here
                for side in range(2):
                    move = step * (2 * side - 1)
                    ends[x, side] = _section(lattice, values, point, onward, k, own + centre[x] + move, nodes, weights)
                    middle[x, _RUNGS - 1 + side] = mass * (1 + np.exp(move)) / 2
                    slope[x, _RUNGS - 1 + side] = (ends[x, side] - here) / (mass * (np.exp(move) - 1))
                if slope[x, _RUNGS] > slope[x, _RUNGS - 1]:
                    slope[x, _RUNGS] = slope[x, _RUNGS - 1] = (slope[x, _RUNGS] + slope[x, _RUNGS - 1]) / 2
                present += (law[x] - mass) * slope[x, _RUNGS - 1]
                if law[x] > least[x]:
                    giving = min(giving, slope[x, _RUNGS])
                if law[x] < most[x]:
                    taking = max(taking, slope[x, _RUNGS - 1])
            # Further rungs, only where the level can lie beyond the first.
            for x in range(symbols):
                for side in range(2):
                    sign, rung = 2 * side - 1, _RUNGS - 1 + side
                    reach, here = step, ends[x, side]
                    while 0 < rung < 2 * _RUNGS - 1:
                        if side == 0 and (middle[x, rung] <= least[x] or slope[x, rung] > taking):
                            break
                        if side == 1 and (middle[x, rung] >= most[x] or slope[x, rung] < giving):
                            break
                        near, reach = np.exp(centre[x] + sign * reach), 2 * reach + step
                        log_far = centre[x] + sign * reach
                        there = _section(lattice, values, after[x], next_theta[theta, x], k, own + log_far, nodes, weights)
                        secant = (there - here) / (np.exp(log_far) - near)
                        here, rung = there, rung + sign
                        middle[x, rung] = (near + np.exp(log_far)) / 2
                        slope[x, rung] = sign * min(sign * secant, sign * slope[x, rung - sign])
                    if side == 0:
                        ladders.first[x] = rung
                    else:
                        ladders.last[x] = rung
            gain = -np.inf
            for member in range(bands.first[k], bands.first[k + 1]):
                _fill(ladders, bands.lower[member, theta], bands.upper[member, theta], trial, scratch)
                promise = 0.0
                for x in range(symbols):
                    promise += (slope[x, _RUNGS - 1] + slope[x, _RUNGS]) * trial[x]
                if promise > gain:
                    gain = promise
                    best, trial = trial, best
            share = 1.0
            if bands.first[k + 1] - bands.first[k] > 1:
                # The best law of a union may be a mixture of members: search the line toward the best one.
                low, high = 0.0, 1.0
                for _ in range(10):
                    share, rise = (low + high) / 2, 0.0
                    for x in range(symbols):
                        rise += (best[x] - law[x]) * _slope_at(ladders, x, law[x] + share * (best[x] - law[x]))
                    low, high = (share, high) if rise > 0 else (low, share)
                share = 1.0 if high == 1 else low
            # Smoothed slopes can lead past a kink, so the step is halved until it gains.
            for _ in range(4):
                total = 0.0
                for x in range(symbols):
                    trial[x] = law[x] + share * (best[x] - law[x])
                    total += _section(lattice, values, after[x], next_theta[theta, x], k, own + np.log(trial[x]), nodes, weights)
                if total >= present * (1 - 1e-12):
                    break
                share /= 2
            else:
                share = 0.0
            for x in range(symbols):
                law[x] += share * (best[x] - law[x])
                after[x, k] = own + np.log(law[x])


@compiled()
def _slope_at(ladders: _Ladders, x: int, mass: float) -> float:
    middle, slope, first, last = ladders
    j = first[x]
    while j < last[x] - 1 and middle[x, j + 1] < mass:
        j += 1
    share = min(max((mass - middle[x, j]) / (middle[x, j + 1] - middle[x, j]), 0.0), 1.0)
    return float(slope[x, j] + share * (slope[x, j + 1] - slope[x, j]))

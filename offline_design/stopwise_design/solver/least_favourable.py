"""The least favourable laws at a state: those that maximise the cost of going on (Theorem 8).

With the other coordinates' laws fixed, the cost is a sum over symbols of concave functions of one mass
each, and its maximum over a band is a water-filling: all masses that are not at a bound have the same slope.
Slopes are secants of the interpolant along a ladder of masses around the present one, which smooths its kinks.
"""

from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise_design.solver.lattice import Lattice, interpolate
from stopwise_design.solver.layout import Bands

_RUNGS = 7  # on either side, 1, 3, 7, ... lattice steps away
_BELOW, _ABOVE = _RUNGS - 1, _RUNGS


class Rows(NamedTuple):
    """States at which the Bellman equation is solved."""

    log_z: Floats  # [row, coordinate]
    theta: Ints
    laws: Floats  # [row, free coordinate, symbol]


class _Section(NamedTuple):
    """The cost after each symbol, as a function of one coordinate."""

    lattice: Lattice
    values: Floats
    after: Floats  # [symbol, coordinate], log z
    onward: Ints  # theta after each symbol
    nodes: Ints  # scratch
    weights: Floats  # scratch


class _Ladders(NamedTuple):
    """For each symbol x, the slopes at the masses `middle[x, first[x]]` to `middle[x, last[x]]`."""

    middle: Floats
    slope: Floats
    first: Ints
    last: Ints
    centre: Floats  # the log mass that the ladder is built around
    ends: Floats  # [symbol, side], the cost one step to either side


@compiled(allocates=False)
def successors(bands: Bands, log_central: Floats, rows: Rows, row: int, out: Floats) -> None:
    """Write log z after each symbol, as `out[symbol, coordinate]`."""
    theta = rows.theta[row]
    for x in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[x, k] = rows.log_z[row, k] + log_central[theta, k, x]
        for j in range(len(bands.free)):
            out[x, bands.free[j]] = rows.log_z[row, bands.free[j]] + np.log(rows.laws[row, j, x])


@compiled(allocates=False, forceinline=True)
def _cost(section: _Section, x: int, k: int, log_z: float) -> float:
    lattice, values, after, onward, nodes, weights = section
    after[x, k] = log_z
    return interpolate(lattice, values, after[x], onward[x], nodes, weights)


@compiled(allocates=False)
def _first_rungs(section: _Section, k: int, own: float, law: Floats, ladders: _Ladders) -> float:
    """Measure the slopes one step below and above each mass, and return the present cost."""
    middle, slope, _, _, centre, ends = ladders
    step = section.lattice.step
    total = 0.0
    for x in range(len(law)):
        others = -np.inf
        for i in range(section.after.shape[1]):
            if i != k:
                others = max(others, section.after[x, i])
        # Below the lattice's last rung the cost is linear, so a smaller mass has the same slope.
        centre[x] = max(section.after[x, k] - own, others - own - step * section.lattice.depth[k], -600.0)
        mass = np.exp(centre[x])
        here = _cost(section, x, k, own + centre[x])
        for side in range(2):
            factor = 1 + section.lattice.rise if side else 1 / (1 + section.lattice.rise)
            ends[x, side] = _cost(section, x, k, own + centre[x] + step * (2 * side - 1))
            middle[x, _BELOW + side] = mass * (1 + factor) / 2
            slope[x, _BELOW + side] = (ends[x, side] - here) / (mass * (factor - 1))
        total += here + (law[x] - mass) * slope[x, _BELOW]
        if slope[x, _ABOVE] > slope[x, _BELOW]:
            slope[x, _ABOVE] = slope[x, _BELOW] = (slope[x, _ABOVE] + slope[x, _BELOW]) / 2
    return total


@compiled(allocates=False)
def _further_rungs(section: _Section, k: int, own: float, law: Floats, hull: Floats, ladders: _Ladders) -> None:
    """Extend each ladder for as long as the water level can lie beyond it. `hull` bounds the masses."""
    middle, slope, first, last, centre, ends = ladders
    giving = np.inf
    taking = -np.inf
    for x in range(len(law)):
        if law[x] > hull[0, x]:
            giving = min(giving, slope[x, _ABOVE])
        if law[x] < hull[1, x]:
            taking = max(taking, slope[x, _BELOW])
    for x in range(len(law)):
        for side in range(2):
            sign = 2 * side - 1
            rung = _BELOW + side
            reach = section.lattice.step
            here = ends[x, side]
            level = giving if side else taking
            while 0 < rung < 2 * _RUNGS - 1 and sign * (hull[side, x] - middle[x, rung]) > 0:
                if sign * (slope[x, rung] - level) < 0:
                    break
                near = np.exp(centre[x] + sign * reach)
                reach = 2 * reach + section.lattice.step
                far = np.exp(centre[x] + sign * reach)
                there = _cost(section, x, k, own + centre[x] + sign * reach)
                slope[x, rung + sign] = sign * min(sign * (there - here) / (far - near), sign * slope[x, rung])
                here = there
                rung = rung + sign
                middle[x, rung] = (near + far) / 2
            (last if side else first)[x] = rung


@compiled(allocates=False)
def _masses_at(ladders: _Ladders, level: float, lower: Floats, upper: Floats, out: Floats) -> float:
    """Write the masses at which the slopes fall to `level`, and return their sum."""
    middle, slope, first, last, _, _ = ladders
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


@compiled(allocates=False)
def _fill(ladders: _Ladders, lower: Floats, upper: Floats, total: float, law: Floats, other: Floats) -> None:
    """Write the water-filling of `total` into one band to `law`. Masses with tied slopes share in proportion."""
    low, high = np.inf, -np.inf
    for x in range(len(law)):
        low = min(low, ladders.slope[x, ladders.last[x]])
        high = max(high, ladders.slope[x, ladders.first[x]])
    low -= 1e-9 * abs(low) + 1e-300
    for _ in range(48):
        if high - low <= 1e-4 * abs(high):
            break
        level = np.sqrt(low * high) if low > 0 else (low + high) / 2
        if _masses_at(ladders, level, lower, upper, law) > total:
            low = level
        else:
            high = level
    less = _masses_at(ladders, high, lower, upper, law)
    more = _masses_at(ladders, low, lower, upper, other)
    share = min(max((total - less) / (more - less), 0.0), 1.0) if more > less else 0.0
    for x in range(len(law)):
        law[x] += share * (other[x] - law[x])


@compiled(allocates=False)
def _best_share(ladders: _Ladders, law: Floats, goal: Floats) -> float:
    """How far along the line from `law` to `goal` the cost keeps rising."""
    middle, slope, first, last, _, _ = ladders
    low, high = 0.0, 1.0
    for _ in range(10):
        share = (low + high) / 2
        rise = 0.0
        for x in range(len(law)):
            mass = law[x] + share * (goal[x] - law[x])
            j = first[x]
            while j < last[x] - 1 and middle[x, j + 1] < mass:
                j += 1
            between = min(max((mass - middle[x, j]) / (middle[x, j + 1] - middle[x, j]), 0.0), 1.0)
            rise += (goal[x] - law[x]) * (slope[x, j] + between * (slope[x, j + 1] - slope[x, j]))
        low, high = (share, high) if rise > 0 else (low, share)
    return 1.0 if high == 1 else low


@compiled(allocates=False)
def _reply(
    section: _Section,
    k: int,
    own: float,
    band: tuple[Floats, Floats, Floats],
    law: Floats,
    ladders: _Ladders,
    spare: Floats,
) -> None:
    """Move `law`, that of coordinate k, toward its best reply. `band` is a `LawSet` at one theta."""
    (lower, upper, outliers) = band
    hull = spare[:2]
    goal = spare[2]
    trial = spare[3]
    other = spare[4]
    raised = spare[5]
    for x in range(len(law)):
        hull[0, x] = 1.0
        hull[1, x] = 0.0
        for member in range(len(lower)):
            hull[0, x] = min(hull[0, x], lower[member, x])
            hull[1, x] = max(hull[1, x], upper[member, x] + outliers[member])
    present = _first_rungs(section, k, own, law, ladders)
    _further_rungs(section, k, own, law, hull, ladders)
    best = -np.inf
    for member in range(len(lower)):
        total = outliers[member]
        floor = outliers[member]
        for x in range(len(law)):
            total = total + upper[member, x]
            floor = floor + lower[member, x]
            trial[x] = upper[member, x] + outliers[member]
            raised[x] = trial[x]
        if outliers[member] > 0 and floor < 1 - 1e-12:
            # Outliers lift the band's ceiling where the slopes are steepest.
            _fill(ladders, upper[member], trial, total, raised, other)
        _fill(ladders, lower[member], raised, 1.0, trial, other)
        promise = 0.0
        for x in range(len(law)):
            promise += (ladders.slope[x, _BELOW] + ladders.slope[x, _ABOVE]) * trial[x]
        if promise > best:
            best, goal, trial = promise, trial, goal
    # The best law of a union may be a mixture of members.
    share = _best_share(ladders, law, goal) if len(lower) > 1 else 1.0
    # Smoothed slopes can lead past a kink, so the step is cut until it gains.
    for _ in range(3 if best > -np.inf else 0):
        total = 0.0
        for x in range(len(law)):
            trial[x] = law[x] + share * (goal[x] - law[x])
            total += _cost(section, x, k, own + np.log(trial[x]))
        if total >= present * (1 - 1e-12):
            for x in range(len(law)):
                law[x] = trial[x]
            return
        share /= 3
    for x in range(len(law)):
        section.after[x, k] = own + np.log(law[x])


@compiled()
def improve(first: int, end: int, lattice: Lattice, values: Floats, bands: Bands, next_theta: Ints, rows: Rows) -> None:
    """Move each free coordinate's law, in turn, toward its best reply to the others."""
    count = rows.log_z.shape[1]
    symbols = next_theta.shape[1]
    log_central = np.log(bands.central)
    spare = np.empty((6, symbols))
    after = np.empty((symbols, count))
    onward = np.empty(symbols, np.int64)
    marks = np.empty((2, symbols), np.int64)
    section = _Section(lattice, values, after, onward, np.empty(count, np.int64), np.empty(count))
    rungs = np.empty((2, symbols, 2 * _RUNGS))
    ladders = _Ladders(rungs[0], rungs[1], marks[0], marks[1], np.empty(symbols), np.empty((symbols, 2)))
    for row in range(first, end):
        theta = rows.theta[row]
        successors(bands, log_central, rows, row, after)
        for x in range(symbols):
            onward[x] = next_theta[theta, x]
        for j, k in enumerate(bands.free):
            if rows.log_z[row, k] > -np.inf:
                members = slice(bands.first[k], bands.first[k + 1])
                band = bands.lower[theta, members], bands.upper[theta, members], bands.outliers[members]
                _reply(section, k, rows.log_z[row, k], band, rows.laws[row, j], ladders, spare)

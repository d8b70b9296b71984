"""Laws of one exponential family: induction over (count, sum), however many hypotheses there are.

If `log q_k(x) = offset[k] + slope[k] * t(x)` plus a part common to all k, then after n observations whose t sum to s,

    log z_k = log start[k] + n * offset[k] + slope[k] * s,

so z stays on a surface. t is put on a grid j = 0, 1, ..., with `q_k[j] = exp(offset[k] + slope[k] * j)`. Counts lie
on it exactly, and even bins of them nearly. Any other bin x is written as a mixture of grid points,

    sum_j W[x, j] * q_k[j] <= P_k(x)      for every k.

The cost function is concave, homogeneous and rising, so splitting a symbol into those points can only lower it, and
induction with the weights `w[j] = sum_x W[x, j]` gives a true lower bound, whether or not the family is what it seemed.
The table adds to s, for each symbol, the grid point that is most like it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.methods import Scales, Solution, TooLarge, last_stage
from stopwise_design.solver.tables import Draft, compile_table

MAX_CELLS = 12_000_000  # points (count, sum)
_MOST_TAPS = 4000  # grid points of one observation
_PROBES = 60  # values of each law at which the family's form is checked
_STRAIGHT = 1e-7  # by how much log-likelihood ratios may leave the line, relative to their size
_FIRST_STEP = 1 / 8  # of the grid, in spreads of a log-likelihood ratio; bins are wider than that
_LONGER_FOR_COUNTS = 2.0  # their tables are small and otherwise exact, so they can afford a later last stage
_SPREADING = 0.002  # the price of a squared distance, against that of lost mass
_NEVER = -700.0  # a log mass of 0
_EVEN = 0.01  # by how much the ratios of even bins may leave the line, as a share of their spread
_LEFT_OVER = 2e-9  # the mass of a symbol that may be lost, to spare it a linear program
_NEGLIGIBLE = 1e-6  # the share of the cost that a table may lose by ending its tests before the last stage


@dataclass(frozen=True, eq=False)
class Line:
    """The family. t goes from 0 to `extent`."""

    offset: Floats  # [coordinate]
    slope: Floats
    extent: float
    counts: bool  # whether t is a whole number: the symbol's own, or else the observation less its least value


def line_of(layout: Layout) -> Line | None:
    """The family of the coordinates' nominal laws, if they have one."""
    laws = [each.source for each in layout.sets if each.source is not None]
    if len(laws) < len(layout.sets) or len(layout.problem.next_theta) > 1 or len({law.discrete for law in laws}) > 1:
        return None
    values = np.unique(np.concatenate([law.quantiles(_PROBES) for law in laws]))
    logs = np.array([law.log_density(values) for law in laws])
    possible = np.isfinite(logs).all(axis=0)
    # Only at the end of a continuous law's support may one density vanish or diverge and another not.
    excused = np.isneginf(logs).all(axis=0) | (not laws[0].discrete and np.isin(values, values[[0, -1]]))
    if not (possible | excused).all() or possible.sum() < 2:
        return None
    values = values[possible]
    ratios = logs[:, possible] - logs[:, possible].mean(axis=0)
    whole = laws[0].discrete and np.allclose(values - values[0], np.rint(values - values[0]))
    for counts in (True, False) if whole else (False,):
        t = values if counts else ratios[np.ptp(ratios, axis=1).argmax()]
        if not np.ptp(t):
            return None
        (offset, slope), *_ = np.linalg.lstsq(np.column_stack([np.ones(len(t)), t - t.min()]), ratios.T)
        if np.abs(offset[:, None] + slope[:, None] * (t - t.min()) - ratios).max() <= _STRAIGHT * np.abs(ratios).max():
            line = Line(offset, slope, float(np.ptp(t)), counts)
            return (counts and _line_of_symbols(layout)) or line
    return None


def _nominal(layout: Layout) -> Floats:
    """[coordinate, symbol]. A stored problem has no nominal law for the members of a `one_of`."""
    return np.array([(each.central() if each.nominal is None else each.nominal)[0] for each in layout.sets])


def _line_of_symbols(layout: Layout) -> Line | None:
    """The family over the symbols' own numbers, if they are counts in a row or even bins of them."""
    nominal = _nominal(layout)
    numbers = np.flatnonzero((nominal > math.exp(_NEVER)).all(axis=0))
    if len(numbers) < 2:
        return None
    logs = np.log(nominal[:, numbers])
    weights = nominal[:, numbers].max(axis=0)
    ratios = logs - logs.mean(axis=0)
    centre = np.average(numbers, weights=weights)
    level = np.average(ratios, axis=1, weights=weights)
    steps = numbers - centre
    rises = ratios - level[:, None]
    slope = rises @ (weights * steps) / (weights @ steps**2)
    misfit = (rises - slope[:, None] * steps) ** 2 @ weights
    if misfit.sum() > _EVEN**2 * (rises**2 @ weights).sum():
        return None
    return Line(level - slope * centre, slope, nominal.shape[1] - 1.0, counts=True)


class _Grid(NamedTuple):
    offset: Floats
    slope: Floats  # for one step of j
    masses: Floats  # [coordinate, j]: w[j] * q_k[j]
    jump: Ints  # by symbol


class _Layer(NamedTuple):
    """The sums from `first` on, after some number of observations. z is scaled so that its largest coordinate is 1."""

    first: int
    face: NDArray[np.int16]  # the largest coordinate
    stopping: Floats
    running: Floats
    decision: NDArray[np.int16]
    open: Bools  # where going on might pay


def _grid(layout: Layout, line: Line, step: float) -> _Grid:
    nominal = _nominal(layout)
    symbols = nominal.shape[1]
    taps = math.ceil(line.extent / step - 1e-9) + 1
    if taps > _MOST_TAPS:
        raise TooLarge
    in_a_row = line.counts and taps == symbols and _line_of_symbols(layout) is not None
    # An outer bin holds all counts beyond it, so it may need a point further out.
    points = np.arange(-1, taps + 1) if in_a_row else np.arange(taps)
    log_q = line.offset[:, None] + line.slope[:, None] * step * points
    log_q -= special.logsumexp(log_q, axis=0)
    jump = 1 + np.arange(symbols) if in_a_row else (nominal.T @ log_q).argmax(axis=1)
    masses = np.zeros(log_q.shape)
    for symbol, own in zip(nominal.T, points[jump], strict=True):
        masses += _share_of(symbol, log_q, np.ptp(line.slope) * step * (points - own))
    used = np.union1d(np.flatnonzero(masses.any(axis=0)), jump)
    first = used[0]
    offset = line.offset + line.slope * step * points[first]
    return _Grid(offset, line.slope * step, masses[:, first : used[-1] + 1].copy(), jump - first)


def _share_of(symbol: Floats, log_q: Floats, away: Floats) -> Floats:
    """W[x, j] * q_k[j] for one symbol with these masses, of which it keeps as much as it can.

    One point is enough for a single count, or a very rare symbol. Others take a linear program, which prefers points
    that are not far `away` from the symbol in log z, since those would tell more than it does.
    """
    clock.check()
    relative = log_q - np.log(np.maximum(symbol, math.exp(_NEVER)))[:, None]
    excess = relative.max(axis=0)
    nearest = excess.argmin()
    kept = symbol * np.exp(relative[:, nearest] - excess[nearest])
    if (symbol - kept).max() <= _LEFT_OVER:
        return np.outer(kept, np.arange(len(excess)) == nearest)
    columns = np.exp(relative - excess)
    worth = (symbol / max(symbol.max(), math.exp(_NEVER))) @ columns * (1 - _SPREADING * away**2)
    found = optimize.linprog(-np.maximum(worth, -1), columns, np.ones(len(symbol)))
    weights = np.maximum(found.x, 0) if found.success else np.zeros(len(worth))
    return np.asarray(symbol[:, None] * columns * weights / max((columns @ weights).max(), 1))


@compiled()
def _layer(
    log_base: Floats, slope: Floats, first: int, size: int, decision_of: Ints, running: Floats
) -> tuple[NDArray[np.int16], Floats, Floats, NDArray[np.int16]]:
    face = np.empty(size, np.int16)
    decision = np.empty(size, np.int16)
    stopping = np.zeros(size)
    observing = np.zeros(size)
    sums = np.empty(decision_of.max() + 1)
    for cell in range(size):
        top = -np.inf
        for k in range(len(slope)):
            if log_base[k] + slope[k] * (first + cell) > top:
                top = log_base[k] + slope[k] * (first + cell)
                face[cell] = k
        sums[:] = 0
        for k in range(len(slope)):
            z = np.exp(log_base[k] + slope[k] * (first + cell) - top)
            observing[cell] += running[k] * z
            if decision_of[k] >= 0:
                sums[decision_of[k]] += z
        decision[cell] = sums.argmax()
        sums[decision[cell]] = 0
        stopping[cell] = sums.sum()
    return face, stopping, observing, decision


@compiled(fastmath={"reassoc", "contract"})
def _going_on(log_base: Floats, grid: _Grid, here: _Layer, after: _Layer, values: Floats) -> Floats:
    """The cost of going on from each open cell, given the `values` of the layer after."""
    found = np.full(len(here.open), np.inf)
    z = np.empty(len(log_base))
    for cell in range(len(here.open)):
        if not here.open[cell]:
            continue
        total = here.first + cell
        face = here.face[cell]
        for k in range(len(z)):
            z[k] = np.exp(log_base[k] - log_base[face] + (grid.slope[k] - grid.slope[face]) * total)
        cost = here.running[cell]
        for j in range(grid.masses.shape[1]):
            target = np.uint64(total + j - after.first)
            leader = np.uint64(after.face[target])
            cost += z[leader] * grid.masses[leader, j] * values[target]
        found[cell] = cost
    return found


@compiled()
def _carried(chances: Floats, laws: Floats, cells: Ints, size: int) -> Floats:
    """The `chances` [coordinate, row] one observation later, by the cell to which each row's symbols lead."""
    after = np.zeros((len(laws), size))
    for k in range(len(laws)):
        for row in range(len(cells)):
            for x in range(cells.shape[1]):
                after[k, cells[row, x]] += chances[k, row] * laws[k, x]
    return after


class Surface:
    """Solves for the nominal laws. Where a set is a range that ends at its nominal law, that is still a lower bound."""

    def __init__(self, layout: Layout, scales: Scales, line: Line) -> None:
        self.layout = layout
        self.dimensions = 0 if line.counts else 2  # both the sums and the steps between them grow in number
        self._scales = scales
        self._line = line
        self._grids: dict[float, _Grid] = {}

    def solve(self, multipliers: Floats, resolution: float) -> Solution:
        layout = self.layout
        timing = self.layout.problem.timing
        if resolution not in self._grids:
            self._grids[resolution] = _grid(layout, self._line, self._step() / resolution)
        grid = self._grids[resolution]
        prices = layout.prices(multipliers)
        layers = self._layers(grid, prices)
        log_bases = np.log(prices.start) + grid.offset * np.arange(len(layers))[:, None]

        last = layers[-1]
        bound = last.stopping if len(layers) - 1 == timing.horizon else np.minimum(last.stopping, last.running)
        going = [np.zeros(len(last.open), bool)]
        for taken in reversed(range(len(layers) - 1)):
            clock.check()
            here = layers[taken]
            going_on = _going_on(log_bases[taken], grid, here, layers[taken + 1], bound)
            going.append(going_on < here.stopping if _is_look(layout, taken) else here.open)
            bound = np.where(going[-1], going_on, here.stopping)
        bound = bound * prices.start.max() * (1 - _STRAIGHT)
        draft = self._draft(grid, layers, going[::-1], log_bases, _NEGLIGIBLE * float(bound[0]))
        return Solution(compile_table(layout, prices, draft), bound)

    def _step(self) -> float:
        """Of t. The slope between the two closest hypotheses turns it into one of their log-likelihood ratio."""
        if self._line.counts:
            return 1.0
        slopes = self._line.slope
        decisions = self.layout.decision_of_coordinate
        rivals = (decisions[:, None] != decisions) & (decisions[:, None] >= 0) & (decisions >= 0)
        apart = np.abs(slopes[:, None] - slopes)[rivals]
        return float(_FIRST_STEP * self._scales.step / apart[apart > 0].min(initial=np.ptp(slopes)))

    def _layers(self, grid: _Grid, prices: Prices) -> list[_Layer]:
        """From the start to the last stage, or to where no test goes on."""
        layout = self.layout
        stages = last_stage(layout.problem.timing, self._scales, _LONGER_FOR_COUNTS if self._line.counts else 1)
        layers = list[_Layer]()
        cells = 0
        first = 0
        size = 1
        for taken in range(stages + 1):
            clock.check()
            # Layers do not shrink for as long as a test typically lasts.
            if cells + size * max(min(self._scales.observations, stages) - taken, 1) > MAX_CELLS:
                raise TooLarge
            log_base = np.log(prices.start) + taken * grid.offset
            face, stopping, running, decision = _layer(
                log_base, grid.slope, first, size, layout.decision_of_coordinate, prices.running
            )
            open_ = stopping > running if _is_look(layout, taken) else np.ones(size, bool)
            layers.append(_Layer(first, face, stopping, running, decision, open_))
            cells += size
            if not open_.any():
                break
            ends = np.flatnonzero(open_)[[0, -1]]
            first = first + int(ends[0])
            size = int(ends[1] - ends[0]) + grid.masses.shape[1]
        return layers

    def _draft(
        self, grid: _Grid, layers: list[_Layer], going: list[Bools], log_bases: Floats, negligible: float
    ) -> Draft:
        """The table ends at the first look at which stopping all tests that are left has a `negligible` cost."""
        layout = self.layout
        errors = layout.problem.figures.errors
        nominal = _nominal(layout)[:errors]
        exposed = np.exp(log_bases[0, :errors, None])  # by error and sum: its multiplier times the chance to be there
        sums = np.zeros(1, np.int64)
        moves = []
        log_z = []
        states = 1
        for taken, (log_base, after, goes) in enumerate(zip(log_bases, layers[1:], going[1:], strict=False), 1):
            log_z.append(log_base + grid.slope * sums[:, None])
            cells = sums[:, None] + grid.jump - after.first
            entered = np.zeros(len(goes), bool)
            entered[cells] = True
            onward = np.flatnonzero(entered & goes)
            exposed = _carried(exposed, nominal, cells, len(goes))[:, onward]
            if _is_look(layout, taken) and exposed.sum() < negligible:
                onward = onward[:0]
            number = -1 - after.decision.astype(np.int32)
            number[onward] = states + np.arange(len(onward))
            moves.append(number[cells])
            sums = onward + after.first
            states = states + len(onward)
            if states > self._scales.max_rows(layout):
                raise TooLarge
            if not len(onward):
                break
        return Draft.in_order(np.concatenate(moves), np.concatenate(log_z), np.zeros(states, np.int64), 1)


def _is_look(layout: Layout, taken: int) -> bool:
    return taken > 0 and taken % layout.problem.timing.look_every == 0

"""Exact laws on few symbols: backward induction over the very points that a test can reach.

Paths with equal likelihoods merge, so the points are few however many hypotheses there are, and nothing
is rounded. Exploring ends where stopping is surely best or where all paths together weigh next to nothing.
A point that was not explored costs at least `min(g(z), c . z)`, which keeps the lower bound true.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats
from stopwise.compiling import compiled
from stopwise_design import clock
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.methods import Scales, Solution, TooLarge
from stopwise_design.solver.tables import Draft, compile_table

MAX_POINTS = 1_500_000
_MARGIN = 3.0  # multipliers may move by this factor before the points are explored anew
_SAME = 1e-10  # logarithms closer than this are equal but for rounding
_MERGING = 1e-6  # taken off the bound, for points that were merged though not quite equal
_NEGLIGIBLE = 1e-7  # the share of the objective below which a point is not explored
_NEVER = -700.0


@compiled()
def _induce(
    moves: NDArray[np.int32], scales: Floats, stopping: Floats, running: Floats, forced: Bools
) -> tuple[Floats, Bools]:
    """The lower bound at each point, and where the best table on these points goes on."""
    bound = np.minimum(stopping, running)
    cost = stopping.copy()
    going = np.zeros(len(moves), np.bool_)
    for point in range(len(moves) - 1, -1, -1):
        if moves[point, 0] >= 0:
            low, high = running[point], running[point]
            for x in range(moves.shape[1]):
                low += scales[point, x] * bound[moves[point, x]]
                high += scales[point, x] * cost[moves[point, x]]
            going[point] = high < stopping[point] or forced[point]
            cost[point] = high if going[point] else stopping[point]
            bound[point] = low if forced[point] else min(low, stopping[point])
    return bound, going


class Reachable:
    def __init__(self, layout: Layout, scales: Scales) -> None:
        self.layout = layout
        self.dimensions = 0
        self._scales = scales
        self._explored_for = np.full(len(layout.coordinate), np.nan)

    def solve(self, multipliers: Floats, resolution: float) -> Solution:
        layout = self.layout
        timing = self.layout.problem.timing
        prices = layout.prices(multipliers)
        thetas = len(layout.problem.next_theta)
        if not (np.abs(np.log(multipliers / self._explored_for)) < np.log(_MARGIN)).all():
            errors = np.arange(len(multipliers)) < layout.problem.figures.errors
            self._explore(layout.prices(np.where(errors, _MARGIN * multipliers, multipliers)))
            self._explored_for = multipliers.copy()
        log_z = self._log_z + np.log(prices.start)
        stopping, running = layout.costs(prices, log_z)
        running = np.where(self._taken == timing.horizon, np.inf, running)
        forced = (self._taken == 0) | (self._taken % timing.look_every > 0)
        bound, going = _induce(self._moves, self._growth, stopping, running, forced)
        moves = np.where(going, np.arange(len(going)), layout.endings(log_z, self._theta)).astype(np.int32)[self._moves]
        draft = Draft.in_order(moves, log_z, self._theta, thetas)
        return Solution(compile_table(layout, prices, draft), bound[:thetas] * (1 - _MERGING))

    def _explore(self, prices: Prices) -> None:
        """Find the points, one layer for each observation. Each is scaled so that its largest likelihood is 1."""
        layout = self.layout
        next_theta = self.layout.problem.next_theta
        thetas, symbols = next_theta.shape
        with np.errstate(divide="ignore"):
            log_laws = np.maximum(np.log(layout.bands.central).transpose(0, 2, 1), 2 * _NEVER)
        negligible = _NEGLIGIBLE * self._scales.observations * layout.weights.sum()
        log_z = np.zeros((thetas, len(layout.sets)))
        theta = np.arange(thetas)
        mass = np.ones(thetas)
        layers = list[tuple[NDArray[Any], ...]]()
        total = 0
        limit = min(MAX_POINTS, 4 * self._scales.max_states)
        while len(theta):
            clock.check()
            total = total + len(theta)
            taken = len(layers)
            timing = layout.problem.timing
            stopping, running = layout.costs(prices, log_z + np.log(prices.start))
            open_ = (stopping > running) & (stopping * mass > negligible) & (taken != timing.horizon)
            open_ |= taken == 0 or taken % timing.look_every > 0
            # Layers do not shrink for as long as a test typically lasts.
            if (
                total + open_.sum() * max(symbols, min(2 * self._scales.observations, timing.horizon or np.inf) - taken)
                > limit
            ):
                raise TooLarge
            after = (log_z[open_, None] + log_laws[theta[open_]]).reshape(-1, log_z.shape[1])
            top = after.max(axis=1)
            after = np.maximum(after - top[:, None], _NEVER)
            onward = next_theta[theta[open_]].ravel()
            keys = np.ascontiguousarray(np.column_stack([np.rint(after / _SAME).astype(np.int64), onward]))
            _, first, which = np.unique(keys.view(f"V{keys.strides[0]}").ravel(), True, True)
            moves = np.full((len(theta), symbols), -1, np.int32)
            growth = np.zeros((len(theta), symbols))
            moves[open_] = total + which.reshape(-1, symbols)
            growth[open_] = np.exp(top).reshape(-1, symbols)
            layers.append((log_z, theta, moves, growth, np.full(len(theta), taken)))
            mass = np.bincount(which, (mass[open_, None] * growth[open_]).ravel(), len(first)).astype(float)
            log_z = after[first]
            theta = onward[first]
        self._log_z, self._theta, self._moves, self._growth, self._taken = map(
            np.concatenate, zip(*layers, strict=True)
        )

"""Exact laws on few symbols: backward induction over the very points that a test can reach.

Paths with equal likelihoods merge, so the points are few however many hypotheses there are, and nothing
is rounded. Exploring ends where stopping is surely best or where all paths together weigh next to nothing.
A point that was not explored costs at least `min(g(z), c . z)`, which keeps the lower bound true.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Floats, compiled
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.levels import TooLarge, row_costs
from stopwise_design.solver.methods import Scales
from stopwise_design.solver.tables import Draft, Solution, compile_table, ending

MAX_POINTS = 1_500_000
_MARGIN = 3.0  # multipliers may move by this factor before the points are explored anew
_SAME = 1e-10  # logarithms closer than this are equal but for rounding
_NEVER = -700.0


@compiled()
def _induce(
    moves: NDArray[np.int32], scales: Floats, stopping: Floats, running: Floats, roots: int
) -> tuple[Floats, Bools]:
    """The lower bound at each point, and where the best table on these points goes on."""
    bound, cost, going = np.minimum(stopping, running), stopping.copy(), np.zeros(len(moves), np.bool_)
    for point in range(len(moves) - 1, -1, -1):
        if moves[point, 0] >= 0:
            low, high = running[point], running[point]
            for x in range(moves.shape[1]):
                low += scales[point, x] * bound[moves[point, x]]
                high += scales[point, x] * cost[moves[point, x]]
            going[point] = high < stopping[point] or point < roots
            cost[point] = high if going[point] else stopping[point]
            bound[point] = low if point < roots else min(low, stopping[point])
    return bound, going


class Reachable:
    dimensions = 0

    def __init__(self, layout: Layout, scales: Scales) -> None:
        self._layout, self._scales = layout, scales
        self._explored_for = np.full(layout.hypotheses, np.nan)

    def refine(self, ratio: float) -> None:
        raise TooLarge

    def undo_refinement(self) -> None:
        raise TooLarge

    def widen(self) -> None:
        raise TooLarge

    def solve(self, multipliers: Floats) -> Solution:
        layout = self._layout
        prices, thetas = layout.prices(multipliers), len(layout.problem.next_theta)
        if not (np.abs(np.log(multipliers / self._explored_for)) < np.log(_MARGIN)).all():
            self._explore(layout.prices(_MARGIN * multipliers))
            self._explored_for = multipliers.copy()
        log_z = self._log_z + np.log(prices.start)
        bound, going = _induce(self._moves, self._growth, *row_costs(layout, prices, log_z), thetas)
        endings = ending.py_func(log_z[:, : layout.hypotheses].argmax(axis=1), self._theta, thetas)  # type: ignore[attr-defined]
        moves = np.where(going, np.arange(len(going)), endings).astype(np.int32)[self._moves]
        draft = Draft(
            moves,
            np.zeros(len(moves)),
            log_z,
            self._theta,
            np.arange(thetas),
            -np.arange(len(moves), dtype=float),
        )
        return Solution(compile_table(layout, prices, draft), bound[:thetas] * (1 - 1e-6))

    def _explore(self, prices: Prices) -> None:
        """Find the points, one layer for each observation. Each is scaled so that its largest likelihood is 1."""
        layout, next_theta = self._layout, self._layout.problem.next_theta
        thetas, symbols = next_theta.shape
        with np.errstate(divide="ignore"):
            log_laws = np.maximum(np.log(layout.bands.central).transpose(0, 2, 1), 2 * _NEVER)
        negligible = 1e-7 * self._scales.observations * layout.weights.sum()
        log_z, theta, mass = np.zeros((thetas, len(layout.sets))), np.arange(thetas), np.ones(thetas)
        layers, total = list[tuple[NDArray[Any], ...]](), 0
        limit = min(MAX_POINTS, 4 * self._scales.max_states)
        while len(theta):
            total += len(theta)
            stopping, running = row_costs(layout, prices, log_z + np.log(prices.start))
            open_ = ((stopping > running) & (stopping * mass > negligible)) | (not layers)
            # Layers do not shrink for as long as a test typically lasts.
            if total + open_.sum() * max(symbols, 2 * self._scales.observations - len(layers)) > limit:
                raise TooLarge
            after = (log_z[open_, None] + log_laws[theta[open_]]).reshape(-1, log_z.shape[1])
            top = after.max(axis=1)
            after, onward = np.maximum(after - top[:, None], _NEVER), next_theta[theta[open_]].ravel()
            keys = np.ascontiguousarray(np.column_stack([np.rint(after / _SAME).astype(np.int64), onward]))
            _, first, which = np.unique(keys.view(f"V{keys.strides[0]}").ravel(), True, True)
            moves, growth = np.full((len(theta), symbols), -1, np.int32), np.zeros((len(theta), symbols))
            moves[open_], growth[open_] = total + which.reshape(-1, symbols), np.exp(top).reshape(-1, symbols)
            layers.append((log_z, theta, moves, growth))
            mass = np.bincount(which, (mass[open_, None] * growth[open_]).ravel(), len(first)).astype(float)
            log_z, theta = after[first], onward[first]
        self._log_z, self._theta, self._moves, self._growth = map(np.concatenate, zip(*layers, strict=True))

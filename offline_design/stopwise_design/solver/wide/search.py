"""When to work on the table and the bound that give a set's error and its run length an adversary each.

Under a range the two adversaries differ most, and no other solver closes the gap, so this work comes first and has a
share of the time. Under other sets it has only the time that the solvers leave.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from stopwise.arrays import Floats
from stopwise_design import clock
from stopwise_design.certificate.repeated import evaluate
from stopwise_design.solver.keeper import Keeper
from stopwise_design.solver.layout import lay_out
from stopwise_design.solver.methods import Scales
from stopwise_design.solver.proofs import RATIOS
from stopwise_design.solver.wide import ratio_bound, walls

_SHARE = 0.5  # of the time that is left, for the corridor and then for the bounds
_GROWTH = 2.0, 6.0  # the least and the greatest factor on the time from one bound to the next
_GAINS_TO_COME = 3.0  # times the last, that all further bounds may add
_WORTHWHILE = 0.1  # the share of the gap asked for, which they must promise


class WideSearch:
    def __init__(self, keeper: Keeper, scales: Scales, multipliers: Floats) -> None:
        problem = keeper.problem
        self._keeper = keeper
        self._scales = scales
        self._multipliers = multipliers
        self._bounds: Iterator[tuple[float, dict[str, Any]]] = iter(())
        self.came_first = any(not laws.exact and (laws.source or len(laws.lower) > 1) for laws in problem.sets)
        self._found: list[float] = []
        self._seconds: list[float] = []  # that each bound took
        if ratio_bound.suits(problem, scales):
            self._bounds = ratio_bound.bounds(problem, scales, multipliers)

    def begin(self) -> None:
        """Does nothing unless some hypothesis is a range."""
        problem = self._keeper.problem
        if not self.came_first:
            return
        if walls.suits(problem) and self._keeper.gap > self._scales.gap:
            with suppress(clock.OutOfTime), clock.until(self._share()):
                self._offer_corridor()
        deadline = self._share()
        with suppress(clock.OutOfTime), clock.until(deadline):
            self._raise_bound(deadline)

    def finish(self) -> None:
        """Raises `OutOfTime` at the keeper's deadline."""
        with clock.until(self._keeper.deadline):
            self._raise_bound(self._keeper.deadline)

    def _share(self) -> float:
        return clock.now() + _SHARE * self._keeper.seconds_left()

    def _raise_bound(self, deadline: float) -> None:
        while self._keeper.best and self._keeper.gap > self._scales.gap and self._promising(deadline):
            if not self._next_bound():
                return

    def _promising(self, deadline: float) -> bool:
        """Judged from the third bound on, since the first also finds the multipliers."""
        if len(self._found) < 3:
            return True
        before, last = self._found[-2:]
        in_reach = last + _GAINS_TO_COME * (last - before)
        growth = np.clip(self._seconds[-1] / max(self._seconds[-2], 1e-9), *_GROWTH)
        in_time = clock.now() + growth * self._seconds[-1] < deadline
        return bool(in_time and in_reach > self._keeper.bound * (1 + _WORTHWHILE * self._scales.gap))

    def _next_bound(self) -> bool:
        began = clock.now()
        if (found := next(self._bounds, None)) is None:
            return False
        bound, params = found
        self._found.append(bound)
        self._seconds.append(clock.now() - began)
        self._keeper.offer_bound(bound, {"by": RATIOS, "params": params})
        return True

    def _offer_corridor(self) -> None:
        problem = self._keeper.problem
        if found := walls.corridor_table(problem, self._scales, self._multipliers):
            table, multipliers = found
            began = clock.now()
            performance = evaluate(problem, table, self._scales.slack)
            self._keeper.offer(performance, lay_out(problem), multipliers, clock.now() - began)

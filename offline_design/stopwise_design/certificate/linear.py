"""The linear equation of a table under fixed laws, `d = residual + going * (mean of d[next])`, solved roughly.

Iterating suits short tests, and tables whose states come before their successors. A long test walks back and forth, and
needs about the root of its length in sweeps for each digit. But its moves are short, so its matrix is banded, and
elimination fills no more than the band. Where it is not plain which is quicker, iterating gets as long as
elimination would take, and then gives way to it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from stopwise.arrays import Floats, Ints
from stopwise_design import clock
from stopwise_design.certificate import kernels

MOST_WORK = 3e9  # of one elimination, in multiplications
_WORK_A_SECOND = 1e9  # on a slow machine. An elimination cannot be interrupted, so it must fit into the time left.
_WORK_FOR_AN_ENTRY = 60  # of the factors, beside the multiplications
_WORK_FOR_A_MOVE, _WORK_FOR_A_CALL = 3, 5e4  # in one sweep
_LEAST_ITERATIONS, _MOST_ITERATIONS = 8, 300
_FAILURES = 2  # of iterating, after which an order of the states with a narrower band is looked for


class _Elimination(NamedTuple):
    order: Ints  # of the states that go on
    work: float
    sweeps: float  # that it takes at least for a value to cross the table, where tests can turn back


class Linear:
    """Solves for whatever laws `driven` holds at the time. They may change only if `fixed` is false."""

    def __init__(self, driven: kernels.Driven, going: Floats, fixed: bool) -> None:
        self._driven = driven
        self._going = going
        self._fixed = fixed
        self._elimination = self._in_order(np.flatnonzero(going > 0))
        self._solve: Callable[[Floats], Floats] | None = None
        self._failures = 0
        self._spent = 0.0  # the work of iterating so far
        self._sweep_work = _WORK_FOR_A_MOVE * driven.next.size + _WORK_FOR_A_CALL

    def correction(self, residual: Floats, scale: Floats, gain: float, enough: float) -> Floats:
        """`scale` is the size of the values, which span many orders of magnitude and all need their digits."""
        banded = self._elimination.work <= min(self._elimination.sweeps * self._sweep_work, MOST_WORK)
        if self._solve is None and not banded:
            change, converged = self._iterate(residual, scale, gain, enough)
            if converged or not self._may_eliminate():
                return change
        if self._solve is None or not self._fixed:
            self._solve = self._factorised()
        order = self._elimination.order
        change = np.zeros(len(residual))
        change[order] = self._solve(residual[order])
        return change

    def _may_eliminate(self) -> bool:
        """Asked each time that iterating has failed."""
        self._failures += 1
        if self._elimination.work > MOST_WORK and self._failures == _FAILURES:
            order = self._elimination.order
            narrow = self._in_order(order[csgraph.reverse_cuthill_mckee(self._transitions(order))])
            self._elimination = min(self._elimination, narrow, key=lambda each: each.work)
        return self._elimination.work <= min(self._spent, MOST_WORK)

    def _in_order(self, order: Ints) -> _Elimination:
        below, above = kernels.fronts(self._driven.next, order)
        entries = below.sum() + above.sum() + len(order) * self._driven.next.shape[1]
        sweeps = len(order) ** 2 / (below.sum() + above.sum()) if below.sum() > len(order) else 0.0
        return _Elimination(order, float(below @ above + _WORK_FOR_AN_ENTRY * entries), sweeps)

    def _transitions(self, order: Ints) -> sparse.csr_array:
        """The chances of moving and going on, among these states."""
        successor, laws, row = self._driven
        place = np.full(len(successor), -1, np.int32)
        place[order] = np.arange(len(order))
        targets = place[successor[order]]
        inside = targets >= 0
        chances = laws[row[order]] * self._going[order, None]
        ends = np.append(0, inside.sum(axis=1).cumsum()).astype(np.int32)
        return sparse.csr_array((chances[inside], targets[inside], ends), (len(order), len(order)))

    def _factorised(self) -> Callable[[Floats], Floats]:
        """Without pivoting, which would leave the band. An M-matrix needs none."""
        order, work, _ = self._elimination
        clock.check(work / _WORK_A_SECOND)
        matrix = sparse.csc_array(sparse.eye_array(len(order)) - self._transitions(order))
        try:
            factors = linalg.splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:  # singular
            return lambda residual: np.full(len(residual), np.nan)
        return lambda residual: np.asarray(factors.solve(residual))

    def _iterations(self) -> int:
        """Each takes two sweeps."""
        worthwhile = math.ceil(self._elimination.work / self._sweep_work / 2)
        return min(max(worthwhile, _LEAST_ITERATIONS), _MOST_ITERATIONS)

    def _iterate(self, residual: Floats, scale: Floats, gain: float, enough: float) -> tuple[Floats, bool]:
        """BiCGSTAB on the equation that one sweep leaves, or plain sweeps where that breaks down."""
        source = np.divide(residual, self._going, out=np.zeros(len(scale)), where=self._going > 0)
        iterations = self._iterations()

        def swept(values: Floats) -> Floats:
            clock.check()
            self._spent += self._sweep_work
            kernels.sweep(self._driven, self._going, source, values)
            return values

        def lost(scaled: Floats) -> Floats:
            clock.check()
            self._spent += self._sweep_work
            return kernels.lost_in_sweep(self._driven, self._going, scale, scaled)

        right = swept(np.zeros(len(scale))) / scale
        size = max(float(np.linalg.norm(right)), 1e-300)
        operator = linalg.LinearOperator((len(scale),) * 2, lost, dtype=float)
        with np.errstate(all="ignore"):
            found, failure = linalg.bicgstab(operator, right / size, rtol=gain, atol=enough / size, maxiter=iterations)
            sound = np.linalg.norm(operator @ found - right / size) < (1 if failure else max(0.5, 2 * enough / size))
        change = swept(found * size * scale if sound else np.zeros(len(scale)))
        for _ in range(0 if sound else iterations):
            swept(change)
        return change, bool(sound and not failure)

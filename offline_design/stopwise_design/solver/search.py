"""The search for multipliers (Theorem 9) and for a resolution at which the gap is met.

Each trial solves for one choice of multipliers and certifies the table. Any trial gives a lower bound, its
cost less `multipliers . limits`; any trial whose certified errors are within the limits is a candidate.
The search keeps the best of each, so it has a valid answer whenever it is cut short.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from stopwise.arrays import Floats
from stopwise_design.certificate.repeated import Performance, evaluate
from stopwise_design.problem import Problem
from stopwise_design.solver.levels import TooLarge
from stopwise_design.solver.methods import Method, Scales

Progress = Callable[[str], None]

_CHEAP = 60_000  # moves in a table that takes no time worth saving


@dataclass(frozen=True, eq=False)
class Trial:
    multipliers: Floats
    performance: Performance
    bound: float
    loss: float  # the part of the gap that is due to the resolution
    seconds: float

    @property
    def spare(self) -> float:
        """What the room that is left under the limits is worth."""
        return float(np.nansum(self.multipliers * (self.performance.problem.limits - self.performance.errors)))

    @property
    def moves(self) -> int:
        return self.performance.table.next.size


class Search:
    def __init__(
        self, problem: Problem, multipliers: Floats, scales: Scales, deadline: float, progress: Progress
    ) -> None:
        self.problem, self.aim, self.deadline = problem, scales.gap, deadline
        self._slack = min(scales.gap, 0.01) / 200 / scales.observations
        self.best: Trial | None = None
        self.bound = sum(term.weight for term in problem.terms)  # every test takes one observation
        self._multipliers, self._progress = multipliers, progress
        self._cuts: list[tuple[float, Floats]] = []
        self._steering = _Steering(len(multipliers))

    @property
    def gap(self) -> float:
        return self.best.performance.objective / self.bound - 1 if self.best else np.inf

    def offer(self, trial: Trial) -> None:
        self.bound = max(self.bound, trial.bound)
        limits, performance = self.problem.limits * (1 - 1e-8), trial.performance
        if np.isfinite(performance.objective):
            self._cuts.append((performance.objective, performance.errors - limits))
        best = self.best.performance.objective if self.best else np.inf
        if not (performance.errors > limits).any() and performance.objective <= best:
            self.best = trial
        gap = f"within {self.gap:.2%} of the optimum" if self.best else "looking for multipliers"
        self._progress(f"{len(performance.table.stop):,} states, {gap}")

    def run(self, method: Method) -> None:
        """Refine until the gap is met, refining stops helping, or a budget ends. May raise `TooLarge` at once."""
        trial = self._try(method, self._multipliers)
        # Where rounding swallows the evidence, a table says nothing about the multipliers.
        for _ in range(12):
            rough = not trial.loss < (0.5 if method.dimensions > 1 else 0.05) and trial.moves < _CHEAP / 4
            if not (rough and (finer := self._refined(method, 2, trial))):
                break
            trial = finer
        losses: list[float] = []
        while True:
            # What costs nothing is made better than was asked.
            aim = self.aim / 20 if trial.moves < _CHEAP and len(losses) < 7 else self.aim
            trial = self._approach(method, trial)
            losses.append(trial.loss)
            if trial.loss < 0.85 * aim or self.best is None:
                trial = self._tune(method, trial, aim if trial.loss < 0.05 else 4 * trial.loss, 15)
                if self.gap <= aim or (self.gap <= self.aim and losses[-1] < aim):
                    return
            ratio = float(np.clip(np.sqrt(max(trial.loss, 0) / (0.65 * aim)), 1.3, 2))
            stalled = len(losses) > (10 if trial.moves < _CHEAP / 2 else 3) and min(losses[-2:]) > 0.75 * min(
                losses[:-2]
            )
            if self.best and (stalled or trial.loss < aim / 5):
                break
            finer = self._refined(method, ratio, trial) or self._refined(method, min(ratio / 1.3, 1.3), trial)
            if finer is None:
                break
            if finer.loss > 1.4 * trial.loss / ratio**2:
                method.widen()
            trial = finer
        trial = self._tune(method, trial, aim, 60)
        if self.gap > self.aim and trial.loss < self.gap / 2:
            self._raise_bound(method, trial)

    def _raise_bound(self, method: Method, trial: Trial) -> None:
        """Where errors move in steps the best bound lies at a kink, which Kelley's cutting planes find.

        A table's cost is linear in the multipliers, and no bound can be above it.
        """
        limited, best = np.isfinite(self.problem.limits), trial
        for _ in range(20 if limited.any() and trial.moves < _CHEAP else 0):
            costs, excesses = map(np.array, zip(*self._cuts, strict=True))
            centre = best.multipliers[limited]
            planes = np.column_stack([np.ones(len(costs)), -excesses[:, limited] * centre])
            found = optimize.linprog(
                -np.eye(len(centre) + 1)[0], planes, costs, bounds=[(None, None), *[(0.25, 4)] * len(centre)]
            )
            if not found.success or found.x[0] < self.bound * (1 + trial.loss + self.aim / 20) or self._late(trial):
                return
            multipliers = best.multipliers.copy()
            multipliers[limited] *= found.x[1:]
            with suppress(TooLarge):
                best = max(best, self._try(method, multipliers), key=lambda each: each.bound)

    def _refined(self, method: Method, ratio: float, trial: Trial) -> Trial | None:
        late = time.monotonic() + 4 * trial.seconds * ratio**method.dimensions > self.deadline
        if ratio < 1.1 or not method.dimensions or (late and (self.best or trial.loss < 0.5)):
            return None
        method.refine(ratio)
        try:
            finer = self._try(method, trial.multipliers)
        except TooLarge:
            method.undo_refinement()
            return None
        self._steering.loosen()
        return finer

    def _try(self, method: Method, multipliers: Floats) -> Trial:
        began, problem = time.monotonic(), self.problem
        solution = method.solve(multipliers)
        performance = evaluate(problem, solution.table, self._slack)
        cost = float(solution.bounds[problem.starts].max())
        bound = cost - float(np.nansum(multipliers * problem.limits))
        loss = (performance.run_length + multipliers @ performance.errors - cost) / max(bound, self.bound)
        trial = Trial(multipliers, performance, bound, float(loss), time.monotonic() - began)
        self._multipliers = multipliers
        self.offer(trial)
        return trial

    def _next(self, method: Method, trial: Trial, margin: Floats | float) -> Trial | None:
        """A trial that aims at errors a factor `exp(-margin)` below the limits."""
        miss = np.nan_to_num(np.log(trial.performance.errors / self.problem.limits) + margin)
        miss[np.abs(miss) < 0.8 * margin] = 0
        if not miss.any():
            return None
        moved = np.clip(trial.multipliers * np.exp(self._steering.step(miss)), 1e-4 * self.aim * self.bound, 1e19)
        try:
            return self._try(method, np.where(miss == 0, trial.multipliers, moved))
        except TooLarge:
            return None

    def _late(self, trial: Trial) -> bool:
        return time.monotonic() + trial.seconds > self.deadline

    def _approach(self, method: Method, trial: Trial) -> Trial:
        """Bring the multipliers about as close as this resolution can tell."""
        for _ in range(6):
            errors, limits = trial.performance.errors, self.problem.limits
            off = np.nansum(trial.multipliers * (errors - limits) * np.log(errors / limits)) / self.bound
            if off < max(trial.loss, self.aim) / 8 or self._late(trial):
                break
            trial = self._next(method, trial, 0.0) or trial
        return trial

    def _tune(self, method: Method, trial: Trial, aim: float, turns: int) -> Trial:
        """Move the multipliers until the limits are met with little to spare."""
        limited = int(np.isfinite(self.problem.limits).sum())
        # Aim inside the limits by what the gap can afford, and by more whenever errors keep stepping over them.
        allowance = max(aim - trial.loss, trial.loss / 4, aim / 10) / 2
        for turn in range(1, max(turns, 30 * bool(self.best)) if limited else 0):
            enough = self.gap <= max(aim, 1.1 * trial.loss + aim / 10)
            if self.best and (enough or self._late(trial) or turn > (30 if trial.moves < _CHEAP else 10)):
                break
            if turn % 5 == 0 or (self._late(trial) and not self.best):
                allowance = min(2 * allowance, (self.gap - trial.loss) / 2)
                self._steering.loosen()
            margins = allowance * self.bound / limited / (trial.multipliers * self.problem.limits)
            trial = self._next(method, trial, np.minimum(margins, 0.1 + turn / 20)) or trial
        return trial


class _Steering:
    """Steps in the log multipliers. An error is about inversely proportional to its own, but can be far steeper."""

    def __init__(self, count: int) -> None:
        self._length, self._miss, self._step = np.ones(count), np.zeros(count), np.zeros(count)

    def step(self, miss: Floats) -> Floats:
        """By the secant where the last step overshot, and a little longer where it fell well short."""
        with np.errstate(all="ignore"):
            secant = np.maximum(self._step / (self._miss - miss), self._length / 8)
            short = np.where(miss / self._miss > 0.5, np.minimum(1.6 * self._length, 4), self._length)
        self._length = np.where(miss * self._miss < 0, secant, short)
        self._miss, self._step = miss, np.clip(self._length * miss, -1.5, 1.5)
        return self._step

    def loosen(self) -> None:
        """Forget the last step, since the errors' dependence on the multipliers has changed."""
        self._length, self._miss = np.clip(2 * self._length, 0.15, 1), np.zeros(len(self._miss))

"""The search for multipliers (Theorem 9), and for a resolution at which the gap is met.

A trial solves the Bellman equation for one choice of multipliers m, and works out the figures f of its table. With
rho the cost at the start, `rho - m . limit` is a lower bound on every test's objective, and a table within the limits
is an upper bound. The search keeps the best of each, so it has a valid answer whenever it is cut short.

Two things hold the bounds apart, both measured as shares of the lower one:

    loss = m . f - rho      what the table loses to its resolution
    miss                    what better multipliers would gain, as `multipliers` foresees it

Multipliers  After each trial they take one step of the bundle method, toward errors a margin below the limits. When
             the miss is negligible, the margin of an error over its limit widens, and all narrow if none is over.
             `trim` spends what a table leaves unused.
Refining     The resolution rises when the loss takes up most of the gap that is aimed at, and outweighs the miss.
             It rises no more once that has stopped helping, or would overrun the time or the states.
Stopping     The search ends when the gap is met, when the last resolution has had its trials, or at the deadline.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Bools, Floats
from stopwise.errors import InputError
from stopwise_design import clock
from stopwise_design.certificate.repeated import Performance, evaluate
from stopwise_design.problem import Problem
from stopwise_design.solver.layout import Layout
from stopwise_design.solver.methods import Method, Scales, TooLarge
from stopwise_design.solver.multipliers import Bundle
from stopwise_design.solver.trim import trimmed

Progress = Callable[[str], None]

_CHEAP = 1_000_000  # moves and nodes times the observations in a test, up to which a trial takes no time worth saving
_LEAST_SWEEPS = 15  # that even the shortest tests need, in place of their observations
_CHEAP_AIM = 1 / 20  # such tables are brought within this share of the gap that was asked
_LOSS_ALLOWED = 0.9  # the share of the aim above which a loss calls for refining
_LOSS_WANTED = 0.7  # the share to which a refinement should bring it; a loss goes as the square of the step
_REFINEMENTS = 1.3, 2.4  # the least and the greatest factor on the resolution
_HELPING = 0.8  # the factor to which refining must cut the loss,
_PATIENCE = {False: 2, True: 4}  # within so many refinements, by whether tables are cheap
_SWALLOWED = 0.1  # a loss at which rounding so distorts the errors that they would mislead the multipliers
_HOPELESS = 0.5  # a loss at which rounding swallows all evidence, so that a finer step may not show at once
_NEGLIGIBLE = 1 / 10  # a miss, or the rest of the gap, below this share of the loss or the aim
_TRIALS = {False: 16, True: 40}  # at one resolution, by whether tables are cheap
_CANDIDATES = 4  # trials within the limits, and with nothing to gain, after which a resolution has shown its best
_TRIALS_TO_COME = 5  # the time for so many must be left, to begin a finer resolution
_MARGINS_SHARE = 0.4
_WIDENING = 3.0
_FIRST_MARGIN, _GREATEST_MARGIN = 0.05, 3.0  # the most for the first margins, and the least at which widening ends
_CERTIFYING = 7.0  # the final certificate takes about so many times as long as a trial's figures
_PRECISION = 1 / 200  # of a trial's figures, as a share of the gap
_SAME = 1e-3  # multipliers this close would give the same table again
_INSIDE = 1 - 1e-8  # of a limit, which leaves room for the certificate's own rounding


@dataclass(frozen=True, eq=False)
class Trial:
    layout: Layout
    multipliers: Floats
    performance: Performance
    loss: float
    seconds: float
    figuring: float  # the part of `seconds` that the figures took
    cheap: bool


def _over(performance: Performance) -> Bools:
    return np.asarray(performance.values > performance.problem.figures.limit * _INSIDE)


def within_limits(performance: Performance) -> bool:
    return math.isfinite(performance.objective) and not _over(performance).any()


class _Ladder:
    """The rule for refining."""

    def __init__(self, dimensions: int) -> None:
        self._resolutions = [1.0]
        self.final = not dimensions
        self._dimensions = dimensions
        self._least_loss = math.inf
        self._in_vain = 0

    @property
    def resolution(self) -> float:
        return self._resolutions[-1]

    def descend(self) -> bool:
        """Go back for good, where the multipliers have made tables too large. False if there is no way back."""
        if len(self._resolutions) == 1:
            return False
        self._resolutions.pop()
        self.final = True
        return True

    def factor(self, trial: Trial, aim: float, deadline: float) -> float:
        """By which the resolution should rise after this trial; 1 if it should stay."""
        if self.final or trial.loss <= _LOSS_ALLOWED * aim:
            return 1.0
        trials_left = max(deadline - clock.now(), 0) / trial.seconds
        affordable = (trials_left / _TRIALS_TO_COME) ** (1 / self._dimensions)
        wanted = np.clip(math.sqrt(trial.loss / (_LOSS_WANTED * aim)), *_REFINEMENTS)
        return float(min(wanted, affordable)) if affordable >= _REFINEMENTS[0] else 1.0

    def climb(self, factor: float, coarser: Trial, finer: Trial) -> None:
        self._resolutions.append(self.resolution * factor)
        self._least_loss = min(self._least_loss, coarser.loss)
        helped = finer.loss <= _HELPING * self._least_loss or self._least_loss >= _HOPELESS
        self._in_vain = 0 if helped else self._in_vain + 1
        self.final = self._in_vain >= _PATIENCE[finer.cheap]


class Search:
    def __init__(self, problem: Problem, scales: Scales, deadline: float, progress: Progress) -> None:
        self.problem = problem
        self.aim = scales.gap
        self.bound = sum(term.weight for term in problem.terms) * problem.timing.look_every  # no test is shorter
        self.best: Performance | None = None
        self.origin: Trial | None = None  # from which `best` came
        self.loss = math.inf  # of the last trial
        self._observations = scales.observations
        self._deadline = deadline
        self._progress = progress
        self._slack = scales.accuracy * _PRECISION / scales.observations

    @property
    def gap(self) -> float:
        return self.best.objective / self.bound - 1 if self.best else math.inf

    @property
    def deadline(self) -> float:
        """By when to finish, so that the best table can still be certified. Without one, there is nothing to lose."""
        return self._deadline - _CERTIFYING * self.origin.figuring if self.origin else math.inf

    def run(self, method: Method, multipliers: Floats) -> None:
        """Raises `TooLarge` if not even the first trial fits, and `OutOfTime` at the deadline."""
        bundle = Bundle(self.problem.figures, least=self.aim * _PRECISION**2 * self.bound)
        ladder = _Ladder(method.dimensions)
        trial = self._try(method, multipliers, ladder.resolution)
        while True:
            trial, factor = self._settle(method, bundle, ladder, trial)
            if factor == 1:
                return
            multipliers = bundle.step(self._first_margins(trial))[0] if trial.loss < _SWALLOWED else trial.multipliers
            try:
                finer = self._try(method, multipliers, ladder.resolution * factor)
            except TooLarge:
                ladder.final = True
                continue
            ladder.climb(factor, trial, finer)
            bundle.forget()
            trial = finer

    def _settle(self, method: Method, bundle: Bundle, ladder: _Ladder, trial: Trial) -> tuple[Trial, float]:
        """Move the multipliers at one resolution. Returns the last trial, and the factor to refine by; 1 to stop."""
        margins = self._first_margins(trial)
        candidates = 0
        least_loss = math.inf
        for _ in range(_TRIALS[trial.cheap]):
            aim = self._aim(trial)
            figures = np.minimum(trial.performance.values, self.bound / self._slack)
            bundle.add(trial.multipliers, figures, min(trial.loss, _SWALLOWED) * self.bound)
            multipliers, miss = bundle.step(margins)
            settled = miss / self.bound <= _NEGLIGIBLE * max(trial.loss, aim)
            settled |= bool(np.allclose(multipliers, trial.multipliers, rtol=_SAME, atol=0))
            within = within_limits(trial.performance)
            factor = ladder.factor(trial, aim, min(self.deadline, self._deadline))
            if within and self.gap > aim and (trial.cheap or (settled and factor == 1)):
                self.trim(trial, at_random=False)
            candidates += within and settled
            if self.gap <= aim:
                return trial, 1.0
            if factor > 1 and (trial.loss >= _SWALLOWED or candidates or (settled and self.best and not trial.cheap)):
                break
            least_loss = min(least_loss, trial.loss)
            spent = factor == 1 and self.aim < least_loss < _SWALLOWED and self.gap <= least_loss * (1 + _NEGLIGIBLE)
            if spent or candidates == _CANDIDATES or margins.max() > _GREATEST_MARGIN:
                break
            if settled:
                margins = margins / 2 if within else margins * np.where(_over(trial.performance), _WIDENING, 1)
                multipliers = bundle.step(margins)[0]
            try:
                trial = self._try(method, multipliers, ladder.resolution)
            except TooLarge:
                if not ladder.descend():
                    return trial, 1.0
                bundle.forget()
                trial = self._try(method, trial.multipliers, ladder.resolution)
        return trial, factor

    def _aim(self, trial: Trial) -> float:
        return self.aim * _CHEAP_AIM if trial.cheap else self.aim

    def _first_margins(self, trial: Trial) -> Floats:
        """In log error. They cost equal parts of a share of what the aim leaves beside the loss."""
        aim = self._aim(trial)
        limits = self.problem.figures.limit
        spare = max(aim - trial.loss, aim * (1 - _LOSS_WANTED), trial.loss * _NEGLIGIBLE) * self.bound
        each = _MARGINS_SHARE * spare / max(np.isfinite(limits).sum(), 1)
        return np.asarray(np.fmin(each / (trial.multipliers * limits), _FIRST_MARGIN))

    def trim(self, trial: Trial, at_random: bool) -> None:
        with clock.until(self.deadline):
            for performance in trimmed(trial.performance, at_random, self._slack):
                self._offer(trial, performance)
                if self.gap <= self._aim(trial):
                    return

    def _try(self, method: Method, multipliers: Floats, resolution: float) -> Trial:
        problem = self.problem
        began = clock.now()
        with clock.until(self.deadline):
            solution = method.solve(multipliers, resolution)
            solved = clock.now()
            performance = evaluate(problem, solution.table, self._slack, budget=solution.budget)
        cost = float(solution.bounds[problem.starts].max())
        self.bound = max(self.bound, cost - float(np.nansum(multipliers * problem.figures.limit)))
        self._refuse_if_impossible()
        loss = float(multipliers @ performance.values - cost) / self.bound
        cheap = (solution.table.next.size + solution.nodes) * max(self._observations, _LEAST_SWEEPS) < _CHEAP
        trial = Trial(method.layout, multipliers, performance, loss, clock.now() - began, clock.now() - solved, cheap)
        self.loss = loss
        self._offer(trial, performance)
        return trial

    def _offer(self, trial: Trial, performance: Performance) -> None:
        if within_limits(performance) and (not self.best or performance.objective < self.best.objective):
            self.best = performance
            self.origin = trial
        gap = f"within {self.gap:.2%} of the optimum" if self.best else "looking for multipliers"
        self._progress(f"{len(performance.table.stop):,} states, {gap}")

    def _refuse_if_impossible(self) -> None:
        """A lower bound above the objective of the worst conceivable test shows that there is none."""
        problem = self.problem
        horizon = self.problem.timing.horizon
        if horizon and self.bound > horizon * sum(term.weight for term in problem.terms) + np.nansum(problem.costs):
            raise InputError(
                f"stopping.max_observations: no test of at most {horizon:,} observations can meet the error limits. "
                "Raise it, or loosen them."
            )

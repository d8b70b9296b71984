"""The search for multipliers (Theorem 9), and for a resolution at which the gap is met.

A trial solves the Bellman equation for one choice of multipliers m, and works out the figures f of its table. With
rho the cost at the start, `rho - m . limit` is a lower bound on every test's objective, and a table within the limits
is an upper bound. The keeper holds the best of each, so there is a valid answer whenever the search is cut short.

Two things hold the bounds apart, both measured as shares of the lower one:

    loss = m . f - rho      what the table loses to its resolution
    miss                    what better multipliers would gain, as `multipliers` foresees it

Multipliers  After each trial they take one step of the bundle method, toward errors a margin below the limits. When
             the miss is negligible, the margin of an error over its limit widens, and all narrow if none is over.
             `trim` spends what a table leaves unused.
Refining     The resolution rises when the loss takes up most of the gap that is aimed at, and outweighs the miss.
             After a rise in vain, the best is made of this resolution first, while its trials are quick.
             It rises no more once that has stopped helping, or would overrun the time or the states.
Stopping     The search ends when the gap is met, when the last resolution has had its trials, or at the deadline.
             If the gap is then far above the loss, `steering` moves the multipliers by the errors alone. Last, the best
             table within the limits is trimmed, and time is kept for that.
"""

import math
from contextlib import suppress

import numpy as np

from stopwise.arrays import Floats
from stopwise_design import clock
from stopwise_design.certificate.repeated import Performance, evaluate
from stopwise_design.obstacles import Obstacle
from stopwise_design.solver.keeper import INSIDE, Keeper, over, within_limits
from stopwise_design.solver.ladder import LOSS_WANTED, SWALLOWED, Ladder, Trial
from stopwise_design.solver.methods import PRECISION, TooLarge
from stopwise_design.solver.multipliers import Bundle
from stopwise_design.solver.proofs import RATIOS, Recipe, dual_bound, start_cost
from stopwise_design.solver.steering import raised, steer
from stopwise_design.solver.trim import trimmed

_CHEAP = 1_000_000  # moves and nodes times the observations in a test, up to which a trial takes no time worth saving
_LEAST_SWEEPS = 15  # that even the shortest tests need, in place of their observations
_CHEAP_AIM = 1 / 20  # such tables are brought within this share of the gap that was asked
_NEGLIGIBLE = 1 / 10  # a miss, or the rest of the gap, below this share of the loss or the aim
_TRIALS = {False: 16, True: 40}  # at one resolution, by whether tables are cheap
_CANDIDATES = 4  # trials within the limits, and with nothing to gain, after which a resolution has shown its best
_MARGINS_SHARE = 0.4
_WIDENING = 3.0
_FIRST_MARGIN, _GREATEST_MARGIN = 0.05, 3.0  # the most for the first margins, and the least at which widening ends
_STALE, _NEARER = 5, 0.9  # so many trials in a row may fail to cut loss and overstep to this share
_UNEXPLAINED = 1.5  # times the loss: a gap beyond it is for want of a table that just keeps the limits
_STEERING_MARGIN, _STEERING_TURNS = 0.01, 12
_FEW_TURNS = 4  # with fewer left and no table within the limits, multipliers are only raised
_RAISINGS = 3
_LEAST_OWN_LOSS = 1 / 4  # of a loss, since a bound also lacks what better multipliers would gain
_AMPLE_TURNS = 20
_TRIMMING = 1.5  # times the seconds of a trial, that are kept for trimming its table
_SAME = 1e-3  # multipliers this close would give the same table again


class _Rung:
    """What the trials at one resolution have shown."""

    def __init__(self, first: Trial) -> None:
        self.closest = first
        self.least_loss = math.inf
        self.candidates = 0  # trials within the limits, and with nothing to gain by other multipliers
        self._stale = 0

    def add(self, trial: Trial, settled: bool) -> None:
        self._stale = 0 if trial.distance < _NEARER * self.closest.distance else self._stale + 1
        self.closest = min(self.closest, trial, key=lambda each: each.distance)
        self.least_loss = min(self.least_loss, trial.loss)
        self.candidates += settled and within_limits(trial.performance)

    def has_shown_its_best(self, trial: Trial) -> bool:
        return self.candidates == _CANDIDATES or (self._stale > _STALE and not trial.cheap)


class Search:
    """With one solver."""

    def __init__(self, keeper: Keeper, recipe: Recipe) -> None:
        self.method = recipe.method(keeper.problem)
        self._rung: _Rung | None = None  # the last
        self.loss = math.inf  # of the last trial
        self._keeper = keeper
        self.recipe = recipe
        self._scales = recipe.scales
        self._ladder = Ladder(self.method.dimensions)
        self._calls: list[list[float]] = []
        self._best: Trial | None = None  # from which came this solver's best table within the limits
        self._least = math.inf  # that table's objective
        self._least_at: dict[float, float] = {}  # by resolution: the least objective of a trial within the limits
        self._untrimmed: Trial | None = None  # the best within the limits at the last resolution that had any

    @property
    def obstacle(self) -> Obstacle | None:
        """What kept the resolution from rising, other than that it had stopped helping."""
        return self._ladder.obstacle

    @property
    def hopeless(self) -> bool:
        return self._ladder.hopeless

    @property
    def multipliers(self) -> Floats:
        """The best that `run` came to."""
        return self._closest.multipliers

    @property
    def _closest(self) -> Trial:
        assert self._rung
        return self._rung.closest

    @property
    def found(self) -> bool:
        """Whether any of its tables was within the limits."""
        return self._best is not None

    def run(self, multipliers: Floats) -> None:
        """Raises `TooLarge` if not even the first trial fits, and `OutOfTime` at the deadline."""
        keeper = self._keeper
        ladder = self._ladder
        bundle = Bundle(keeper.problem.figures, least=self._scales.gap * PRECISION**2 * keeper.problem.least_objective)
        trial = self._try(multipliers, ladder.resolution)
        while True:
            trial, factor = self._settle(bundle, trial)
            if factor == 1:
                break
            multipliers = self._for_refining(bundle, trial)
            try:
                finer = self._try(multipliers, ladder.resolution * factor)
            except TooLarge:
                ladder.end(Obstacle.STATES)
                continue
            ladder.climb(factor, trial, finer)
            bundle.forget()
            trial = finer
        self._steer()
        self._get_within()
        self._trim_the_best()
        self._randomise()

    def _for_refining(self, bundle: Bundle, trial: Trial) -> Floats:
        """The multipliers with which to begin the next resolution, which may bring no better table."""
        if self._ladder.swallows:
            return trial.multipliers
        if not self.found or self._ladder.stalls:
            self._steer()
            self._trim_the_best()
            return self._best.multipliers if self._best else self.multipliers
        return bundle.step(self._first_margins(trial))[0]

    def _settle(self, bundle: Bundle, trial: Trial) -> tuple[Trial, float]:
        """Move the multipliers at one resolution. Returns the last trial, and the factor to refine by; 1 to stop."""
        keeper = self._keeper
        ladder = self._ladder
        rung = self._rung = _Rung(trial)
        margins = self._first_margins(trial)
        for _ in range(_TRIALS[trial.cheap]):
            multipliers, settled = self._step(bundle, trial, margins)
            rung.add(trial, settled)
            aim = self._aim(trial)
            within = within_limits(trial.performance)
            factor = ladder.factor(trial, aim, keeper)
            if within and keeper.gap > aim and (trial.cheap or (settled and factor == 1)):
                self._trim(trial, at_random=False)
            if keeper.gap <= aim:
                return trial, 1.0
            done = self._ready_to_refine(rung, trial, settled) if factor > 1 else self._only_loss_is_left(rung, settled)
            if done or rung.has_shown_its_best(trial) or ladder.hopeless or margins.max() > _GREATEST_MARGIN:
                break
            if not self._turns_left(trial):
                return trial, 1.0
            if not self.found and self._turns_left(trial) < _FEW_TURNS:
                multipliers = raised(trial.multipliers, trial.performance)
            elif settled:
                margins = margins / 2 if within else margins * np.where(over(trial.performance), _WIDENING, 1)
                multipliers = bundle.step(margins)[0]
            try:
                trial = self._try(multipliers, ladder.resolution)
            except TooLarge:
                if not ladder.descend():
                    return trial, 1.0
                bundle.forget()
                trial = self._try(trial.multipliers, ladder.resolution)
        return trial, factor

    def _step(self, bundle: Bundle, trial: Trial, margins: Floats) -> tuple[Floats, bool]:
        """The multipliers to try after this trial, and whether they would gain next to nothing."""
        bound = self._keeper.bound
        figures = np.minimum(trial.performance.values, bound / self._scales.slack)
        bundle.add(trial.multipliers, figures, min(trial.loss, SWALLOWED) * bound)
        multipliers, miss = bundle.step(margins)
        negligible = miss / bound <= _NEGLIGIBLE * max(trial.loss, self._aim(trial))
        return multipliers, negligible or bool(np.allclose(multipliers, trial.multipliers, rtol=_SAME, atol=0))

    def _ready_to_refine(self, rung: _Rung, trial: Trial, settled: bool) -> bool:
        """A resolution is left without a table within the limits only where there is ample time to make up for it."""
        found = self._ladder.resolution in self._least_at or (self.found and self._turns_left(trial) > _AMPLE_TURNS)
        return self._ladder.swallows or rung.candidates > 0 or (settled and found and not trial.cheap)

    def _only_loss_is_left(self, rung: _Rung, settled: bool) -> bool:
        """Then no multipliers would meet the gap, or come much closer to it."""
        explained = self._keeper.gap <= rung.least_loss * (1 + _NEGLIGIBLE) and (settled or self.found)
        return explained and self._scales.gap < rung.least_loss < SWALLOWED

    def _turns_left(self, trial: Trial) -> float:
        """Trials like this one that can be finished, with time kept to trim a table that is within the limits."""
        if not self._keeper.candidates:
            return math.inf
        trimming = _TRIMMING * self._untrimmed.seconds if self._untrimmed else 0.0
        return max(math.floor((self._keeper.seconds_left(trial.figuring) - trimming) / trial.seconds), 0)

    def _steer(self) -> None:
        """Where an adversary does more than the solver foresees, the best multipliers leave errors over the limits."""
        keeper = self._keeper
        trial = self._closest
        if keeper.gap <= max(self._scales.gap, trial.loss * _UNEXPLAINED):
            return

        def errors_at(multipliers: Floats) -> Floats:
            tried = trial if multipliers is trial.multipliers else self._try(multipliers, self._ladder.resolution)
            return tried.performance.values

        limits = keeper.problem.figures.limit * INSIDE
        turns = int(min(1 + self._turns_left(trial), _STEERING_TURNS))
        with suppress(TooLarge):
            steer(errors_at, trial.multipliers, limits, _STEERING_MARGIN, turns)

    def _get_within(self) -> None:
        """Raise multipliers until the finest resolution that helped has a table within the limits."""
        resolution = self._ladder.last_that_helped
        trial = self._closest
        with suppress(TooLarge):
            for _ in range(_RAISINGS):
                if self._keeper.gap <= self._scales.gap or resolution in self._least_at or not self._turns_left(trial):
                    return
                trial = self._try(raised(trial.multipliers, trial.performance), resolution)

    def _trim_the_best(self) -> None:
        if self._untrimmed and self._keeper.gap > self._scales.gap:
            self._trim(self._untrimmed, at_random=False)

    def _randomise(self) -> None:
        """Only where no deterministic table has met the gap, and most of it is room that is left under the limits."""
        keeper = self._keeper
        aim = self._scales.gap
        if self._best and keeper.problem.timing.at_random and keeper.gap > aim and self.loss < max(aim, keeper.gap / 2):
            self._trim(self._best, at_random=True)

    def _aim(self, trial: Trial) -> float:
        return self._scales.gap * (_CHEAP_AIM if trial.cheap else 1)

    def _first_margins(self, trial: Trial) -> Floats:
        """In log error. They cost equal parts of a share of what the aim leaves beside the loss."""
        aim = self._aim(trial)
        limits = self._keeper.problem.figures.limit
        spare = max(aim - trial.loss, aim * (1 - LOSS_WANTED), trial.loss * _NEGLIGIBLE) * self._keeper.bound
        each = _MARGINS_SHARE * spare / max(np.isfinite(limits).sum(), 1)
        return np.asarray(np.fmin(each / (trial.multipliers * limits), _FIRST_MARGIN))

    def _trim(self, trial: Trial, at_random: bool) -> None:
        if trial is self._untrimmed:
            self._untrimmed = None
        with clock.until(self._keeper.deadline):
            for performance in trimmed(trial.performance, at_random, self._scales.slack):
                self._offer(trial, performance)
                if self._keeper.gap <= self._aim(trial):
                    return

    def _try(self, multipliers: Floats, resolution: float) -> Trial:
        keeper = self._keeper
        problem = keeper.problem
        began = clock.now()
        self._calls.append([resolution, *multipliers.tolist()])
        with clock.until(keeper.deadline):
            solution = self.method.solve(multipliers, resolution)
            bound = dual_bound(problem, solution, multipliers)
            keeper.offer_bound(bound, self.recipe.proof(self._calls))
            solved = clock.now()
            performance = evaluate(problem, solution.table, self._scales.slack, budget=solution.budget)
        self.loss = float(multipliers @ performance.values - start_cost(problem, solution)) / keeper.bound
        if keeper.proof["by"] == RATIOS:  # what this solver's own bound lacks is no loss of its table
            lacking = 1 - bound / keeper.bound
            self.loss = max(self.loss - lacking, self.loss * _LEAST_OWN_LOSS)
        size = solution.table.next.size + solution.nodes
        cheap = size * max(self._scales.observations, _LEAST_SWEEPS) < _CHEAP
        trial = Trial(multipliers, performance, self.loss, clock.now() - began, clock.now() - solved, cheap)
        self._offer(trial, performance)
        if within_limits(performance) and performance.objective < self._least_at.get(resolution, math.inf):
            self._untrimmed = trial
            self._least_at[resolution] = performance.objective
        return trial

    def _offer(self, trial: Trial, performance: Performance) -> None:
        if within_limits(performance) and performance.objective < self._least:
            self._least = performance.objective
            self._best = trial
        self._keeper.offer(performance, self.method.layout, trial.multipliers, trial.figuring)

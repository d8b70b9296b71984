"""Setting a classic test's thresholds: first on a rough grid, for a table at once, and later on finer ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from stopwise.arrays import Floats
from stopwise_design import clock
from stopwise_design.certificate.repeated import Performance, evaluate
from stopwise_design.certificate.separation import Pairs
from stopwise_design.certificate.wald_bound import wald_bound
from stopwise_design.solver.classic.armitage import Armitage
from stopwise_design.solver.classic.knockout import CLEAR, Knockout, knockout
from stopwise_design.solver.keeper import INSIDE, Keeper, within_limits
from stopwise_design.solver.layout import Layout, lay_out
from stopwise_design.solver.methods import Scales, TooLarge, last_stage
from stopwise_design.solver.proofs import WALD
from stopwise_design.solver.steering import steer
from stopwise_design.solver.trim import trimmed

Build = Callable[[Layout, Pairs, Floats, int, float, int], Knockout | Armitage]


class _Pass(NamedTuple):
    price: float  # of work, as in `increments`
    turns: int  # of steering
    least_share: float  # of the gap that must be due to the rounding of the pass before
    least_gap: float  # in times the one asked for


class _Tried(NamedTuple):
    steered: Floats
    errors: Performance
    seconds: float


_PASSES = _Pass(3e-7, 8, 0, 0), _Pass(1e-8, 12, 0.03, 0), _Pass(3e-10, 8, 0.25, 1)
_DOUBT = 3.0  # times its loss, by which a pass may have missed the best classic test
_OUT_OF_REACH = 10.0  # times its loss: a pass whose log errors stay so far over their limits is the last
_TELLING = 0.03  # a loss that is worth another pass whatever the gap
_FINER = 0.7  # the share to which a pass must cut the loss
_MARGINS = 0.001, 0.02  # the least and the greatest, in log error
_LOOSEST_ERROR = 0.45  # that is aimed at, where a price would allow any
_LEAST_WORTH = 0.5  # the share that `guess` keeps
_LONGEST_COUNTED = 1000  # observations. Longer tests that need not end are rounded better without a last stage.
_SOONER = 2.5, 1.8, 1.4, 1.15  # times the fixed size, at which to end a test whose table would else be too large
_FIXED_SIZES = 1.4, 2.5  # times the normal approximation, tried in turn under "anything"


class ClassicSearch:
    def __init__(self, keeper: Keeper, scales: Scales, pairs: Pairs, build: Build = knockout) -> None:
        """Gives the keeper Wald's bound."""
        problem = keeper.problem
        wald = wald_bound(problem, pairs)
        keeper.offer_bound(wald.objective, WALD)
        figures = problem.figures
        self._keeper = keeper
        self._scales = scales
        self._pairs = pairs
        self._build = build
        self._layout = lay_out(problem)
        self._passes = list(_PASSES)
        self._best: tuple[Performance, float] | None = None  # with the seconds that its figures took
        self.by_total = False  # whether its tables can be printed as plans
        self._loss = math.inf  # of the last pass
        self.objective = math.inf  # the least of a classic table within the limits

        # A priced error is steered to where Wald's bound is least.
        errors = np.where(np.isnan(problem.limits), np.minimum(wald.errors, _LOOSEST_ERROR), problem.limits)
        groups = figures.group[: figures.errors]
        self._limits = errors[groups] * INSIDE
        self._information = np.array([min(4 * pairs.nearest(k), CLEAR) for k in range(figures.errors)])
        self._steered = (len(errors) - 1) / (self._limits * self._information)
        self._stages = self._last_stages()
        by_group = np.where(np.isnan(figures.price), np.resize(wald.multipliers, len(figures.price)), figures.price)
        # Thresholds are no true multipliers, so the certificate gives those of Wald's bound.
        self._worth = (by_group / np.bincount(figures.group))[figures.group]

    def guess(self, by_pairs: Floats) -> Floats:
        """Multipliers by figure: those of Wald's bound, which knows which errors cost the objective most.

        It sees one pair at a time, and so takes some limits to be free. Those keep a share of a guess `by_pairs`.
        """
        limited = np.isfinite(self._keeper.problem.figures.limit)
        return np.where(limited, np.maximum(self._worth, _LEAST_WORTH * by_pairs), by_pairs)

    def begin(self) -> None:
        self._pass()

    def refine(self) -> None:
        """Make the passes that could still give the best table, and a gap that is smaller by enough to tell."""
        keeper = self._keeper
        while self._passes:
            wanted = self._passes[0]
            could_lead = keeper.best is None or self.objective < keeper.best.objective * (1 + _DOUBT * self._loss)
            telling = self._loss > min(wanted.least_share * keeper.gap, _TELLING)
            needed = keeper.gap > wanted.least_gap * self._scales.gap
            if keeper.best and not (could_lead and telling and needed):
                return
            self._pass()

    def randomise(self) -> None:
        """Offer its best table with a few states that stop at random, to spend what it leaves under the limits."""
        if self._best is None:
            return
        performance, figuring = self._best
        with clock.until(self._keeper.deadline):
            for each in trimmed(performance, True, self._scales.slack):
                self._keeper.offer(each, self._layout, self._worth, figuring)

    def _pass(self) -> None:
        this = self._passes.pop(0)
        for index, stages in enumerate(self._stages):
            with suppress(TooLarge), clock.until(self._keeper.deadline):
                multipliers = self._multipliers(self._steered)
                test = self._build(self._layout, self._pairs, multipliers, stages, this.price, self._scales.max_states)
                if test.loss > _FINER * self._loss and math.isfinite(self.objective):
                    return
                self._loss = test.loss
                self.by_total = test.by_total
                if self._steer(test, this.turns) or not self._layout.budget_weight:
                    del self._stages[:index]
                    return

    def _last_stages(self) -> list[int]:
        """The last observations to try, or 0 for none. Under "anything" they rise; else the first that fits is used."""
        timing = self._keeper.problem.timing
        size = float((2 * special.ndtri(self._limits) ** 2 / self._information).mean()) * (len(self._limits) - 1)
        if self._layout.budget_weight:
            return [math.ceil(factor * size) for factor in _FIXED_SIZES]
        if not timing.counts:
            return [0]
        last = last_stage(timing, self._scales)
        if timing.horizon is None:
            return [0, last] if self._scales.observations > _LONGEST_COUNTED else [last, 0]
        sooner = [timing.look_every * math.ceil(factor * size / timing.look_every) for factor in _SOONER]
        return [last, *(stages for stages in sooner if stages < last)]

    def _multipliers(self, steered: Floats) -> Floats:
        return np.append(steered, self._worth[len(steered) :])

    def _steer(self, test: Knockout | Armitage, turns: int) -> bool:
        """Returns whether any thresholds kept the limits. Run lengths are worked out only for those that matter."""
        keeper = self._keeper
        errors_alone = replace(keeper.problem, terms=())
        within = list[_Tried]()
        excesses = list[float]()

        def errors_at(steered: Floats) -> Floats:
            with clock.until(keeper.deadline):
                table = test.table(self._multipliers(steered))
                began = clock.now()
                performance = evaluate(errors_alone, table, self._scales.slack)
            excesses.append(float(np.log(performance.values / self._limits).max()))
            if within_limits(performance):
                tried = _Tried(steered, performance, clock.now() - began)
                within.append(tried)
                if keeper.best is None:
                    self._offer(test, tried)
            return performance.values

        steer(errors_at, self._steered, self._limits, float(np.clip(test.loss / 2, *_MARGINS)), turns)
        if within:
            self._offer(test, min(within, key=self._waste))
        elif min(excesses) > _OUT_OF_REACH * test.loss and not self._layout.budget_weight:
            self._passes.clear()
        return bool(within)

    def _waste(self, tried: _Tried) -> float:
        """About what it costs the objective that the errors are not those aimed at."""
        excess = np.log(tried.errors.values / self._limits)
        priced = np.isnan(tried.errors.problem.figures.limit)
        return float((np.where(priced, np.expm1(excess), 0) - excess) @ (1 / self._information))

    def _offer(self, test: Knockout | Armitage, tried: _Tried) -> None:
        keeper = self._keeper
        table = tried.errors.table
        if keeper.best and keeper.best.table is table:
            return
        began = clock.now()
        with clock.until(keeper.deadline):
            performance = evaluate(keeper.problem, table, self._scales.slack, tried.errors, test.stages or None)
        figuring = tried.seconds + clock.now() - began
        if performance.objective < self.objective:
            self._best = performance, figuring
            self.objective = performance.objective
            self._steered = tried.steered
        keeper.offer(performance, self._layout, self._worth, figuring)

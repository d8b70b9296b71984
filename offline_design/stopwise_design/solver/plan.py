"""Choosing the solvers for a problem: first the classic test, and then those for the optimal one that fit."""

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.separation import Pairs, require_separation
from stopwise_design.defaults import GAP, MAX_STATES
from stopwise_design.obstacles import BeyondLimits, Obstacle
from stopwise_design.problem import Problem
from stopwise_design.solver import budget
from stopwise_design.solver.classic.armitage import armitage
from stopwise_design.solver.classic.knockout import CLEAR, by_halves, knockout
from stopwise_design.solver.classic.search import Build, ClassicSearch
from stopwise_design.solver.keeper import Candidate, Keeper, Progress, Proof
from stopwise_design.solver.lattice import node_count
from stopwise_design.solver.layout import Layout, lay_out
from stopwise_design.solver.methods import WORTH_A_PLAN, Scales, TooLarge
from stopwise_design.solver.proofs import Recipe, part_of
from stopwise_design.solver.search import Search
from stopwise_design.solver.surface import line_of
from stopwise_design.solver.wide.search import WideSearch

MAX_WORK = 1e9  # links times the root of the observations, to which the sweeps that they need are proportional
_SHORT = 60  # observations, up to which a lattice of two dimensions soon has a good table
_SLOW = 1000  # observations, beyond which each of its trials takes seconds
_LONG = 300  # observations, beyond which solving for the optimum is not worth its time once the gap is met
_LONGEST_ON_A_LATTICE = 3000  # observations. In longer tests, rounding to nodes swallows the evidence.
_LONGEST_FOR_TWO = 1000  # hypotheses, beyond which Wald's test and bound leave a lattice nothing to gain
_COARSENINGS = np.geomspace(1, 3, 7)  # of the useful step; beyond the last, rounding swallows the evidence
_COARSEST_STEP = 0.8
_MOST_COORDINATES = 4  # of a lattice that is worth solving only to close a gap
_FIXED_SIZE = 3.0  # a test under "anything" is about as long as one of fixed size, and its multipliers so much larger


@dataclass(frozen=True, eq=False)
class Solved:
    candidates: list[Candidate]  # the best first, and each quicker to certify than the one before
    lower_bound: float
    proof: Proof
    obstacle: Obstacle  # to a smaller gap

    @property
    def table(self) -> Table:
        return self.candidates[0].table


def solve(problem: Problem, gap: float, deadline: float, max_states: int, progress: Progress) -> Solved:
    """Ends in time for the table to be certified by the deadline, a reading of `clock.now`.

    Until it has a table it goes on regardless, for as long as the caller's `clock.until` allows.
    """
    require_separation(problem)
    pairs = Pairs(problem)
    multipliers, scales = _first_guess(problem, pairs, gap, max_states)
    keeper = Keeper(problem, deadline, progress)
    work = _Work(keeper, scales, pairs, multipliers)
    try:
        work.run()
        obstacle = _obstacle(keeper, work.searches)
    except clock.OutOfTime:
        obstacle = Obstacle.TIME
        if keeper.best is None:
            raise
    if keeper.best is None:
        raise _no_table(problem, pairs, scales)
    return Solved(keeper.candidates, keeper.bound, keeper.proof, obstacle)


def classic_table(problem: Problem, seconds: float = math.inf) -> Table | None:
    """Wald's test, or the knockout with which a design begins. None if it cannot keep the limits."""
    pairs = Pairs(problem)
    keeper = Keeper(problem, clock.now() + seconds, lambda _: None)
    classic = ClassicSearch(keeper, _first_guess(problem, pairs, GAP, MAX_STATES)[1], pairs)
    with suppress(clock.OutOfTime):
        classic.begin()
        if len(problem.sets) == 2:
            classic.refine()
    return keeper.best.table if keeper.best else None


class _Work:
    """One way after another, the quickest first, until the gap is met."""

    def __init__(self, keeper: Keeper, scales: Scales, pairs: Pairs, multipliers: Floats) -> None:
        self._keeper = keeper
        self._scales = scales
        self._pairs = pairs
        self._multipliers = multipliers
        self._errors = keeper.problem.figures.errors
        self._counts = keeper.problem.timing.counts
        self.searches: list[Search] = []  # those that fitted

    def run(self) -> None:
        keeper = self._keeper
        scales = self._scales
        classic = self._begun(knockout)
        if self._errors == 2 and scales.observations > _LONG:
            classic.refine()
            if keeper.gap <= scales.gap:
                return
        self.searches += _searched(keeper, scales, self._multipliers, _on_points(keeper, scales), classic.by_total)
        wide = WideSearch(keeper, scales, self._multipliers)
        wide.begin()
        if self.searches and _ends_it(keeper, scales, self.searches[-1]):
            self._rival_on_points(classic)
            wide.finish()
            return
        self._lattice_and_classics(classic)
        wide.finish()
        if self.searches and keeper.best and keeper.gap > scales.gap and not wide.came_first:
            self._lattice(self.searches[-1].multipliers, shared=False)

    def _begun(self, build: Build) -> ClassicSearch:
        classic = ClassicSearch(self._keeper, self._scales, self._pairs, build)
        classic.begin()
        return classic

    def _rival_on_points(self, classic: ClassicSearch) -> None:
        """Give the classic test its chance against a table that rounds nothing, unless that would lose a plan."""
        if classic.by_total or not self.searches[-1].recipe.by_total:
            classic.refine()
        best = self._keeper.best
        if classic.by_total and best and (best.table.stop % 1).any():
            classic.randomise()  # if a die is needed anyway, two thresholds make the better use of it

    def _lattice_and_classics(self, classic: ClassicSearch) -> None:
        keeper = self._keeper
        lengthy = self._scales.observations > _SHORT
        slow = self._counts or self._scales.observations > _SLOW
        # A quick lattice of two dimensions mostly beats Armitage's test. Any other may use up the time in vain.
        large = self._errors > 3 or (self._errors == 3 and slow)
        classics = [classic]
        if self._errors == 2 and self._counts and lengthy:
            classic.refine()  # since the lattice may leave no time for it
        if large or (self._errors == 3 and lengthy):
            classics.append(self._begun(by_halves))
        if large:
            classics.append(self._begun(armitage))
        self._lattice(classic.guess(self._multipliers) if self._errors > 2 and lengthy else self._multipliers)
        if self._errors == 3 and not large and not any(search.found for search in self.searches):
            classics.append(self._begun(armitage))
        for each in sorted(classics, key=lambda each: each.objective):
            each.refine()
        timing = keeper.problem.timing
        if classic.by_total and timing.look_every > 1 and timing.at_random and keeper.gap > self._scales.gap:
            classic.randomise()  # from look to look, its errors move in wide steps

    def _lattice(self, multipliers: Floats, shared: bool = True) -> None:
        recipes = _on_lattice(self._keeper, self._scales, multipliers, shared)
        self.searches += _searched(self._keeper, self._scales, multipliers, recipes)


def _searched(
    keeper: Keeper, scales: Scales, multipliers: Floats, recipes: Iterator[Recipe], has_plan: bool = False
) -> list[Search]:
    """A table that can be printed as a plan replaces even a better one, unless the keeper `has_plan` already."""
    searches = []
    for recipe in recipes:
        search = Search(keeper, recipe)
        try:
            with keeper.afresh() if recipe.by_total and not has_plan else nullcontext():
                search.run(multipliers)
        except TooLarge:
            continue
        searches.append(search)
        multipliers = search.multipliers
        _bound_by_parts(keeper, scales)
        if _ends_it(keeper, scales, search):
            break
    return searches


def _ends_it(keeper: Keeper, scales: Scales, search: Search) -> bool:
    """A solver that rounds nothing leaves little to gain, and for counts its table can be printed as a plan."""
    return keeper.gap <= scales.gap or (search.found and not search.method.dimensions and search.loss < WORTH_A_PLAN)


def _obstacle(keeper: Keeper, searches: list[Search]) -> Obstacle:
    wide = not all(laws.exact for laws in keeper.problem.sets)
    searches = [search for search in searches if not search.hopeless]
    if not searches:
        return Obstacle.ADVERSARIES if wide and len(keeper.problem.sets) == 2 else Obstacle.SIZE
    finest = min(searches, key=lambda search: search.loss)
    if finest.obstacle:
        return finest.obstacle
    if finest.loss < keeper.gap / 2:
        return Obstacle.STEPS
    return Obstacle.ADVERSARIES if wide else Obstacle.ROUNDING


def _must_count(layout: Layout) -> bool:
    """Otherwise z has one dimension and the count does not matter, which allows a far smaller table."""
    return len(layout.sets) > 2 or layout.problem.timing.counts


def _too_long(keeper: Keeper, scales: Scales) -> bool:
    """For a lattice to improve on the classic test."""
    observations = min(scales.observations, keeper.problem.timing.horizon or math.inf)
    has_walds = keeper.problem.figures.errors == 2 and keeper.best is not None
    return observations > (_LONGEST_FOR_TWO if has_walds else _LONGEST_ON_A_LATTICE)


def _on_points(keeper: Keeper, scales: Scales) -> Iterator[Recipe]:
    """The solvers that suit the problem and follow the points that z can reach."""
    layout = lay_out(keeper.problem)
    if layout.budget_weight or (_too_long(keeper, scales) and not _must_count(layout)):
        return
    line = line_of(layout)
    counted = not len(layout.bands.free) and _must_count(layout)
    if line and (line.counts or counted):
        yield Recipe("surface", scales, line=line)
    if counted and not (line and line.counts):  # for counts, the surface has the same points
        yield Recipe("reachable", scales)


def _on_lattice(keeper: Keeper, scales: Scales, multipliers: Floats, shared: bool) -> Iterator[Recipe]:
    """The lattice solver, if it can help and even a coarse start fits. `shared` is as for `lay_out`."""
    layout = lay_out(keeper.problem, shared)
    line = None if layout.budget_weight else line_of(layout)
    # Rounding would make a test of counts depend on their order, and so unfit for a printed plan.
    planned = line and line.counts and not _must_count(layout) and keeper.best
    worth_splitting = len(lay_out(keeper.problem).sets) < len(layout.sets) <= _MOST_COORDINATES
    if planned or _too_long(keeper, scales) or not (shared or worth_splitting):
        return
    links = layout.problem.next_theta.shape[1] * len(layout.sets)
    room = min(scales.max_rows(layout), MAX_WORK / links / np.sqrt(scales.observations))
    if layout.budget_weight:
        room = min(room, budget.MAX_CELLS / budget.budgets_for(scales.observations))
    solver = "budgeted" if layout.budget_weight else "staged" if layout.problem.timing.counts else "lattices"
    for coarsening in _COARSENINGS.tolist():
        coarser = replace(scales, step=scales.step * coarsening)
        if _nodes(layout, coarser, multipliers) <= room:
            yield Recipe(solver, coarser, shared)
            return


def _bound_by_parts(keeper: Keeper, scales: Scales) -> None:
    """Terms that are at their worst from different thetas are bounded apart, each group from its own theta."""
    problem = keeper.problem
    best = keeper.best
    if best is None or keeper.gap <= scales.gap or len(problem.starts) == 1:
        return
    worst = [int(case.values[best.table.start].argmax()) for case in best.by_group[len(problem.sets) :]]
    groups = {theta: [index for index, own in enumerate(worst) if own == theta] for theta in worst}
    if len(groups) == 1:
        return
    seconds = (keeper.deadline - clock.now()) / (len(groups) + 1)
    parts: list[Proof] = []
    with suppress(InputError), clock.until(keeper.deadline):
        for theta, terms in groups.items():
            part = part_of(problem, theta, terms)
            solved = solve(part, scales.gap, clock.now() + seconds, scales.max_states, lambda _: None)
            parts.append({"theta": theta, "terms": terms, "bound": solved.lower_bound, "proof": solved.proof})
        keeper.offer_bound(sum(part["bound"] for part in parts), {"by": "parts", "parts": parts})


def _first_guess(problem: Problem, pairs: Pairs, gap: float, max_states: int) -> tuple[Floats, Scales]:
    """Wald's approximation: a test takes `log(1 / error) / divergence` observations."""
    figures = problem.figures
    weight = sum(term.weight for term in problem.terms)
    divergence = np.full(len(problem.sets), np.inf)
    np.minimum.at(divergence, figures.group[: figures.errors], [4 * pairs.nearest(k) for k in range(figures.errors)])
    for_limits = weight / (2 * np.minimum(divergence, CLEAR) * problem.limits)
    if any(term.laws.anything for term in problem.terms):
        for_limits *= _FIXED_SIZE
    by_hypothesis = np.where(np.isnan(problem.limits), problem.costs, for_limits)
    # Where errors are priced, hypotheses that are too close are not worth telling apart.
    useful = np.maximum(divergence, weight / np.sort(by_hypothesis)[-2])
    observations = 1 + float((np.log1p(by_hypothesis * useful / weight) / useful).max())
    step = min(float(np.sqrt(2 * useful.min())), _COARSEST_STEP)
    by_group = np.append(by_hypothesis, [term.weight for term in problem.terms])
    return (by_group / np.bincount(figures.group))[figures.group], Scales(step, observations, gap, max_states)


def _nodes(layout: Layout, scales: Scales, multipliers: Floats) -> int:
    reach = scales.reach(layout, layout.prices(multipliers))
    step = scales.step / (budget.FINER if layout.budget_weight else 1)
    return node_count(step, reach, len(layout.problem.next_theta))


def _no_table(problem: Problem, pairs: Pairs, scales: Scales) -> BeyondLimits:
    closest = min(pairs.rivals, key=lambda pair: pairs.distance(*pair))
    first, second = (problem.names[problem.figures.group[figure]] for figure in closest)
    counting = " Without max_observations and look_every, a table needs far fewer states." * problem.timing.counts
    return BeyondLimits(
        f"no table of up to {scales.max_states:,} states was found that meets the limits, for tests of about "
        f"{scales.observations:,.0f} observations. {first!r} and {second!r} are hardest to tell apart: move them "
        f"further apart, loosen the limits, or raise --max-states.{counting}"
    )

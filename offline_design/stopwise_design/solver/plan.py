"""Choosing the solvers for a problem, and refusing problems that are too large before memory is spent."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.separation import distances, require_separation
from stopwise_design.problem import Problem
from stopwise_design.solver import budget
from stopwise_design.solver.lattice import node_count
from stopwise_design.solver.lattices import Lattices
from stopwise_design.solver.layout import Layout, lay_out
from stopwise_design.solver.methods import Method, Scales, TooLarge
from stopwise_design.solver.reachable import Reachable
from stopwise_design.solver.search import Progress, Search
from stopwise_design.solver.staged import Staged
from stopwise_design.solver.surface import Surface, line_of

MAX_OBSERVATIONS = 200_000
MAX_WORK = 1e9  # links times the root of the observations, to which the sweeps that they need are proportional
_COARSENINGS = np.geomspace(1, 3, 7)  # of the useful step; beyond the last, rounding swallows the evidence
_COARSEST_STEP = 0.8
_MOST_COORDINATES = 4  # of a lattice that is worth solving only to close a gap
_CLEAR = 2.0  # a divergence beyond which tests are too short for Wald's approximation
_FIXED_SIZE = 3.0  # a test under "anything" is about as long as one of fixed size, and its multipliers so much larger
_WORTH_A_PLAN = 0.2  # the loss up to which a table that rounds nothing is kept, though a lattice might do better
_BYTES_PER_LINK = 16


@dataclass(frozen=True, eq=False)
class Solved:
    table: Table
    lower_bound: float
    multipliers: Floats  # by hypothesis
    term_columns: Ints


def solve(problem: Problem, gap: float, deadline: float, max_states: int, progress: Progress) -> Solved:
    """Ends in time for the table to be certified by the deadline, a reading of `clock.now`.

    Until it has a table it goes on regardless, for as long as the caller's `clock.until` allows.
    """
    require_separation(problem)
    apart = distances(problem)
    multipliers, scales = _first_guess(problem, apart, gap, max_states)
    search = Search(problem, scales, deadline, progress)
    try:
        fitted = _work(search, scales, multipliers)
    except clock.OutOfTime:
        fitted = True
        if search.best is None:
            raise
    first, second = (problem.names[k] for k in min(apart, key=lambda pair: apart[pair]))
    if not fitted and search.best is None:
        raise _too_large(lay_out(problem), scales, multipliers, first, second)
    if search.best is None or search.origin is None:
        horizon = ", raise max_observations" if problem.timing.horizon else ""
        raise InputError(
            f"no table of up to {max_states:,} states was found that meets the limits. {first!r} and {second!r} are "
            f"hardest to tell apart: move them further apart, loosen the limits{horizon}, or raise --max-states."
        )
    by_hypothesis = np.bincount(problem.figures.group, search.origin.multipliers)[: len(problem.sets)].astype(float)
    return Solved(search.best.table, search.bound, by_hypothesis, search.origin.layout.term_columns)


def _work(search: Search, scales: Scales, multipliers: Floats) -> bool:
    """Try one method after another until the gap is met. Returns whether any fitted."""
    fitted = False
    for method in _methods(search, scales, multipliers):
        try:
            search.run(method, search.origin.multipliers if search.origin else multipliers)
        except TooLarge:
            continue
        fitted = True
        _randomise(search)
        _bound_by_parts(search, scales)
        # A method that rounds nothing leaves little to gain, and for counts its table can be printed as a plan.
        if search.gap <= search.aim or (search.best and not method.dimensions and search.loss < _WORTH_A_PLAN):
            break
    return fitted


def _randomise(search: Search) -> None:
    """Only where no deterministic table has met the gap, and most of it is room that is left under the limits."""
    origin = search.origin
    if not origin or not search.problem.timing.at_random or search.gap <= search.aim:
        return
    if search.loss < max(search.aim, search.gap / 2):
        search.trim(origin, at_random=True)


def _methods(search: Search, scales: Scales, multipliers: Floats) -> Iterator[Method]:
    """The methods that suit the problem, the most promising first."""
    problem = search.problem
    layout = lay_out(search.problem)
    if min(scales.observations, problem.timing.horizon or np.inf) > MAX_OBSERVATIONS:
        return
    if not layout.budget_weight:
        exact = not len(layout.bands.free)
        line = line_of(layout)
        # Otherwise z has one dimension and n does not matter, so a lattice gives a far smaller table.
        counting = len(layout.sets) > 2 or problem.timing.counts
        # On a lattice, rounding would make a test of counts depend on their order, and so unfit for a printed plan.
        of_counts = line is not None and line.counts and not (exact and problem.next_theta.shape[1] == 2)
        if line and (of_counts or (exact and counting)):
            yield Surface(layout, scales, line)
        if exact and counting:
            yield Reachable(layout, scales)
    yield from _on_lattice(layout, scales, multipliers)
    split = lay_out(problem, share=False)
    if search.best and len(layout.sets) < len(split.sets) <= _MOST_COORDINATES:
        yield from _on_lattice(split, scales, multipliers)


def _on_lattice(layout: Layout, scales: Scales, multipliers: Floats) -> Iterator[Method]:
    """The lattice method for the layout, if even a coarse start fits."""
    links = layout.problem.next_theta.shape[1] * len(layout.sets)
    room = min(scales.max_rows(layout), MAX_WORK / links / np.sqrt(scales.observations))
    if layout.budget_weight:
        room = min(room, budget.MAX_CELLS / budget.budgets_for(scales.observations))
    kind = budget.Budgeted if layout.budget_weight else Staged if layout.problem.timing.counts else Lattices
    for coarsening in _COARSENINGS.tolist():
        coarser = replace(scales, step=scales.step * coarsening)
        if _nodes(layout, coarser, multipliers) <= room:
            yield kind(layout, coarser)
            return


def _bound_by_parts(search: Search, scales: Scales) -> None:
    """Terms that are at their worst from different thetas are bounded apart, each group from its own theta."""
    problem = search.problem
    best = search.best
    if best is None or search.gap <= search.aim or len(problem.starts) == 1:
        return
    worst = [int(case.values[best.table.start].argmax()) for case in best.by_group[len(problem.sets) :]]
    groups = {theta: tuple(t for t, own in zip(problem.terms, worst, strict=True) if own == theta) for theta in worst}
    if len(groups) == 1:
        return
    seconds = (search.deadline - clock.now()) / (len(groups) + 1)
    whole = sum(term.weight for term in problem.terms)
    total = 0.0
    with suppress(InputError), clock.until(search.deadline):
        for theta, terms in groups.items():
            share = sum(term.weight for term in terms) / whole
            part = replace(problem, initial=theta, terms=terms, costs=share * problem.costs)
            total += solve(part, search.aim, clock.now() + seconds, scales.max_states, lambda _: None).lower_bound
    search.bound = max(search.bound, total)


def _first_guess(
    problem: Problem, apart: dict[tuple[int, int], float], gap: float, max_states: int
) -> tuple[Floats, Scales]:
    """Wald's approximation: a test takes `log(1 / error) / divergence` observations."""
    weight = sum(term.weight for term in problem.terms)
    nearest = [min(d for pair, d in apart.items() if k in pair) for k in range(len(problem.sets))]
    divergence = 4 * np.maximum(nearest, 1e-12)
    for_limits = weight / (2 * np.minimum(divergence, _CLEAR) * problem.limits)
    if any(term.laws.anything for term in problem.terms):
        for_limits *= _FIXED_SIZE
    by_hypothesis = np.where(np.isnan(problem.limits), problem.costs, for_limits)
    # Where errors are priced, hypotheses that are too close are not worth telling apart.
    useful = np.maximum(divergence, weight / np.sort(by_hypothesis)[-2])
    observations = 1 + float((np.log1p(by_hypothesis * useful / weight) / useful).max())
    step = min(float(np.sqrt(2 * useful.min())), _COARSEST_STEP)
    group = problem.figures.group
    by_group = np.append(by_hypothesis, [term.weight for term in problem.terms])
    return (by_group / np.bincount(group))[group], Scales(step, observations, gap, max_states)


def _nodes(layout: Layout, scales: Scales, multipliers: Floats) -> int:
    reach = scales.reach(layout, layout.prices(multipliers))
    step = scales.step / (budget.FINER if layout.budget_weight else 1)
    return node_count(step, reach, len(layout.problem.next_theta))


def _too_large(layout: Layout, scales: Scales, multipliers: Floats, first: str, second: str) -> InputError:
    counted = layout.budget_weight or layout.problem.timing.counts
    states = _nodes(layout, scales, multipliers) * (scales.observations if counted else 1)
    memory = states * layout.problem.next_theta.shape[1] * len(layout.sets) * _BYTES_PER_LINK / 2**30
    return InputError(
        f"the problem is too large: even a coarse table needs about {states:.2g} states and {memory:.2g} GiB, "
        f"for tests of about {scales.observations:,.0f} observations (the limits are {scales.max_states:,} states "
        f"and {MAX_OBSERVATIONS:,} observations). Move {first!r} and {second!r} further apart, loosen the error "
        "limits, use fewer hypotheses, run-length terms or values of theta, or raise --max-states."
    )

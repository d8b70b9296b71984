"""Choosing the solvers for a problem, and refusing problems that are too large before memory is spent."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design.model.separation import distances, require_separation
from stopwise_design.problem import Problem
from stopwise_design.solver.budget import MAX_CELLS, Budgeted
from stopwise_design.solver.lattice import node_count
from stopwise_design.solver.layout import Layout, lay_out
from stopwise_design.solver.levels import TooLarge
from stopwise_design.solver.methods import Lattices, Scales
from stopwise_design.solver.reachable import Reachable
from stopwise_design.solver.search import Progress, Search
from stopwise_design.solver.slack import randomised

MAX_OBSERVATIONS = 200_000
MAX_WORK = 3e10  # links times the sweeps that they need
_COARSEST = 3.0  # times the useful step; beyond it rounding swallows the evidence


@dataclass(frozen=True, eq=False)
class Solved:
    table: Table
    lower_bound: float
    multipliers: Floats
    term_coordinate: Ints  # each term's column of the table's log z, or -1


def solve(problem: Problem, gap: float, time_limit: float, max_states: int, progress: Progress) -> Solved:
    deadline = time.monotonic() + time_limit
    require_separation(problem)
    apart = distances(problem)
    closest = min(apart, key=lambda pair: apart[pair])
    multipliers, scales = _first_guess(problem, apart, gap, max_states)
    search = Search(problem, multipliers, scales, deadline, progress)
    shared, split = lay_out(problem, share=True), lay_out(problem, share=False)
    try:
        if scales.observations > MAX_OBSERVATIONS:
            raise TooLarge
        _run(search, shared, scales, multipliers)
    except TooLarge:
        raise _too_large(shared, scales, multipliers, closest) from None
    if search.best is None:
        first, second = (problem.names[k] for k in closest)
        raise InputError(
            f"no table of up to {max_states:,} states was found that meets the limits. {first!r} and {second!r} are "
            "hardest to tell apart: move them further apart, loosen the limits, or raise --max-states."
        )
    _randomise(search)
    _bound_by_parts(search, max_states)
    if search.gap > gap and len(shared.sets) < len(split.sets) <= 4 and time.monotonic() < deadline:
        with suppress(TooLarge):
            _run(search, split, scales, search.best.multipliers)
            _randomise(search)
    table = search.best.performance.table
    layout = shared if table.log_z.shape[1] == len(shared.sets) else split
    return Solved(table, search.bound, search.best.multipliers, layout.term_coordinate)


def _randomise(search: Search) -> None:
    """Randomised stopping, only where no deterministic table has met the gap."""
    trial = search.best
    if trial is None or search.gap <= search.aim or np.isnan(search.problem.limits).all():
        return
    if time.monotonic() < search.deadline:
        for performance in randomised(trial.performance):
            search.offer(replace(trial, performance=performance))
            spent = search.best is not None and search.best.spare < search.bound * search.aim / 100
            if (spent and search.best is not trial) or time.monotonic() > search.deadline:
                break


def _bound_by_parts(search: Search, max_states: int) -> None:
    """Terms that are at their worst from different thetas are bounded apart, each group from its own theta."""
    problem, left = search.problem, search.deadline - time.monotonic()
    if search.best is None or search.gap <= search.aim or len(problem.starts) == 1 or left <= 0:
        return
    performance = search.best.performance
    worst = [int(case.values[performance.table.start].argmax()) for case in performance.by_term]
    groups = {theta: tuple(t for t, own in zip(problem.terms, worst, strict=True) if own == theta) for theta in worst}
    whole, total = sum(term.weight for term in problem.terms), 0.0
    with suppress(InputError):
        for theta, terms in groups.items() if len(groups) > 1 else ():
            part = replace(
                problem,
                initial=theta,
                terms=terms,
                costs=problem.costs * sum(t.weight for t in terms) / whole,
            )
            total += solve(part, search.aim, left / (len(groups) + 1), max_states, lambda message: None).lower_bound
    search.bound = max(search.bound, total)


def _first_guess(
    problem: Problem, apart: dict[tuple[int, int], float], gap: float, max_states: int
) -> tuple[Floats, Scales]:
    """Wald's approximation: a test takes `log(1 / error) / divergence` observations."""
    weight = sum(term.weight for term in problem.terms)
    nearest = [min(d for pair, d in apart.items() if k in pair) for k in range(len(problem.sets))]
    divergence = 4 * np.maximum(nearest, 1e-12)
    limited = ~np.isnan(problem.limits)
    multipliers = np.where(limited, weight / (2 * np.minimum(divergence, 2) * problem.limits), problem.costs)
    if any(term.laws.anything for term in problem.terms):  # such a test is about as long as one of fixed size
        multipliers = np.where(limited, 3 * multipliers, multipliers)
    # Where errors are priced, hypotheses that are too close are not worth telling apart.
    useful = np.maximum(divergence, weight / np.sort(multipliers)[-2])
    observations = 1 + float((np.log1p(multipliers * useful / weight) / useful).max())
    return multipliers, Scales(min(float(np.sqrt(2 * useful.min())), 0.8), observations, gap, max_states)


def _size(layout: Layout, scales: Scales, multipliers: Floats) -> int:
    reach = scales.reach(layout, layout.prices(multipliers))
    return node_count(scales.step / (2 if layout.budget_weight else 1), reach, len(layout.problem.next_theta))


def _run(search: Search, layout: Layout, scales: Scales, multipliers: Floats) -> None:
    if not layout.budget_weight and not len(layout.bands.free) and len(layout.sets) > 2:
        try:
            search.run(Reachable(layout, scales))
            return
        except TooLarge:
            pass
    links = layout.problem.next_theta.shape[1] * len(layout.sets)
    room = min(scales.max_rows(layout), MAX_WORK / links / (30 * np.sqrt(scales.observations)))
    if layout.budget_weight:
        room = min(room, MAX_CELLS / (6 * scales.observations + 16))
    for coarsening in np.geomspace(1, _COARSEST, 7):
        coarser = replace(scales, step=scales.step * coarsening)
        if _size(layout, coarser, multipliers) <= room:
            search.run(Budgeted(layout, coarser) if layout.budget_weight else Lattices(layout, coarser))
            return
    raise TooLarge


def _too_large(layout: Layout, scales: Scales, multipliers: Floats, closest: tuple[int, int]) -> InputError:
    states = _size(layout, scales, multipliers) * (scales.observations if layout.budget_weight else 1)
    memory = states * layout.problem.next_theta.shape[1] * len(layout.sets) * 16 / 2**30
    first, second = (layout.problem.names[k] for k in closest)
    return InputError(
        f"the problem is too large: even a coarse table needs about {states:.2g} states and {memory:.2g} GiB, "
        f"for tests of about {scales.observations:,.0f} observations (the limits are {scales.max_states:,} states "
        f"and {MAX_OBSERVATIONS:,} observations). Move {first!r} and {second!r} further apart, loosen the error "
        "limits, use fewer hypotheses, run-length terms or values of theta, or raise --max-states."
    )

"""Spending what is left under the error limits on stopping sooner.

A figure's derivative by a state's chance of stopping is

    (mean visits to the state) * (the figure on stopping there - the figure on going on),

under that figure's own adversary. A linear program on these picks the states in which to stop. Its solution stops at
random in a few of them at most. With few symbols, errors move in steps and the optimum does the same (section 7.2 of
the paper); otherwise those few are simply left to go on.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate import kernels
from stopwise_design.certificate.repeated import Performance, evaluate, wrong_under
from stopwise_design.certificate.shape import fewest_to
from stopwise_design.problem import Problem
from stopwise_design.threads import run_all

_CANDIDATES = 3000  # the states, of those that save most for their cost in errors, that the program may stop in
_OVER_AND_OVER = 3.0
_STARTS = 4  # the worst values of theta, for which each figure is watched
_ROUNDS = {False: 6, True: 8}  # of taking derivatives anew, by whether stopping may be random
_SURE_ROUNDS, _WORTH_A_ROUND = 3, 1e-3  # after so many, the last must have saved this share, unless stops are random
_UNFORESEEN = 0.05, 0.3  # the share of the room under a limit that is left: for exact laws, and where adversaries adapt
_LEAST_ROOM, _ROOM_GROWTH = 1e-5, 3.0  # also left, relative to the limit; it grows with each round
_UNFINISHED = 1e-3  # the share of a figure that may lie in visits not yet counted
_MAGNIFIED = 300.0  # lifts the slopes of rarely visited states above the program's tolerances
_NO_SAVING = 1e-9  # a share of the objective
_MOST_SWEEPS = 5000


def _can_trim(problem: Problem) -> bool:
    """Under "anything" all paths tie for the longest, so the run length has no derivative."""
    return not any(term.laws.anything for term in problem.terms)


def trimmed(performance: Performance, at_random: bool, slack: float) -> Iterator[Performance]:
    """Tables that come ever closer to the limits. Some may overstep them."""
    problem = performance.problem
    original = performance.table
    free = _may_stop(problem, original)
    for turn in range(_ROUNDS[at_random] if _can_trim(problem) else 0):
        stop = _best_stops(performance, free, at_random, _LEAST_ROOM * _ROOM_GROWTH**turn)
        if stop is None:
            return
        stop = stop.round(12) if at_random else np.floor(stop + 1e-9)
        if np.allclose(stop, performance.table.stop, rtol=0, atol=_LEAST_ROOM):
            return
        before = performance.objective
        performance = evaluate(problem, original._replace(stop=stop), slack, performance)
        yield performance
        if not at_random and turn + 1 >= _SURE_ROUNDS and performance.objective > before * (1 - _WORTH_A_ROUND):
            return


def _may_stop(problem: Problem, table: Table) -> Bools:
    free: Bools = table.stop == 0
    free[table.start] = False
    if problem.waits:
        free &= table.theta != 0
    if problem.timing.look_every > 1:
        free &= fewest_to(table) % problem.timing.look_every == 0
    return free


@compiled(allocates=False)
def _push(driven: kernels.Driven, stop: Floats, pending: Floats, visits: Floats) -> None:
    """Count the `pending` visits of each state in turn, and pass them on to its successors."""
    successor, laws, _ = driven
    for state in range(len(stop)):
        visits[state] += pending[state]
        going = pending[state] * (1 - stop[state])
        pending[state] = 0
        if going > 0:
            for x in range(successor.shape[1]):
                pending[np.uint32(successor[state, x])] += going * laws[state, x]


def _derivative(performance: Performance, figure: int, starts: Ints) -> Floats:
    """Of the figure's mean over these start states."""
    table = performance.table
    figures = performance.problem.figures
    case = performance.cases[figure]
    values = np.where(np.isfinite(case.values), case.values, 0)  # the others cannot be reached
    driven = kernels.Driven(table.next, np.ascontiguousarray(case.laws), np.arange(len(values), dtype=np.int32))
    pending = np.zeros(len(values))
    visits = np.zeros(len(values))
    pending[starts] = 1 / len(starts)
    for _ in range(_MOST_SWEEPS):
        clock.check()
        _push(driven, table.stop, pending, visits)
        if pending @ values <= _UNFINISHED * values[starts].mean():
            break
    is_error = figure < figures.errors
    stopping = wrong_under(table, figures.group[figure]) if is_error else 0.0
    going_on = (0.0 if is_error else 1.0) + kernels.means(driven, values)
    return np.asarray(visits * (stopping - going_on))


def _watched(performance: Performance) -> Iterator[tuple[int, Ints]]:
    """Each figure from each of its worst starts, and an error also from all the others together.

    Without those, stopping would seem to cost nothing in the states that only they lead to.
    """
    problem = performance.problem
    starts = performance.table.start[problem.starts]
    for figure, case in enumerate(performance.cases):
        worst_first = starts[np.argsort(-case.values[starts])]
        for start in worst_first[:_STARTS, None]:
            yield figure, start
        if figure < problem.figures.errors and len(starts) > _STARTS:
            yield figure, worst_first[_STARTS:]


def _candidates(saving: Floats, spending: Floats, room: Floats) -> Ints:
    """The best buys, enough to spend the room several times over. Where those are too many, the largest of them."""
    best = np.argsort(-saving / spending, kind="stable")
    enough = np.searchsorted(spending[best].cumsum(), _OVER_AND_OVER * np.maximum(room, 0).sum())
    best = best[: max(int(enough), _CANDIDATES)]
    return np.asarray(best[np.sort(np.argsort(-saving[best], kind="stable")[:_CANDIDATES])])


def _best_stops(performance: Performance, free: Bools, at_random: bool, least_room: float) -> Floats | None:
    """The program has a change for each candidate, and then the worst figure of each priced group."""
    table = performance.table
    figures = performance.problem.figures
    watched = list(_watched(performance))
    values = np.array([performance.cases[figure].values[starts].max() for figure, starts in watched])
    slopes = np.array(run_all(partial(_derivative, performance, *each) for each in watched))
    which = [figure for figure, _ in watched]
    group = figures.group[which]
    limit = figures.limit[which]
    limited = ~np.isnan(limit)
    # Every row is in units of its limit, or of the objective.
    units = np.where(limited, 1 / limit, figures.price[group] / performance.objective)
    values = values * units
    slopes = slopes * units[:, None]

    saving = -(slopes[~limited] / np.bincount(group)[group[~limited], None]).sum(axis=0)
    spending = np.maximum(slopes[limited], 0).sum(axis=0) + _NO_SAVING**2
    changed = free & (table.stop > 0)
    useful = np.flatnonzero(free & (saving > _NO_SAVING) | changed)
    room = 1 - values
    states = useful[_candidates(np.where(changed, np.inf, saving)[useful], spending[useful], room[limited])]
    if not len(states):
        return None
    priced = np.flatnonzero(~np.isnan(figures.price))
    unforeseen = np.array([_UNFORESEEN[not figures.sets[figure].exact] for figure in which])
    chances = table.stop[states]
    lowest = np.zeros(len(states))
    highest = np.ones(len(states))
    if not at_random:  # derivatives flatter every whole step, so swapping one state for another would only lose
        lowest, highest = (lowest, chances) if (room[limited] < 0).any() else (chances, highest)
    found = optimize.linprog(
        _MAGNIFIED * np.append(np.zeros(len(states)), np.ones(len(priced))),
        _MAGNIFIED * np.column_stack([slopes[:, states], -1.0 * (group[:, None] == priced)]),
        _MAGNIFIED * np.where(limited, room - unforeseen * np.abs(room) - least_room, -values),
        bounds=[*zip(lowest - chances, highest - chances, strict=True), *[(None, None)] * len(priced)],
    )
    if not found.success:
        return None
    stop = table.stop.copy()
    stop[states] = np.clip(stop[states] + found.x[: len(states)], 0, 1)
    return stop

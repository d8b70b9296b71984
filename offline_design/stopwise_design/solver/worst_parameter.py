"""A run length at the worst value of a fixed parameter, which nobody has named: the Kiefer-Weiss problem.

The exchange method solves for a few values, finds the value at which the table is slowest, adds it, and solves again.
Each solution gives a lower bound, since it faces only some of the values. For the upper bound the whole range is cut
into pieces, each enclosed in a band, and the slowest piece is halved until it is hardly slower than one of its laws.
"""

import heapq
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.chain import ROUGH_SLACK, longest_time
from stopwise_design.certificate.repeated import chain_of
from stopwise_design.certificate.separation import closest_pair, distance
from stopwise_design.problem import LawSet, Problem, Span
from stopwise_design.solver.keeper import Progress
from stopwise_design.solver.plan import Solved, solve
from stopwise_design.solver.proofs import at_values, with_laws

_EXCHANGES = 6
_MOST_PIECES = 200
_FIRST_HALVINGS = 40  # in the search for a first value
_FOR_SOLVING, _FOR_VALUES, _FOR_PIECES = 0.5, 0.2, 0.25  # shares of the gap
_TIME_SHARE = 0.3  # of what is left, for one solution or one cutting; certifying the pieces takes as long again


@dataclass(frozen=True, eq=False)
class _Cover:
    laws: LawSet  # with a choice for each piece
    longest: float  # of any piece
    slowest_value: float
    attained: float  # at that value


def solve_over_spans(
    problem: Problem, gap: float, deadline: float, max_states: int, progress: Progress
) -> tuple[Problem, Solved]:
    """The solution, and the problem with its spans cut into pieces for that table."""
    spans = {index: term.span for index, term in enumerate(problem.terms) if term.span}
    if not spans:
        return problem, solve(problem, gap, deadline, max_states, progress)
    values = {index: [_first_value(problem, span)] for index, span in spans.items()}
    found: list[tuple[Solved, dict[int, _Cover]]] = []
    for _ in range(_EXCHANGES):
        faced_values = [list(own) for own in values.values()]
        tried = at_values(problem, faced_values)
        try:
            solved = solve(tried, _FOR_SOLVING * gap, _soon(deadline), max_states, progress)
        except (InputError, clock.OutOfTime):
            if not found:
                raise
            break
        progress("looking for the worst parameter")
        covers = {index: _cover(problem, solved.table, span, gap, _soon(deadline)) for index, span in spans.items()}
        found.append((replace(solved, proof={"by": "values", "values": faced_values, "proof": solved.proof}), covers))
        faced = {i: max(_length(problem, solved.table, choice) for choice in tried.terms[i].laws.fixed) for i in spans}
        slower = [index for index in spans if covers[index].attained > faced[index] * (1 + _FOR_VALUES * gap)]
        if not slower or clock.now() > deadline:
            break
        for index in slower:
            values[index].append(covers[index].slowest_value)
    solved, covers = min(found, key=lambda each: sum(problem.terms[i].weight * c.longest for i, c in each[1].items()))
    covered = with_laws(problem, {index: cover.laws for index, cover in covers.items()})
    highest = max((each for each, _ in found), key=lambda each: each.lower_bound)
    return covered, replace(solved, lower_bound=highest.lower_bound, proof=highest.proof)


def cut_spans(problem: Problem, table: Table, gap: float) -> Problem:
    """The problem with its spans cut into pieces for a given table."""
    spans = {index: term.span for index, term in enumerate(problem.terms) if term.span}
    return with_laws(problem, {i: _cover(problem, table, span, gap, math.inf).laws for i, span in spans.items()})


def _soon(deadline: float) -> float:
    return clock.now() + _TIME_SHARE * (deadline - clock.now())


def _middle(first: float, last: float) -> float:
    """On a scale that crosses many orders of magnitude in a few halvings."""
    return min(max(math.sinh((math.asinh(first) + math.asinh(last)) / 2), first), last)


def _first_value(problem: Problem, span: Span) -> float:
    """By bisection, one at which the nearest hypothesis changes. Tests are long near such values."""

    def nearest(value: float) -> int:
        pairs = (closest_pair(span.at(value), laws) for laws in problem.sets)
        return int(np.argmin([distance(*pair, problem.next_theta) for pair in pairs]))

    first, last = span.first, span.last
    at_first = nearest(first)
    for _ in range(_FIRST_HALVINGS):
        middle = _middle(first, last)
        first, last = (middle, last) if nearest(middle) == at_first else (first, middle)
    return first


def _length(problem: Problem, table: Table, laws: LawSet) -> float:
    return float(longest_time(chain_of(table), laws, ROUGH_SLACK).values[table.start[problem.starts]].max())


def _cover(problem: Problem, table: Table, span: Span, gap: float, deadline: float) -> _Cover:
    def piece(first: float, last: float) -> tuple[float, float, float, LawSet]:
        laws = span.between(first, last)
        return -_length(problem, table, laws), first, last, laws

    pieces = [piece(span.first, span.last)]
    attained = 0.0
    slowest = span.first
    with suppress(clock.OutOfTime), clock.until(deadline):
        while -pieces[0][0] > attained * (1 + _FOR_PIECES * gap) and len(pieces) < _MOST_PIECES:
            _, first, last, _ = pieces[0]
            middle = _middle(first, last)
            if not first < middle < last:
                break
            attained, slowest = max((attained, slowest), (_length(problem, table, span.at(middle)), middle))
            lower, upper = piece(first, middle), piece(middle, last)
            heapq.heapreplace(pieces, lower)
            heapq.heappush(pieces, upper)
    return _Cover(LawSet.one_of([laws for *_, laws in pieces]), -pieces[0][0], slowest, attained)

"""The certificate of a table that runs repeated tests."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import StopwiseError
from stopwise.policy import Table
from stopwise_design.certificate import proved
from stopwise_design.certificate.chain import ROUGH_SLACK, SLACK, Chain, WorstCase, longest_time, worst_error
from stopwise_design.certificate.shape import ENDLESS, longest_test, stands_still
from stopwise_design.problem import LawSet, Problem
from stopwise_design.threads import run_all


@dataclass(frozen=True, eq=False)
class Performance:
    """A table's worst case for each of the problem's figures."""

    problem: Problem
    table: Table
    cases: list[WorstCase]

    @cached_property
    def values(self) -> Floats:
        """Each figure, from its worst start."""
        starts = self.table.start[self.problem.starts]
        return np.array([case.values[starts].max() for case in self.cases])

    @property
    def by_group(self) -> list[WorstCase]:
        """For each hypothesis and then each term: the worst value in each state, and the worst choice's adversary."""
        found = []
        for group in range(len(self.problem.figures.price)):
            own = np.flatnonzero(self.problem.figures.group == group)
            values = np.max([self.cases[figure].values for figure in own], axis=0)
            found.append(WorstCase(values, self.cases[own[self.values[own].argmax()]].laws))
        return found

    @property
    def objective(self) -> float:
        figures = self.problem.figures
        worst = np.zeros(len(figures.price))
        np.maximum.at(worst, figures.group, self.values)
        return float(np.nansum(figures.price * worst))


def chain_of(table: Table) -> Chain:
    return Chain(table.next, table.stop, table.theta)


def wrong_under(table: Table, hypothesis: int) -> Floats:
    return np.asarray(table.decision != hypothesis, np.float64)


def evaluate(
    problem: Problem, table: Table, slack: float = SLACK, like: Performance | None = None, budget: float | None = None
) -> Performance:
    """The figures for a search, which no certificate rests on.

    `like` is the performance of a table with the same states, from which to start. `budget` is taken on trust for
    the run length under "anything", which is by far the slowest figure to compute.
    """
    chain = chain_of(table)
    figures = problem.figures

    def case(figure: int) -> WorstCase:
        guess = like.cases[figure] if like and figure < len(like.cases) else None
        if figure < figures.errors:
            return worst_error(chain, figures.sets[figure], wrong_under(table, figures.group[figure]), slack, guess)
        if budget is not None and problem.terms[figures.group[figure] - len(problem.sets)].laws.anything:
            return WorstCase(np.full(len(table.stop), budget), np.zeros((0, 0)))
        return longest_time(chain, figures.sets[figure], slack, guess)

    return Performance(problem, table, run_all(partial(case, figure) for figure in range(len(figures.sets))))


def longest_under(problem: Problem, table: Table, laws: LawSet) -> WorstCase:
    """The worst run length under any set, as `Performance.by_group` gives it for a term."""
    cases = [longest_time(chain_of(table), choice) for choice in laws.fixed]
    worst = max(cases, key=lambda case: case.values[table.start[problem.starts]].max())
    return WorstCase(np.max([case.values for case in cases], axis=0), worst.laws)


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def certify_tests(problem: Problem, table: Table) -> dict[str, Any]:
    """The part of the certificate that follows from the table and the problem alone."""
    if problem.waits and not stands_still(table, problem.next_theta):
        raise StopwiseError("the table does not stand still beyond the outer edges, so it is not certified.")
    chain = chain_of(table)
    count = len(problem.sets)
    nominal = [None if laws.nominal is None else LawSet.single(laws.nominal) for laws in problem.sets]
    timed: list[LawSet] = []
    for laws in (*(term.laws for term in problem.terms), *problem.sets, *nominal):
        if laws and not any(map(laws.same_as, timed)):
            timed.append(laws)
    jobs = [partial(proved.longest, chain, laws) for laws in timed]  # the slowest first, so that threads end together
    jobs += [partial(proved.error, chain, laws, wrong_under(table, k)) for k, laws in enumerate(problem.sets)]
    jobs += [partial(proved.shortest, chain, laws, ROUGH_SLACK) for laws in problem.sets]
    by_theta = np.array([values[table.start] for values in run_all(jobs)])
    longest, errors, shortest = np.split(by_theta, [len(timed), len(timed) + count])

    def run_length(laws: LawSet) -> float:
        return next(
            float(row[problem.starts].max()) for own, row in zip(timed, longest, strict=True) if own.same_as(laws)
        )

    def by_name(values: Floats) -> dict[str, float]:
        return dict(zip(problem.names, values.tolist(), strict=True))

    at_start = errors[:, problem.starts].max(axis=1)
    total = sum(term.weight * run_length(term.laws) for term in problem.terms)
    certificate = {
        "errors": by_name(at_start),
        "run_length": finite(total),
        "run_lengths": {
            name: {"nominal": centre and finite(run_length(centre)), "worst": finite(run_length(laws))}
            for name, centre, laws in zip(problem.names, nominal, problem.sets, strict=True)
        },
        "objective": finite(total + float(np.nansum(problem.costs * at_start))),
        "states": len(table.stop),
        "terms": [{"under": t.name, "weight": t.weight, "worst": finite(run_length(t.laws))} for t in problem.terms],
        # A test restarts wherever the last one left theta, which need not be the spec's `initial`.
        "errors_from_any_theta": by_name(errors.max(axis=1)),
        # By Wald's identity, at least 1 / error tests come to a wrong decision, each at least this long on average.
        "time_between_errors": by_name(shortest.min(axis=1) / errors.max(axis=1)),
        "randomised": bool(((table.stop > 0) & (table.stop < 1)).any()),
    }
    if problem.timing.counts:
        certificate["max_observations"] = min(problem.priming + longest_test(table, problem.timing), ENDLESS)
        certificate["priming"] = problem.priming
        certificate["look_every"] = problem.timing.look_every
    return certificate

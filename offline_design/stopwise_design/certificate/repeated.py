"""The certificate of a table that runs repeated tests."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stopwise.arrays import Floats
from stopwise.policy import Table
from stopwise_design.certificate.chain import (
    ROUGH_SLACK,
    SLACK,
    Chain,
    WorstCase,
    longest_time,
    shortest_time,
    worst_error,
)
from stopwise_design.problem import LawSet, Problem
from stopwise_design.threads import run_all


@dataclass(frozen=True, eq=False)
class Performance:
    """A table's worst cases: the error under each hypothesis, and the run length of each term."""

    problem: Problem
    table: Table
    by_hypothesis: list[WorstCase]
    by_term: list[WorstCase]

    def at_start(self, case: WorstCase) -> float:
        return float(case.values[self.table.start[self.problem.starts]].max())

    @property
    def errors(self) -> Floats:
        return np.array([self.at_start(case) for case in self.by_hypothesis])

    @property
    def run_length(self) -> float:
        pairs = zip(self.problem.terms, self.by_term, strict=True)
        return sum(term.weight * self.at_start(case) for term, case in pairs)

    @property
    def objective(self) -> float:
        return self.run_length + float(np.nansum(self.problem.costs * self.errors))


def chain_of(table: Table) -> Chain:
    return Chain(table.next, table.stop, table.theta)


def evaluate(problem: Problem, table: Table, slack: float = SLACK) -> Performance:
    chain = chain_of(table)
    jobs: list[Callable[[], WorstCase]] = [
        partial(worst_error, chain, laws, (table.decision != k).astype(float), slack)
        for k, laws in enumerate(problem.sets)
    ]
    jobs += [partial(longest_time, chain, term.laws, slack) for term in problem.terms]
    cases = run_all(jobs)
    return Performance(problem, table, cases[: len(problem.sets)], cases[len(problem.sets) :])


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def certify_tests(problem: Problem, table: Table) -> dict[str, Any]:
    """The part of the certificate that follows from the table and the problem alone."""
    performance = evaluate(problem, table)
    known = [(term.laws, case) for term, case in zip(problem.terms, performance.by_term, strict=True)]
    nominal = [None if laws.nominal is None else LawSet.single(laws.nominal) for laws in problem.sets]
    needed: list[LawSet] = []
    for laws in (*problem.sets, *nominal):
        if laws and not any(map(laws.same_as, [*needed, *(done for done, _ in known)])):
            needed.append(laws)
    known += zip(needed, run_all(partial(longest_time, chain_of(table), laws) for laws in needed), strict=True)

    def run_length(laws: LawSet | None) -> float | None:
        return next((finite(performance.at_start(case)) for done, case in known if laws and done.same_as(laws)), None)

    errors = dict(zip(problem.names, performance.errors.tolist(), strict=True))
    lengths = {
        name: {"nominal": run_length(centre), "worst": run_length(laws)}
        for name, centre, laws in zip(problem.names, nominal, problem.sets, strict=True)
    }
    # A test restarts wherever the last one left theta, which need not be the spec's `initial`.
    anywhere = [float(case.values[table.start].max()) for case in performance.by_hypothesis]
    # By Wald's identity, at least 1 / error tests come to a wrong decision, each at least this long on average.
    shortest = run_all(partial(shortest_time, chain_of(table), laws, ROUGH_SLACK) for laws in problem.sets)
    between = [float(case.values[table.start].min()) / e for case, e in zip(shortest, anywhere, strict=True)]
    return {
        "errors": errors,
        "run_length": finite(performance.run_length),
        "run_lengths": lengths,
        "objective": finite(performance.objective),
        "states": len(table.stop),
        "terms": [{"under": t.name, "weight": t.weight, "worst": run_length(t.laws)} for t in problem.terms],
        "errors_from_any_theta": dict(zip(problem.names, anywhere, strict=True)),
        "time_between_errors": dict(zip(problem.names, between, strict=True)),
        "randomised": bool(((table.stop > 0) & (table.stop < 1)).any()),
    }

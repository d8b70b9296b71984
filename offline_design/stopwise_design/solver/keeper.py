"""The best table and the best lower bound so far. Each is replaced only by a better one, but see `afresh`."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopwise.arrays import Bools, Floats
from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.repeated import Performance
from stopwise_design.problem import Problem
from stopwise_design.solver.layout import Layout

Progress = Callable[[str], None]
Proof = dict[str, Any]  # how to get a lower bound again; see `proofs`

INSIDE = 1 - 1e-8  # of a limit, which leaves room for the certificate's own rounding
CERTIFYING = 4.0  # the final certificate takes about so many times as long as a search's figures
_QUICKER = 4.0  # times, by which a worse table must be to certify, to be worth keeping in reserve


@dataclass(frozen=True, eq=False)
class Candidate:
    """A table within the limits."""

    table: Table
    layout: Layout
    multipliers: Floats  # by figure
    certifying: float  # about the seconds that its certificate will take

    @property
    def error_costs(self) -> dict[str, float]:
        """The multipliers by hypothesis."""
        problem = self.layout.problem
        return dict(zip(problem.names, np.bincount(problem.figures.group, self.multipliers).tolist(), strict=False))


def over(performance: Performance) -> Bools:
    return np.asarray(performance.values > performance.problem.figures.limit * INSIDE)


def within_limits(performance: Performance) -> bool:
    return math.isfinite(performance.objective) and not over(performance).any()


class Keeper:
    def __init__(self, problem: Problem, deadline: float, progress: Progress) -> None:
        self.problem = problem
        self.bound = 0.0
        self.proof: Proof = {}
        self.best: Performance | None = None
        self.candidates: list[Candidate] = []  # the best first; then worse ones, in case its certificate takes too long
        self._certified_by = deadline
        self._progress = progress

    @property
    def gap(self) -> float:
        return self.best.objective / self.bound - 1 if self.best else math.inf

    @property
    def deadline(self) -> float:
        """By when to finish, so that the best table can still be certified. Without one, there is nothing to lose."""
        return self._certified_by - self.candidates[0].certifying if self.candidates else math.inf

    def seconds_left(self, figuring: float = 0.0) -> float:
        """To find a table whose figures take `figuring` seconds, if it is to be certified too."""
        return max(min(self.deadline, self._certified_by - CERTIFYING * figuring) - clock.now(), 0)

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """The first table within the limits that is offered in this block replaces the best, even if it is worse."""
        before = self.best
        self.best = None
        try:
            yield
        finally:
            self.best = self.best or before

    def offer(self, performance: Performance, layout: Layout, multipliers: Floats, figuring: float) -> None:
        """The table's figures took `figuring` seconds."""
        if within_limits(performance) and (not self.best or performance.objective < self.best.objective):
            self.best = performance
            known = [Candidate(performance.table, layout, multipliers, CERTIFYING * figuring), *self.candidates]
            self.candidates = known[:1]
            for candidate in known[1:]:
                if candidate.certifying * _QUICKER <= self.candidates[-1].certifying:
                    self.candidates.append(candidate)
        gap = f"within {self.gap:.2%} of the optimum" if self.best else "looking for multipliers"
        self._progress(f"{len(performance.table.stop):,} states, {gap}")

    def offer_bound(self, bound: float, proof: Proof) -> None:
        """A bound above the objective of the worst conceivable test shows that there is none, and is refused."""
        if bound <= self.bound:
            return
        self.bound = bound
        self.proof = proof
        problem = self.problem
        horizon = problem.timing.horizon
        if horizon and bound > horizon * sum(term.weight for term in problem.terms) + np.nansum(problem.costs):
            raise InputError(
                f"stopping.max_observations: no test of at most {horizon + problem.priming:,} observations can meet "
                "the error limits. Raise it, or loosen them."
            )

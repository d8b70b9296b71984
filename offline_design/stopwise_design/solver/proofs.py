"""What a certificate stores of the way to its lower bound, and getting the bound again from that.

The cost function behind a bound can be hundreds of times as large as the table, so a proof holds the steps instead:

    wald      nothing more: the bound is a formula
    trials    the solver, and the resolution and multipliers of each call up to the one that gave the bound
    ratios    the multipliers and grids of an induction with an adversary for each figure
    parts     groups of terms, each with its own first theta and a proof for that problem
    values    for terms over a span, the values that were faced, and a proof for that problem

Every step gives a true bound whatever the proof says, so a wrong proof can only fail to reach the stored one.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise_design.certificate.separation import Pairs
from stopwise_design.certificate.wald_bound import wald_bound
from stopwise_design.problem import LawSet, Problem
from stopwise_design.solver.budget import Budgeted
from stopwise_design.solver.keeper import Proof
from stopwise_design.solver.lattices import Lattices
from stopwise_design.solver.layout import lay_out
from stopwise_design.solver.methods import Method, Scales, Solution, TooLarge
from stopwise_design.solver.reachable import Reachable
from stopwise_design.solver.staged import Staged
from stopwise_design.solver.surface import Line, Surface
from stopwise_design.solver.wide.ratio_bound import bound_from

RATIOS = "ratios"
WALD: Proof = {"by": "wald"}
_SOLVERS: dict[str, Callable[..., Method]] = {
    "lattices": Lattices,
    "staged": Staged,
    "budgeted": Budgeted,
    "reachable": Reachable,
    "surface": Surface,
}
_FORGETFUL = {"surface"}  # solvers whose result does not depend on earlier calls
_REPEATS = 3  # of the last call, which make up for another machine's rounding
_SAME = 1e-9  # of a sum of multipliers and its price


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that it takes to set up a solver for a problem."""

    solver: str
    scales: Scales
    shared: bool = True  # as for `lay_out`
    line: Line | None = None  # for the surface

    @property
    def by_total(self) -> bool:
        """Whether its tables go by the number of counts and their total alone, as a printed plan must."""
        return self.line is not None and self.line.counts

    def method(self, problem: Problem) -> Method:
        layout = lay_out(problem, self.shared)
        if bool(layout.budget_weight) != (self.solver == "budgeted"):
            raise ValueError(f"{self.solver} is not the solver for these terms")
        return _SOLVERS[self.solver](layout, self.scales, *([self.line] if self.line else []))

    def proof(self, calls: Sequence[list[float]]) -> Proof:
        """Each call is a resolution and then the multipliers."""
        line = self.line and {name: np.asarray(part).tolist() for name, part in asdict(self.line).items()}
        kept = list(calls[-1:] if self.solver in _FORGETFUL else calls)
        return {"by": "trials", **asdict(self), "line": line, "calls": kept}

    @staticmethod
    def of(proof: Proof) -> "Recipe":
        line = proof["line"]
        if line:
            line = Line(np.array(line["offset"]), np.array(line["slope"]), line["extent"], line["counts"])
        return Recipe(proof["solver"], Scales(**proof["scales"]), proof["shared"], line)


def start_cost(problem: Problem, solution: Solution) -> float:
    return float(solution.bounds[problem.starts].max())


def dual_bound(problem: Problem, solution: Solution, multipliers: Floats) -> float:
    """No test within the limits has a lower objective (Theorem 9)."""
    return start_cost(problem, solution) - float(np.nansum(multipliers * problem.figures.limit))


def part_of(problem: Problem, theta: int, terms: Sequence[int]) -> Problem:
    """Some of the terms from one theta, with their share of the prices of errors."""
    own = tuple(problem.terms[index] for index in terms)
    share = sum(term.weight for term in own) / sum(term.weight for term in problem.terms)
    return replace(problem, initial=theta, terms=own, costs=share * problem.costs)


def with_laws(problem: Problem, laws: dict[int, LawSet]) -> Problem:
    """The problem with other laws, and no span, in some of its terms."""
    terms = (replace(term, laws=laws[i], span=None) if i in laws else term for i, term in enumerate(problem.terms))
    return replace(problem, terms=tuple(terms))


def at_values(problem: Problem, values: Sequence[Sequence[float]]) -> Problem:
    """The problem in which each term over a span faces only its `values`."""
    spans = {index: term.span for index, term in enumerate(problem.terms) if term.span}
    laws = {}
    for (index, span), own in zip(spans.items(), values, strict=True):
        if not all(span.first <= value <= span.last for value in own):
            raise ValueError("a value is outside its span")
        laws[index] = LawSet.one_of([span.at(value) for value in own])
    return with_laws(problem, laws)


def proved_bound(problem: Problem, proof: Proof, claimed: float) -> float:
    """The lower bound that the proof gives. Solving ends early on reaching the `claimed` one."""
    try:
        return _bound(problem, proof, claimed)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"the proof of the lower bound is not sound ({error}). Design the policy again.") from None


def _bound(problem: Problem, proof: Proof, claimed: float) -> float:
    match proof["by"]:
        case "wald":
            return wald_bound(problem, Pairs(problem)).objective
        case "trials":
            return _by_trials(problem, proof, claimed)
        case "ratios":
            return bound_from(problem, proof["params"])
        case "parts":
            return _by_parts(problem, proof["parts"])
        case "values":
            return _bound(at_values(problem, proof["values"]), proof["proof"], claimed)
    raise ValueError(f"this Stopwise knows no proof by {proof['by']!r}")


def _by_trials(problem: Problem, proof: Proof, claimed: float) -> float:
    figures = problem.figures
    method = Recipe.of(proof).method(problem)
    bound = 0.0
    for resolution, *given in [*proof["calls"], *proof["calls"][-1:] * _REPEATS]:
        multipliers = np.array(given, np.float64)
        dearer = np.bincount(figures.group, multipliers) > figures.price * (1 + _SAME)
        if dearer.any() or not (np.isfinite(multipliers) & (multipliers > 0)).all() or not resolution > 0:
            raise ValueError("its multipliers are not those of this objective")
        with suppress(TooLarge):
            bound = max(bound, dual_bound(problem, method.solve(multipliers, resolution), multipliers))
        if bound >= claimed:
            break
    return bound


def _by_parts(problem: Problem, parts: Sequence[Proof]) -> float:
    terms = sorted(index for part in parts for index in part["terms"])
    if terms != list(range(len(problem.terms))) or any(part["theta"] not in problem.starts for part in parts):
        raise ValueError("its parts are not those of this objective")
    return sum(_bound(part_of(problem, part["theta"], part["terms"]), part["proof"], part["bound"]) for part in parts)

"""The operating characteristic: what a policy decides, and how soon, as one parameter of a law varies.

Each point is computed from the table, as a certificate is, for independent observations of that one law.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise.settings import suggestion
from stopwise_design.certificate.chain import longest_time, worst_error
from stopwise_design.certificate.repeated import chain_of, finite
from stopwise_design.certificate.watch import staying
from stopwise_design.model.laws import Law, make_law
from stopwise_design.model.sets import Symbols, exact_set
from stopwise_design.problem import Problem
from stopwise_design.threads import run_all

POINTS = 21
MOST_POINTS = 1000
_BEYOND = 0.25  # of the span of the hypotheses' values, that a default curve shows to either side


@dataclass(frozen=True)
class Varied:
    """A law as a spec writes it, and the values that one of its parameters takes."""

    law: Mapping[str, Any]
    parameter: str
    values: tuple[float, ...]

    def at(self, value: float) -> Law:
        try:
            law = make_law({**self.law, self.parameter: value})
        except ValueError as error:
            raise InputError(f"at {self.parameter} = {value:g}: {error}") from None
        if not isinstance(law, Law):
            raise InputError(f"only {self.parameter} may vary, and this law has another range or a memory.")
        return law


def _named_laws(hypotheses: Iterable[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    found = []
    for laws in hypotheses:
        found += _named_laws(laws.get("any_of") or laws.get("one_of") or ())
        if isinstance(laws.get("law"), Mapping) and "family" in laws["law"] and not laws.get("ar_coefficient"):
            found.append(laws["law"])
    return found


def _laws_to_vary(policy: Policy, hypothesis: str | None) -> list[Mapping[str, Any]]:
    hypotheses = policy.spec.get("hypotheses", {})
    if hypothesis is not None and hypothesis not in hypotheses:
        raise InputError(f"no hypothesis is named {hypothesis!r}. {suggestion(hypothesis, hypotheses)}")
    laws = _named_laws([hypotheses[hypothesis]] if hypothesis else hypotheses.values())
    if not laws:
        raise InputError("a curve needs a hypothesis whose law is a named family, of independent observations.")
    return laws


def example_vary(policy: Policy, hypothesis: str | None = None) -> str:
    """A text that `parse_vary` takes for this policy: a parameter at the values that its hypotheses give it."""
    first = _laws_to_vary(policy, hypothesis)[0]
    laws = _laws_to_vary(policy, None)
    usable = {}
    for parameter in (name for name in first if name != "family"):
        given = np.unique(np.hstack([law[parameter] for law in laws if parameter in law]).astype(float))
        varied = Varied(first, parameter, ())
        if values := [value for value in given.tolist() if np.isfinite(value) and _has_masses(policy, varied, value)]:
            usable[parameter] = values
    if not usable:
        return "NAME=FIRST:LAST"
    parameter = max(usable, key=lambda name: len(usable[name]))
    listed = ",".join(f"{value:.12g}" for value in usable[parameter])
    return f"{parameter}={listed}"


def parse_vary(policy: Policy, text: str, hypothesis: str | None = None, points: int = POINTS) -> Varied:
    """`NAME=FIRST:LAST` or `NAME=A,B,C`. The other parameters are those of the hypothesis, by default the first."""
    laws = _laws_to_vary(policy, hypothesis)
    parameter, _, numbers = (part.strip() for part in text.partition("="))
    try:
        values = [float(number) for number in numbers.split(":" if ":" in numbers else ",")]
    except ValueError:
        values = []
    if not values or not np.isfinite(values).all() or (":" in numbers and len(values) != 2) or parameter == "family":
        raise InputError(f"--vary is {text[:80]!r}. Write it as p=0.001:0.01 for a range, or p=0.001,0.002 for a list.")
    if len(values) > MOST_POINTS:
        raise InputError(f"--vary lists {len(values):,} values. Give at most {MOST_POINTS:,}.")
    if ":" in numbers:
        values = [float(f"{value:.12g}") for value in np.linspace(values[0], values[1], points)]
    return Varied(next((law for law in laws if parameter in law), laws[0]), parameter, tuple(values))


def default_vary(policy: Policy) -> Varied | None:
    """If the hypotheses' laws differ in just one parameter: that one, over a little more than their values."""
    laws = _named_laws(policy.spec.get("hypotheses", {}).values())
    differing = {name for law in laws for name in law if any(other.get(name) != law[name] for other in laws)}
    if len(differing) != 1 or "family" in differing or "binomial_ar1" in (law["family"] for law in laws):
        return None
    (parameter,) = differing
    given = [np.array(law.get(parameter, float(parameter == "scale")), float).ravel() for law in laws]
    # Of a range, only the end that faces the other hypotheses is of interest.
    low = min(each.max() for each in given)
    high = max(each.min() for each in given)
    reach = _BEYOND * (high - low)
    varied = Varied(laws[0], parameter, tuple(np.linspace(low - reach, high + reach, POINTS).tolist()))
    values = tuple(value for value in varied.values if _has_masses(policy, varied, value))
    return Varied(laws[0], parameter, values) if len(set(values)) > POINTS // 2 else None


def _has_masses(policy: Policy, varied: Varied, value: float) -> bool:
    try:
        exact_set(varied.at(value), Symbols(policy.encoding.values, policy.encoding.edges), "")
    except InputError:
        return False
    return True


def curve(policy: Policy, varied: Varied) -> dict[str, Any]:
    """For a watch policy, the decisions are first alarms, and the run length is the time to one from no evidence."""
    problem = Problem.of(policy)
    table = policy.table
    chain = chain_of(table) if problem.normal is None else staying(problem, table, problem.normal)
    start = table.start[problem.starts[0]]
    symbols = Symbols(policy.encoding.values, policy.encoding.edges, thetas=len(problem.next_theta))

    def point(value: float) -> dict[str, Any]:
        laws = exact_set(varied.at(value), symbols, f"at {varied.parameter} = {value:g}, the")
        length = finite(float(longest_time(chain, laws).values[start]))
        never = 0.0 if length else worst_error(chain, laws, np.zeros(len(table.stop))).values[start]
        chances = [
            worst_error(chain, laws, (table.decision == k) * 1.0).values[start] for k in range(len(problem.sets))
        ]
        decisions = {name: max(float(chance - never), 0.0) for name, chance in zip(problem.names, chances, strict=True)}
        if problem.normal is not None:
            del decisions[problem.names[problem.normal]]
        return {"value": value, "decisions": decisions, "run_length": length}

    law = {name: value for name, value in varied.law.items() if name != varied.parameter}
    points = run_all(partial(point, value) for value in varied.values)
    return {"policy": policy.hash, "law": law, "parameter": varied.parameter, "points": points}

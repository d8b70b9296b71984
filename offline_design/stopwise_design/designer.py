"""From a spec to a certified policy."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from stopwise.errors import InputError, StopwiseError
from stopwise.policy import Policy
from stopwise_design.certificate.repeated import certify_tests
from stopwise_design.discretise import discretise
from stopwise_design.solver.plan import solve
from stopwise_design.spec import Spec

GAP = 0.01
TIME_LIMIT = 180.0
MAX_STATES = 2_000_000


class GapWarning(UserWarning):
    """The policy is valid and certified, but not shown to be as close to the optimum as was asked."""


def design(
    spec: Spec,
    gap: float = GAP,
    *,
    time_limit: float = TIME_LIMIT,
    max_states: int = MAX_STATES,
    progress: Callable[[str], None] = lambda message: None,
) -> Policy:
    """Solve the spec, refining until the objective is within `gap` of a lower bound on every test's.

    If the seconds or states run out first, the policy is still certified, and a `GapWarning` says how close it is.
    """
    for name, value in (("gap", gap), ("time_limit", time_limit), ("max_states", max_states)):
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive number.")
    try:
        # The loops have their own threads, which a threaded BLAS would only compete with.
        with threadpool_limits(1):
            progress("choosing symbols")
            finite = discretise(spec)
            problem = finite.problem
            solved = solve(problem, gap, time_limit, max_states, progress)
            progress("certifying")
            certificate: dict[str, Any] = certify_tests(problem, solved.table)
    except InputError as error:
        raise InputError(f"{spec.source}: {error}") from None
    if (np.array(list(certificate["errors"].values())) > problem.limits).any() or not certificate["objective"]:
        raise StopwiseError(f"{spec.source}: the table that was found could not be certified. No policy was made.")
    certificate |= {
        "lower_bound": solved.lower_bound,
        "gap": certificate["objective"] / solved.lower_bound - 1,
        "error_costs": dict(zip(problem.names, solved.multipliers.tolist(), strict=True)),
    }
    if certificate["gap"] > gap:
        warnings.warn(
            f"the gap reached is {certificate['gap']:.2%}, not the {gap:.2%} asked for. The policy is valid and its "
            "certificate holds. More time or states may bring it closer to the optimum.",
            GapWarning,
            stacklevel=2,
        )
    return Policy(
        table=solved.table,
        encoding=finite.encoding,
        hypotheses=problem.names,
        lower=np.array([laws.lower.min(axis=0) for laws in problem.sets]),
        upper=np.array([laws.upper.max(axis=0) for laws in problem.sets]),
        spec=spec.document(),
        certificate=certificate | finite.notes,
        normal=problem.normal,
        extras=problem.to_arrays(),
    )

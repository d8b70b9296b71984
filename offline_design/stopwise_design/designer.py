"""From a spec to a certified policy, and from a policy to its certificate again."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from stopwise.arrays import Ints
from stopwise.errors import InputError, StopwiseError
from stopwise.policy import Encoding, Policy, Table, adaptive
from stopwise_design import clock
from stopwise_design.certificate.repeated import certify_tests
from stopwise_design.certificate.scope import covers
from stopwise_design.certificate.watch import certify_watch
from stopwise_design.defaults import GAP, MAX_STATES, TIME_LIMIT
from stopwise_design.model import scores
from stopwise_design.model.adaptive import runtime_model
from stopwise_design.model.spec import Spec
from stopwise_design.problem import Problem
from stopwise_design.solver.score_table import least_reach, score_table

# How long a design may go on past its time limit to get any table at all, or to certify it. With the start and the
# saving of a command, that stays within 5 s or a fifth.
_OVERRUN_SECONDS, _OVERRUN_SHARE = 2.5, 0.1


class GapWarning(UserWarning):
    """The policy is valid and certified, but not shown to be as close to the optimum as was asked."""


@dataclass(frozen=True, eq=False)
class _Draft:
    """A table that is yet to be certified."""

    problem: Problem
    encoding: Encoding
    table: Table
    found: dict[str, Any]  # on the way, for the certificate
    arrays: dict[str, NDArray[Any]]  # of the baselines or the adaptive model
    term_columns: Ints | None = None


@contextmanager
def _working_on(spec: Spec | None) -> Iterator[None]:
    """Names the spec in messages, and keeps BLAS from competing with the compiled loops' own threads."""
    try:
        with threadpool_limits(1):
            yield
    except InputError as error:
        raise InputError(f"{spec.source}: {error}" if spec else error) from None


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

    Args:
        spec: From `load_spec`.
        gap: The share by which the objective may exceed the lower bound.
        time_limit: In seconds.
        max_states: Of the table.
        progress: Is told what is being done.

    Example:
        >>> design(spec, gap=0.05).certificate["errors"]["fair"] <= 0.01
        True
    """
    for name, value in (("gap", gap), ("time_limit", time_limit), ("max_states", max_states)):
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive number.")
    deadline = clock.now() + time_limit
    overrun = max(_OVERRUN_SECONDS, _OVERRUN_SHARE * time_limit)
    try:
        with _working_on(spec), clock.until(deadline + overrun):
            draft = _from_scores(spec) if spec.adaptive else _from_laws(spec, gap, deadline, max_states, progress)
            problem = draft.problem
            table = draft.table
            progress("certifying")
            certificate = _certificate(problem, table, draft.found | _scope(spec.document()))
    except clock.OutOfTime:
        raise InputError(
            f"{spec.source}: no table that keeps the promises was found and certified in {time_limit:g} s. "
            "Raise --time-limit, or make the problem easier."
        ) from None
    if not _keeps_promises(problem, certificate):
        raise StopwiseError(f"{spec.source}: the table that was found could not be certified. No policy was made.")
    if problem.normal is None and certificate["gap"] > gap:
        warnings.warn(
            f"the gap reached is {certificate['gap']:.2%}, not the {gap:.2%} asked for. The policy is valid and its "
            "certificate holds. More time or states may bring it closer to the optimum.",
            GapWarning,
            stacklevel=2,
        )
    return Policy(
        table=table,
        encoding=draft.encoding,
        hypotheses=problem.names,
        lower=np.array([laws.lower.min(axis=0) for laws in problem.sets]),
        upper=np.array([laws.ceiling.max(axis=0) for laws in problem.sets]),
        spec=spec.document(),
        certificate=certificate,
        normal=problem.normal,
        extras=draft.arrays,
        problem=problem.stored(draft.term_columns),
    )


def _from_scores(spec: Spec) -> _Draft:
    given = spec.adaptive
    watch = spec.watch
    assert given and watch
    names = scores.hypotheses(given)
    table = score_table(names)
    reach = least_reach(given, table, watch.false_alarm_every)
    model = runtime_model(given, names, watch.false_alarm_every, reach)
    found = {"about": "scores", "threshold": float(scores.RUNGS), "reach": reach, "interval": given.interval}
    problem = scores.score_problem(given, watch.false_alarm_every, reach)
    return _Draft(
        problem, scores.ENCODING, table, found, adaptive.to_arrays(model, list(given.keys), given.ephemeral_labels)
    )


def _from_laws(spec: Spec, gap: float, deadline: float, max_states: int, progress: Callable[[str], None]) -> _Draft:
    # Imported here, since they bring SciPy's laws and optimisers, which would double the time of an adaptive fit.
    from stopwise_design.model.discretise import baseline_arrays, discretise
    from stopwise_design.solver.watch import watch_table
    from stopwise_design.solver.worst_parameter import solve_over_spans

    for name, laws in spec.hypotheses.items():
        # Checked here, since a spec that is only certified against needs neither.
        if not (spec.watch or laws.max_error or laws.error_cost):
            raise InputError(f"hypotheses.{name}: has neither max_error nor error_cost. Give one, or add [watch].")
    progress("choosing symbols")
    finite = discretise(spec)
    problem = finite.problem
    columns = None
    if spec.watch:
        progress("setting thresholds")
        table, threshold = watch_table(problem, max_states)
        found: dict[str, Any] = {"threshold": threshold, "interval": spec.baseline and spec.baseline.interval}
    else:
        problem, solved = solve_over_spans(problem, gap, deadline, max_states, progress)
        costs = dict(zip(problem.names, solved.multipliers.tolist(), strict=True))
        table = solved.table
        found = {"lower_bound": solved.lower_bound, "error_costs": costs}
        columns = solved.term_columns
    if finite.encoding.edges is not None and len(problem.next_theta) == 1:
        table = table._replace(next=np.ascontiguousarray(table.next[:, problem.nearest_live_symbols()]))
    return _Draft(problem, finite.encoding, table, found | finite.notes, baseline_arrays(spec), columns)


def certify(policy: Policy, against: Spec | None = None) -> dict[str, Any]:
    """The certificate, computed anew from the policy's table.

    The lower bound of a watch policy is computed anew too. That of a test would take a new design, so it is not
    rechecked: it is carried over, or None for other laws.

    Args:
        policy: One that `design` made.
        against: Another spec, under whose laws the same table is certified.

    Example:
        >>> certify(policy)["errors"]["loaded"] <= 0.01
        True
    """
    found = dict(policy.certificate) | _scope(policy.spec)
    with _working_on(against):
        problem = Problem.of(policy)
        if against is not None and against.adaptive:
            problem = _scores_against(against, policy, problem)
        elif against is not None:
            from stopwise_design.model.discretise import problem_against

            problem, notes = problem_against(against, policy, problem)
            found |= notes | {"lower_bound": None}
        table = policy.table
        if len(problem.next_theta) > policy.memories:
            table = _with_memory(table, problem.next_theta)
        if any(term.span for term in problem.terms):
            from stopwise_design.solver.worst_parameter import cut_spans

            problem = cut_spans(problem, table, GAP)
        return _certificate(problem, table, found) | {"states": len(policy.table.stop)}


def _scope(spec: Mapping[str, Any]) -> dict[str, Any]:
    sentences = covers(spec)
    return {"covers": " ".join(sentences)} if sentences else {}


def _scores_against(spec: Spec, policy: Policy, designed: Problem) -> Problem:
    """The policy's limits under another spec's tail."""
    assert spec.adaptive
    if not adaptive.is_adaptive(policy.extras) or scores.hypotheses(spec.adaptive) != policy.hypotheses:
        raise InputError("adaptive: the policy is not an adaptive one that watches for the same faults. Use its spec.")
    budget = designed.false_alarm_every or 0
    return scores.score_problem(spec.adaptive, budget, policy.certificate["reach"], policy.encoding.symbols)


def _with_memory(table: Table, next_theta: Ints) -> Table:
    """A table without memory, with each state repeated for every theta that the data may have."""
    thetas = len(next_theta)
    if table.next.size * thetas > 50_000_000:
        raise InputError(f"memory: {thetas} values of theta are too many for a table this large. Use fewer.")

    def paired(numbers: Ints) -> Any:
        return (numbers[:, None] * thetas + np.arange(thetas)).ravel().astype(np.int32)

    moves = (table.next[:, None] * thetas + next_theta).reshape(-1, next_theta.shape[1]).astype(np.int32)
    stop, decision, log_z = (part.repeat(thetas, axis=0) for part in (table.stop, table.decision, table.log_z))
    return Table(
        moves,
        np.asarray(stop, float),
        decision.astype(np.int32),
        paired(table.theta),
        log_z.astype(float),
        paired(table.start),
    )


def _certificate(problem: Problem, table: Table, found: dict[str, Any]) -> dict[str, Any]:
    """What the table alone shows, and then what else was `found` on the way to it."""
    if problem.normal is not None:
        certified = certify_watch(problem, table)
    else:
        certified = certify_tests(problem, table)
        objective = certified["objective"]
        bound = found.get("lower_bound")
        certified["gap"] = objective / bound - 1 if objective and bound else None
    return certified | {name: value for name, value in found.items() if name not in certified}


def _keeps_promises(problem: Problem, certificate: dict[str, Any]) -> bool:
    if problem.false_alarm_every:
        return bool(certificate["false_alarm_every"] >= problem.false_alarm_every)
    errors = np.array(list(certificate["errors"].values()))
    return certificate["objective"] is not None and not (errors > problem.limits).any()

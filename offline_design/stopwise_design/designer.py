"""From a spec to a certified policy, and from a policy to its certificate again."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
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
from stopwise_design.model.spec import Spec, load_spec
from stopwise_design.obstacles import SENTENCES, BeyondLimits, Obstacle
from stopwise_design.problem import Problem
from stopwise_design.solver.score_table import least_reach, score_table

_CERTIFYING_OVERRUN = 0.04  # the share of the time limit by which a certificate may be late
_OVERRUN, _LEAST_OVERRUN = 0.08, 2.5  # the share, and the least seconds, where there would else be no policy at all
_RESERVE = 1.5  # times the seconds that the quicker tables should take to certify, which are kept for them
_SECONDS_TO_SAVE_A_MOVE = 1e-7
_RECHECKED_WITHIN = 1e-4  # of a lower bound: machines round differently, and the solver's tolerance is about that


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
    certifying: float = 0.0  # about the seconds that it will take
    obstacle: Obstacle | None = None  # to a smaller gap, for a test


@contextmanager
def _working_on(spec: Spec | None) -> Iterator[None]:
    """Names the spec in messages, and keeps BLAS from competing with the compiled loops' own threads."""
    try:
        with threadpool_limits(1):
            yield
    except InputError as error:
        kind = BeyondLimits if isinstance(error, BeyondLimits) else InputError
        raise kind(f"{spec.source}: {error}" if spec else error) from None


def design(
    spec: Spec,
    gap: float = GAP,
    *,
    time_limit: float = TIME_LIMIT,
    max_states: int = MAX_STATES,
    progress: Callable[[str], None] = lambda message: None,
) -> Policy:
    """Solve the spec, refining until the objective is within `gap` of a lower bound on every test's.

    If the gap is not met, the policy is still certified, and a `GapWarning` says how close it is and why.

    Args:
        spec: From `load_spec`.
        gap: The share by which the objective may exceed the lower bound.
        time_limit: In seconds, certifying included.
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
    try:
        with _working_on(spec), clock.until(deadline + max(_LEAST_OVERRUN, _OVERRUN * time_limit)):
            drafts = [_from_scores(spec)] if spec.adaptive else _from_laws(spec, gap, deadline, max_states, progress)
            progress("certifying")
            draft, certificate = _best_certified(drafts, deadline + _CERTIFYING_OVERRUN * time_limit)
    except clock.OutOfTime:
        raise BeyondLimits(
            f"{spec.source}: no table that keeps the promises was found and certified within the time limit. "
            "Raise --time-limit, or make the problem easier."
        ) from None
    problem = draft.problem
    table = draft.table
    if not _keeps_promises(problem, certificate):
        raise StopwiseError(f"{spec.source}: the table that was found could not be certified. No policy was made.")
    certificate |= _scope(spec.document())
    if draft.obstacle and certificate["gap"] > gap:
        certificate["gap_held_by"] = draft.obstacle.value
        warnings.warn(
            f"the gap reached is {certificate['gap']:.2%}, not the {gap:.2%} asked for. The policy is valid and its "
            f"certificate holds. {SENTENCES[draft.obstacle]}",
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


def _from_laws(
    spec: Spec, gap: float, deadline: float, max_states: int, progress: Callable[[str], None]
) -> list[_Draft]:
    """The best first, and each quicker to certify than the one before."""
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

    def draft(problem: Problem, table: Table, found: dict[str, Any]) -> _Draft:
        if finite.encoding.edges is not None and len(problem.next_theta) == 1:
            table = table._replace(next=np.ascontiguousarray(table.next[:, problem.nearest_live_symbols()]))
        return _Draft(problem, finite.encoding, table, found | finite.notes, baseline_arrays(spec))

    if spec.watch:
        progress("setting thresholds")
        table, threshold = watch_table(finite.problem, max_states)
        interval = spec.baseline and spec.baseline.interval
        return [draft(finite.problem, table, {"threshold": threshold, "interval": interval})]
    problem, solved = solve_over_spans(finite.problem, gap, deadline, max_states, progress)
    drafts: list[_Draft] = []
    for each in solved.candidates:
        found = {"lower_bound": solved.lower_bound, "error_costs": each.error_costs, "proof": solved.proof}
        drafts.append(
            replace(
                draft(problem, each.table, found),
                term_columns=each.layout.term_columns,
                certifying=each.certifying,
                obstacle=Obstacle.TIME if drafts else solved.obstacle,
            )
        )
    return drafts


def _best_certified(drafts: list[_Draft], deadline: float) -> tuple[_Draft, dict[str, Any]]:
    """The first draft whose certificate is done in time and keeps the promises, or else the last."""
    for index, draft in enumerate(drafts[:-1]):
        reserve = _RESERVE * sum(each.certifying for each in drafts[index + 1 :])
        saving = _SECONDS_TO_SAVE_A_MOVE * draft.table.next.size
        with suppress(clock.OutOfTime), clock.until(deadline - reserve - saving):
            certificate = _certificate(draft.problem, draft.table, draft.found)
            if _keeps_promises(draft.problem, certificate):
                return draft, certificate
    last = drafts[-1]
    return last, _certificate(last.problem, last.table, last.found)


def certify(policy: Policy, against: Spec | None = None) -> dict[str, Any]:
    """The certificate, computed anew from the policy's table.

    So is the lower bound, which for a test can take as long as its design. It is None for other laws. A test that has
    no `proof` in its certificate keeps its stored bound, unchecked.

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
            found = {name: value for name, value in found.items() if name not in ("proof", "gap_held_by")}
        elif "proof" in found:
            found["lower_bound"] = _rechecked_bound(policy, problem)
        table = policy.table
        if len(problem.next_theta) > policy.memories:
            table = _with_memory(table, problem.next_theta)
        if any(term.span for term in problem.terms):
            from stopwise_design.solver.worst_parameter import cut_spans

            problem = cut_spans(problem, table, GAP)
        return _certificate(problem, table, found) | {"states": len(policy.table.stop)}


def _rechecked_bound(policy: Policy, problem: Problem) -> float:
    """The stored bound if its proof reaches it, and else what the proof does give."""
    from stopwise_design.model.discretise import discretise
    from stopwise_design.model.sets import Symbols
    from stopwise_design.solver.proofs import proved_bound

    proof = policy.certificate["proof"]
    stored = policy.certificate.get("lower_bound")
    if not isinstance(proof, dict) or not isinstance(stored, int | float):
        raise InputError(f"policy {policy.hash} has no sound lower bound and proof. Design it again.")
    if proof.get("by") == "values":  # spans are not stored, only the pieces that cover them
        symbols = Symbols(policy.encoding.values, policy.encoding.edges)
        problem = replace(problem, terms=discretise(load_spec(policy.spec), symbols).problem.terms)
    proved = proved_bound(problem, proof, stored * (1 - _RECHECKED_WITHIN))
    return stored if proved >= stored * (1 - _RECHECKED_WITHIN) else proved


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

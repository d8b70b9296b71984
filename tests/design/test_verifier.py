"""No figure enters a certificate without its proof: the chain solver is made to flatter, and must be caught."""

import functools
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from stopwise.policy import Encoding, Policy, Table
from stopwise_design import certify, design, load_spec
from stopwise_design.certificate import proved, verifier
from stopwise_design.certificate.verifier import NotProved
from stopwise_design.problem import LawSet, Problem, Term
from support import bernoulli, call

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")

ERROR, LONGEST, SHORTEST = "worst_error", "longest_time", "shortest_time"
FLATTERING = {ERROR: 1 - 1e-4, LONGEST: 1 - 1e-4, SHORTEST: 1 + 1e-4}
SPECS = {
    "tests": {
        "hypotheses": {
            "fair": bernoulli(0.5, contamination=0.01, error_cost=100),
            "biased": {"one_of": [bernoulli(0.1), bernoulli(0.9)], "error_cost": 100},
        },
        "stopping": {"max_observations": 12},
    },
    "watch": {
        "hypotheses": {"calm": bernoulli(0.5, contamination=0.01), "low": bernoulli(0.1), "high": bernoulli(0.9)},
        "watch": {"normal": "calm", "false_alarm_every": 100},
    },
}
# How many worst cases a certificate has: one for each member of a set, and for longest times each nominal law too.
PROOFS = {
    ("tests", ERROR): 3,
    ("tests", LONGEST): 4,
    ("tests", SHORTEST): 3,
    ("watch", ERROR): 2,
    ("watch", LONGEST): 6,
    ("watch", SHORTEST): 3,
}


@functools.cache
def policy_of(kind):
    return design(load_spec(SPECS[kind]), gap=0.2)


def flatter(monkeypatch, solver, call):
    """Make one call of a solver slightly too optimistic."""
    honest = getattr(proved, solver)
    calls = count()

    def flattering(*arguments, **options):
        case = honest(*arguments, **options)
        return replace(case, values=case.values * FLATTERING[solver]) if next(calls) == call else case

    monkeypatch.setattr(proved, solver, flattering)


@pytest.mark.parametrize(("kind", "solver", "call"), [(*key, call) for key in PROOFS for call in range(PROOFS[key])])
def test_certify_proves_every_figure(kind, solver, call, monkeypatch):
    policy = policy_of(kind)
    flatter(monkeypatch, solver, call)
    with pytest.raises(NotProved):
        certify(policy)


@pytest.mark.parametrize(("kind", "solver"), PROOFS)
def test_design_makes_no_policy_without_proof(kind, solver, monkeypatch):
    flatter(monkeypatch, solver, 0)
    with pytest.raises(NotProved):
        design(load_spec(SPECS[kind]), gap=0.2)


def coin(*ones):
    """With the chance of a one for each theta."""
    return LawSet.single(np.array([[1 - one, one] for one in ones]))


def tiny(laws, moves, stop=0.0, theta=0):
    """State 0 has these moves. State 1 decides for the first hypothesis, and state 2 against it."""
    thetas = laws.lower.shape[1]
    table = Table(
        next=np.array([moves] * 3, np.int32),
        stop=np.array([stop, 1, 1], float),
        decision=np.array([1, 0, 1], np.int32),
        theta=np.array([theta, 0, 0], np.int32),
        log_z=np.zeros((3, 2)),
        start=np.zeros(thetas, np.int32),
    )
    next_theta = np.zeros((thetas, len(moves)), np.int32)
    problem = Problem(("a", "b"), (laws, laws), next_theta, None, (Term("a", 1, laws),), np.full(2, np.nan), np.ones(2))
    masses = np.array([laws.central()] * 2)
    encoding = Encoding(values=tuple(range(len(moves))))
    return Policy(table, encoding, problem.names, masses, masses, {}, {}, problem=problem.stored(None))


def passes(policy, solver, claim, ends=None):
    """Whether `certify` accepts a claim for state 0. An error is that of the first hypothesis."""
    honest = getattr(proved, solver)

    def claiming(chain, laws, *arguments, **options):
        case = honest(chain, laws, *arguments, **options)
        if solver == ERROR and arguments[0][1]:
            return case
        return replace(case, values=np.array([claim, *(ends or (0, solver == ERROR))], float))

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(proved, solver, claiming)
        try:
            certify(policy)
        except NotProved:
            return False
    return True


def band(lower, upper):
    return LawSet.bands(np.array([[lower]]), np.array([[upper]]))


WIDE = band([0.1, 0.2, 0.1], [0.5, 0.7, 0.3])
WIDER_AT_1 = LawSet.bands(np.array([[[0.5, 0.4], [0.2, 0.3]]]), np.array([[[0.6, 0.5], [0.7, 0.8]]]))
EITHER = LawSet.union([coin(0.25), coin(0.5), coin(0.375)])
# A table, a solver, and the true figure in state 0.
FIGURES = {
    "an error": (tiny(coin(0.25), [1, 2]), ERROR, 0.25),
    "an error near 1": (tiny(coin(0.999), [1, 2]), ERROR, 0.999),
    "a tiny error": (tiny(coin(1e-14), [1, 2]), ERROR, 1e-14),
    "an error with a random stop": (tiny(coin(0.25), [1, 2], stop=0.5), ERROR, 0.625),
    "an error at another theta": (tiny(coin(0.25, 0.5), [1, 2], theta=1), ERROR, 0.5),
    "an error with outliers": (tiny(coin(0.25).contaminated(0.2), [1, 2]), ERROR, 0.4),
    "outliers at another theta": (tiny(coin(0.25, 0.5).contaminated(0.2), [1, 2], theta=1), ERROR, 0.6),
    "an error in a band": (tiny(WIDE, [1, 1, 2]), ERROR, 0.3),
    "an error of two symbols in a band": (tiny(WIDE, [2, 1, 2]), ERROR, 0.8),
    "an error in a band at another theta": (tiny(WIDER_AT_1, [1, 2], theta=1), ERROR, 0.8),
    "an error in a union": (tiny(EITHER, [1, 2]), ERROR, 0.5),
    "a longest time": (tiny(coin(0.25), [0, 2]), LONGEST, 4),
    "a longest time with a random stop": (tiny(coin(0.5), [0, 2], stop=0.5), LONGEST, 2 / 3),
    "a longest time in a band": (tiny(WIDE, [0, 1, 2]), LONGEST, 2),
    "a longest time in a union": (tiny(EITHER, [0, 2]), LONGEST, 4),
    "a shortest time": (tiny(coin(0.25), [0, 2]), SHORTEST, 4),
    "a shortest time near 1": (tiny(coin(0.999), [0, 2]), SHORTEST, 1 / 0.999),
    "a shortest time with a random stop": (tiny(coin(0.5), [0, 2], stop=0.5), SHORTEST, 2 / 3),
    "a shortest time in a band": (tiny(WIDE, [0, 1, 2]), SHORTEST, 1 / 0.9),
    "a shortest time with outliers": (tiny(coin(0.25).contaminated(0.2), [0, 2]), SHORTEST, 2.5),
    "a shortest time in a union": (tiny(EITHER, [0, 2]), SHORTEST, 2),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_claim_must_be_on_the_safe_side_by_more_than_rounding(name):
    policy, solver, truth = FIGURES[name]
    safe = -1 if solver == SHORTEST else 1
    assert passes(policy, solver, truth * (1 + safe * 1e-11))
    assert not passes(policy, solver, truth * (1 - safe * 1e-11))


@pytest.mark.parametrize("name", ["an error", "a longest time", "a shortest time"])
def test_a_claim_that_leaves_no_room_for_rounding_fails(name):
    assert not passes(*FIGURES[name])


@pytest.mark.parametrize("solver", [ERROR, LONGEST, SHORTEST])
def test_a_claim_that_is_not_a_number_fails(solver):
    assert not passes(tiny(coin(0.25), [0, 2]), solver, np.nan)


def test_claims_for_states_that_stop_are_proved_too():
    assert not passes(tiny(coin(0.25), [1, 2]), ERROR, 0.2, ends=(0, 0.5))
    assert not passes(tiny(coin(0.25), [1, 2]), SHORTEST, 1.1, ends=(0, 1))


@pytest.mark.parametrize(
    ("solver", "claim"), [(ERROR, 0.0), (ERROR, 0.5), (ERROR, -1.0), (LONGEST, -1e20), (LONGEST, 1e20)]
)
def test_a_test_that_never_ends_is_neither_right_nor_short(solver, claim):
    endless = tiny(coin(0.5), [0, 0])
    assert passes(endless, solver, 1.0 if solver == ERROR else np.inf)
    assert not passes(endless, solver, claim)


def test_an_error_of_0_is_proved_only_where_a_test_surely_stops():
    policy = tiny(coin(0.5), [0, 0], stop=0.5)
    policy.table.decision[0] = 0
    assert passes(policy, ERROR, 1e-20)
    assert not passes(policy, ERROR, 0.0)


def test_a_test_that_ends_has_no_infinite_shortest_time():
    assert not passes(tiny(coin(0.25), [0, 2]), SHORTEST, np.inf)


def test_the_states_of_every_chunk_are_proved(monkeypatch):
    monkeypatch.setattr(verifier, "_CHUNK", 8)
    policy = policy_of("tests")
    assert certify(policy) == policy.certificate
    honest = proved.longest_time
    for state in np.flatnonzero(policy.table.stop == 0)[[0, -1]]:

        def flattering(*arguments, state=state, **options):
            case = honest(*arguments, **options)
            case.values[state] *= FLATTERING[LONGEST]
            return case

        monkeypatch.setattr(proved, "longest_time", flattering)
        with pytest.raises(NotProved, match=f"state {state},"):
            certify(policy)


@pytest.mark.parametrize(("kind", "figure"), [("tests", "errors.fair"), ("watch", "false_alarm_every")])
def test_the_command_fails_on_a_spoilt_table(kind, figure, tmp_path):
    policy = policy_of(kind)
    moves = policy.table.next.copy()
    moves[policy.table.start[0], 1] = np.flatnonzero((policy.table.stop == 1) & (policy.table.decision == 1))[0]
    replace(policy, table=policy.table._replace(next=moves)).save(path := tmp_path / "spoilt.npz")
    assert Policy.load(path).certificate == policy.certificate
    refused = call("certify", path)
    assert refused.returncode == 1
    assert "the stored certificate differs" in refused.stderr
    assert figure in refused.stderr

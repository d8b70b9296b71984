"""`certify` gets a test's lower bound again, whichever way the design came to it."""

import functools
import json
from dataclasses import replace

import pytest

from stopwise import InputError, Policy
from stopwise_design import certify, design, load_spec
from stopwise_design.model.discretise import discretise
from stopwise_design.solver.proofs import part_of
from support import FIXTURES, bernoulli, call, normal, slow_except

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")
LIMIT = {"max_error": 0.05}
COINS = {"a": bernoulli(0.2, **LIMIT), "b": bernoulli(0.6, **LIMIT)}
DIRTY = {"a": normal(0, contamination=0.02, **LIMIT), "b": normal(1.5, contamination=0.02, **LIMIT)}
DICE = {"a": {"pmf": [0.6, 0.3, 0.1], **LIMIT}, "b": {"pmf": [0.1, 0.5, 0.4], **LIMIT}}
SPECS = {
    "wald": {"hypotheses": {"a": bernoulli(0.3, **LIMIT), "b": bernoulli(0.33, **LIMIT)}},
    "lattices": {"hypotheses": DIRTY},
    "staged": {"hypotheses": DIRTY, "stopping": {"max_observations": 10}},
    "surface": {"hypotheses": COINS, "stopping": {"max_observations": 25}},
    "ratios": {"hypotheses": {"a": bernoulli([0, 0.3], **LIMIT), "b": bernoulli([0.5, 1], **LIMIT)}},
    "reachable": {"hypotheses": DICE, "stopping": {"max_observations": 12}},
    "budgeted": {"hypotheses": COINS, "run_length": [{"under": "anything"}]},
    "values": {"hypotheses": COINS, "run_length": [{"one_of": [bernoulli([0.2, 0.6])]}]},
    "parts": {
        "hypotheses": {
            "a": {"pmf": [[0.9, 0.1], [0.5, 0.5]], **LIMIT},
            "b": {"pmf": [[0.7, 0.3], [0.01, 0.99]], **LIMIT},
            "c": {"pmf": [[0.01, 0.99], [0.2, 0.8]], **LIMIT},
        },
        "memory": {"kind": "previous"},
    },
}


@functools.cache
def policy_by(way):
    return design(load_spec(SPECS[way]), 0.02, time_limit=3600, max_states=20_000)


def claiming(policy, **figures):
    return replace(policy, certificate={**policy.certificate, **figures})


def raised(policy):
    """With half its gap claimed away, and at least a thousandth."""
    certificate = policy.certificate
    bound = max((certificate["lower_bound"] + certificate["objective"]) / 2, 1.001 * certificate["lower_bound"])
    return claiming(policy, lower_bound=bound, gap=certificate["objective"] / bound - 1)


@pytest.mark.parametrize("way", slow_except(SPECS, "wald", "lattices", "surface", "reachable"))
def test_a_true_bound_is_reached_and_a_raised_one_is_not(way, tmp_path):
    policy_by(way).save(tmp_path / "p.npz")
    policy = Policy.load(tmp_path / "p.npz")
    proof = policy.certificate["proof"]
    assert way in (proof["by"], proof.get("solver"))
    assert certify(policy)["lower_bound"] == policy.certificate["lower_bound"]
    too_high = raised(policy)
    assert certify(too_high)["lower_bound"] < too_high.certificate["lower_bound"] * (1 - 1e-4)


@pytest.mark.parametrize("path", sorted((FIXTURES / "proofs").glob("*.npz")), ids=lambda path: path.stem)
def test_stored_proofs_still_reach_their_bounds(path):
    """These files are frozen. A solver that is changed must still get as far with their steps."""
    policy = Policy.load(path)
    assert certify(policy)["lower_bound"] == policy.certificate["lower_bound"]


def test_the_command_fails_on_a_raised_bound(tmp_path):
    raised(policy_by("lattices")).save(tmp_path / "p.npz")
    refused = call("certify", tmp_path / "p.npz")
    assert refused.returncode == 1 and "lower_bound" in refused.stderr


def dearer(proof):
    return {**proof, "calls": [[resolution, *(2 * each for each in rest)] for resolution, *rest in proof["calls"]]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("way", "forged"),
    [
        ("lattices", dearer),
        ("lattices", lambda proof: {**proof, "calls": [[1, -5, 5, 0.5, 0.5]]}),
        ("lattices", lambda proof: {**proof, "solver": "budgeted"}),
        ("lattices", lambda proof: {"by": "trust"}),
        ("lattices", lambda proof: {"by": "trials"}),
        ("parts", lambda proof: {**proof, "parts": proof["parts"] * 2}),
        ("values", lambda proof: {**proof, "values": [[0.9]]}),
    ],
)
def test_a_proof_of_something_else_is_refused(way, forged):
    policy = policy_by(way)
    with pytest.raises(InputError, match="proof of the lower bound is not sound"):
        certify(claiming(policy, proof=forged(policy.certificate["proof"])))


def test_parts_share_the_prices_of_errors():
    priced = {name: bernoulli(p, error_cost=100) for name, p in (("a", 0.3), ("b", 0.4))}
    problem = discretise(load_spec({"hypotheses": priced})).problem
    assert sum(part_of(problem, 0, [term]).costs for term in (0, 1)) == pytest.approx(problem.costs)


def test_a_policy_without_a_proof_is_said_to_be_unchecked():
    done = call("certify", FIXTURES / "version3" / "plan.npz", "--json")
    assert done.returncode == 0 and "was not rechecked" in done.stderr
    assert json.loads(done.stdout)["lower_bound_rechecked"] is False


def test_other_laws_have_no_bound_and_no_proof():
    found = certify(policy_by("wald"), load_spec({"hypotheses": COINS}))
    assert found["lower_bound"] is None and "proof" not in found

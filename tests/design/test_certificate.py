"""The certificate against closed forms, enumeration, and the real detector."""

import itertools
from functools import partial

import numpy as np
import pytest

import naive
from stopwise import Detector
from stopwise_design import Analysis, certify, design, load_spec
from stopwise_design.certificate import verifier
from stopwise_design.certificate.chain import Chain, longest_time, shortest_time, worst_error
from stopwise_design.certificate.repeated import chain_of
from stopwise_design.problem import LawSet
from support import bernoulli, designed, normal, slow, walk_policy


def coin(up):
    return LawSet.single(np.array([[1 - up, up]]))


@pytest.mark.parametrize(("down", "up", "p"), [(3, 3, 0.3), (2, 9, 0.45), (25, 25, 0.3), (60, 40, 0.49), (4, 7, 0.6)])
@pytest.mark.parametrize("outliers", [0, 0.01])
def test_gamblers_ruin(down, up, p, outliers):
    table = walk_policy(down, up).table
    worst = (1 - outliers) * p + outliers
    odds = (1 - worst) / worst
    reaches_top = (1 - odds**down) / (1 - odds ** (down + up))
    error = worst_error(chain_of(table), coin(p).contaminated(outliers), table.decision * 1.0).values[down]
    assert reaches_top <= error <= reaches_top * (1 + 1e-7)
    duration = (down - (down + up) * reaches_top) / (1 - 2 * worst)
    assert duration <= longest_time(chain_of(table), coin(worst)).values[down] <= duration * (1 + 1e-7)
    assert duration >= shortest_time(chain_of(table), coin(worst)).values[down] >= duration * (1 - 1e-7)


@pytest.mark.parametrize("seed", [slow(seed) if seed in (3, 9) else seed for seed in range(12)])
def test_every_adversary_on_a_tiny_table(seed):
    random = np.random.default_rng(seed)
    successor = random.integers(0, 5, (5, 3)).astype(np.int32)
    successor[:3, 0] = random.integers(3, 5, 3)
    stop, wrong = np.array([0, random.choice([0, 0.3]), 0, 1, 1]), np.array([0, 1, 0, 1, 0.0])
    memory = np.array([0, 1, 0, 0, 1], np.int32)
    centres, members = random.dirichlet([3, 3, 3], (2, 2)), 1 + seed % 2
    laws = LawSet.bands(0.6 * centres[:members], 1.3 * centres[:members]).contaminated(0.1 * (seed % 3 == 0))
    choices = [
        np.concatenate(
            [naive.corners(laws.lower[m, row], laws.upper[m, row], laws.outliers[m]) for m in range(members)]
        )
        for row in memory[:3]
    ]
    # The worst adversary is among those that keep one extreme law for each state.
    errors, times = [], []
    for adversary in itertools.product(*choices):
        errors.append(naive.chain_values(successor, stop, [*adversary, *centres[0]], wrong, 0))
        times.append(naive.chain_values(successor, stop, [*adversary, *centres[0]], 0, 1))
    chain = Chain(successor, stop, memory)
    assert worst_error(chain, laws, wrong).values == pytest.approx(np.max(errors, axis=0), rel=1e-9, abs=1e-13)
    assert longest_time(chain, laws).values == pytest.approx(np.max(times, axis=0), rel=1e-9, abs=1e-13)
    assert shortest_time(chain, laws).values == pytest.approx(np.min(times, axis=0), rel=1e-9, abs=1e-13)


def test_a_walk_that_can_be_held_for_ever_has_no_finite_run_length():
    table = walk_policy().table
    anything = LawSet.bands(np.zeros((1, 1, 2)), np.ones((1, 1, 2)))
    assert np.isinf(longest_time(chain_of(table), anything).values[3])
    assert worst_error(chain_of(table), anything, table.decision * 1.0).values[3] == 1
    # With a chance of stopping beside 0, the longest hold alternates between 0 and a neighbour.
    assert longest_time(chain_of(walk_policy(early_stop=0.25).table), anything).values[3] == pytest.approx(7)


def drive(policy, laws, keys, seed):
    """One test on each key of the real detector, with each value drawn from the law of the key's present state."""
    random, detector, encoding = np.random.default_rng(seed), Detector(policy), policy.encoding
    letters = np.array(encoding.values) if encoding.values else np.r_[encoding.edges[0] - 1, encoding.edges]
    running, states, found = np.arange(keys), np.full(keys, policy.table.start[encoding.initial_theta]), []
    while len(running):
        symbols = (laws[states].cumsum(axis=1)[:, :-1] <= random.random((len(states), 1))).sum(axis=1)
        decisions = detector.update_many(running, letters[symbols])
        found += decisions
        going = ~np.isin(running, [int(decision.key) for decision in decisions])
        running, states = running[going], policy.table.next[states, symbols][going]
    return found


@pytest.mark.parametrize("name", ["rds_cpu", slow("bernoulli_any_process")])
def test_the_real_detector_meets_the_certificate_under_its_worst_laws(name):
    policy, keys = designed(name), 60_000
    analysis, certificate = Analysis(policy), policy.certificate
    for hypothesis in policy.hypotheses:
        found = drive(policy, analysis.worst_laws(hypothesis, "error"), keys, 1)
        expected = certificate["errors"][hypothesis] * keys
        assert abs(sum(d.decision != hypothesis for d in found) - expected) <= 4 * np.sqrt(expected) + 1
        lengths = [d.observations for d in drive(policy, analysis.worst_laws(hypothesis, "run_length"), keys, 2)]
        assert (
            abs(np.mean(lengths) - certificate["run_lengths"][hypothesis]["worst"]) <= 4 * np.std(lengths) / keys**0.5
        )


def test_certifying_again_gives_the_stored_certificate():
    assert certify(designed("rds_cpu")) == designed("rds_cpu").certificate


def test_against_other_laws():
    policy = designed("rds_cpu")

    def under(rate):
        laws = {"high": normal(7.1, 0.35, contamination=rate), "normal": normal(6.1, 0.35, contamination=rate)}
        return certify(policy, load_spec({"hypotheses": laws}))

    assert under(0.05)["errors"] == pytest.approx(policy.certificate["errors"], rel=1e-9)
    assert under(0.15)["errors"]["normal"] > 100 * policy.certificate["errors"]["normal"]
    assert under(0.0)["run_lengths"]["high"]["worst"] == pytest.approx(
        policy.certificate["run_lengths"]["high"]["nominal"]
    )
    assert under(0.15)["lower_bound"] is None


def test_against_data_that_turn_out_to_be_correlated():
    policy = design(load_spec({"hypotheses": {"a": bernoulli(0.3, error_cost=50), "b": bernoulli(0.7, error_cost=50)}}))

    def error(after_zero, after_one):
        rows = [[1 - p, p] for p in (after_zero, after_one)]
        laws = {"a": {"pmf": rows}, "b": bernoulli(0.7)}
        return certify(policy, load_spec({"memory": {"kind": "previous"}, "hypotheses": laws}))["errors"]["a"]

    assert error(0.3, 0.3) == pytest.approx(policy.certificate["errors"]["a"])
    assert error(0.09, 0.79) > 4 * policy.certificate["errors"]["a"]  # the same rate of ones, in runs


@pytest.mark.parametrize("outliers", [0.0, 0.05])
def test_the_verifier_passes_true_bounds_and_no_others(outliers):
    table = walk_policy().table
    chain = Chain(table.next, table.stop, table.theta)
    laws, wrong = LawSet.single(np.array([[0.7, 0.3]])).contaminated(outliers), table.decision * 1.0
    checks = [
        (partial(verifier.verify_error, chain, laws, wrong), worst_error(chain, laws, wrong).values, 1 - 1e-9),
        (partial(verifier.verify_longest, chain, laws), longest_time(chain, laws).values, 1 - 1e-9),
        (partial(verifier.verify_shortest, chain, laws), shortest_time(chain, laws).values, 1 + 1e-9),
    ]
    for verify, values, flattering in checks:
        verify(values)
        for state in np.flatnonzero(table.stop == 0):
            with pytest.raises(verifier.NotProved, match=f"state {state}"):
                verify(values * np.where(np.arange(len(values)) == state, flattering, 1))


def test_the_verifier_takes_no_endless_test_for_a_right_one():
    chain = Chain(np.zeros((1, 2), np.int32), np.zeros(1), np.zeros(1, np.int32))
    for claimed in (0.0, 0.5):
        with pytest.raises(verifier.NotProved):
            verifier.verify_error(chain, LawSet.single(np.full((1, 2), 0.5)), np.zeros(1), np.full(1, claimed))

"""Specs whose certificates were once false or far from the optimum, and others of each kind."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from stopwise import Detector, InputError, Policy
from stopwise.policy.file import to_arrays
from stopwise_design import certify, design, load_spec
from stopwise_design.report.explanation import sections
from support import ROOT, autoregression, normal, run

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")
SPECS = ROOT / "tests" / "cases" / "specs"


@functools.cache
def case(name, gap=0.01):
    return design(load_spec(SPECS / f"{name}.toml"), gap, time_limit=3600)


def decisions(policy, values):
    """Of one key for each row, none of which the policy has a baseline for."""
    return Detector(policy).update_many(1000 + np.arange(len(values)).repeat(values.shape[1]), values.ravel())


def delays(policy, values, name, since=0):
    found = [d for d in decisions(policy, values) if d.decision == name and d.position > since]
    return np.array(list({d.key: d.position - since for d in reversed(found)}.values()))


def words(policy):
    return " ".join(sentence for part in sections(policy.certificate, policy.spec) for sentence in part.sentences)


def test_priming_keeps_no_alarm():
    noise = np.random.default_rng(0).normal(size=(500, 8))
    noise[:, 0] = 0
    calm, faulty = (100 + signal.lfilter([1], [1, -0.9], noise + lift * (np.arange(8) > 0)) for lift in (0, 5))
    found = delays(case("priming"), faulty, "high")
    assert len(found) == 500 and found.max() <= 4
    assert not decisions(case("priming"), calm)


def test_two_bins_are_refused():
    with pytest.raises(InputError, match="at least 3 bins"):
        case("two-bins")


def test_an_impossible_band_is_refused_from_a_policy_file_too(tmp_path):
    policy = case("lots")
    first, *others = policy.problem.sets
    halved = first._replace(lower=first.lower / 2, upper=first.upper / 2)
    replace(policy, problem=replace(policy.problem, sets=(halved, *others))).save(tmp_path / "p.npz")
    with pytest.raises(InputError, match=r"'good' are impossible.*sum to only 0\.5"):
        certify(Policy.load(tmp_path / "p.npz"))


def test_a_table_that_does_not_wait_gets_no_credit_for_waiting():
    spec = {"observation": {"edges": [0, 0.5, 1]}, "hypotheses": {"a": normal(0), "b": normal(1)}}
    limited = {name: laws | {"max_error": 0.05} for name, laws in spec["hypotheses"].items()}
    policy = design(load_spec(spec | {"hypotheses": limited}), 0.1)
    correlated = {"a": normal(0, 0.1, ar_coefficient=0.99), "b": normal(1)}
    found = certify(policy, load_spec(spec | {"hypotheses": correlated, "memory": {"kind": "previous"}}))
    # A key that starts high stays high, and is always taken for b.
    values = signal.lfilter([1], [1, -0.99], np.r_[10, np.random.default_rng(0).normal(0, 0.1, 30)])
    assert Detector(policy).update_many("k", values)[0].decision == "b"
    assert found["errors"]["a"] == pytest.approx(1)


def test_another_start_of_the_memory_is_refused():
    spec = {"hypotheses": {"a": normal(0, error_cost=50), "b": normal(2, error_cost=50)}}
    policy = design(load_spec(spec | {"memory": {"kind": "ar", "coefficients": [0.9], "initial": 0}}), 0.1)
    with pytest.raises(InputError, match=r"memory\.initial: differs"):
        certify(policy, load_spec(spec | {"memory": {"kind": "ar", "coefficients": [0.9], "initial": 100}}))


def test_values_that_a_float_cannot_tell_apart_are_refused():
    laws = {"a": {"pmf": [0.2, 0.8], "max_error": 0.1}, "b": {"pmf": [0.8, 0.2], "max_error": 0.1}}
    with pytest.raises(InputError, match="same number"):
        design(load_spec({"observation": {"values": [2**53, 2**53 + 1]}, "hypotheses": laws}))


@pytest.mark.parametrize("name", ["spikes", "spikes-negative"])
@pytest.mark.slow
def test_a_correlated_baseline_says_what_it_covers(name):
    policy = case(name)
    assert "the innovations, not the raw values" in policy.certificate["covers"] in words(policy)
    # What it does cover holds: the outliers of the spec, among the innovations.
    random, correlation = np.random.default_rng(0), policy.spec["baseline"]["correlation"]
    innovations = np.where(random.random((300, 10_000)) < 0.02, 3.5, random.normal(size=(300, 10_000)))
    values = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], innovations)
    expected = values.size / policy.certificate["false_alarm_every"]
    assert sum(d.decision != "normal" for d in decisions(policy, values)) <= expected + 3 * np.sqrt(expected)


@pytest.mark.slow
def test_the_short_tail_of_a_skewed_baseline():
    policy = case("skewed")
    given, innovations = policy.spec["baseline"], np.random.default_rng(0).normal(-1.16, 1.23, (1000, 600))
    r = signal.lfilter([np.sqrt(1 - given["correlation"] ** 2)], [1, -given["correlation"]], innovations)
    found = delays(policy, given["level"] + given["scale"] * np.expm1(given["skew"] * r) / given["skew"], "low")
    assert len(found) == 1000 and found.mean() <= policy.certificate["delays_from_normal"]["low"]
    for outage in (0.0, -50.0):
        assert [d.decision for d in decisions(policy, np.full((1, 300), outage))] == ["low"]


@pytest.mark.parametrize("correlation", [0.95, 0.0])
@pytest.mark.slow
def test_keys_that_learn_keep_the_promise_and_see_a_fault(correlation):
    values = 50 + 5 * autoregression(np.random.default_rng(0), correlation, (300, 10_200))[:, 200:]
    assert sum(d.decision != "normal" for d in decisions(case("warm-up"), values)) <= 300 / 10
    values[:, 7000:] += 5 * 6
    assert len(delays(case("warm-up"), values[:, :7500], "high", since=7000)) >= 297


@pytest.mark.slow
@pytest.mark.parametrize("start", [[1e9, 3e9], [1e9, 1e9], [1.7e308, -1.7e308], np.geomspace(1e7, 1e3, 30)])
def test_a_wild_start_does_not_blind_a_key(start):
    values = np.random.default_rng(0).normal(50, 5, (100, 400)) + np.repeat([0, 25], [300, 100])
    values[:, : len(start)] = start
    assert sorted({(d.decision, d.position > 300) for d in decisions(case("warm-up"), values)}) == [("high", True)]
    assert len(delays(case("warm-up"), values, "high")) == 100


def test_keys_that_learn_a_rate_do_not_stay_in_alarm():
    found = decisions(case("warm-up-rate"), (np.random.default_rng(0).random((300, 5000)) < 0.45) * 1.0)
    assert sum(d.decision != "normal" for d in found) <= 300 * 5000 / 10_000
    assert list({d.key: d.decision for d in found}.values()).count("low") == 0


@pytest.mark.slow
def test_the_worst_delay_covers_a_change_between_faults():
    policy, noise = case("fault-to-fault"), np.random.default_rng(0).normal(size=(2000, 2500))
    certificate = policy.certificate
    found = delays(policy, noise + np.repeat([3, 2], [100, 2400]), "mild", since=100)
    assert certificate["delays_from_normal"]["mild"] < found.mean() <= certificate["delays"]["mild"]["worst"] + 10
    first = {d.key: d.decision for d in reversed(decisions(policy, noise[:, :50] + 2))}
    wrong = list(first.values()).count("severe") / 2000
    assert wrong == pytest.approx(certificate["wrong_fault_first"]["mild"], abs=0.035)


@pytest.mark.slow
def test_repeated_draws_are_warned_of(tmp_path):
    policy = replace(case("lots"), spec={"for": "this test alone"})
    Detector(policy)
    with pytest.warns(UserWarning, match="a key or a seed of its own"):
        Detector(policy)
    policy.save(tmp_path / "p.npz")
    assert "a key or a seed of its own" in run("replay", tmp_path / "p.npz", "-", input="value\n0\n1\n").stderr
    lots = (np.random.default_rng(0).random((100_000, 30)) < 0.2) * 1.0
    found = Detector(policy, seed=0).update_many(np.arange(100_000).repeat(30), lots.ravel()).records
    assert found["decision"][np.unique(found["slot"], return_index=True)[1]].mean() <= 0.05 + 3 * np.sqrt(0.05 / 1e5)


@pytest.mark.slow
def test_a_sign_that_does_not_switch():
    assert "write one_of" in words(case("two-sided", 0.1))
    spec = load_spec(SPECS / "two-sided.toml").document()
    spec["hypotheses"]["differs"]["one_of"] = spec["hypotheses"]["differs"].pop("any_of")
    policy = design(load_spec(spec), time_limit=3600)
    assert policy.certificate["run_length"] <= 31.5 and policy.certificate["gap"] <= 0.01
    assert to_arrays(policy)["format_version"] == 3


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gap"), [("five-normal", 0.01), ("sobel-wald", 0.03)])
def test_gaps_with_several_hypotheses(name, gap):
    certificate = case(name, gap).certificate
    assert 0 <= certificate["gap"] <= gap and max(certificate["errors"].values()) <= 0.05

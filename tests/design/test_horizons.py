"""`max_observations` and `look_every` against a key's positions, where its first observations belong to no test."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from stopwise import Detector, InputError
from stopwise_design import certify, design, load_spec
from stopwise_design.cli.certify import command as certify_command
from stopwise_design.report.explanation import sections
from support import ROOT, bernoulli, normal, slow

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")

KEYS = 3000
REAL = {"hypotheses": {"a": normal(-0.4, error_cost=300), "b": normal(0.4, error_cost=300)}, "observation": {"bins": 6}}
COINS = {"hypotheses": {"a": bernoulli(0.35, error_cost=300), "b": bernoulli(0.65, error_cost=300)}}
LAST_TWO = [[0, 1], [2, 3], [0, 1], [2, 3]]
# A spec, and the observations that a new key takes before its first test.
KINDS = {
    "ar": (REAL | {"memory": {"kind": "ar", "coefficients": [0.2, 0.1, -0.1]}}, 3),
    "ar from a start": (REAL | {"memory": {"kind": "ar", "coefficients": [0.2], "initial": 0}}, 0),
    "ewma": (REAL | {"memory": {"kind": "ewma", "decay": 0.11}}, 10),
    "previous": (COINS | {"memory": {"kind": "previous"}}, 1),
    "table": (COINS | {"memory": {"kind": "table", "next": LAST_TWO}}, 2),
    "correlation": (REAL | {"baseline": {"correlation": 0.3}}, 1),
    "correlation and ar": (
        REAL | {"baseline": {"correlation": 0.3}, "memory": {"kind": "ar", "coefficients": [0.2]}},
        2,
    ),
    "warm-up": (REAL | {"baseline": {"learn": True, "warm_up": 30, "keys": {"0": {}, "1": {}}}}, 31),
}


def timed(kind, **stopping):
    return load_spec(KINDS[kind][0] | {"stopping": stopping})


def decisions(policy, length):
    """On data that favour neither hypothesis."""
    random = np.random.default_rng(0)
    size = KEYS * length
    values = random.integers(0, 2, size) if policy.encoding.values else random.normal(size=size)
    return list(Detector(policy, seed=0).update_many(np.arange(KEYS).repeat(length), values))


def latest_first_decision(found):
    firsts = {decision.key: decision.position for decision in reversed(found)}
    assert len(firsts) == KEYS
    return max(firsts.values())


def words(policy):
    return " ".join(sentence for part in sections(policy.certificate, policy.spec) for sentence in part.sentences)


def test_the_first_test_of_an_autoregression_keeps_the_horizon():
    policy = design(load_spec(ROOT / "tests" / "cases" / "specs" / "ar-horizon.toml"), gap=0.05)
    assert latest_first_decision(decisions(policy, 40)) == policy.certificate["max_observations"] == 30
    assert "A test takes at most 30 observations. That includes up to 1 with which" in words(policy)


@pytest.mark.parametrize("look_every", [slow(1), 4])
@pytest.mark.parametrize("kind", KINDS)
def test_a_first_decision_comes_by_the_horizon_and_at_a_look(kind, look_every):
    priming = KINDS[kind][1]
    most = priming + 13
    spec = timed(kind, max_observations=most, look_every=look_every)
    policy = design(spec, gap=0.2)
    certificate = policy.certificate
    found = decisions(policy, 2 * most)
    assert latest_first_decision(found) == certificate["max_observations"] == most - most % look_every
    assert not any(decision.position % look_every or decision.observations % look_every for decision in found)
    assert look_every > 1 or certificate["priming"] == priming
    assert certify(policy) == certificate
    assert certify(policy, spec)["max_observations"] == certificate["max_observations"]


@pytest.mark.parametrize(
    ("kind", "stopping", "message"),
    [
        ("ar", {"max_observations": 3}, "counts the 3 that a key first takes to set its memory.*memory.initial"),
        ("previous", {"max_observations": 9, "look_every": 5}, "counts the 5 that"),
        ("correlation", {"max_observations": 1}, r"Raise it to well over 1\.$"),
        ("warm-up", {"max_observations": 25}, "counts the 31 that a key first takes to learn its baseline.*learn = f"),
    ],
)
def test_a_horizon_that_leaves_no_room_for_a_test_is_refused(kind, stopping, message):
    with pytest.raises(InputError, match=message):
        design(timed(kind, **stopping))


def test_the_timing_of_another_spec_does_not_matter():
    policy = design(timed("ar", max_observations=12), gap=0.2)
    assert certify(policy, timed("ar", max_observations=2))["max_observations"] == 12


def test_a_certificate_that_leaves_the_priming_out_says_so_and_passes(tmp_path):
    policy = design(timed("ar", max_observations=12), gap=0.2)
    without = {name: value for name, value in policy.certificate.items() if name != "priming"}

    def certified(most):
        stored = replace(policy, certificate=without | {"max_observations": most})
        stored.save(tmp_path / "p.npz")
        assert "come on top of that" in words(stored)
        return CliRunner().invoke(certify_command, [str(tmp_path / "p.npz")])

    assert certified(9).exit_code == 0
    assert "at most 12 observations" in certified(9).output
    assert "differs from the table's in max_observations" in str(certified(8).exception)

import numpy as np
import pytest

from stopwise import Detector, InputError
from stopwise_design import certify, design, load_spec, simulate
from support import bernoulli, designed, normal


def watch(false_alarm_every, **hypotheses):
    return design(
        load_spec({"hypotheses": hypotheses, "watch": {"normal": "normal", "false_alarm_every": false_alarm_every}})
    )


@pytest.mark.slow
def test_the_reference_delays():
    certificate = designed("watch_shift").certificate
    assert 100_000 <= certificate["false_alarm_every"] <= 115_000
    assert all(
        delay["nominal"] <= 26.5 and delay["nominal"] < delay["worst"] for delay in certificate["delays"].values()
    )
    assert certify(designed("watch_shift")) == certificate


def test_a_run_of_successes_in_closed_form():
    # Under the fault every value is 1, so the sum counts a run of ones, whose waiting time is known.
    certificate = watch(1000, normal=bernoulli(0.5), stuck=bernoulli(1.0)).certificate
    assert certificate["delays"]["stuck"]["worst"] == pytest.approx(9)
    assert certificate["false_alarm_every"] == pytest.approx(2**10 - 2)


@pytest.mark.slow
def test_simulation_attains_the_certificate():
    policy = watch(300, high=normal(1.5, contamination=0.05), normal=normal(0, contamination=0.05))
    expected = {("normal", "worst run length"): policy.certificate["false_alarm_every"]}
    expected |= {
        ("high", laws): policy.certificate["delays"]["high"][laws.split()[0]]
        for laws in ("nominal", "worst run length")
    }
    found = {(each["truth"], each["laws"]): each["run_length"] for each in simulate(policy, 20_000)["scenarios"]}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.03)
    # One-sided outliers are the worst that can happen to the real detector, too.
    random = np.random.default_rng(0)
    values = np.where(random.random((3000, 4000)) < 0.05, 100, random.normal(size=(3000, 4000)))
    firsts = {
        d.key: d.position for d in reversed(Detector(policy).update_many(np.arange(3000).repeat(4000), values.ravel()))
    }
    assert np.mean(list(firsts.values())) == pytest.approx(policy.certificate["false_alarm_every"], rel=0.08)


def test_one_alarm_for_each_fault_and_an_explanation():
    values = np.random.default_rng(0).normal(size=9000) + np.repeat([0, 1, -25, 0], [1000, 5000, 1000, 2000])
    high, low, recovery = Detector(designed("watch_shift")).update_many("k", values, 60.0 * np.arange(9000))
    assert [d.decision for d in (high, low, recovery)] == ["high", "low", "normal"]
    assert 1000 < high.position < 1060 and abs(high.began_position - 1001) < 15
    assert high.began_time == 60 * (high.began_position - 1)
    assert high.level == pytest.approx(values[high.began_position - 1 : high.position].mean()) and high.expected == 0
    assert low.position < 6015 and 7000 < recovery.position < 7100


def test_no_level_makes_it_flap():
    noise = np.random.default_rng(0).normal(size=20_000)
    for level in np.linspace(0.3, 0.7, 9):
        assert len(Detector(designed("watch_shift")).update_many("k", noise + level)) <= 20_000 / 500


def test_a_fault_that_overlaps_normal_is_refused():
    with pytest.raises(InputError, match="'normal' and 'high' overlap"):
        watch(1000, normal=normal(0, contamination=0.3), high=normal(0.3, contamination=0.3))

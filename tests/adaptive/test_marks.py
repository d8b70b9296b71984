"""Telling a key which of its alarms were wanted."""

import math
import signal

import numpy as np
import pytest

from stopwise import Client, Detector, InputError
from support import adapted, clock, run, walk_policy

pytestmark = pytest.mark.usefixtures("shared_proofs")
WEEK = 7 * 288
TIMES = clock(300)
VALUES = np.random.default_rng(0).normal(100, 1, len(TIMES))


@pytest.fixture(scope="module")
def policy():
    return adapted(VALUES[:WEEK], TIMES[:WEEK]).policy


class Key:
    def __init__(self, policy):
        self.detector, self._row = Detector(policy), WEEK

    def pages_for(self, spike):
        rows = slice(self._row, self._row + 40)
        self._row = rows.stop
        values = VALUES[rows].copy()
        values[10] = 100 + spike
        return bool(self.detector.update_many("k", values, TIMES[rows]))

    @property
    def factor(self):
        return self.detector.status("k")["mark_factor"]


def test_a_mark_moves_the_limit(policy):
    marked, plain = Key(policy), Key(policy)
    for key in (marked, plain):
        assert key.pages_for(8)
    marked.detector.mark("k", real=False)
    for key in (marked, plain):
        key.pages_for(0)
    ranges = [key.detector.status("k")["baseline"]["range"] for key in (marked, plain)]
    assert ranges[0] / ranges[1] == pytest.approx(math.exp(0.2), rel=0.01)
    assert plain.pages_for(1.45 * ranges[1]) and not marked.pages_for(1.45 * ranges[1])


@pytest.mark.parametrize(("real", "bound"), [(False, math.exp(1.5)), (True, math.exp(-0.5))])
def test_marks_are_bounded(policy, real, bound):
    key = Key(policy)
    for number in range(15):
        assert key.pages_for(50 * 10.0**number)
        key.detector.mark("k", real)
    assert key.factor == pytest.approx(bound, abs=1e-3)


def test_one_alarm_has_one_mark_which_can_be_changed_and_undone(policy):
    key = Key(policy)
    key.pages_for(20)
    key.detector.mark("k", real=False)
    key.pages_for(200)
    for real, exponent in ((False, 0.4), (False, 0.4), (True, 0.15), (None, 0.2)):
        key.detector.mark("k", real)
        assert key.factor == pytest.approx(math.exp(exponent), abs=1e-3)
    key.detector.unmark("k")
    assert key.factor == 1


def test_what_cannot_be_marked(policy):
    key = Key(policy)
    with pytest.raises(InputError, match="has not been seen"):
        key.detector.mark("k")
    key.pages_for(0)
    with pytest.raises(InputError, match="no alarm to mark"):
        key.detector.mark("k")
    other = Detector(walk_policy())
    other.update_many("k", [1] * 5)
    with pytest.raises(InputError, match="only a policy of the adaptive model"):
        other.mark("k")


def test_the_certificate_says_what_marks_do(policy):
    assert "4.0 times as frequent" in policy.certificate["covers"]


@pytest.mark.slow
def test_marks_outlive_a_crash_and_a_new_fit(policy, serve, tmp_path):
    policy.save(tmp_path / "p.npz")
    daemon = serve(tmp_path / "p.npz")

    def factor():
        with Client(daemon.router) as client:
            return client.ask("status", key="k")["mark_factor"]

    with Client(daemon.router) as client:
        client.send_many(["k"] * 3, [100, 100, 150], TIMES[WEEK:][:3])
        with pytest.raises(InputError, match="needs real"):
            client.ask("mark", key="k", real="no")
    assert run("key", "mark", "k", "--to", daemon.router).returncode == 2
    assert run("key", "mark", "k", "--false", "--to", daemon.router).returncode == 0
    daemon.stop(signal.SIGKILL)
    adapted(VALUES[: 3 * WEEK], TIMES[: 3 * WEEK]).policy.save(tmp_path / "p.npz")
    daemon.start()
    assert factor() == pytest.approx(math.exp(0.2), abs=1e-3)
    assert run("key", "mark", "k", "--undo", "--to", daemon.router).returncode == 0
    assert factor() == 1


@pytest.mark.slow
def test_marks_outlive_a_fit_from_which_a_key_starts_afresh(policy, serve, tmp_path):
    policy.save(tmp_path / "p.npz")
    daemon = serve(tmp_path / "p.npz")
    with Client(daemon.router) as client:
        client.send_many(["k"] * 3, [100, 100, 150], TIMES[WEEK:][:3])
        client.ask("mark", key="k", real=False)
        client.send_many(["k"] * 30, VALUES[:30], TIMES[WEEK + 3 :][:30])
    adapted(np.cumsum(VALUES[:WEEK]), TIMES[:WEEK]).policy.save(tmp_path / "p.npz")  # now a counter
    daemon.reload()
    with Client(daemon.router) as client:
        assert client.ask("status", key="k")["mark_factor"] == pytest.approx(1.22, abs=0.01)


def test_a_false_mark_waits_longer_for_a_repeating_value(policy):
    waits = []
    for real in (None, False):
        key = Key(policy)
        key.pages_for(20)
        key.detector.mark("k", real)
        (alarm,) = key.detector.update_many("k", [100.1] * 40, TIMES[WEEK + 40 :][:40])
        waits.append((alarm.decision, alarm.position - 41))
    assert waits == [("stuck", 18), ("stuck", 22)]


@pytest.mark.parametrize("real", ["false", 0])
def test_a_verdict_is_true_false_or_none(policy, real):
    key = Key(policy)
    key.pages_for(20)
    with pytest.raises(InputError, match="True, False or None"):
        key.detector.mark("k", real)

"""The adaptive model in the daemon: the same decisions as a replay, whatever happens to the process."""

import signal

import numpy as np
import pytest

from running import without_ids
from stopwise import Client, Detector
from stopwise_design.fit.history import Series
from support import adapted, clock, moving_fleet


@pytest.mark.slow
def test_sigkills_leave_the_decisions_of_a_replay(serve, tmp_path):
    policy, times, values = moving_fleet(12, 600)
    policy.save(tmp_path / "p.npz")
    keys = [f"k{key}" for key in range(12)]
    daemon = serve(tmp_path / "p.npz")
    with Client(daemon.router, timeout=120) as client:
        for step, (time, own) in enumerate(zip(times, values, strict=True)):
            client.send_many(keys, own, [time] * len(keys))
            if step in (120, 310, 450):  # in an alarm, in a stay, and when calm
                daemon.stop(signal.SIGKILL)
                daemon.start()
    expected = Detector(policy).update_many(keys * len(times), values.ravel(), times.repeat(len(keys)))
    assert without_ids(daemon.decisions()) == expected.as_dicts()
    assert {d.decision for d in expected} == {"normal", "high", "low", "stuck"} and any(d.by for d in expected)


@pytest.mark.slow
def test_a_new_fit_ends_no_alarm_and_new_keys_keep_what_they_learnt(serve, tmp_path):
    times, random = clock(6), np.random.default_rng(0)
    values = {key: random.normal(level, 1, len(times)) for key, level in (("a", 10), ("b", 20), ("new", 30))}
    values["a"][1000:1500] += 50
    values["new"][1502:] += 20

    def fit_until(end):
        adapted({key: Series(values[key][:end], times[:end]) for key in "ab"}, accept_after="never").policy.save(
            tmp_path / "p.npz"
        )

    def send(rows):
        with Client(daemon.router) as client:
            for key, own in values.items():
                client.send_many([key] * len(own[rows]), own[rows], times[rows])

    fit_until(600)
    daemon = serve(tmp_path / "p.npz")
    send(slice(600, 1450))
    fit_until(1450)  # which takes the fault for the level of a
    daemon.reload()
    send(slice(1450, 1600))
    found = [(d["key"], d["decision"], d["position"] + 599) for d in daemon.decisions()]
    assert found[0] == ("a", "high", 1000) and found[2:] == [("new", "high", 1502)]
    assert found[1][:2] == ("a", "normal") and 1500 < found[1][2] < 1515

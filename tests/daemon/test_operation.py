"""Running a daemon: routes, reloads, requests, expiry and metrics."""

import json
import signal

import msgpack
import numpy as np
import pytest
import zmq

from running import free_port, wait_for
from stopwise import Client, StopwiseError
from support import designed, fitted, json_lines, run, walk_policy


def feed(daemon, key, values):
    with Client(daemon.router) as client:
        client.send_many([key] * len(values), values)
    return client


def status(daemon, key):
    return daemon.dealer()(op="status", key=key)


@pytest.fixture
def config(tmp_path):
    walk_policy(3, 3).save(tmp_path / "short.npz")
    walk_policy(5, 5).save(tmp_path / "long.npz")
    routes = (
        '[[policies]]\nfile = "short.npz"\nkeys = ["db-*", "cache"]\n[[policies]]\nfile = "long.npz"\nkeys = "*-?"\n'
    )
    (tmp_path / "config.toml").write_text(routes)
    return tmp_path / "config.toml"


@pytest.mark.slow
def test_policies_are_chosen_by_pattern(serve, config):
    daemon = serve("--config", config)
    with Client(daemon.router) as client:
        client.send_many(["web-1", "db-1", "stray"] * 5, [1] * 15)
    assert [(d["key"], d["position"]) for d in daemon.decisions()] == [("db-1", 3), ("web-1", 5)]
    (listed,) = json_lines(run("alarms", "--to", daemon.router, "--json"))
    assert sorted(alarm["key"] for alarm in listed["alarms"]) == ["db-1", "web-1"]
    assert client.refused.total() == 5 == daemon.metric("refused_observations_total", reason="no_policy")
    assert [daemon.get(path)[0] for path in ("/healthz", "/readyz", "/else")] == [200, 200, 404]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("", "The settings are sound"),
        ("[limits]\nkeyz = 1", "config.toml: limits: unknown field 'keyz'. Did you mean 'keys'"),
        ('[retention]\nidle_keys = "soon"', "retention.idle_keys: 'soon' is not a duration"),
        ('[[policies]]\nfile = "gone.npz"', "gone.npz: no such policy file"),
    ],
)
def test_check(config, extra, message):
    config.write_text(config.read_text() + extra)
    result = run("serve", "--config", config, "--check")
    assert result.returncode == (2 if extra else 0) and message in result.stdout + result.stderr


@pytest.mark.slow
def test_a_reload_never_mixes_two_tables_and_a_bad_one_changes_nothing(serve, config, tmp_path):
    daemon = serve("--config", config)
    feed(daemon, "db-1", [1, 1])
    feed(daemon, "web-1", [1, 1])
    (tmp_path / "short.npz").write_bytes(b"broken")
    assert "short.npz" in daemon.reload("reload failed")["explanation"]
    assert status(daemon, "db-1")["observations"] == 2 and daemon.metric("last_reload_successful") == 0
    walk_policy(4, 4).save(tmp_path / "short.npz")
    daemon.reload()
    daemon.stop(signal.SIGKILL)
    daemon.start()
    feed(daemon, "db-1", [1] * 4)
    feed(daemon, "web-1", [1] * 3)
    found = [(d["key"], d["position"], d["observations"], d["policy"]) for d in daemon.decisions()]
    assert found == [("db-1", 6, 4, walk_policy(4, 4).hash), ("web-1", 5, 5, walk_policy(5, 5).hash)]


@pytest.mark.parametrize("how", ["reload", "restart"])
@pytest.mark.slow
def test_an_alarm_outlives_a_change_of_policy(serve, tmp_path, how):
    designed("watch_shift").save(tmp_path / "p.npz")
    daemon = serve(tmp_path / "p.npz")
    feed(daemon, "k", [5] * 20)
    fitted(np.random.default_rng(0).normal(size=500), "1000")[1].save(tmp_path / "p.npz")
    daemon.reload() if how == "reload" else daemon.stop() or daemon.start()
    feed(daemon, "k", [5] * 50 + [0] * 50)
    assert [d["decision"] for d in daemon.decisions()] == ["high", "normal"]
    feed(daemon, "k", [9] * 20)
    accepted = json_lines(run("key", "accept", "k", "--level", 9, "--to", daemon.router, "--json"))[0]
    feed(daemon, "k", [9] * 50)
    assert accepted["baseline"]["level"] == 9 and daemon.decisions()[-1]["by"] == "accept"


@pytest.mark.slow
def test_status_and_reset(serve, config):
    daemon = serve("--config", config)
    feed(daemon, "db-1", [1, 1])
    found = json_lines(run("key", "status", "db-1", "--to", daemon.router, "--json"))[0]
    assert found["leaning"] == "high" and found["evidence"]["high"] == pytest.approx(2 * np.log(7 / 3))
    assert run("key", "reset", "db-1", "--to", daemon.router).returncode == 0
    daemon.stop(signal.SIGKILL)
    assert status(daemon.start(), "db-1")["evidence"]["high"] == 0
    assert run("key", "status", "nobody", "--to", daemon.router).returncode == 2


@pytest.mark.slow
def test_sigterm_drains(serve, config):
    daemon = serve("--config", config)
    push = daemon.connect(zmq.PUSH, "pull", sndhwm=0)
    for _ in range(20_000):
        push.send(msgpack.packb({"key": "db-1", "value": 1}))
    assert daemon.stop() == 0
    assert status(daemon.start(), "db-1")["position"] == 20_000


@pytest.mark.slow
def test_silent_keys_are_reported_and_idle_ones_expire(serve, config):
    config.write_text(config.read_text() + '[retention]\nsilent_after = "0.5s"\nidle_keys = "3s"\n')
    daemon = serve("--config", config)
    feed(daemon, "db-1", [1])
    wait_for(lambda: feed(daemon, "db-2", [1]) and daemon.logged("keys are silent"))
    assert daemon.dealer()(op="silent")["keys"] == ["db-1"] and daemon.metric("keys_silent") == 1
    wait_for(lambda: feed(daemon, "db-2", [1]) and daemon.metric("expired_keys_total") == 1)
    position = feed(daemon, "db-2", [1]) and status(daemon, "db-2")["position"]
    daemon.stop(signal.SIGKILL)
    assert "error" in status(daemon.start(), "db-1") and status(daemon, "db-2")["position"] == position


@pytest.mark.slow
def test_a_stalled_subscriber_does_not_stall_detection(serve, config):
    daemon = serve("--config", config, "--publish", "all")
    daemon.connect(zmq.SUB, "pub", rcvhwm=1, rcvbuf=1024).subscribe(b"")
    feed(daemon, "db-1", np.tile([1, 1, 1, 0, 0, 0], 50_000))
    assert daemon.metric("last_decision_id") == 100_000


@pytest.mark.slow
def test_keys_stay_text_and_their_labels_are_capped(serve, tmp_path):
    walk_policy().save(tmp_path / "p.npz")
    daemon, hostile = serve(tmp_path / "p.npz", "--key-labels", 2), 'a"} 1\nforged{x="\x1b[2J[red]\\'
    for key in ("b", "c", hostile):
        feed(daemon, key, [1, 1, 1])
    feed(daemon, hostile * 100, [1])
    assert daemon.metric("key_in_alarm", key=hostile) == 1 and daemon.metric("key_in_alarm") == 2
    assert all(json.loads(line) for line in daemon.log_path.read_text().splitlines()) and daemon.logged(
        "refused observation"
    )
    printed = run("decisions", "--state", daemon.state).stdout
    assert len(printed.splitlines()) == 3 and "\x1b" not in printed


@pytest.mark.parametrize("name", ["rds_cpu", "watch_shift"])
@pytest.mark.slow
def test_data_that_leave_the_model_show_in_the_stray_ratio(serve, policy_file, name):
    daemon, random = serve(policy_file(name)), np.random.default_rng(0)
    level, scale = (6.1, 0.35) if name == "rds_cpu" else (0, 1)
    feed(daemon, "k", random.normal(level, scale, 5000))
    assert daemon.metric("model_stray_ratio") < 0.01
    feed(daemon, "k", level + scale * np.tile([1.2, -1.2], 10_000))
    assert daemon.metric("model_stray_ratio") > 0.2


@pytest.mark.slow
def test_a_named_client_resumes_and_a_timeout_loses_nothing(serve, config):
    daemon = serve("--config", config)
    for _ in range(2):
        with Client(daemon.router, producer="steady") as client:
            client.send("db-1", 1)
    client = Client(daemon.router, timeout=0.3)
    daemon.stop()
    client.send("db-1", 1)
    with pytest.raises(StopwiseError, match="does not answer"):
        client.flush()
    daemon.start()
    client.close()
    assert [d["position"] for d in daemon.decisions()] == [3]


def test_send_gives_up_with_a_message():
    result = run("send", "-", "--to", f"tcp://127.0.0.1:{free_port()}", "--timeout", "0.3s", input="1\n")
    assert result.returncode == 1 and "does not answer" in result.stderr and "Traceback" not in result.stderr

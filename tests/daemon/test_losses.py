"""Nothing is lost, doubled or misread in silence."""

import json
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from running import free_port, wait_for
from stopwise import Client, Detector, StopwiseError
from stopwise_design.fit.history import Series
from support import STOPWISE, adapted, call, clock, designed, fitted, json_lines, run, slow, walk_policy


@pytest.fixture
def walk(tmp_path):
    walk_policy().save(tmp_path / "walk.npz")
    return tmp_path / "walk.npz"


@pytest.fixture
def settings(tmp_path):
    def flags(text):
        (tmp_path / "settings.toml").write_text(text)
        return "--config", tmp_path / "settings.toml"

    return flags


def position(daemon, key):
    return daemon.dealer()(op="status", key=key).get("position", 0)


@pytest.mark.slow
def test_the_older_of_two_clients_under_one_name_is_told(serve, walk):
    daemon = serve(walk)
    with pytest.raises(StopwiseError, match="taken over"), Client(daemon.router, producer="p") as older:
        older.send("k", 1)
        older.flush()
        with Client(daemon.router, producer="p") as newer:
            newer.send("k", 1)
        older.send("k", 1)
        older.flush()
    assert position(daemon, "k") == 2


@pytest.mark.slow
def test_queued_batches_of_a_dead_client_cannot_displace_its_successors(serve, walk):
    daemon = serve(walk)
    ask = daemon.dealer()
    ask(op="resume", producer="p", session="dead")
    with Client(daemon.router, producer="p") as client:
        client.send("new", 1)
        client.flush()
        assert ask(producer="p", session="dead", seq=2, key="old", value=1)["fenced"]
        client.send("new", 1)
    assert (position(daemon, "new"), position(daemon, "old")) == (2, 0)


@pytest.mark.slow
def test_clients_without_sessions_are_not_acknowledged_for_each_other(serve, walk):
    ask = serve(walk).dealer()
    assert ask(op="resume", producer="p") == {"seq": 0}
    assert ask(producer="p", seq=1, key="k", value=1) == ask(producer="p", seq=1, key="k", value=1) == {"ack": 1}
    assert "another client" in ask(producer="p", seq=1, key="k", value=0)["error"]


@pytest.mark.slow
def test_short_flushes_send_again_what_a_killed_daemon_took_with_it(serve, walk):
    daemon = serve(walk)
    client = Client(daemon.router, timeout=0.2)

    def flushed():
        with suppress(StopwiseError):
            client.flush()
            return True

    client.send("a", 0)
    wait_for(flushed)
    daemon.process.send_signal(signal.SIGSTOP)
    os.waitpid(daemon.process.pid, os.WUNTRACED)
    client.send("a", 0)
    assert not flushed()
    daemon.stop(signal.SIGKILL)
    daemon.start()
    wait_for(flushed)
    client.close()
    assert daemon.dealer()(op="status", key="a")["position"] == 2


@pytest.mark.slow
def test_send_goes_on_where_it_was_killed_and_splits_for_the_daemon(serve, walk, settings, tmp_path):
    daemon, rows = serve(walk, *settings("[limits]\nbatch = 70\n")), 200_000
    (tmp_path / "data.csv").write_text("value\n" + "".join(f"{row % 2}.000\n" for row in range(rows)))
    arguments = ["send", str(tmp_path / "data.csv"), "--to", daemon.router]
    with subprocess.Popen([*STOPWISE, *arguments]) as sender:
        wait_for(lambda: position(daemon, "value"))
        sender.kill()
    assert position(daemon, "value") < rows
    assert run(*arguments).returncode == 0 and position(daemon, "value") == rows


@pytest.mark.slow
def test_a_named_producer_sends_only_what_a_file_has_gained(serve, walk, tmp_path):
    daemon = serve(walk)
    for rows in (10, 10, 15):
        (tmp_path / "data.csv").write_text("value\n" + "0.5\n" * rows)
        assert call("send", tmp_path / "data.csv", "--to", daemon.router, "--producer", "nightly").returncode == 0
        assert position(daemon, "value") == rows


@pytest.mark.parametrize("unit", [1e3, 1e6, 1e9])
def test_times_may_be_in_any_unit(unit):
    times = clock(6)
    values = 100 + 30 * np.sin(times / 86400 * 2 * np.pi) + np.random.default_rng(0).normal(size=len(times))
    values[-10:] += 40
    policy = adapted(values[:1152], times[:1152]).policy
    (decision,) = Detector(policy).update_many("k", values[1152:], unit * times[1152:])
    assert decision.time == times[-10]


@pytest.mark.slow
def test_numbers_as_text_count_and_other_text_shows(serve, walk):
    daemon = serve(walk)
    daemon.dealer()(producer="p", seq=1, keys=["k"] * 3, values=["101.5", "lots", 1], times=[1.8e12] * 3)
    assert position(daemon, "k") == 2 and daemon.metric("unreadable_values_total") == 1
    assert daemon.dealer()(op="status", key="k")["time"] == 1.8e9


@pytest.mark.slow
def test_a_deleted_folder_stops_acknowledgements_and_tail_follows_a_new_one(serve, walk):
    daemon = serve(walk)
    command = [*STOPWISE, "tail", daemon.addresses["pub"], "--router", daemon.router, "--after", "0", "--count", "2"]
    with subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE, text=True) as tail:
        timer = threading.Timer(60, tail.kill)
        timer.start()
        try:
            daemon.dealer()(producer="p", seq=1, keys=["before"] * 3, values=[1] * 3)
            assert json.loads(tail.stdout.readline())["key"] == "before"
            shutil.rmtree(daemon.state)
            assert daemon.dealer()(producer="p", seq=2, key="k", value=1)["retry"] and daemon.get("/readyz")[0] == 503
            daemon.stop(signal.SIGKILL)
            daemon.start().dealer()(producer="p", seq=1, keys=["after"] * 3, values=[1] * 3)
            assert json.loads(tail.stdout.readline())["key"] == "after"
        finally:
            timer.cancel()
            tail.kill()


@pytest.mark.slow
def test_sub_connects_again_after_an_oversize_frame(serve, walk, settings):
    with zmq.Context() as context, context.socket(zmq.PUB) as upstream:
        upstream.linger = 0
        upstream.bind(address := f"tcp://127.0.0.1:{free_port()}")
        daemon = serve(walk, "--sub", address, *settings("[limits]\nmessage_bytes = 4096\n"))

        def arrives(key):
            upstream.send(msgpack.packb({"key": key, "value": 1}))
            return position(daemon, key)

        wait_for(lambda: arrives("before"))
        upstream.send(bytes(2 << 20))
        wait_for(lambda: arrives("after"))
        assert daemon.metric("refused_messages_total", reason="upstream_dropped") == 1
    wait_for(lambda: daemon.metric("sub_connected") == 0)


@pytest.mark.slow
def test_connections_are_probed_so_that_a_half_open_one_ends(serve, walk):
    with Client(serve(walk).router) as client:
        assert client._socket.tcp_keepalive == 1 and 0 < client._socket.tcp_keepalive_idle <= 60


@pytest.mark.slow
def test_large_pipelined_messages_wait_outside(serve, walk):
    daemon, count = serve(walk), 120
    frame = msgpack.packb({"keys": ["k" * 130] * 100_000, "values": bytes(800_000)})
    push = daemon.connect(zmq.PUSH, "pull", sndhwm=0)
    for _ in range(count):
        push.send(frame, copy=False)
    wait_for(lambda: daemon.metric("observations_total") == count * 100_000, 120)
    kilobytes = int(Path(f"/proc/{daemon.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
    assert len(frame) > 13 << 20 and kilobytes < 700_000


@pytest.mark.slow
def test_sighup_during_the_start_is_a_reload(walk, tmp_path):
    command = [*STOPWISE, "serve", walk, "--state", tmp_path / "state", "--router", "tcp://127.0.0.1:*"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            wait_for(lambda: "libllvmlite" in Path(f"/proc/{daemon.pid}/maps").read_text())
            daemon.send_signal(signal.SIGHUP)
            assert [json.loads(daemon.stderr.readline())["event"] for _ in range(2)] == ["ready", "reloaded"]
        finally:
            daemon.kill()


@pytest.mark.parametrize("model", [slow(lambda values: fitted(values)[1]), lambda values: adapted(values).policy])
def test_the_largest_numbers_leave_a_key_sound(model):
    random = np.random.default_rng(0)
    detector = Detector(model({name: Series(random.normal(size=1000), None) for name in "ab"}))
    detector.update_many("only", np.tile([1.7e308, -1.7e308], 500))
    detector.update_many("k", [1.7e308, -1.7e308, *random.normal(size=1000)])
    json.dumps([detector.status("only"), detector.status("k")], allow_nan=False)
    assert detector.update_many("k", np.full(50, 1000.0))[0].decision == "high"


@pytest.mark.slow
def test_alarms_of_dead_and_forgotten_keys_end_with_a_decision(serve, settings, tmp_path):
    designed("watch_shift").save(tmp_path / "watch.npz")
    daemon = serve(tmp_path / "watch.npz", *settings('[retention]\nsilent_after = "1s"\nsilent_alarms = "4s"\n'))
    with Client(daemon.router) as client:
        client.send_many(["dead", "unwanted"] * 50, [1.5] * 100, [time.time()] * 100)
        assert client.ask("alarms")["count"] == 2
    assert json_lines(run("key", "forget", "unwanted", "--to", daemon.router, "--json"))[0]["forgotten"]
    wait_for(lambda: daemon.metric("keys_in_alarm") == 0)
    endings = {d["key"]: (d["decision"], d["by"]) for d in daemon.decisions()[2:]}
    assert endings == {"unwanted": ("normal", "forget"), "dead": ("normal", "silence")}
    daemon.stop(signal.SIGKILL)
    assert position(daemon.start(), "unwanted") == 0 and daemon.metric("keys_in_alarm") == 0


@pytest.mark.slow
def test_a_key_that_expires_in_alarm_is_closed(serve, settings, policy_file):
    daemon = serve(policy_file("watch_shift"), *settings('[retention]\nidle_keys = "1s"\n'))
    daemon.dealer()(producer="p", seq=1, keys=["k"] * 50, values=[1.5] * 50)
    assert wait_for(lambda: daemon.decisions()[1:])[0]["by"] == "expiry"

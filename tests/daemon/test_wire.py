"""Messages in, answers and decisions out."""

import os
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq

from running import free_port, wait_for, without_ids
from stopwise.daemon.config import Limits
from stopwise.daemon.protocol.messages import batch, decode
from stopwise.policy import Encoding
from support import STOPWISE, call, json_lines, run, series, walk_policy


@pytest.fixture
def walk(tmp_path):
    walk_policy().save(tmp_path / "walk.npz")
    return tmp_path / "walk.npz"


@pytest.mark.slow
def test_a_real_series_end_to_end(serve, policy_file):
    data, daemon = series("rds_cpu_utilization_cc0c53"), serve(policy_file("rds_cpu"), "--publish", "all")
    replayed = json_lines(call("replay", policy_file("rds_cpu"), data, "--json"))
    assert run("send", data, "--to", daemon.router).returncode == 0
    stored = json_lines(run("decisions", "--state", daemon.state, "--json"))
    assert without_ids(stored) == replayed
    assert {d["decision"] for d in stored if d["position"] <= 3080} == {"normal"}
    assert any(d["decision"] == "high" and d["position"] <= 3100 for d in stored)
    for name in ("normal", "high"):
        assert daemon.metric("decisions_total", decision=name) == sum(d["decision"] == name for d in stored)
    assert daemon.metric("observations_total") == 4032 and daemon.metric("keys_in_alarm") == 1
    assert json_lines(call("decisions", "--state", daemon.state, "--after", len(stored) - 2, "--json")) == stored[-2:]
    tail = ["tail", daemon.addresses["pub"], "--router", daemon.router, "--after", 5, "--count", 1200, "--json"]
    assert json_lines(run(*tail)) == stored[5:1205]


def test_every_socket_and_form_and_only_changes_by_default(serve, walk):
    upstream = f"tcp://127.0.0.1:{free_port()}"
    daemon = serve(walk, "--sub", upstream)
    source, push, ask = daemon.context.socket(zmq.XPUB), daemon.connect(zmq.PUSH, "pull"), daemon.dealer()
    source.bind(upstream)
    subscriber = daemon.connect(zmq.SUB, "pub")
    subscriber.subscribe(b"high")
    with subprocess.Popen([*STOPWISE, "tail", daemon.addresses["pub"], "--count", "1"], stdout=subprocess.PIPE) as tail:
        assert source.poll(20_000)
        source.send_multipart([b"topic", msgpack.packb({"key": "k", "value": 1})])
        push.send(msgpack.packb({"keys": ["k"], "values": np.ones(1, "<f8").tobytes()}))
        wait_for(lambda: daemon.metric("observations_total") == 2)
        assert ask(producer="p", seq=1, keys=["k"] * 4, values=[1, 1.0, True, 1], times=[7, 8, 9, 10]) == {"ack": 1}
        topic, payload = subscriber.recv_multipart()
        assert (topic, msgpack.unpackb(payload)) == (b"high", daemon.decisions())
        assert [(d["id"], d["position"], d["time"]) for d in daemon.decisions()] == [(1, 3, 7)]
        assert daemon.metric("decisions_total") == 2
        keys = iter(range(10_000))
        wait_for(
            lambda: (
                push.send(msgpack.packb({"keys": [f"\x1b{next(keys)}"] * 3, "values": [0] * 3}))
                or tail.poll() is not None
            )
        )
        assert b"  \\x1b" in tail.stdout.read()


@pytest.mark.slow
def test_sequence_numbers(serve, walk):
    daemon = serve(walk)
    ask, one = daemon.dealer(), {"producer": "p", "key": "k", "value": 1}
    assert [ask(one | {"seq": seq}) for seq in (1, 1, 2.0, 1)] == [{"ack": 1}, {"ack": 1}, {"ack": 2}, {"ack": 1}]
    assert ask(one | {"seq": 4})["expected"] == 3 and "error" in ask(key="k", value=1)
    # A refused message may be corrected, or passed over.
    assert ask(producer="p", seq=3, keys=["k"], values=[])["seq"] == 3 and ask(one | {"seq": 3}) == {"ack": 3}
    assert "error" in ask(producer="p", seq=4, keys=7) and ask(one | {"seq": 5}) == {"ack": 5}
    assert "error" in ask(producer="p", seq=4, keys=7)
    assert daemon.metric("observations_total") == 4 and ask(op="resume", producer="p") == {"seq": 5}


@pytest.mark.slow
def test_malformed_messages_are_answered_and_counted(serve, walk):
    daemon = serve(walk)
    ask, push, good = daemon.dealer(), daemon.connect(zmq.PUSH, "pull"), msgpack.packb({"key": "k", "value": 1})
    frames = [
        b"",
        b"\xc1",
        good[:-1],
        good + b"\0",
        b"\x81\x01\x02",
        b"\x91" * 5000,
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb([1]),
    ]
    for frame in frames:
        push.send(frame)
        assert "error" in ask(frame)
    push.send_multipart([good, good])
    wait_for(lambda: daemon.metric("refused_messages_total") == 2 * len(frames) + 1)
    assert ask(producer="p", seq=1, key="k", value=1) == {"ack": 1}


@pytest.mark.slow
def test_one_bad_value_or_key_does_not_cost_its_batch(serve, walk):
    daemon = serve(walk)
    message = {
        "producer": "p",
        "seq": 1,
        "keys": ["k", "k", "new", 5, "BAD", "k", "k"],
        "values": [1, "x", None, 1, 1, 1, 1],
    }
    reply = daemon.dealer()(msgpack.packb(message).replace(b"BAD", b"\xff\xfe\xfd"))
    assert reply["ack"] == 1 and sum(reply["refused"].values()) == 2
    assert [d["position"] for d in daemon.decisions()] == [3] and daemon.metric("keys") == 1
    assert [daemon.metric("refused_observations_total", reason=r) for r in ("not_finite", "bad_key")] == [2, 2]


@pytest.mark.slow
def test_each_limit_is_explained_and_counted(serve, walk, tmp_path):
    (tmp_path / "c.toml").write_text(
        "[limits]\nmessage_bytes = 50000\nbatch = 100\nkey_bytes = 8\nkeys = 3\nproducers = 1\n"
    )
    daemon = serve(walk, "--config", tmp_path / "c.toml")
    ask = daemon.dealer()
    cases = [
        ("limits.message_bytes", "message_too_large", {"key": "k" * 60_000, "value": 1}),
        ("limits.batch", "batch_too_long", {"keys": ["k"] * 101, "values": [1] * 101}),
        ("limits.batch", "batch_too_long", {"keys": ["k"] * 5000, "values": [1] * 5000}),
        ("limits.key_bytes", "key_too_long", {"key": "\u00e9" * 5, "value": 1}),
        ("limits.keys", "too_many_keys", {"keys": list("abcda"), "values": [1] * 5}),
        ("limits.keys", "too_many_keys", {"key": "e", "value": 1}),
        ("limits.producers", "too_many_producers", {"key": "a", "value": 1, "producer": "another"}),
    ]
    for seq, (setting, reason, message) in enumerate(cases, 1):
        reply = ask({"producer": "p", "seq": seq} | message)
        assert setting in str(reply) and reply.get("seq", reply.get("ack")) == seq
        assert f'reason="{reason}"}} 0.0' not in daemon.get("/metrics")[1]
    assert (daemon.metric("keys"), daemon.metric("observations_total")) == (3, 4)


@pytest.mark.slow
def test_categories_from_a_file(serve, tmp_path):
    walk_policy(encoding=Encoding(values=("ok", "failed"))).save(tmp_path / "p.npz")
    daemon = serve(tmp_path / "p.npz")
    assert (
        run("send", "-", "--to", daemon.router, input="job,result\na,failed\na,odd\na,failed\na,failed\n").returncode
        == 0
    )
    assert [(d["key"], d["decision"]) for d in daemon.decisions()] == [("a", "high")]
    assert daemon.metric("refused_observations_total", reason="outside_alphabet") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_serve_imports_no_designer_scipy_or_matplotlib(serve, policy_file):
    daemon = serve(policy_file("watch_shift"), environment={"PYTHONVERBOSE": "1"})
    assert daemon.dealer()(producer="p", seq=1, key="k", value=1) == {"ack": 1} and daemon.metric("keys") == 1
    with open(f"/proc/{daemon.process.pid}/maps") as maps:
        assert f"{os.sep}scipy{os.sep}" not in maps.read()
    lines = daemon.log_path.read_text().splitlines()
    imported = {line.split("'")[1].split(".")[0] for line in lines if line.startswith("import '")}
    assert "numba" in imported and not imported & {"stopwise_design", "scipy", "matplotlib"}


@pytest.mark.parametrize("odd_key", ["", "k" * 40, "k" * 300, "\u00e9", 5])
@pytest.mark.parametrize("odd_value", [float("inf"), 3, None, 2**63])
def test_large_batches_decode_as_msgpack_does(odd_key, odd_value):
    sent = {"keys": ["a", odd_key, "host-1"] * 200, "values": [0.5, -1e300, odd_value] * 200, "seq": 1}
    keys, values, _ = batch(decode(msgpack.packb(sent), Limits()), Limits())
    assert (keys if isinstance(keys, list) else keys.names(), list(values)) == (sent["keys"], sent["values"])

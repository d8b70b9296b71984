import shutil
import subprocess
import sys
from pathlib import Path

import msgpack
import pytest
import zmq

from running import wait_for
from stopwise import Client, StopwiseError
from stopwise.daemon.config import Config, Route, Security
from stopwise.daemon.network.sockets import Sockets, allowed_clients
from stopwise.daemon.telemetry.logs import Refusals
from stopwise.wire import connect, read_keys
from support import ROOT, run, walk_policy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "address", "allowing"),
    [
        ("--router", "tcp://0.0.0.0:5555", "--insecure"),
        ("--pub", "tcp://*:5556", "--insecure"),
        ("--metrics", "0.0.0.0:9108", "--public-metrics"),
    ],
)
def test_other_addresses_than_loopback_take_a_flag(tmp_path, flag, address, allowing):
    walk_policy().save(tmp_path / "p.npz")
    check = ["serve", tmp_path / "p.npz", "--check", flag, address]
    refused = run(*check)
    assert refused.returncode == 2 and allowing in refused.stderr and run(*check, allowing).returncode == 0


@pytest.mark.slow
def test_a_crowd_of_clients_is_admitted_in_one_turn(tmp_path):
    crowd = 20
    assert run("keygen", tmp_path / "own").returncode == 0
    keys = str(tmp_path / "own.key"), str(tmp_path / "own.key_secret")
    security = Security(secret_key=keys[1], clients=str(tmp_path))
    config = Config(policies=[Route(file="")], pull="tcp://127.0.0.1:*", security=security)
    sockets = Sockets(config, allowed_clients(config), Refusals("message", ()))
    context = zmq.Context()
    try:
        clients = [context.socket(zmq.PUSH) for _ in range(crowd)]
        for client in clients:
            connect(client, sockets.addresses["pull"], *keys)
            client.send(b"")
        pull = sockets.named["pull"]
        assert not pull.poll(2000)  # and meanwhile all come to wait for their turn
        sockets.authenticate()
        pull.rcvtimeo = 5000
        assert [pull.recv() for _ in clients] == [b""] * crowd
    finally:
        context.destroy(0)
        sockets.close(0)


@pytest.mark.slow
def test_only_listed_clients_get_anything_in_or_out(serve, tmp_path):
    walk_policy().save(tmp_path / "policy.npz")
    for name in ("server", "friend", "stranger"):
        assert run("keygen", tmp_path / name).returncode == 0
    assert (tmp_path / "friend.key_secret").stat().st_mode & 0o077 == 0 and run(
        "keygen", tmp_path / "friend"
    ).returncode == 2
    (tmp_path / "clients").mkdir()
    shutil.copy(tmp_path / "friend.key", tmp_path / "clients")
    daemon = serve("--config", shutil.copy(ROOT / "deploy" / "stopwise.toml", tmp_path))

    def keys(name):
        public, secret = read_keys(tmp_path / f"{name}.key_secret", secret=True)
        return {
            "curve_serverkey": read_keys(tmp_path / "server.key", False)[0],
            "curve_publickey": public,
            "curve_secretkey": secret,
        }

    friend, *outsiders = (
        daemon.connect(zmq.SUB, "pub", subscribe=b"", **own) for own in (keys("friend"), keys("stranger"), {})
    )
    for own in (keys("stranger"), {}):
        for kind, name in ((zmq.PUSH, "pull"), (zmq.DEALER, "router")):
            outsiders.append(daemon.connect(kind, name, **own))
            if outsiders[-1].poll(0, zmq.POLLOUT):
                outsiders[-1].send(msgpack.packb({"producer": "x", "seq": 1, "key": "intruder", "value": 1}))
    wait_for(lambda: daemon.metric("refused_messages_total", reason="unlisted_client") >= 3)
    client = Client(
        daemon.router, server_key=tmp_path / "server.key", secret_key=tmp_path / "friend.key_secret", timeout=2
    )
    client.send_many(["k"] * 3, [1] * 3)
    client.flush()
    assert friend.recv_multipart()[0] == b"high"
    assert not any(peer.poll(100) for peer in outsiders) and daemon.metric("keys") == 1

    (tmp_path / "clients" / "friend.key").unlink()
    daemon.reload()
    client.send("k", 1)
    with pytest.raises(StopwiseError):
        client.close()
    assert daemon.metric("observations_total") == 3


@pytest.mark.parametrize("rounds", [1500, 30_000])
@pytest.mark.slow
def test_fuzz_under_a_memory_cap(policy_file, tmp_path, rounds):
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), policy_file("rds_cpu"), tmp_path, str(rounds)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert result.returncode == 0, result.stderr[-3000:]
    acknowledged, loaded = map(int, result.stdout.split())
    assert 0 < acknowledged < rounds and 0 < loaded < rounds / 5

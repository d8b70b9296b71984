"""What was acknowledged counts exactly once, whatever happens to the process or the disk."""

import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from killing import batch, kill_under_load, undisturbed
from running import wait_for, without_ids
from stopwise import Client
from stopwise.daemon.state.store import FORMAT_VERSION
from support import need, run, walk_policy


def send(daemon, numbers):
    ask = daemon.dealer()
    for number in numbers:
        assert ask(producer="p", seq=number, **batch(number)) == {"ack": number}


@pytest.fixture
def policy(tmp_path):
    walk_policy(early_stop=0.2).save(tmp_path / "random.npz")
    return tmp_path / "random.npz"


@pytest.fixture(scope="module")
def faults(tmp_path_factory):
    need("cc")
    library = tmp_path_factory.mktemp("faults") / "faults.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("faults.c"), "-ldl"], check=True)
    return {"LD_PRELOAD": str(library)}


@pytest.mark.parametrize("kills", [3, 50])
@pytest.mark.slow
def test_sigkill_under_load(serve, policy, policy_file, tmp_path, kills):
    (tmp_path / "c.toml").write_text(f'[[policies]]\nfile = "{policy_file("watch_shift")}"\nkeys = "watch-*"\n')
    daemon = serve(policy, "--config", tmp_path / "c.toml", "--publish", "all")
    batches = kill_under_load(daemon, kills)
    stored = without_ids(daemon.decisions())
    for kind, path in (("watch", policy_file("watch_shift")), ("random", policy)):
        expected = [d for d in undisturbed(path, batches) if d["key"].startswith(kind)]
        assert [d for d in stored if d["key"].startswith(kind)] == expected != []


def test_a_power_cut_loses_all_that_was_not_synced(serve, policy, faults, tmp_path):
    (synced := tmp_path / "synced").mkdir()
    daemon = serve(policy, "--publish", "all", environment=faults | {"SYNCED": str(synced)})
    send(daemon, range(1, 31))
    daemon.stop(signal.SIGKILL)
    after = serve(policy, "--publish", "all", state=synced)
    assert without_ids(after.decisions()) == undisturbed(policy, 30)
    send(after, range(25, 41))
    assert without_ids(after.decisions()) == undisturbed(policy, 40)


@pytest.mark.parametrize("tear", ["cut", "garbled"])
@pytest.mark.slow
def test_a_torn_write_is_dropped_unless_it_was_acknowledged(serve, policy, tmp_path, tear):
    daemon = serve(policy, "--publish", "all")
    log, witness = daemon.state / "state.sqlite3-wal", daemon.state / "witness"
    send(daemon, range(1, 11))
    whole, before = log.stat().st_size, witness.read_bytes()
    send(daemon, [11])
    daemon.stop(signal.SIGKILL)
    content, at = log.read_bytes(), (whole + log.stat().st_size) // 2
    log.write_bytes(content[:at] + (b"" if tear == "cut" else b"\xaa" * 512 + content[at + 512 :]))
    refused = run("serve", policy, "--state", daemon.state, "--router", "tcp://127.0.0.1:*")
    assert refused.returncode == 2 and "damaged" in refused.stderr and "backup" in refused.stderr
    witness.write_bytes(before)  # as when the power fails in the middle of the write
    assert without_ids(daemon.start().decisions()) == undisturbed(policy, 10)
    send(daemon, [11, 12])
    assert without_ids(daemon.decisions()) == undisturbed(policy, 12)


@pytest.mark.parametrize("fault", ["write", "sync"])
@pytest.mark.slow
def test_a_full_or_failing_disk_stops_acknowledgements(serve, policy, faults, tmp_path, fault):
    daemon = serve(policy, "--publish", "all", environment=faults | {"FAULT": str(tmp_path / "fault")})
    send(daemon, [1, 2])
    (tmp_path / "fault").write_text(fault)
    ask = daemon.dealer()
    for number in (3, 3, 4):
        reply = ask(producer="p", seq=number, **batch(number))
        assert "ack" not in reply and "cannot write" in reply["error"] and reply["retry"]
    assert daemon.get("/readyz")[0] == 503 and daemon.metric("storage_up") == 0 and daemon.logged("storage failed")
    (tmp_path / "fault").unlink()
    wait_for(lambda: daemon.get("/readyz")[0] == 200)
    send(daemon, [3, 4])
    daemon.stop(signal.SIGKILL)
    send(daemon.start(), [5])
    assert without_ids(daemon.decisions()) == undisturbed(policy, 5)


def sql(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as database, database:
            database.execute(statement)

    return change


@pytest.mark.slow
def test_damaged_state_is_refused_and_left_alone(serve, policy, tmp_path):
    daemon = serve(policy)
    send(daemon, range(1, 6))
    second = run("serve", policy, "--state", daemon.state, "--router", "tcp://127.0.0.1:*")
    assert second.returncode == 2 and "in use by another daemon" in second.stderr
    assert daemon.stop() == 0
    damages = {
        "deleted": Path.unlink,
        "emptied": lambda path: path.write_bytes(b""),
        "halved": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
        "overwritten": lambda path: path.write_bytes(b"x" * 50_000),
        "a flipped byte": lambda path: path.write_bytes(path.read_bytes().replace(b"watch-7\xff", b"watch-8\xff")),
        "a missing record": sql("DELETE FROM state WHERE number = 4"),
        "newer": sql(f"PRAGMA user_version = {FORMAT_VERSION + 1}"),
    }
    for name, damage in damages.items():
        folder = shutil.copytree(daemon.state, tmp_path / name)
        damage(folder / "state.sqlite3")
        before = [path.read_bytes() for path in folder.glob("*.sqlite3")]
        result = run("serve", policy, "--state", folder, "--router", "tcp://127.0.0.1:*", timeout=60)
        assert result.returncode == 2 and ("Upgrade" if name == "newer" else "Restore") in result.stderr, name
        assert [path.read_bytes() for path in folder.glob("*.sqlite3")] == before


@pytest.mark.slow
def test_state_is_compacted_and_decisions_are_pruned(serve, policy, tmp_path):
    (tmp_path / "c.toml").write_text("[retention]\ndecision_bytes = 300000\n")
    daemon, keys = serve(policy, "--config", tmp_path / "c.toml"), [f"{number}" for number in range(50_000)]
    with Client(daemon.router) as client:
        for _ in range(40):
            client.send_many(keys, np.ones(len(keys)), np.ones(len(keys)))
        assert daemon.metric("stored_bytes", kind="state") < 65e6 < 40 * 50_000 * 44
        wait_for(lambda: daemon.metric("stored_bytes", kind="decisions") <= 300_000)
        daemon.stop(signal.SIGKILL)
        daemon.start()
        assert client.ask("status", key="49999")["position"] == 40
        kept = client.ask("decisions")
        assert 1 < kept["decisions"][0]["id"] <= kept["last_id"] == 50_000

"""What users stored must open whole in every later version. The files in fixtures/ are frozen: never remake them."""

import json
import shutil
import signal
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from simulated import HOUR, Simulation
from stopwise import Client, Detector, Policy
from stopwise.engine.engine import Engine
from stopwise.policy.file import content_hash, to_arrays
from stopwise.spark.bucket import Bucket, Settings
from stopwise_design import certify, design, load_spec
from support import DAY, FIXTURES, MONDAY, call, slow_except

POLICIES = {
    "version1": ["watch", "randomised"],
    "version2": ["adaptive"],
    "version3": ["plan", "learning"],
    "version5": ["fleet"],  # stored as a bad release warmed up, with a key noisy, a beat missing and a fault to grow
}
FOLDERS = {name: FIXTURES / version for version, names in POLICIES.items() for name in names}
# The first half of each stream has been fed to the stored states.
STREAM = {name: json.loads((folder / "stream.json").read_text())[name] for name, folder in FOLDERS.items()}


def half(name, which):
    rows = STREAM[name]["rows"]
    return list(zip(*(rows[: len(rows) // 2], rows[len(rows) // 2 :])[which], strict=True))


def brief(decisions):
    return sorted([d["key"], d["decision"], d["position"], d["observations"]] for d in decisions)


@pytest.mark.parametrize("name", FOLDERS)
def test_specs_and_policy_files(name):
    policy = Policy.load(FOLDERS[name] / f"{name}.npz")
    detector = Detector(policy)
    found = [d.as_dict() for which in (0, 1) for d in detector.update_many(*half(name, which))]
    assert brief(found) == STREAM[name]["decisions"] and found[0]["policy"] == STREAM[name]["hash"]
    assert content_hash(to_arrays(policy)) == policy.hash  # so nothing of the file was lost in reading it
    figure = "objective" if policy.normal is None else "false_alarm_every"
    assert certify(policy)[figure] == pytest.approx(policy.certificate[figure], rel=1e-6)
    assert design(load_spec(FOLDERS[name] / f"{name}.toml"), gap=0.1).hypotheses == policy.hypotheses


@pytest.mark.slow
def test_a_stored_policy_passes_certify_though_its_sentences_are_worded_otherwise():
    assert call("certify", FOLDERS["learning"] / "learning.npz").returncode == 0


@pytest.mark.parametrize("version", slow_except(POLICIES, "version1"))
def test_daemon_state(serve, tmp_path, version):
    names = POLICIES[version]
    folder = FIXTURES / version
    daemon = serve("--config", folder / "daemon.toml", state=shutil.copytree(folder / "state", tmp_path / "state"))
    with Client(daemon.router, producer="frozen") as client:
        assert client.ask("resume", producer="frozen") == {"seq": len(names)}
        for name in names:
            client.send_many(*half(name, 1))
            client.flush()
            daemon.stop(signal.SIGKILL)  # so that old and new records are read together
            daemon.start()
    assert brief(daemon.decisions()) == sorted(decision for name in names for decision in STREAM[name]["decisions"])


@pytest.mark.slow
def test_stored_marks(serve, tmp_path):
    folder = FIXTURES / "version5"
    daemon = serve("--config", folder / "daemon.toml", state=shutil.copytree(folder / "state", tmp_path / "state"))
    with Client(daemon.router) as client:
        assert client.ask("status", key="marked")["mark_factor"] == 1.2214
        client.ask("mark", key="marked", undo=True)
        assert client.ask("status", key="marked")["mark_factor"] == 1


def test_monitor_state(tmp_path):
    """It was stored two hours into a fault of host a, with the fit of the whole history still to come."""
    shutil.copytree(FIXTURES / "version4" / "state", tmp_path / "state")
    with closing(Simulation(tmp_path)) as simulation:
        simulation.fleet.fault("a", 40, seconds=3 * HOUR)
        simulation.time.sleep(2 * HOUR)
        (alert,) = simulation.start().run(HOUR).alerts.firing()
        assert alert["labels"] == {"alertname": "StopwiseAlarm", "query": "load", "host": "a", "decision": "high"}
        assert alert["startsAt"] == "2026-03-02T00:30:30.000+00:00"
        assert alert["annotations"]["summary"].endswith("since 2026-03-02 00:15:00 UTC: level 140, expected 99.94.")
        ((_, job),) = simulation.fits.jobs
        assert job.past.until < 1000 * MONDAY
        assert simulation.run(6 * HOUR).decided == [("a", "normal")]


def test_incidents(tmp_path):
    """Host b had had one. Half an hour before, both series of a had failed, and one of c."""
    shutil.copytree(FIXTURES / "version6" / "state", tmp_path / "state")
    with closing(Simulation(tmp_path, ("load", "disk"), history=DAY, incidents_by="host")) as simulation:
        simulation.time.sleep(6.5 * HOUR)
        for name, host in (("load", "a"), ("disk", "a"), ("load", "c"), ("disk", "c")):
            simulation.fleets[name].fault(host, 400, seconds=HOUR)
        (stood,) = simulation.start().alerts.firing("StopwiseIncident")
        assert (stood["labels"]["host"], stood["startsAt"]) == ("a", "2026-03-02T06:15:30.000+00:00")
        assert "It rose to " in simulation.page("?incident=1") and "host=b" in simulation.page("?incident=1")
        links = [alert["generatorURL"] for alert in simulation.run(HOUR).alerts.firing("StopwiseIncident")]
        assert links == ["http://page/?incident=2", "http://page/?incident=3"]
        assert not simulation.run(6 * HOUR).alerts.firing("StopwiseIncident")


@pytest.mark.parametrize("name", FOLDERS)
def test_spark_state(name):
    settings = Settings(seed=0, buckets=1, changes=False, lateness=0.0, idle=None)
    bucket = Bucket(
        Engine(Policy.load(FOLDERS[name] / f"{name}.npz")), settings, (FOLDERS[name] / f"{name}.bucket").read_bytes()
    )
    keys, values, times = half(name, 1)
    bucket.add(np.array(keys, object), np.array(times, float), values)
    # The last rows were still held when the state was stored. So many had been stepped, of every key or by key.
    released = STREAM[name]["released"]
    stepped = Counter(released if isinstance(released, dict) else dict.fromkeys(keys, released))
    later = [decision for decision in STREAM[name]["decisions"] if decision[2] > stepped[decision[0]]]
    assert brief(bucket.release(np.inf)) == later != []

"""What users stored must open whole in every later version. The files in fixtures/ are frozen: never remake them."""

import json
import shutil

import numpy as np
import pytest

from stopwise import Client, Detector, Policy
from stopwise.engine.engine import Engine
from stopwise.spark.bucket import Bucket, Settings
from stopwise_design import certify, design, load_spec
from support import FIXTURES

FOLDER = FIXTURES / "version1"
STREAM = json.loads((FOLDER / "stream.json").read_text())  # its first half has been fed to the stored states
POLICIES = ["watch", "randomised"]


def half(name, which):
    rows = STREAM[name]["rows"]
    return list(zip(*(rows[: len(rows) // 2], rows[len(rows) // 2 :])[which], strict=True))


def brief(decisions):
    return sorted([d["key"], d["decision"], d["position"], d["observations"]] for d in decisions)


@pytest.mark.parametrize("name", POLICIES)
def test_specs_and_policy_files(name):
    policy = Policy.load(FOLDER / f"{name}.npz")
    detector = Detector(policy)
    found = [d.as_dict() for which in (0, 1) for d in detector.update_many(*half(name, which))]
    assert brief(found) == STREAM[name]["decisions"] and found[0]["policy"] == STREAM[name]["hash"]
    figure = "false_alarm_every" if name == "watch" else "objective"
    assert certify(policy)[figure] == pytest.approx(policy.certificate[figure], rel=1e-6)
    assert design(load_spec(FOLDER / f"{name}.toml")).hypotheses == policy.hypotheses


def test_daemon_state(serve, tmp_path):
    daemon = serve("--config", FOLDER / "daemon.toml", state=shutil.copytree(FOLDER / "state", tmp_path / "state"))
    with Client(daemon.router, producer="frozen") as client:
        assert client.ask("resume", producer="frozen") == {"seq": 2}
        for name in POLICIES:
            client.send_many(*half(name, 1))
    assert brief(daemon.decisions()) == sorted(STREAM["watch"]["decisions"] + STREAM["randomised"]["decisions"])


@pytest.mark.parametrize("name", POLICIES)
def test_spark_state(name):
    settings = Settings(seed=0, buckets=1, changes=False, lateness=0.0, idle=None)
    bucket = Bucket(Engine(Policy.load(FOLDER / f"{name}.npz")), settings, (FOLDER / f"{name}.bucket").read_bytes())
    keys, values, times = half(name, 1)
    bucket.add(np.array(keys, object), np.array(times, float), values)
    # The last five rows of each key were still held when the state was stored.
    later = [decision for decision in STREAM[name]["decisions"] if decision[2] > STREAM[name]["released"]]
    assert brief(bucket.release(np.inf)) == later != []

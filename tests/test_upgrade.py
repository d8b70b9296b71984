"""From the released version to this one, with what it stored and with its own client."""

import json
import os
import subprocess
import sys

import pytest

from killing import batch, undisturbed
from running import without_ids
from support import PROBLEMS, install_release

RELEASED = "508dcbd"
PRODUCER = """
import json, sys, stopwise
assert stopwise.__file__.startswith(sys.argv[2])
with stopwise.Client(sys.argv[1], producer="old") as client:
    for batch in json.load(sys.stdin):
        client.send_many(*batch.values())
        client.flush()
"""


@pytest.mark.slow
def test_upgrade(serve, tmp_path):
    old, policy = install_release(RELEASED, tmp_path), tmp_path / "watch.npz"

    def released(*arguments, **options):
        subprocess.run([sys.executable, *arguments], env=os.environ | old, check=True, timeout=240, **options)

    def send(daemon, numbers):
        batches = json.dumps(list(map(batch, numbers))).encode()
        released("-c", PRODUCER, daemon.router, old["PYTHONPATH"], input=batches)

    released("-m", "stopwise", "design", PROBLEMS / "watch_shift.toml", "-o", policy)
    daemon = serve(policy, "--publish", "all", environment=old)
    assert "there is no op" in daemon.dealer()(op="alarms")["error"]
    send(daemon, range(1, 31))
    assert daemon.stop() == 0
    daemon.environment = {}
    assert daemon.start().dealer()(op="resume", producer="old") == {"seq": 30}
    send(daemon, range(31, 61))
    assert without_ids(daemon.decisions()) == undisturbed(policy, 60) != []

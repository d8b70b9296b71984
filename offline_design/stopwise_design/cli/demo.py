"""`stopwise demo`"""

import json
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from stopwise.errors import StopwiseError
from stopwise.terminal.output import json_option, print_decisions, print_json
from stopwise_design.cli.showing import progress, show
from stopwise_design.report.explanation import sections

_SPEC = {
    "hypotheses": {
        name: {"law": {"family": "norm", "loc": level, "scale": 5}, "contamination": 0.02}
        for name, level in (("normal", 50), ("high", 60), ("low", 40))
    },
    "watch": {"normal": "normal", "false_alarm_every": 10_000_000},
}
_SERVERS, _MINUTES, _FAULTY, _FAULT = 50, 1000, 7, slice(600, 800)
_SHOWN = ("observations_total", "decisions_total", "keys{", "keys_in_alarm", "model_stray_ratio")


@click.command("demo")
@json_option
def command(as_json: bool) -> None:
    """Design a policy, start the daemon, and watch it catch a fault in a simulated fleet."""
    from stopwise_design.designer import design
    from stopwise_design.model.spec import load_spec

    def say(text: str) -> None:
        print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    say("1. Designing a monitor for a load of 50 +- 5 (the first run also compiles code).\n")
    with progress("designing") as tell:
        policy = design(load_spec(_SPEC), progress=tell)
    if not as_json:
        show(policy, sections(policy.certificate, policy.spec))
    with tempfile.TemporaryDirectory() as folder:
        policy.save(Path(folder, "load.npz"))
        with _daemon(Path(folder)) as ready:
            say(
                f"\n2. The daemon listens on {ready['router']}. Sending {_MINUTES:,} minutes of {_SERVERS} "
                "servers, with 1% spikes."
            )
            say(f"   The load of server-{_FAULTY} is 10 higher from position {_FAULT.start + 1} to {_FAULT.stop}.\n")
            decisions = _feed(ready["router"])
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://{ready['metrics']}/metrics", timeout=10) as response:
                lines = response.read().decode().splitlines()
    metrics = [line for line in lines if line.removeprefix("stopwise_").startswith(_SHOWN)]
    if as_json:
        print_json({"certificate": policy.certificate, "decisions": decisions, "metrics": metrics})
    else:
        print_decisions(decisions, as_json=False)
        print("\n3. What Prometheus would scrape:\n", *metrics, sep="\n")
    alarms = [decision for decision in decisions if decision["decision"] != "normal"]
    caught = [alarm for alarm in alarms if alarm["key"] == f"server-{_FAULTY}" and alarm["position"] > _FAULT.start]
    if not caught:
        raise StopwiseError("the fault was not caught.")
    say(
        f"\nThe fault was caught after {caught[0]['position'] - _FAULT.start} observations, with "
        f"{len(alarms) - 1} false alarms."
    )


@contextmanager
def _daemon(folder: Path) -> Iterator[dict[str, Any]]:
    """The real daemon on free loopback ports; yields its line of log that names them."""
    flags = ["--router", "tcp://127.0.0.1:*", "--metrics", "127.0.0.1:0", "--state", str(folder / "state")]
    command = [sys.executable, "-m", "stopwise", "serve", str(folder / "load.npz"), *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = ""
            for line in process.stderr or ():
                if '"event": "ready"' in line:
                    yield json.loads(line)
                    return
                said += line
            raise StopwiseError(f"the daemon did not start: {said}")
        finally:
            process.terminate()


def _feed(endpoint: str) -> list[dict[str, Any]]:
    import numpy as np

    from stopwise.client import Client

    random, began = np.random.default_rng(1), time.time() // 60 * 60 - 60 * _MINUTES
    load = random.normal(50, 5, (_MINUTES, _SERVERS)) + 200 * (random.random((_MINUTES, _SERVERS)) < 0.01)
    load[_FAULT, _FAULTY] += 10
    keys = [f"server-{number}" for number in range(_SERVERS)]
    with Client(endpoint) as client:
        for minute, values in enumerate(load):
            client.send_many(keys, values, [began + 60 * minute] * _SERVERS)
        return list(client.ask("decisions")["decisions"])

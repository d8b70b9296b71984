"""`stopwise demo`"""

import json
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stopwise.errors import StopwiseError
from stopwise.terminal.output import json_option, print_decisions, print_json
from stopwise_design.cli.showing import progress, show
from stopwise_design.report.explanation import sections

if TYPE_CHECKING:
    from stopwise.arrays import Floats

_SERVERS = 50
_FAULTY = 7
_INTERVAL, _DAY = 300, 86400  # seconds
_START = 1772409600.0  # 2 March 2026
_PAST, _LIVE = 2016, 1000  # values of each server: a week of history, and what is then watched
_FAULT = slice(600, 660)  # among the latter
_FAULT_SIZE = 25
_LEVEL = 50
_SWING = 20
_NOISE = 2
_SHOWN = ("observations_total", "decisions_total", "keys{", "keys_in_alarm", "model_stray_ratio")


@click.command("demo")
@json_option
def command(as_json: bool) -> None:
    """Fit a simulated fleet, start the daemon, and watch it catch a fault."""
    from stopwise_design.fit.adaptive.fitting import fit
    from stopwise_design.fit.adaptive.wishes import Wishes
    from stopwise_design.fit.history import Series

    def say(text: str) -> None:
        print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    keys = [f"server-{number}" for number in range(_SERVERS)]
    times, load = _simulated()
    history = {key: Series(values[:_PAST].copy(), times[:_PAST]) for key, values in zip(keys, load.T, strict=True)}
    say(f"1. Learning a week of {_SERVERS} servers, whose load swings by {2 * _SWING} each day.")
    say("   The first run also compiles code.\n")
    with progress("fitting"):
        policy = fit(history, Wishes()).policy
    if not as_json:
        show(policy, sections(policy.certificate, policy.spec))
    with tempfile.TemporaryDirectory() as folder:
        policy.save(Path(folder, "load.npz"))
        with _daemon(Path(folder)) as ready:
            say(f"\n2. The daemon listens on {ready['router']}. Sending {_LIVE:,} more values of each server.")
            say(f"   server-{_FAULTY} is {_FAULT_SIZE} higher from value {_FAULT.start + 1} to {_FAULT.stop}.\n")
            decisions = _feed(ready["router"], keys, times[_PAST:], load[_PAST:])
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
        f"\nThe fault was caught at its value number {caught[0]['position'] - _FAULT.start}, with "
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


def _simulated() -> tuple["Floats", "Floats"]:
    """The times, and the load [time, server]."""
    import numpy as np

    count = _PAST + _LIVE
    times = _START + _INTERVAL * np.arange(count, dtype=np.float64)
    pattern = _SWING * np.sin(2 * np.pi * times[:, None] / _DAY + np.arange(_SERVERS))
    load = _LEVEL + pattern + np.random.default_rng(1).normal(0, _NOISE, pattern.shape)
    load[_PAST:][_FAULT, _FAULTY] += _FAULT_SIZE
    return times, load


def _feed(endpoint: str, keys: list[str], times: "Floats", load: "Floats") -> list[dict[str, Any]]:
    from stopwise.client import Client

    with Client(endpoint) as client:
        for moment, values in zip(times.tolist(), load, strict=True):
            client.send_many(keys, values, [moment] * len(keys))
        return list(client.ask("decisions")["decisions"])

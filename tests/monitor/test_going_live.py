"""Follows docs/going-live.md with a real Prometheus and Alertmanager. Only its addresses and its pace are changed."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from running import free_port, http, wait_for
from servers import Hook, Web, configured_alertmanager, noise, stored_prometheus
from support import ROOT, json_lines, need, run

pytestmark = pytest.mark.slow
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```\w+\n(.*?)```", re.DOTALL)
PACE = {
    "--every 1m": "--every 1s",
    'every = "1m"': 'every = "1s"',
    "--history 7d": "--history 10m",
    "7 days ago": "10 minutes ago",
    'history = "14d"': 'history = "20m"',
    "group_wait: 30s": "group_wait: 1s",
    "group_interval: 1m": "group_interval: 1s",
}
HOSTS = [f"web-{number}:9100" for number in (1, 2, 3, 4)]
MARKED = 'load{instance="web-1:9100",job="node"}'
INCIDENT = "StopwiseIncident"


class Hosts(Web):
    """An exporter, and a Prometheus that scrapes it and has its past, in which the last host had an outage."""

    def __init__(self, folder):
        self.faulty = ()
        super().__init__(lambda *request: (200, self._lines(np.array([time.time()]), self.faulty, True, "")))
        ages = np.arange(1300, 0, -1)
        past = self._lines(int(time.time()) - ages, HOSTS[-1:], (ages > 300) & (ages <= 330), " {}")
        job = {"job_name": "node", "honor_labels": True, "static_configs": [{"targets": [self.address]}]}
        config = json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": [job]})
        self.prometheus = stored_prometheus(folder, past, config=config)

    def _lines(self, instants, faulty, during, stamp):
        lines = []
        for seed, host in enumerate(HOSTS):
            fault = during * (host in faulty)
            metrics = {
                "node_load1": 2 + 0.02 * noise(instants, seed) + 4 * fault,
                "node_memory_MemAvailable_bytes": 6e9 + 2e7 * noise(instants, seed + len(HOSTS)) - 4e9 * fault,
                "node_memory_MemTotal_bytes": np.full(len(instants), 8e9),
            }
            lines += [
                f'{name}{{instance="{host}",job="node"}} {value}{stamp.format(instant)}\n'
                for name, values in metrics.items()
                for instant, value in zip(instants, values, strict=True)
            ]
        return "".join(lines)

    def close(self):
        self.prometheus.close()
        super().close()


class Reader:
    """Takes the page's blocks in their order."""

    def __init__(self, folder, addresses):
        text = (ROOT / "docs" / "going-live.md").read_text()
        for written, used in (PACE | addresses).items():
            assert written in text
            text = text.replace(written, used)
        self.blocks, self._folder, self._monitor = BLOCK.findall(text), folder, None
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._shell = {"cwd": folder, "env": os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}}

    def save(self, expected):
        name, body = self.blocks.pop(0)
        assert name == expected
        (self._folder / name).write_text(body)

    def commands(self, expected):
        name, body = self.blocks.pop(0)
        assert not name and expected in body
        return body

    def run(self, expected):
        script = ["bash", "-ec", self.commands(expected)]
        done = subprocess.run(script, capture_output=True, text=True, timeout=240, **self._shell)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    def start(self, command):
        """In place of any monitor that it has started before."""
        self.close()
        self._monitor = subprocess.Popen(["bash", "-c", f"exec {command}"], **self._shell)

    def close(self):
        if self._monitor:
            self._monitor.terminate()
            try:
                self._monitor.wait(30)
            finally:
                self._monitor.kill()


def wait_until_watching(address):
    now = time.time()

    def caught_up():
        try:
            metrics = http(f"http://{address}/metrics")[1]
        except OSError:
            return False
        times = re.findall(r"(?m)^stopwise_last_sample_timestamp_seconds\S* (\S+)", metrics)
        return sum(float(each) > now for each in times) == 2

    wait_for(caught_up, 180)


def hosts_in(hook, name=INCIDENT):
    return {alert["labels"]["instance"] for alert in hook.named(name)}


def test_from_a_backtest_to_paging_and_back(keep, tmp_path):
    need("prometheus", "promtool", "prometheus-alertmanager", "amtool", "curl", "openssl")
    hosts, pager, record = keep(Hosts(tmp_path / "prometheus")), keep(Hook()), keep(Hook())
    # Before the walk-through, the team's Alertmanager pages for everything.
    before = {"route": {"receiver": "page"}, "receivers": [{"name": "page", "webhook_configs": [{"url": pager.url}]}]}
    alertmanager = keep(configured_alertmanager(tmp_path / "alertmanager", before))
    (tmp_path / "alertmanager.yml").symlink_to(tmp_path / "alertmanager" / "config.yml")
    page = f"127.0.0.1:{free_port()}"
    addresses = {
        "127.0.0.1:9108": page,
        "http://localhost:9090": hosts.prometheus.url,
        "http://localhost:9093": alertmanager.url,
        "https://pager.example.org/hook": pager.url,
        "https://chat.example.org/hook": record.url,
    }
    reader = keep(Reader(tmp_path, addresses))

    def mark_factor():
        return json_lines(run("key", "status", MARKED, "--metrics", page, "--json"))[0]["mark_factor"]

    backtest = reader.run("stopwise replay")
    assert re.findall(r"incident \d+  instance=(\S+)  firing", backtest) == HOSTS[3:]
    assert "Incidents: 1 in" in backtest and HOSTS[3] in (tmp_path / "hosts.html").read_text()

    reader.save("alertmanager.yml")
    assert reader.run("/-/reload").split()[0] == "record"
    reader.save("monitor.toml")
    assert "warning" not in reader.run("--check")
    monitor = reader.commands("stopwise monitor")
    reader.start(monitor)
    wait_until_watching(page)

    hosts.faulty = HOSTS[:1]
    wait_for(lambda: hosts_in(record) == hosts_in(record, "StopwiseAlarm") == {HOSTS[0]})
    link = record.named(INCIDENT)[0]["annotations"]["page"]
    assert link.startswith(f"http://{page}/") and "All false" in http(link)[1]
    assert re.search(r"mark factor +1\.221", reader.run("stopwise key mark"))
    reader.start(monitor)
    wait_until_watching(page)
    assert mark_factor() == pytest.approx(1.22, abs=0.005)
    assert not pager.posts

    reader.run("alertmanager.trial.yml")
    reader.save("alertmanager.yml")
    assert reader.run("/-/reload").split()[0] == "page"
    wait_for(lambda: hosts_in(pager) == {HOSTS[0]})  # the incident that was open
    hosts.faulty = HOSTS[:2]
    wait_for(lambda: hosts_in(pager) == hosts_in(record, "StopwiseAlarm") == set(HOSTS[:2]))
    assert {alert["labels"]["alertname"] for alert in pager.alerts} == {INCIDENT}

    reader.run("cp alertmanager.trial.yml")
    hosts.faulty = HOSTS[:3]
    wait_for(lambda: HOSTS[2] in hosts_in(record))
    reader.run("stopwise key unmark")
    assert mark_factor() == 1
    assert hosts_in(pager) == set(HOSTS[:2])
    assert not reader.blocks

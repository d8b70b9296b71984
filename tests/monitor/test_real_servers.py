"""From a fault to an alert and its end, with Debian's Prometheus, VictoriaMetrics and Alertmanager."""

import json
import math
import shutil
import signal
import subprocess
import time
import urllib.request
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

from running import wait_for
from servers import Web, alertmanager, noise, prometheus, victoria_metrics
from stopwise import Policy
from support import ROOT, need

pytestmark = pytest.mark.slow
HOSTS = "a", "b", "c"
FLAGS = "--query", "load=node_load1", "--every", "1s", "--history", "20m", "--false-alarm-every", "100000"
SCRAPING = """
global: {{scrape_interval: 500ms, evaluation_interval: 1s}}
scrape_configs:
  - {{job_name: node, honor_labels: true, static_configs: [{{targets: ["{}"]}}]}}
"""


def lines(instants, faulty=None, stamp=lambda instant: ""):
    """Samples in the text format."""
    return "".join(
        f'node_load1{{host="{host}",instance="{host}",job="node"}} {value} {stamp(instant)}'.rstrip() + "\n"
        for seed, host in enumerate(HOSTS)
        for instant, value in zip(instants, 100 + noise(instants, seed) + 40 * (host == faulty), strict=True)
    )


class Exporter(Web):
    faulty = None

    def __init__(self):
        super().__init__(lambda *request: (200, lines([time.time()], self.faulty)))


def past():
    return int(time.time()) - np.arange(1500, 0, -1)


def firing(receiver, name="StopwiseAlarm"):
    return [alert for alert in receiver.get("/api/v2/alerts") if alert["labels"]["alertname"] == name]


def test_one_command_alerts_and_resolves_while_each_program_is_killed(serve, keep, tmp_path):
    need("prometheus", "promtool", "prometheus-alertmanager")
    exporter, receiver = keep(Exporter()), keep(alertmanager(tmp_path / "alertmanager"))
    (tmp_path / "past.txt").write_text(lines(past(), stamp=str) + "# EOF\n")
    backfill = ["promtool", "tsdb", "create-blocks-from", "openmetrics", tmp_path / "past.txt", tmp_path / "data"]
    subprocess.run(backfill, check=True, capture_output=True)
    (tmp_path / "prometheus.yml").write_text(SCRAPING.format(exporter.address))
    server = keep(prometheus(tmp_path / "data", tmp_path / "prometheus.yml"))
    daemon = serve("--prometheus", server.url, "--alertmanager", receiver.url, *FLAGS, command="monitor")

    def status(host="b"):
        return daemon.dealer()(op="status", key=f'load{{host="{host}",instance="{host}",job="node"}}')

    def catch_up():
        now = time.time()
        wait_for(lambda: status().get("time", 0) > now, 180)

    catch_up()
    assert not firing(receiver)
    exporter.faulty = "b"
    daemon.stop(signal.SIGKILL)
    time.sleep(2)
    daemon.start()
    (alert,) = wait_for(lambda: firing(receiver))
    own = {"host": "b", "instance": "b", "job": "node"}
    assert alert["labels"] == {"alertname": "StopwiseAlarm", "query": "load", "decision": "high"} | own
    (graphed,) = server.query(parse_qs(urlsplit(alert["generatorURL"]).query)["g0.expr"][0])
    assert graphed["metric"]["host"] == "b"

    receiver.close()
    receiver.start()
    assert wait_for(lambda: firing(receiver))[0]["startsAt"] == alert["startsAt"]
    server.close()
    time.sleep(3)
    server.start()
    daemon.stop(signal.SIGKILL)
    daemon.start()
    catch_up()
    assert len(firing(receiver)) == 1
    exporter.faulty = None
    wait_for(lambda: not receiver.get("/api/v2/alerts"), 60)
    assert [decision["decision"] for decision in daemon.decisions()] == ["high", "normal"]

    (policy,) = (daemon.state / "policies").glob("load@*")
    for host in HOSTS:
        reached = status(host)
        fitted_until = Policy.load(policy).spec["adaptive"]["keys"][reached["key"]]["until"]
        (raw,) = server.query(f'node_load1{{host="{host}"}}[1h]')
        seconds = {math.ceil(at) for at, _ in raw["values"]}
        assert reached["position"] == sum(fitted_until < second <= reached["time"] for second in seconds)
    check_rules_and_dashboard(daemon, keep, tmp_path)


def check_rules_and_dashboard(daemon, keep, tmp_path):
    subprocess.run(["promtool", "check", "metrics"], input=daemon.get("/metrics")[1], text=True, check=True)
    config = shutil.copytree(ROOT / "deploy" / "prometheus", tmp_path / "deployed") / "monitor.yml"
    subprocess.run(["promtool", "check", "config", config], check=True, capture_output=True)
    text = config.read_text().replace("stopwise:9108", daemon.addresses["metrics"]).replace("15s", "500ms")
    config.write_text(text[: text.index("  - job_name: prometheus")])
    server = keep(prometheus(tmp_path / "scraped", config))
    assert wait_for(lambda: server.query('stopwise:series_departure{instance="b",job="node"}'), 60)
    for panel in json.loads((ROOT / "deploy" / "grafana" / "series.json").read_text())["panels"]:
        for target in panel["targets"]:
            expression = target["expr"].replace("$__rate_interval", "1m").replace("$query", "load")
            wait_for(lambda expression=expression: server.query(expression))


def test_victoria_metrics(serve, keep, tmp_path):
    need("victoria-metrics", "prometheus-alertmanager")
    receiver, server = keep(alertmanager(tmp_path / "alertmanager")), keep(victoria_metrics(tmp_path / "data"))
    # It shows samples some seconds late, so those of the next minutes are stored beforehand.
    now, calm = int(time.time()), 45
    stretches = (past(), None), (now + np.arange(calm), None), (now + calm + np.arange(10), "b")
    for instants, faulty in (*stretches, (now + calm + 10 + np.arange(200), None)):
        text = lines(instants, faulty, lambda instant: 1000 * instant)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(f"{server.url}/api/v1/import/prometheus", text.encode(), 10).close()
    wait_for(lambda: server.get("/api/v1/query", query="node_load1", time=now - 100, nocache=1)["data"]["result"])
    daemon = serve("--prometheus", server.url, "--alertmanager", receiver.url, *FLAGS, command="monitor", sockets=())
    (alert,) = wait_for(lambda: firing(receiver), 120)
    assert alert["labels"]["host"] == "b"
    wait_for(lambda: not receiver.get("/api/v2/alerts"), 60)
    high, normal = daemon.decisions()
    assert high["time"] == now + calm and normal["position"] - high["position"] == normal["time"] - high["time"]

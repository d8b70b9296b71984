"""From a fault to an alert and its end, with Debian's Prometheus, VictoriaMetrics and Alertmanager."""

import json
import math
import shutil
import signal
import subprocess
import time
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

from running import wait_for
from servers import Web, alertmanager, noise, prometheus, stored_prometheus, victoria_metrics
from stopwise import Policy
from stopwise_design.fit.adaptive.refitting import entries_in
from support import ROOT, install_release, need, run

pytestmark = pytest.mark.slow
HOSTS = "a", "b", "c"
GROUP_WAIT = 10  # seconds
FLAGS = "--query", "load=node_load1", "--every", "1s", "--history", "20m", "--false-alarm-every", "100000"
SCRAPING = """
global: {{scrape_interval: 500ms, evaluation_interval: 1s}}
scrape_configs:
  - {{job_name: node, honor_labels: true, static_configs: [{{targets: ["{}"]}}]}}
"""


def lines(instants, faulty=(), stamp=str, hosts=HOSTS):
    """Samples in the text format."""
    return "".join(
        f'node_load1{{host="{host}",instance="{host}",job="node"}} {value} {stamp(instant)}'.rstrip() + "\n"
        for seed, host in enumerate(hosts)
        for instant, value in zip(instants, 100 + noise(instants, seed) + 40 * (host in faulty), strict=True)
    )


class Exporter(Web):
    faulty = ()

    def __init__(self):
        super().__init__(lambda *request: (200, lines([time.time()], self.faulty, lambda instant: "")))


def past():
    return int(time.time()) - np.arange(1500, 0, -1)


def firing(receiver, name="StopwiseAlarm"):
    return [alert for alert in receiver.get("/api/v2/alerts") if alert["labels"]["alertname"] == name]


@pytest.fixture
def exporter(keep):
    return keep(Exporter())


@pytest.fixture
def server(exporter, keep, tmp_path):
    """A Prometheus with the exporter's past, which scrapes it."""
    need("prometheus", "promtool")
    return keep(stored_prometheus(tmp_path / "prometheus", lines(past()), config=SCRAPING.format(exporter.address)))


@pytest.fixture
def receiver(hook, keep, tmp_path):
    """An Alertmanager in front of the hook."""
    need("prometheus-alertmanager")
    return keep(alertmanager(tmp_path / "alertmanager", hook, f"{GROUP_WAIT}s"))


def watching(daemon):
    """Wait until it has caught up."""
    now = time.time()
    wait_for(lambda: daemon.logged("fitted") and daemon.metric("last_sample_timestamp_seconds") > now, 180)
    return daemon


def test_an_alert_comes_and_resolves_while_each_program_is_killed(serve, exporter, server, receiver, keep, tmp_path):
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
    exporter.faulty = ()
    wait_for(lambda: not receiver.get("/api/v2/alerts"), 60)
    assert [decision["decision"] for decision in daemon.decisions()] == ["high", "normal"]

    (policy,) = (daemon.state / "policies").glob("load@*")
    for host in HOSTS:
        reached = status(host)
        fitted_until = entries_in(Policy.load(policy), [reached["key"]])[reached["key"]].row["until"]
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


def test_sixty_series_that_fail_together_are_one_notification(serve, receiver, hook, keep, tmp_path):
    """The monitor is behind the data by more than `group_wait`, and sees the series fail over three polls."""
    need("prometheus", "promtool")
    hosts = [f"h{number}" for number in range(60)]
    exporter = keep(Web(lambda *request: (200, lines([time.time()], faulty, lambda instant: "", hosts))))
    faulty, stored = [], lines(past(), hosts=hosts)
    server = keep(stored_prometheus(tmp_path / "prometheus", stored, config=SCRAPING.format(exporter.address)))
    servers = "--prometheus", server.url, "--alertmanager", receiver.url
    watching(serve(*servers, *FLAGS, "--offset", GROUP_WAIT + 2, "--stopped-after", "1m", command="monitor"))
    for third in range(3):
        faulty += hosts[third::3]
        time.sleep(1)
    wait_for(lambda: hook.posts, 60)
    time.sleep(4)
    assert [len(post) for post in hook.posts] == [60]
    assert {alert["labels"]["host"] for alert in hook.named("StopwiseAlarm")} == set(hosts)


def test_a_good_release_raises_nothing_and_a_slow_one_alerts_within_ten_samples(serve, receiver, keep, tmp_path):
    """Only the pace differs from the defaults: a second stands for a minute."""
    need("prometheus", "promtool")

    def pods(instants, release, factor=1, stamp=str):
        return "".join(
            f'latency{{instance="{release}{seed}",job="cart",pod="{release}{seed}"}} {value} {stamp(instant)}'.rstrip()
            + "\n"
            for seed in range(3)
            for instant, value in zip(instants, factor * (100 + 3 * noise(instants, seed)), strict=True)
        )

    running = {"release": "first"}
    exporter = keep(Web(lambda *request: (200, pods([time.time()], **running, stamp=lambda instant: ""))))
    server = keep(
        stored_prometheus(tmp_path / "prometheus", pods(past(), "first"), config=SCRAPING.format(exporter.address))
    )
    servers = "--prometheus", server.url, "--alertmanager", receiver.url
    daemon = watching(serve(*servers, "--query", "latency", "--every", "1s", "--history", "20m", command="monitor"))
    time.sleep(6)
    running = {"release": "good"}
    for _ in range(30):
        time.sleep(1)
        assert not receiver.get("/api/v2/alerts")
    running = {"release": "slow", "factor": 3}
    wait_for(lambda: len(firing(receiver)) == 3)
    assert {(d["key"].split('"')[1][:-1], d["decision"]) for d in daemon.decisions()} == {("slow", "high")}
    assert max(decision["position"] for decision in daemon.decisions()) <= 10
    running = {"release": "mended"}
    wait_for(lambda: not receiver.get("/api/v2/alerts"), 60)


def test_a_pair_does_not_flap_when_one_accepts_an_alarm(serve, exporter, server, receiver, tmp_path):
    flags = "--prometheus", server.url, "--alertmanager", receiver.url, *FLAGS, "--external-label"
    pair = [serve(*flags, f"replica={replica}", command="monitor", state=tmp_path / replica) for replica in "01"]

    def replicas():
        return sorted(alert["labels"]["replica"] for alert in firing(receiver))

    for daemon in pair:
        watching(daemon)
    exporter.faulty = "b"
    wait_for(lambda: replicas() == ["0", "1"])
    for daemon, left in zip(pair, (["1"], []), strict=True):
        assert run("key", "accept", 'load{host="b",instance="b",job="node"}', "--to", daemon.router).returncode == 0
        wait_for(lambda left=left: replicas() == left)
        for _ in range(30):
            time.sleep(0.1)
            assert replicas() == left


def test_an_alarm_stands_through_an_upgrade_and_then_resolves(serve, exporter, server, receiver, hook, tmp_path):
    (tmp_path / "monitor.toml").write_text('labels = { severity = "page" }')
    flags = "--config", tmp_path / "monitor.toml", "--prometheus", server.url, "--alertmanager", receiver.url, *FLAGS
    daemon = watching(serve(*flags, command="monitor", environment=install_release("a8e4f03", tmp_path)))
    assert "stopwise_learning_series" not in daemon.get("/metrics")[1]
    exporter.faulty = "b"
    (before,) = wait_for(lambda: firing(receiver))
    assert daemon.stop() == 0

    daemon.environment = {}
    daemon.start().reload()
    watching(daemon)
    (after,) = receiver.get("/api/v2/alerts")
    assert after["annotations"]["expr"] == "node_load1" and "expr" not in before["annotations"]
    assert [after[field] for field in ("labels", "startsAt")] == [before[field] for field in ("labels", "startsAt")]
    assert not hook.named("StopwiseAlarm", "resolved")
    exporter.faulty = ()
    (resolved,) = wait_for(lambda: hook.named("StopwiseAlarm", "resolved"), 60)
    assert resolved["labels"] == before["labels"] and resolved["labels"]["severity"] == "page"
    assert [decision["decision"] for decision in daemon.decisions()] == ["high", "normal"]


def test_victoria_metrics(serve, receiver, keep, tmp_path):
    need("victoria-metrics")
    # It shows samples some seconds late, so those of the next minutes are stored beforehand.
    now, calm = int(time.time()), 45
    stretches = (past(), ()), (now + np.arange(calm), ()), (now + calm + np.arange(10), "b")
    samples = "".join(lines(*stretch) for stretch in (*stretches, (now + calm + 10 + np.arange(200), ())))
    server = keep(victoria_metrics(tmp_path / "data", samples))
    wait_for(lambda: server.get("/api/v1/query", query="node_load1", time=now - 100, nocache=1)["data"]["result"])
    daemon = serve("--prometheus", server.url, "--alertmanager", receiver.url, *FLAGS, command="monitor", sockets=())
    (alert,) = wait_for(lambda: firing(receiver), 120)
    assert alert["labels"]["host"] == "b"
    wait_for(lambda: not receiver.get("/api/v2/alerts"), 60)
    high, normal = daemon.decisions()
    assert high["time"] == now + calm and normal["position"] - high["position"] == normal["time"] - high["time"]

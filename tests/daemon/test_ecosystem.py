"""With a real Prometheus and a real Node.js."""

import json
import shutil
import subprocess
from urllib.parse import urlencode

import pytest

from running import free_port, http, wait_for
from stopwise import Client
from support import ROOT, need, run

DEPLOY = ROOT / "deploy"


@pytest.mark.slow
def test_prometheus_scrapes_alerts_and_serves_as_a_source(serve, policy_file, tmp_path):
    need("prometheus", "promtool")
    daemon, url = serve(policy_file("rds_cpu"), "--key-labels", 5), f"http://127.0.0.1:{free_port()}"
    settings = shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus") / "prometheus.yml"
    subprocess.run(["promtool", "check", "config", settings], check=True, capture_output=True)
    settings.write_text(
        settings.read_text().replace("stopwise:9108", daemon.addresses["metrics"]).replace("15s", "500ms")
    )

    def query(text):
        try:
            return json.loads(http(f"{url}/api/v1/query?{urlencode({'query': text})}")[1])["data"]["result"]
        except (OSError, json.JSONDecodeError):
            return []

    flags = [f"--config.file={settings}", f"--storage.tsdb.path={tmp_path / 'data'}", f"--web.listen-address={url[7:]}"]
    with (
        subprocess.Popen(["prometheus", *flags], stderr=subprocess.DEVNULL) as prometheus,
        Client(daemon.router) as client,
    ):
        try:
            wait_for(lambda: query("up == 1"), 60)
            assert not query("ALERTS")
            client.send_many(["db"] * 20, [15] * 20)
            client.flush()
            wait_for(lambda: query('ALERTS{alertname="StopwiseAlarm", alertstate="firing", decision="high"}'))
            subprocess.run(["promtool", "check", "metrics"], input=daemon.get("/metrics")[1], text=True, check=True)
            for panel in json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]:
                for target in panel["targets"]:
                    wait_for(lambda target=target: query(target["expr"].replace("$__rate_interval", "1m")))
            source = ["send", "--to", daemon.router, "--prometheus", url, "--every", "0.1s", "--polls", 4, "--query"]
            assert run(*source, "up").returncode == 0
            assert (
                client.ask("status", key=f'up{{instance="{daemon.addresses["metrics"]}",job="stopwise"}}')["position"]
                == 4
            )
            assert "matches no series" in run(*source, "nothing").stderr and run(*source, "up{").returncode == 2
        finally:
            prometheus.terminate()


@pytest.mark.slow
def test_the_node_example_is_acknowledged(serve, policy_file, tmp_path):
    need("node", "npm")
    folder = shutil.copytree(
        ROOT / "examples" / "node", tmp_path / "node", ignore=shutil.ignore_patterns("node_modules")
    )
    installed = subprocess.run(
        ["npm", "install", "--no-audit", "--no-fund"], cwd=folder, capture_output=True, timeout=200
    )
    if installed.returncode:
        need("an npm registry")
    daemon = serve(policy_file("rds_cpu"))
    result = subprocess.run(
        ["node", "producer.js", daemon.router], cwd=folder, capture_output=True, text=True, timeout=60
    )
    assert result.stdout == "21 messages acknowledged\n", result.stderr
    assert {(d["key"], d["decision"]) for d in daemon.decisions()} == {("db-1", "normal"), ("db-2", "high")}

"""The files under deploy/, held against the tools that will read them."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
import yaml

from servers import FakePrometheus
from support import ROOT, need, run

DEPLOY = ROOT / "deploy"


def validate(resource):
    import kubernetes_validate  # of the dev extra, which the quick tests do without

    kubernetes_validate.validate(resource, kubernetes_validate.latest_version(), strict=True)


@pytest.mark.parametrize("name", ["stopwise.service", "stopwise-monitor.service"])
def test_units(name, tmp_path):
    need("systemd-analyze")
    unit = tmp_path / name
    unit.write_text((DEPLOY / name).read_text().replace("/opt/stopwise/bin/stopwise", sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0 and name not in result.stderr, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kubernetes.yaml", "kubernetes-monitor.yaml"])
def test_manifests(name):
    resources = {each["kind"]: each for each in yaml.safe_load_all((DEPLOY / name).read_text())}
    for resource in resources.values():
        validate(resource)
    assert resources["Service"]["spec"]["publishNotReadyAddresses"]
    volumes = resources["StatefulSet"]["spec"]["template"]["spec"]["volumes"]
    assert not any(".npz" in str(volume) for volume in volumes), "a secret holds only 1 MiB"


@pytest.mark.slow
def test_the_monitors_settings(tmp_path):
    result = run("monitor", "--config", shutil.copy(DEPLOY / "monitor.toml", tmp_path), "--check")
    assert result.returncode == 0 and "scrape_seconds" in result.stdout, result.stderr


@pytest.mark.slow
def test_the_argo_analysis_is_a_sound_job_that_runs_the_gate():
    template, rollout = yaml.safe_load_all((DEPLOY / "argo-analysis.yaml").read_text())
    spec = template["spec"]["metrics"][0]["provider"]["job"]["spec"]
    job = {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "gate"}, "spec": spec}
    validate(job)
    given = {each["name"] for each in rollout["spec"]["strategy"]["canary"]["steps"][-1]["analysis"]["args"]}
    assert given == {each["name"] for each in template["spec"]["args"] if "value" not in each}
    with closing(FakePrometheus(hosts="a")) as source:
        values = {name: name for name in given} | {"prometheus": source.url}
        arguments = spec["template"]["spec"]["containers"][0]["args"]
        filled = [re.sub(r"\{\{args\.(.*?)\}\}", lambda name: values[name[1]], each) for each in arguments]
        result = run(*filled, "--backtest", "--history", "1d")
    assert result.returncode == 0 and "(100.0%), 0 fail" in result.stdout and "warning" not in result.stderr


@pytest.mark.slow
def test_the_gates_settings():
    with closing(FakePrometheus(hosts="a")) as source:
        flags = "--prometheus", source.url, "--backtest", "--history", "2d", "--json"
        result = run("canary", "--config", DEPLOY / "canary.toml", *flags)
    assert list(json.loads(result.stdout)["checks"]) == ["latency", "errors"] and "warning" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("canary", "status", "done"), [(1, 0, "promoted"), (2, 3, "rolled back"), ("", 4, "rolled back")]
)
def test_the_pipelines_step(canary, status, done, tmp_path):
    (tmp_path / "pair.csv").write_text("canary,baseline\n" + f"{canary},1\n" * 20)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "PROMOTE": "echo promoted", "ROLL_BACK": "echo rolled back"}
    step = [DEPLOY / "canary-step.sh", "pair.csv"]
    result = subprocess.run(step, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240)
    assert (result.returncode, result.stdout.splitlines()[1:]) == (status, [done])

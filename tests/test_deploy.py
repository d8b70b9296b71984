"""The files under deploy/, held against the tools that will read them."""

import shutil
import subprocess
import sys

import kubernetes_validate
import pytest
import yaml

from support import ROOT, need, run

DEPLOY = ROOT / "deploy"


@pytest.mark.parametrize("name", ["stopwise.service", "stopwise-monitor.service"])
def test_units(name, tmp_path):
    need("systemd-analyze")
    unit = tmp_path / name
    unit.write_text((DEPLOY / name).read_text().replace("/opt/stopwise/bin/stopwise", sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True, timeout=60)
    assert result.returncode == 0 and name not in result.stderr, result.stderr


@pytest.mark.parametrize("name", ["kubernetes.yaml", "kubernetes-monitor.yaml"])
def test_manifests(name):
    resources = {each["kind"]: each for each in yaml.safe_load_all((DEPLOY / name).read_text())}
    for resource in resources.values():
        kubernetes_validate.validate(resource, kubernetes_validate.latest_version(), strict=True)
    assert resources["Service"]["spec"]["publishNotReadyAddresses"]
    volumes = resources["StatefulSet"]["spec"]["template"]["spec"]["volumes"]
    assert not any(".npz" in str(volume) for volume in volumes), "a secret holds only 1 MiB"


def test_the_monitors_settings(tmp_path):
    result = run("monitor", "--config", shutil.copy(DEPLOY / "monitor.toml", tmp_path), "--check")
    assert result.returncode == 0 and "scrape_seconds" in result.stdout, result.stderr

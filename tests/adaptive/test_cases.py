"""Ordinary kinds of metric, each through `fit`, `design` and `replay` with default flags. Rows count from 1."""

import json
import re

import pytest
from click.testing import CliRunner

from running import wait_for
from stopwise.cli import replay
from stopwise_design.cli import design, fit
from support import ROOT, run

pytestmark = pytest.mark.usefixtures("shared_proofs")
CASES = ROOT / "tests" / "cases" / "metrics"
BERLIN = ["--timezone", "Europe/Berlin"]


def invoke(command, *arguments):
    result = CliRunner().invoke(command.command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def file_of(case, name):
    (path,) = (CASES / case).glob(f"{name}.csv*")
    return path


def policy_of(case, folder, *flags):
    invoke(fit, file_of(case, "history"), "-o", folder / "spec.toml", *flags)
    invoke(design, folder / "spec.toml", "-o", folder / "policy.npz")
    return folder / "policy.npz"


def decisions(case, folder, fit_flags=(), replay_flags=()):
    policy = policy_of(case, folder, *fit_flags)
    lines = invoke(replay, policy, file_of(case, "live"), "--json", *replay_flags).stdout.splitlines()
    return list(map(json.loads, lines))


@pytest.mark.parametrize(
    ("case", "name", "first", "last", "stands_until"),
    [
        ("bimodal", "high", 101, 112, 388),
        ("counter", "low", 101, 112, 200),
        ("low-count-to-zero", "low", 101, 125, 388),
        ("one-week-outage", "low", 141, 144, 156),
        ("ratio", "low", 211, 226, 226),
        ("stuck-value", "stuck", 51, 110, 338),
        ("shuffled-history", "high", 81, 92, 92),
    ],
)
def test_one_alarm_in_time(tmp_path, case, name, first, last, stands_until):
    alarm, *later = decisions(case, tmp_path, replay_flags=["--sort"])
    assert alarm["decision"] == name and first <= alarm["position"] <= last
    assert [d for d in later if d["decision"] != "normal" or d["position"] <= stands_until] == []


@pytest.mark.parametrize(
    ("case", "flags"),
    [("nightly-spike", []), ("steady-growth", []), ("summer-time", BERLIN), ("constant-rounding", [])],
)
def test_no_alarm(tmp_path, case, flags):
    assert decisions(case, tmp_path, flags, flags) == []


@pytest.mark.parametrize("case", sorted(path.parent.name for path in CASES.glob("*/expect.json")))
def test_what_a_case_expects(tmp_path, case):
    """Its expect.json says what happens in it. Only the keys that `faulty` matches may alarm."""
    expect = json.loads((CASES / case / "expect.json").read_text())
    found = decisions(case, tmp_path, expect["fit"])
    keys = {d["key"] for d in found}
    assert keys and all(re.search(expect.get("faulty", ""), key) for key in keys)
    for key in keys:
        own = [d for d in found if d["key"] == key]
        alarms = [d for d in own if d["decision"] != "normal"]
        caught = next(d for d in alarms if d["position"] >= expect["fault_from_row"])
        assert caught["position"] <= expect["alarm_by_row"] and expect["decision"] in (caught["decision"], "any")
        assert caught is alarms[0] or not expect["quiet_before"]
        assert sum("by" not in d for d in alarms) <= expect.get("max_alarms", len(alarms))
        standing = range(caught["position"], expect.get("stands_to_row", 0) + 1)
        assert not any(d["decision"] == "normal" and d["position"] in standing for d in own)


def test_sparse_keys(tmp_path):
    found = decisions("sparse-keys", tmp_path)
    assert [(d["key"], d["decision"], round(d["level"], -2)) for d in found] == [
        ("k0", "high", 500),
        ("k500", "high", 500),
    ]


def test_the_text_of_a_stuck_gauge(tmp_path):
    text = invoke(replay, policy_of("stuck-value", tmp_path), CASES / "stuck-value" / "live.csv").stdout
    assert "stuck" in text and "since 2026-03-05 15:30:00: level 51.3," in text


@pytest.mark.slow
def test_a_tiny_change_is_shown_with_enough_digits(tmp_path):
    policy = policy_of("constant-rounding", tmp_path, "--model", "fixed")
    assert "level 7.000001, expected 7\n" in invoke(replay, policy, CASES / "constant-rounding" / "live.csv").stdout


@pytest.mark.slow
def test_another_interval_is_named_by_replay_and_by_the_daemon(tmp_path, serve):
    policy, live = policy_of("interval-change", tmp_path), CASES / "interval-change" / "live.csv"
    words = "fitted on values 300 s (5 min) apart, and now they come 15 s apart"
    assert words in invoke(replay, policy, live).stderr
    assert "apart" not in invoke(replay, policy, live.with_name("history.csv")).stderr
    daemon = serve(policy)
    assert run("send", live, "--to", daemon.router).returncode == 0
    assert words in wait_for(lambda: daemon.logged("interval differs"))[0]["explanation"]
    assert daemon.metric("keys_at_other_interval") == 1

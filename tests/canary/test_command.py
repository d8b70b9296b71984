"""`stopwise canary` on files, and its settings."""

import json

import numpy as np
import pytest

from pairs import gate_of
from stopwise import InputError
from stopwise.readers.reading import Options, Remarks
from stopwise_design.canary.config import load_config
from stopwise_design.canary.files import read_intervals
from stopwise_design.canary.gate import deadline_of
from stopwise_design.canary.words import misgivings
from support import MONDAY, call, run, slow


def written(folder, text, name="pair.csv"):
    (folder / name).write_text(text)
    return str(folder / name)


def timed(canary, step=60):
    return "time,canary,baseline\n" + "".join(
        f"{MONDAY + step * row},{value},100\n" for row, value in enumerate(canary)
    )


def config_of(folder, text="", from_file=True, access=None, **flags):
    return load_config(written(folder, text, "gate.toml"), access or {}, flags, from_file)


@pytest.mark.parametrize(
    ("canary", "status", "decision", "ratio"),
    [slow(103, 0, "pass", 1.03), (200, 3, "fail", 2), slow("", 4, "undecided", None)],
)
def test_the_verdict_is_the_exit_status(tmp_path, canary, status, decision, ratio):
    result = run("canary", written(tmp_path, timed([canary] * 30)), "--json")
    outcome = json.loads(result.stdout)
    assert (result.returncode, outcome["decision"], outcome["ratio"]) == (status, decision, ratio)
    assert all(0.04 < error <= 0.05 for error in outcome["errors"].values())
    assert result.stderr.index("usually takes 11 intervals (11 min), and at most 206") < result.stderr.index("#1 ")
    assert "warning" not in result.stderr
    assert result.stderr.count("  canary  ") == outcome["observations"]


def test_a_deadline_goes_by_the_files_times(tmp_path):
    result = call("canary", written(tmp_path, timed([100] * 30, step=300)), "--deadline", "40m")
    assert result.returncode == 4 and result.stdout.startswith("undecided after 8 intervals. The deadline came")
    assert "a pass takes at least 9 intervals" in result.stderr and "1 from pass, 17 from fail" in result.stderr


def test_a_pass_of_equal_sides_is_warned_of(tmp_path):
    result = call("canary", written(tmp_path, timed([100] * 30)))
    assert result.returncode == 0 and "warning: canary: its votes passed, but both sides" in result.stderr


def test_a_config_names_the_check_that_failed(tmp_path):
    text = "\n".join(f'[checks.{name}]\ncanary = "new {name}"\nbaseline = "old {name}"' for name in ("cpu", "errors"))
    data = written(tmp_path, "new cpu,old cpu,new errors,old errors\n" + "5,5,900,3\n" * 30)
    result = call("canary", data, "--config", written(tmp_path, f"{text}\ncounts = true", "gate.toml"))
    assert result.returncode == 3
    assert result.stdout.startswith("fail after 3 intervals. errors: The canary was over 4 times the baseline")
    assert "cpu: undecided, at 1 times" in result.stdout


@pytest.mark.parametrize(
    ("rows", "misgiving"),
    [
        ("500,10\n" + "0,10\n" * 40, "in total it is"),
        ("100,10\n" + "0,10\n" * 40, None),
        ("0,10\n" * 40, "the canary was 0"),
        ("0,0\n" * 99, "both sides were the same"),
    ],
    ids=["clusters", "plain", "idle", "unmatched"],
)
def test_a_pass_that_may_hide_a_bad_canary_comes_with_a_warning(misgiving, rows, tmp_path):
    gate = gate_of(counts=True)
    pair, _ = read_intervals(written(tmp_path, f"canary,baseline\n{rows}"), config_of(tmp_path), Options(), Remarks())
    verdict, standing = gate.run([pair], lambda standing: None)
    assert verdict.finding.decision == "pass"
    assert [misgiving in each for each in misgivings(gate, standing)] == [True] * bool(misgiving)


def test_a_backtest_counts_its_runs_and_its_advice_works(tmp_path):
    data = written(tmp_path, timed(([100] * 90 + [130] * 18) * 3))
    found = json.loads(call("canary", data, "--backtest", "--json").stdout)
    assert [found[name] for name in ("runs", "pass", "fail", "undecided", "mean_observations")] == [36, 30, 6, 0, 9]
    advised = call("canary", data, "--backtest", "--worse-by", f"{found['least_worse_by']:.0%}")
    assert advised.returncode == 0 and "36 pass" in advised.stdout and "--worse-by 75%" in advised.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs a FILE, or --prometheus"),
        (["--prometheus", "http://prometheus.invalid", "--canary", "a"], "needs --canary PROMQL and --baseline"),
        (["pair.csv", "--prometheus", "http://prometheus.invalid"], "either FILE or --prometheus"),
        (["pair.csv", "--worse-by", "1.5"], "'--worse-by': 1.5 may be a factor or a percentage"),
        (["pair.csv", "--history", "1d"], "need --backtest and --prometheus"),
        (["pair.csv", "--backtest"], "no test ends within the 5 intervals"),
    ],
)
def test_bad_input_gets_a_message_and_status_2(tmp_path, arguments, message):
    written(tmp_path, timed([100] * 5))
    result = call("canary", *arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "") and message in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('worse_by = "nan%"', "not between 1% and 10000%"),
        ("worse_by = true", "not a percentage"),
        ('max_error = "30%"', "not between 0.0001% and 25%"),
        ('worse_by = "100%"\ndirection = "down"', "nothing falls by 100%"),
        ('worseby = "10%"', "Did you mean 'worse_by'"),
        ('counts = true\ncanary_requests = "n"', "go together"),
        ('canary_requests = "n"\nbaseline_requests = "m"', "requests go with counts"),
        ('[checks.a]\ncanary = "x"', r"checks\.a\.baseline: is missing"),
        ('counts = true\n[checks.canary]\ncanary = "x"\nbaseline = "y"', "counts cannot be given beside them"),
        ("checks = 3", "checks: should be a table"),
        ('deadline = "30s"', "shorter than one interval"),
        ('deadline = "1y"', "over 100,000 intervals"),
    ],
)
def test_bad_settings(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        deadline_of(config_of(tmp_path, text), 60)


def test_flags_win_over_the_top_of_a_file_and_a_checks_own_settings_over_both(tmp_path):
    text = """worse_by = "10%"
        prometheus = {url = "http://a.invalid", bearer_token_file = "token"}
        checks.a = {canary = "x", baseline = "y"}
        checks.b = {canary = "x", baseline = "y", worse_by = 0.3}"""
    config = config_of(tmp_path, text, False, {"url": "http://b.invalid"}, worse_by="20%")
    assert {name: check.worse_by for name, check in config.checks.items()} == {"a": 0.2, "b": 0.3}
    assert (config.prometheus.url, config.prometheus.bearer_token_file) == ("http://b.invalid", str(tmp_path / "token"))


@pytest.mark.parametrize(
    ("text", "canary", "baseline"),
    [
        ("Baseline;Release;CANARY\n1,5;a;2,5\n3,5;b;\n", [2.5, np.nan], [1.5, 3.5]),
        ("canary,baseline\n1500000000,1400000000\n1600000000,1300000000\n", [1.5e9, 1.6e9], [1.4e9, 1.3e9]),
        ("canary,baseline\n" + "".join(f"{n},7\n" for n in range(30)), range(30), [7] * 30),
        ("service,canary,baseline\nshop,1.2s,300ms\nshop,900ms,1s\n", [1.2, 0.9], [0.3, 1]),
        ("time,key,value\n60,baseline,1\n120,canary,2\n120,baseline,3\n", [np.nan, 2], [1, 3]),
        ('{"canary": 2, "baseline": 1}\n{"baseline": 3}\n', [2, np.nan], [1, 3]),
    ],
)
def test_files_of_other_shapes(tmp_path, text, canary, baseline):
    intervals, _ = read_intervals(written(tmp_path, text), config_of(tmp_path), Options(), Remarks())
    np.testing.assert_array_equal([intervals.columns["canary"], intervals.columns["baseline"]], [canary, baseline])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("new,old\n1,2\n3,5\n", "no column 'canary' of numbers"),
        ("canary (ms),baseline (s)\n1,2\n3,5\n", "no column 'canary'"),
        ("canary,baseline,canary_requests\n1,2,3\n", "no column 'baseline_requests'"),
        ("host,canary,baseline\na,1,2\nb,3,4\n", "several series of 'canary': 'a/canary', 'b/canary'"),
        ("key,value\ncanary,1\nbaseline,2\nbaseline,3\n", "cannot be paired"),
    ],
)
def test_files_that_would_be_a_guess(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_intervals(written(tmp_path, text), config_of(tmp_path, counts=True), Options(), Remarks())


@pytest.mark.parametrize(
    ("settings", "numbers"),
    [
        ("counts = true", [1, 2, 30, 40]),
        ('checks.errors = {canary = "canary", baseline = "baseline", counts = true}', [1, 2, 30, 40]),
        ("", [1, 2]),
    ],
)
def test_counts_take_the_files_requests_and_a_gauge_warns_of_them(tmp_path, settings, numbers):
    data, told = written(tmp_path, "canary,baseline,Canary requests,baseline-requests\n1,2,30,40\n"), []
    intervals, config = read_intervals(data, config_of(tmp_path, settings), Options(), Remarks(told.append))
    assert [intervals.columns[name][0] for name in config.reads] == numbers
    assert ["give --counts" in each for each in told] == [True] * (not settings)

"""The headline figures, on the labelled series that docs/benchmarks.md names."""

import pytest
from labelled import figures, judge, read, with_marks
from monitors import Monitor

from support import DATA, call, json_lines, series


@pytest.fixture(scope="module")
def monitors():
    if not (found := read(DATA / "labelled")):
        pytest.skip("set STOPWISE_DATA to a folder with the labelled series in labelled/")
    return {each: Monitor(each) for each in found}


def scored(monitors, days):
    return figures((each, judge(each, monitor.set_budget(days))) for each, monitor in monitors.items())


def test_incidents_steps_and_ramps_are_caught(monitors):
    found = scored(monitors, 14)["all"]
    assert found["F1"] >= 0.64 and found["step"] >= 0.85 and found["ramp"] >= 0.95 and found["in alarm"] <= 0.02


@pytest.mark.slow
def test_marks_help(monitors):
    plain = scored(monitors, 14)["all"]
    marked = figures((each, with_marks(each, monitor.policy, "key")) for each, monitor in monitors.items())["all"]
    assert marked["F1"] >= plain["F1"] + 0.03


@pytest.mark.parametrize(("days", "recall"), [(14, 0.5), (30, 0.4), (90, 0.25)])
@pytest.mark.slow
def test_the_budget_is_kept(monitors, days, recall):
    found = scored(monitors, days)
    assert found["all"]["false"] <= found["all"]["days"] / days and found["all"]["recall"] >= recall
    assert [group for group, own in found.items() if own["false"] > max(2 * own["days"] / days, 4)] == []


def test_the_three_commands_on_a_real_series(tmp_path):
    header, *rows = series("rds_cpu_utilization_cc0c53").read_text().splitlines()
    (tmp_path / "history.csv").write_text("\n".join([header, *rows[:2016]]))
    (tmp_path / "live.csv").write_text("\n".join([header, *rows[2016:]]))
    assert call("fit", "history.csv", "-o", "s.toml", cwd=tmp_path).returncode == 0
    assert call("design", "s.toml", "-o", "p.npz", cwd=tmp_path).returncode == 0
    alarm, accepted = json_lines(call("replay", "p.npz", "live.csv", "--json", cwd=tmp_path))[:2]
    assert (alarm["decision"], alarm["position"] + 2016, accepted["by"]) == ("high", 3081, "accept_after")

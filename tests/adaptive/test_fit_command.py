"""`fit`'s flags and answers, and the report, for the adaptive model."""

import json
import re
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from stopwise import Detector, InputError
from stopwise_design import design, load_spec
from stopwise_design.cli import fit, report
from stopwise_design.fit.history import Series
from support import DAY, adapted, clock, run

TIMES = clock(14)


def noise(seed=0):
    return np.random.default_rng(seed).normal(50, 2, len(TIMES))


def write(path, fleet):
    rows = ((key, time, value) for key in fleet for time, value in zip(TIMES, fleet[key], strict=False))
    path.write_text("".join(json.dumps({"key": key, "time": time, "value": value}) + "\n" for key, time, value in rows))
    return path


def invoke(command, *arguments):
    return CliRunner().invoke(command.command, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def fitting(tmp_path):
    """Gives `fit`'s JSON and the spec."""

    def run(fleet, *flags):
        result = invoke(fit, write(tmp_path / "data.jsonl", fleet), "-o", tmp_path / "spec.toml", "--json", *flags)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout), tomllib.loads((tmp_path / "spec.toml").read_text())

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "observations"),
    [
        ([], 14 * 288),
        (["--false-alarm-every", "30d"], 30 * 288),
        (["--false-alarm-every", "30d", "--per", "fleet"], 3 * 30 * 288),
        (["--false-alarm-every", "4mo"], 365.25 / 3 * 288),
        (["--false-alarm-every", "5,000", "--per", "fleet"], 15000),
    ],
)
def test_budgets(fitting, flags, observations):
    answer, spec = fitting({key: noise() for key in ("a", 'b "\n\x7f', "c.d")}, *flags)
    assert answer["model"] == "adaptive" and answer["false_alarm_every"] == observations
    assert design(load_spec(spec)).certificate["false_alarm_every"] >= observations
    assert list(spec["adaptive"]["keys"]) == ["a", 'b "\n\x7f', "c.d"]


@pytest.mark.parametrize("flags", [["--model", "fixed"], ["--shift", "3"]])
@pytest.mark.slow
def test_the_fixed_model_is_selected(fitting, flags):
    answer, spec = fitting({"a": noise()}, *flags)
    assert answer["model"] == "fixed" and spec["watch"]["false_alarm_every"] == 100_000 and "baseline" in spec


def test_wishes_reach_the_spec(fitting):
    days = ["--days-off", "Friday,sat", "--days-off", "2026-12-24..2026-12-26"]
    wishes = ["--direction", "up", "--min-change", "10%", "--accept-after", "6h", "--timezone", "Asia/Dubai"]
    given = fitting({"a": noise()}, *days, *wishes)[1]["adaptive"]
    assert given["weekend"] == ["fri", "sat"] and given["days_off"] == ["2026-12-24", "2026-12-25", "2026-12-26"]
    assert [given[name] for name in ("direction", "min_percent", "accept_after", "timezone")] == [
        "up",
        10,
        "6h",
        "Asia/Dubai",
    ]


def test_stretches_are_left_out_by_time(fitting):
    values = noise()
    values[288:500], values[1000:1012] = 500, 0
    assert [alarm["time"] for alarm in fitting({"a": values})[0]["alarms"]] == [TIMES[288], TIMES[1000]]
    answer, _ = fitting({"a": values}, "--exclude", "2026-03-03", "--exclude", "2026-03-05 11:20..2026-03-05T12:15")
    assert answer["alarms"] == [] and answer["counts"]["excluded"] == 300


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shift", "2", "--direction", "up"], "--direction is for the adaptive model, and --shift is not"),
        (["--model", "adaptive", "--outliers", "0"], "--outliers is for the fixed model"),
        (["--min-change", "much"], "not a size"),
        (["--min-change", "nan%"], "not a size"),
        (["--accept-after", "0"], "not a duration"),
        (["--days-off", "christmas"], "not a date"),
        (["--days-off", "2026-12-26..2026-12-24"], "ends before"),
        (["--exclude", "yesterday..today"], "not a time"),
        (["--exclude", "2026-03-05..2026-03-01"], "no stretch"),
    ],
)
def test_bad_flags(tmp_path, flags, message):
    result = invoke(fit, "absent.csv", "-o", tmp_path / "spec.toml", *flags)
    assert result.exit_code == 2 and message in result.stderr


def test_a_capital_m_is_asked_about(tmp_path):
    result = run("fit", "absent.csv", "-o", tmp_path / "spec.toml", "--false-alarm-every", "6M")
    assert result.returncode == 2 and "Write 6m or 6mo" in result.stderr


def test_the_alarms_that_fit_lists_are_those_of_a_replay():
    values = noise() + 30 * (TIMES[2000] < TIMES) + 40 * np.isin(np.arange(len(TIMES)), (700, 3500))
    found = adapted(values, TIMES)
    replayed = Detector(design(load_spec(tomllib.loads(found.text)))).update_many("value", values, TIMES)
    assert found.alarms == [d for d in replayed if d.decision != "normal"] and len(found.alarms) == 3


@pytest.mark.parametrize(("fault", "shape"), [("spike", [1]), ("step", [1] * 60), ("ramp", np.linspace(0, 1, 400))])
@pytest.mark.parametrize("counter", [False, True])
def test_the_smallest_faults_hold_on_fresh_data(fault, shape, counter):
    def raw(values):
        return np.cumsum(300 * values) if counter else values

    found = adapted(raw(noise()), TIMES)
    size, times = found.backtests["value"].smallest[fault], TIMES[:1000] + 14 * DAY

    def caught(factor):
        added = factor * size * np.r_[np.zeros(1000 - len(shape)), shape]
        runs = (
            Detector(found.policy).update_many("k", raw(noise(seed)[:1000] + added), times) for seed in range(1, 41)
        )
        return np.mean([len(run) > 0 for run in runs])

    assert caught(1.2) >= 0.8 and caught(0.6) <= 0.2


def test_the_advice_helps_when_followed(fitting):
    values = noise()
    for first in range(1000, 1800, 100):
        values[first : first + 30] += 15
    values[2500:2520] += 100
    before, _ = fitting({"a": values}, "--false-alarm-every", "14d")
    assert not before["trusted"] and len(before["advice"]) == 2
    for sentence in before["advice"]:
        flag, value, left = re.match(r"(\S+) (\S+) would have raised (\d+)", sentence).groups()
        after = fitting({"a": values}, flag, value)[0]["alarms"]
        assert len(after) == int(left) <= len(before["alarms"]) / 2
        assert TIMES[2500] in [alarm["time"] for alarm in after]


@pytest.mark.parametrize(
    ("values", "wishes", "message"),
    [
        (np.arange(20), {}, "needs 50"),
        (np.arange(100), {"budget": "30d"}, "needs times"),
        (np.arange(100), {"accept_after": "1h"}, "no times"),
        (np.full(100, 1e31), {}, "beyond 1e30"),
    ],
)
def test_refusals(values, wishes, message):
    with pytest.raises(InputError, match=message):
        adapted(values, **wishes)


@pytest.mark.slow
def test_the_report_of_a_fleet_leads_with_alarms(tmp_path):
    fleet = {f"host-{number}": noise(number)[:600] for number in range(20)}
    adapted({key: Series(values, TIMES[:600]) for key, values in fleet.items()}).policy.save(tmp_path / "p.npz")
    fleet["host-17"][590:] += 50
    arguments = [tmp_path / "p.npz", write(tmp_path / "data.jsonl", fleet), "-o", tmp_path / "r.html"]

    def headings(*flags):
        assert invoke(report, *arguments, *flags).exit_code == 0
        return re.findall("<h2>(.*)</h2>", (tmp_path / "r.html").read_text())

    found = headings()
    assert found[:3] == ["Alarms", "When alarms stood", "host-17"] and "Decision regions" not in found
    assert (
        found[14:] == ["All series", "Guarantee", "Assumptions"]
        and "still standing" in (tmp_path / "r.html").read_text()
    )
    found = headings("--draw", "host-19", "--geometry")
    assert found[2:4] == ["host-19", "All series"] and "Decision regions" in found

"""`replay` and `report` with `--incidents-by`."""

import csv

import numpy as np
import pytest

from stopwise_design.fit.history import Series
from support import DAY, MONDAY, adapted, call, clock, json_lines

KEYS = [f'{name}{{host="{host}"}}' for name in ("cpu", "disk", "<b>net") for host in "abcd"]
TIMES = clock(0.5, 60)


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    random, times = np.random.default_rng(0), clock(2, 60, MONDAY - 2 * DAY)
    history = {key: Series(random.normal(100, 1, len(times)), times) for key in KEYS}
    adapted(history).policy.save(path := tmp_path_factory.mktemp("incidents") / "policy.npz")
    return path


@pytest.fixture
def rows():
    """Host a fails from minute 100 to 160, its disk first and furthest. Every host's cpu does from 400 on."""
    values = np.random.default_rng(1).normal(100, 1, (len(KEYS), len(TIMES)))
    values[4, 100:160] += 80
    values[0, 102:160] += 40
    values[8, 104:160] -= 20
    values[:4, 400:] += 40
    return [(key, *pair) for key, own in zip(KEYS, values, strict=True) for pair in zip(TIMES, own, strict=True)]


def written(path, rows, header=("key", "time", "value")):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def incidents(policy, data, *flags):
    events = json_lines(call("replay", policy, data, "--json", "--incidents-by", *flags))
    return [
        (each["incident"], each["status"], (each["time"] - MONDAY) / 60, each["labels"], each["keys"])
        for each in events
    ]


def test_a_host_and_a_query_whatever_the_order_of_the_rows(policy, rows, tmp_path):
    flags = "host", "--incidents-by", "query"
    opens, ends, fleet = found = incidents(policy, written(tmp_path / "by key.csv", rows), *flags)
    assert opens == (1, "firing", 102, {"host": "a"}, [KEYS[4], KEYS[0], KEYS[8]])
    assert ends[:2] == (1, "resolved") and 160 < ends[2] < 180
    assert fleet[:4] == (2, "firing", 400, {"query": "cpu"}) and sorted(fleet[4]) == KEYS[:4]
    assert incidents(policy, written(tmp_path / "by time.csv", sorted(rows, key=lambda row: row[1])), *flags) == found


def test_at_least(policy, rows, tmp_path):
    data = written(tmp_path / "data.csv", rows)
    assert incidents(policy, data, "host", "--at-least", 3)[0][:3] == (1, "firing", 104)
    assert incidents(policy, data, "host", "--at-least", 4) == []


def test_an_incident_ends_when_its_series_have_long_been_silent(policy, rows, tmp_path):
    left = [row for row in rows if not row[0].startswith("cpu") or row[1] <= MONDAY + 60 * 420]
    assert incidents(policy, written(tmp_path / "data.csv", left), "query")[1][:3] == (1, "resolved", 420 + 120 + 5)


@pytest.mark.slow
def test_in_words_and_in_the_report(policy, rows, tmp_path):
    data = written(tmp_path / "data.csv", [*rows, ("lone", MONDAY, 1)])
    replayed = call("replay", policy, data, "--incidents-by", "host")
    assert replayed.stdout.startswith("2026-03-02 01:42:00  incident 1  host=a  firing, 3 series: disk high, cpu high")
    assert "1 series lack a label of --incidents-by, and are in no incident: lone" in replayed.stderr
    assert call("report", policy, data, "--incidents-by", "host", "-o", tmp_path / "report.html").returncode == 0
    page = (tmp_path / "report.html").read_text()
    assert "<td>host=a</td><td>1</td><td>2026-03-02 01:42:00</td>" in page and "<b>" not in page
    assert all("Incidents: 1 in 0.499 days, from 7 alarms." in text for text in (replayed.stderr, page))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--incidents-by", "hots"], "no series has 'hots'. Did you mean 'host'?"),
        (["--incidents-by", "host=a"], "is not a list of labels"),
        (["--at-least", "2"], "--at-least needs --incidents-by"),
    ],
)
def test_mistakes(policy, rows, tmp_path, flags, said):
    refused = call("replay", policy, written(tmp_path / "data.csv", rows[:9]), *flags)
    assert refused.returncode == 2 and said in refused.stderr


def test_data_without_times_are_refused(policy, rows, tmp_path):
    data = written(tmp_path / "data.csv", [row[::2] for row in rows[:9]], ("key", "value"))
    refused = call("replay", policy, data, "--incidents-by", "host")
    assert refused.returncode == 2 and "goes by time" in refused.stderr

"""What the page shows and finds, on a simulated fleet."""

import html
import json
import re
from urllib.parse import urlencode

import numpy as np
import pytest

from running import http
from simulated import HOUR
from stopwise.engine.engine import blank_trace
from stopwise.engine.keys import KeyIndex
from stopwise.incidents.evidence import Member
from stopwise.monitor import bands, monitor
from stopwise.monitor.page.course import Course
from stopwise.monitor.page.words import why
from stopwise.polling.source import Unreachable
from support import DAY

HOSTS = [f"h{number:03}" for number in range(120)]


def section(page, name):
    return page.partition(f'<section id="{name}">')[2].partition("</section>")[0]


def hosts_in(page, name):
    return re.findall(r"<i>host=</i>([^<]*)", section(page, name))


def link(page, pattern):
    found = re.search(rf'href="([^"]*)"[^>]*>{pattern}', page)
    return found and html.unescape(found[1])


def charts(page, kind="chart"):
    return [json.loads(html.unescape(data)) for data in re.findall(f'data-{kind}="([^"]*)"', page)]


def of_series(key, **more):
    return "?" + urlencode({"key": key, **more})


@pytest.fixture
def outage(simulate):
    """Hosts 0 to 59 are high, the later the further. 60 is low, and the last 55 have stopped."""
    simulation = simulate(names=("load", "temperature"), incidents_by="query", history=DAY)
    simulation.fleet.hosts = HOSTS
    simulation.start().run(HOUR)
    for number, host in enumerate(HOSTS):
        simulation.fleet.fault(
            host, 40 * 1.1**number if number < 60 else -90 if number == 60 else np.nan if number > 64 else 0
        )
    return simulation.run(2 * HOUR)


@pytest.mark.slow
def test_incidents_then_alarms_then_what_has_stopped_and_all_can_be_reached(outage):
    page = outage.page()
    assert re.findall(r'<section id="(\w+)"', page) == ["incidents", "alarms", "stopped", "series", "queries"]
    assert min(hosts_in(page, "alarms")) > "h030" and "<title>(61) Stopwise" in page
    for name, expected in (("alarms", HOSTS[:61]), ("stopped", HOSTS[65:]), ("series", [*"abc", *HOSTS])):
        found, address = [], link(section(page, name), "Show all")
        while address:
            part = outage.page(address)
            found += hosts_in(part, name)
            address = link(part, "Next")
        assert sorted(found) == expected
    assert len(hosts_in(outage.page("?from=120"), "series")) == len(hosts_in(outage.page("?from=999"), "series")) == 3


@pytest.mark.slow
def test_search_and_filters(outage):
    for address, expected in {
        "?q=H007": ["h007"],
        "?key=h007": ["h007"],
        "?q=load+h06": HOSTS[60:70],
        '?q=load{host="h007"}': ["h007"],
        "?q=tempera": list("abc"),
        "?query=temperature": list("abc"),
        "?query=temp": [],
        "?label=host=h00": [],
        '?label=host="h001"&label=query=load': ["h001"],
        "?label=zone": [],
        "?decision=low": ["h060"],
        "?decision=normal&query=load": HOSTS[61:65],
        "?decision=stopped&q=h11": HOSTS[110:],
    }.items():
        assert sorted(hosts_in(outage.page(address), "series")) == expected, address
    low = outage.page("?decision=low")
    assert (
        hosts_in(low, "alarms") == ["h060"]
        and "query=load" in section(low, "incidents")
        and not section(low, "stopped")
    )
    assert "None matches" in section(outage.page("?q=h061"), "incidents")
    assert link(outage.page("?decision=high&show=alarms"), "Next") == "./?decision=high&show=alarms&from=50"


@pytest.mark.slow
def test_an_incident_has_its_series_in_order_on_one_time_axis(outage):
    page = outage.page(link(section(outage.page(), "incidents"), "<b>query=load"))
    (overall,) = charts(page, "map")
    assert len(charts(page)) == 10 and all(chart["span"] == overall["span"] for chart in charts(page))
    assert len(overall["names"]) == 61 and overall["names"][0] > "1. load (host=h05"
    (low,) = [cells for name, cells in zip(overall["names"], overall["cells"], strict=True) if "h060" in name]
    assert low[-1] < -1 < next(filter(None, low)) < 1
    assert len(charts(outage.page(link(page, "Last")))) == len(charts(outage.page("?incident=1&q=h007"))) == 1
    url = outage.serve()
    assert http(f"{url}/?incident=7")[0] == 404 and json.loads(http(f"{url}/alarms")[1])["count"] == 61 + 55


def test_odd_addresses_and_labels_stay_text(simulate):
    odd = "<script>'&\N{LATIN SMALL LETTER U WITH DIAERESIS}"
    simulation = simulate(incidents_by="host")
    simulation.fleet.hosts = [odd]
    simulation.start().fleet.fault(odd, 1e30)
    simulation.run(HOUR)
    fields = "key", "incident", "q", "query", "label", "decision", "show", "sort", "range", "from"
    texts = f'"{odd}', "-1", "1e999d", "0.001ms", "99999999999999y", "\0", "\N{SUPERSCRIPT TWO}"
    for base in ("?", "?incident=1&", of_series(simulation.fleet.key(odd)) + "&"):
        assert "&lt;script&gt;" in simulation.page(base)
        for address in (base + urlencode({field: text}) for field in fields for text in texts):
            assert "<script>" not in simulation.page(address), address


@pytest.mark.slow
def test_a_picture_has_units_the_onset_and_a_range_that_reaches_into_the_history(simulate):
    simulation = simulate(unit="milliseconds", refit=30 * DAY).start().run(3 * DAY)
    onset = simulation.time.now()
    simulation.fleet.fault("a", 2400)
    key = simulation.run(HOUR).fleet.key("a")
    page = simulation.page(of_series(key, range="6h"))
    (chart,) = charts(page)
    assert re.search(r"It rose to 2\.5 s where (99\.\d|100) ms was expected: \d{3} times further", page)
    assert (chart["unit"], np.ptp(chart["span"]), len(chart["times"])) == (" s", 6 * HOUR, 25)
    assert chart["values"][-1] == pytest.approx(2.5, abs=0.01) and chart["lower"][0] < 0.099 < 0.101 < chart["upper"][0]
    assert chart["alarms"] == [[pytest.approx(onset, abs=900), chart["span"][1]]]
    (chart,) = charts(simulation.start().page(of_series(key, range="14d")))
    assert np.ptp(chart["span"]) > 7 * DAY and None not in chart["values"] and (np.diff(chart["times"]) > 0).all()
    assert chart["upper"][0] is None and chart["values"][0] == pytest.approx(0.1, abs=0.01)


@pytest.mark.slow
def test_a_crash_keeps_the_onset_of_an_incident_and_no_line_crosses_what_it_loses(simulate, monkeypatch):
    monkeypatch.setattr(monitor, "_SAVE_BANDS_EVERY", np.inf)
    monkeypatch.setattr(monitor.Monitor, "close", lambda self: None)
    simulation = simulate(incidents_by="host", refit=30 * DAY).start().run(HOUR).start().run(HOUR)
    simulation.fleet.fault("a", 40)
    (chart,) = charts(simulation.run(HOUR).start().page("?incident=1&range=2d"))
    assert chart["values"].count(None) == 1 and chart["values"][-1] > 130 > chart["values"][-3]


def test_the_history_of_a_counter_is_drawn_as_its_rate(simulate):
    simulation = simulate(kind="counter")
    simulation.fleet.shape = lambda times: 7 * (times - 1.7e9)
    (chart,) = charts(simulation.start().run(HOUR).page(of_series(simulation.fleet.key("a"), range="7d")))
    assert chart["unit"] == "/s" and chart["values"] == pytest.approx([7] * len(chart["times"]), abs=0.05)


def course(values, width):
    values, width = np.array(values, float), np.array(width, float)
    expected = np.full(len(values), np.median(values))
    return Course(
        np.arange(len(values)), values, expected, expected - width, expected + width, np.ones(len(values), bool)
    )


def test_a_wide_band_does_not_flatten_a_picture_and_stops_at_zero_unless_values_go_below():
    assert course([100, 102, 104], [1e6, 50, 3]).heights() == pytest.approx((96.5, 107.5))
    assert course([0, 1, 4], [5, 5, 5]).floor.tolist() == [0, 0, 0]
    assert course([-1, 1, 4], [5, 5, 5]).floor.tolist() == [-4, -4, -4]
    assert course([0, 0], [0, 0]).heights() == (-0.05, 0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_points_that_are_kept_are_the_latest_and_the_extremes_before_them(seed, tmp_path):
    random = np.random.default_rng(seed)
    index, kept = KeyIndex(), bands.Bands()
    slots = index.add(["a", "b", "c"])[random.choice(3, 5000, p=[0.7, 0.29, 0.01])]
    trace, times = blank_trace(len(slots)), 1.0 + np.arange(len(slots))
    trace["expected"], trace["value"] = 0, random.normal(size=len(slots))
    for rows in np.split(np.arange(len(slots)), np.sort(random.integers(len(slots), size=4**seed - 1))):
        kept.add(index, slots[rows], times[rows], trace[rows])
    kept.save(tmp_path / "bands.npz")
    (kept := bands.Bands()).load(tmp_path / "bands.npz")
    for slot, key in enumerate("abc"):
        rows = np.flatnonzero(slots == slot).tolist()
        strides = [rows[first : first + bands.STRIDE] for first in range(0, len(rows), bands.STRIDE)]
        furthest = [max(stride, key=lambda row: abs(trace["value"][row])) for stride in strides[-bands.EXTREMES :]]
        latest = rows[-bands.POINTS :]
        expected = [row for row in furthest if row < latest[0]], latest
        assert [(points["time"] - 1).tolist() for points in kept.of(key)] == list(expected)


@pytest.mark.parametrize(
    ("decision", "lasted", "distance", "sentence"),
    [
        ("low", 0, 2.5, "It fell to 1 s where 2 s was expected: 2.5 times further than it normally strays."),
        (
            "low",
            1500,
            0.6,
            "It averaged 1 s for 25 min where 2 s was expected: a small change, but a lasting one.",
        ),
        ("stuck", 9000, 0.1, "It stayed at exactly 1 s for 2 h, and usually moves sooner."),
        ("noisy", 600, 3, "Its values scatter much more widely than usual, around the same level."),
    ],
)
def test_why(decision, lasted, distance, sentence):
    assert why(Member("key", decision, 1e9, 1e9 - lasted, distance, 600, 1, 2), "seconds", False) == sentence


def test_what_is_not_watched_is_said_first(simulate, capsys):
    simulation = simulate(incidents_by="hots").start().run(HOUR)
    simulation.fleet.trouble = lambda times: Unreachable("it is down.")
    simulation.alerts.down = True
    page = simulation.run(2 * HOUR).page()
    assert "Alerts are not delivered to receiver" in page.partition("<section")[0]
    assert "load has given no data" in page.partition("<section")[0] and "3 of its series lack a label" in page
    assert "none of its series has the labels hots" in page.partition("<section")[0]
    assert capsys.readouterr().err.count("series in no group") == 1

"""The monitor's incidents, on a simulated clock and by the minute."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest

from running import http
from simulated import HOUR, Alerts
from stopwise.errors import InputError
from stopwise.monitor import incidents
from stopwise.monitor.horizon import Horizon
from stopwise.polling.source import Unreachable
from support import DAY

INCIDENT = "StopwiseIncident"
NAMES = "cpu", "disk", "net", "mem"
MINUTE = 60
TOKEN = "a token of enough letters"
LABELLED = """
labels = { severity = "page" }
annotations = { runbook_url = "https://wiki.example.org/{{ $labels.host }}" }
incidents_by = "host"
[queries]
cpu = "cpu"
disk = { expr = "disk", labels = { severity = "page", team = "storage" } }
net = { expr = "net", incidents_by = ["query"], at_least = 3, labels = { team = "network" } }
"""


@pytest.fixture
def hosts(simulate, tmp_path):
    (tmp_path / "token").write_text(TOKEN)

    def make(**settings):
        settings["page_token_file"] = str(tmp_path / "token")
        simulation = simulate(**{"names": NAMES, "every": 60.0, "history": DAY / 2, "incidents_by": "host"} | settings)
        simulation.webhook = Alerts()
        return simulation

    return make


def fail(simulation, names, host="a", size=40, **lasting):
    for name in names:
        simulation.fleets[name].fault(host, size, **lasting)
    return simulation


def told(simulation):
    events = [alert for post in simulation.webhook.posts for alert in post["alerts"]]
    return [(alert["incident"], alert["status"]) for alert in events if alert["labels"]["alertname"] == INCIDENT]


def post(simulation, **request):
    asked = f"{simulation.serve()}/key", json.dumps(request).encode(), {"X-Stopwise-Token": TOKEN}
    status, text = simulation.answering(http, *asked)
    return status, json.loads(text)


@pytest.mark.slow
def test_one_alert_whose_labels_stay_as_it_grows_and_the_monitor_restarts(hosts):
    simulation = hosts().start().run(10 * MINUTE)
    assert not fail(simulation, ["cpu"], seconds=HOUR).run(3 * MINUTE).start().alerts.named(INCIDENT)
    (first,) = fail(simulation, ["disk"], size=400, seconds=HOUR).run(3 * MINUTE).alerts.named(INCIDENT)
    assert first["labels"] == {"alertname": INCIDENT, "host": "a"}
    assert first["annotations"]["page"] == first["generatorURL"] == "http://page/?incident=1"
    (grown,) = fail(simulation.start(), ["net"], size=-40, seconds=HOUR).run(3 * MINUTE).alerts.firing(INCIDENT)
    assert (grown["labels"], grown["startsAt"]) == (first["labels"], first["startsAt"])
    assert grown["annotations"]["summary"] == (
        "host=a: 3 series changed together since 2026-03-02 00:11:00 UTC. First: disk high, cpu high, net low."
    )
    assert len(simulation.alerts.firing()) == 3
    (ended,) = simulation.run(70 * MINUTE).start().alerts.named(INCIDENT)
    assert ended["annotations"]["ending"] == "too few of its series are still in alarm"
    assert told(simulation.run(HOUR)) == [(1, "firing"), (1, "resolved")]
    keys = [alert["keys"] for post in simulation.webhook.posts for alert in post["alerts"] if "keys" in alert]
    assert keys[-1] == [f'{name}{{host="a"}}' for name in ("disk", "cpu", "net")]


@pytest.mark.slow
def test_an_event_beside_a_standing_incident_pages_again(hosts):
    simulation = fail(hosts().start(), ["cpu", "disk"]).run(HOUR)
    fail(simulation, ["net", "mem"], seconds=10 * MINUTE).run(5 * MINUTE)
    assert [alert["labels"].get("again") for alert in simulation.alerts.firing(INCIDENT)] == [None, "1"]
    assert told(simulation.run(HOUR)) == [(1, "firing"), (2, "firing"), (2, "resolved")]


def test_an_ended_incident_does_not_resolve_the_next(hosts):
    simulation = fail(hosts().start(), ["cpu", "disk"], seconds=MINUTE).run(14 * MINUTE)
    fail(simulation, ["net", "mem"]).run(3 * MINUTE)
    assert told(simulation) == [(1, "firing"), (1, "resolved"), (2, "firing")]
    (alert,) = [alert for alert in simulation.alerts.posts[-1] if alert["labels"]["alertname"] == INCIDENT]
    assert "ending" not in alert["annotations"]


@pytest.mark.slow
def test_queries_that_catch_up_one_after_another_are_judged_in_the_order_of_time(hosts):
    simulation = hosts().start()
    simulation.close()
    fail(simulation, ["cpu", "disk"], seconds=10 * MINUTE).time.sleep(3 * HOUR)
    fail(simulation, ["cpu"], seconds=10 * MINUTE).time.sleep(HOUR)
    simulation.fleets["disk"].trouble = lambda times: Unreachable("not yet.")
    simulation.start().start().fleets["disk"].trouble = lambda times: None
    simulation.time.run(10, 5, simulation.turn)
    assert told(simulation) == [(1, "firing"), (1, "resolved")]


def test_a_query_that_is_down_does_not_hold_up_the_others(hosts):
    simulation = hosts().start()
    simulation.fleets["mem"].trouble = lambda times: Unreachable("it is down.")
    assert told(fail(simulation, ["cpu", "disk"]).run(3 * MINUTE)) == [(1, "firing")]


@pytest.mark.slow
def test_an_incident_stands_through_an_outage_and_a_refit(hosts):
    simulation = fail(hosts(refit=HOUR).start(), ["cpu", "disk"]).run(2 * HOUR)
    for fleet in simulation.fleets.values():
        fleet.trouble = lambda times: Unreachable("it is down.")
    assert told(simulation.run(3 * HOUR)) == [(1, "firing")]


@pytest.mark.slow
def test_series_that_have_stopped_do_not_count_in_the_size_of_a_group(hosts):
    simulation = hosts().start()
    fail(simulation, NAMES[1:], size=float("nan")).run(20 * MINUTE)
    assert told(fail(simulation, ["cpu"]).run(3 * MINUTE)) == [(1, "firing")]


@pytest.mark.parametrize("changed", [{"incidents_by": ()}, {"query": ("cpu=cpu", "net=net")}])
@pytest.mark.slow
def test_an_incident_resolves_when_its_settings_are_gone(hosts, changed):
    simulation = fail(hosts().start(), ["cpu", "disk"]).run(5 * MINUTE)
    simulation.flags |= changed
    assert told(simulation.start().run(10 * MINUTE)) == [(1, "firing"), (1, "resolved")]
    assert not simulation.alerts.firing(INCIDENT)


def test_an_incident_has_the_labels_and_annotations_that_its_queries_have_in_common(hosts, tmp_path):
    (tmp_path / "monitor.toml").write_text(LABELLED)
    simulation = hosts(config=str(tmp_path / "monitor.toml"), query=(), incidents_by=(), external_label=("replica=0",))
    fail(fail(simulation.start(), ["cpu", "disk", "net"]), ["net"], "b").run(3 * MINUTE)
    (host,) = simulation.alerts.firing(INCIDENT)
    assert host["labels"] == {"alertname": INCIDENT, "host": "a", "severity": "page", "replica": "0"}
    assert host["annotations"]["runbook_url"] == "https://wiki.example.org/a"
    assert host["annotations"]["series"].count("\n") == 1
    _, query = fail(simulation, ["net"], "c").run(3 * MINUTE).alerts.firing(INCIDENT)
    assert query["labels"] == {"alertname": INCIDENT, "query": "net", "team": "network", "replica": "0"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("at_least = 2\nqueries.a = 'a'", "at_least needs incidents_by"),
        ("incidents_by = 'host,'\nqueries.a = 'a'", "incidents_by: 'host,' is not a list of labels"),
        ("incidents_by = 'host'\nqueries = { a = 'a', b = { expr = 'b', at_least = 3 } }", "differ in at_least"),
    ],
)
def test_mistakes(simulate, tmp_path, text, said):
    (tmp_path / "monitor.toml").write_text(text)
    with pytest.raises(InputError, match=said):
        simulate(config=str(tmp_path / "monitor.toml"), query=()).start()


@pytest.mark.slow
def test_series_that_come_less_often_than_they_are_polled_have_a_longer_window(hosts):
    simulation = hosts(history=4 * DAY)
    for fleet in simulation.fleets.values():
        fleet.shape = lambda times: np.where(times % 900 == 0, 0, np.nan)
    fail(simulation.start().run(HOUR), ["cpu"]).run(15 * MINUTE)
    assert told(fail(simulation, ["disk"]).run(20 * MINUTE)) == [(1, "firing")]


@pytest.mark.slow
def test_alarms_that_wait_for_a_query_outlast_a_restart(hosts):
    simulation = hosts().start()
    simulation.fleets["mem"].trouble = lambda times: Unreachable("not yet.")
    fail(simulation, ["cpu", "disk"]).close()
    simulation.time.sleep(5 * MINUTE)
    assert len(simulation.start().alerts.firing()) == 2 and not told(simulation)
    assert told(simulation.start().run(3 * MINUTE)) == [(1, "firing")]


@pytest.mark.slow
def test_only_the_last_ended_incidents_are_kept_across_a_restart(hosts, monkeypatch):
    monkeypatch.setattr(incidents, "_MOST_ENDED", 1)
    simulation = hosts().start()
    for host in "ab":
        fail(simulation, ["cpu", "disk"], host, seconds=MINUTE).run(20 * MINUTE)
    assert re.findall(r"\?incident=(\d+)", simulation.start().page("?show=past")) == ["2"]


@pytest.mark.slow
def test_numbers_go_on_after_a_restart(hosts):
    simulation = fail(hosts().start(), ["cpu", "disk"]).run(3 * MINUTE).start()
    assert told(fail(simulation, ["cpu", "disk"], "b").run(3 * MINUTE)) == [(1, "firing"), (2, "firing")]


def test_a_query_that_is_catching_up_is_waited_for_as_long_as_it_gets_further():
    pager = SimpleNamespace(grid=SimpleNamespace(step=1))
    feeds = {"ahead": SimpleNamespace(taken=10**6, pager=pager), "slow": SimpleNamespace(taken=0, pager=pager)}
    horizon = Horizon(feeds, SimpleNamespace(monotonic=lambda: now))
    for now in range(0, 100, 20):
        feeds["slow"].taken = 1000 * now
        assert horizon.time(list(feeds)) == now
    now += 30
    assert horizon.time(list(feeds)) == 1000


@pytest.mark.slow
def test_an_alarm_that_is_raised_just_after_a_request_ended_the_last_one_stands(hosts):
    simulation = fail(hosts(offset=120.0).start(), ["cpu", "disk"]).run(20 * MINUTE)
    fail(simulation, ["cpu"], size=400).run(2 * MINUTE)
    assert post(simulation, op="accept", key='cpu{host="a"}', level=140)[0] == 200
    assert len(simulation.run(12 * MINUTE).alerts.firing()) == 2
    assert told(simulation) == [(1, "firing")]


def test_accepting_an_incident_leaves_its_recovered_series_alone(hosts):
    simulation = fail(fail(hosts().start(), ["cpu", "disk"]), ["net"], seconds=MINUTE).run(20 * MINUTE)
    assert post(simulation, op="mark", incident=1, real=True)[1]["series"] == 3
    assert post(simulation, op="accept", incident=1)[1]["series"] == 2


def test_the_latest_alarms_first(hosts):
    simulation = fail(fail(hosts().start(), ["cpu"], "a", 400).run(5 * MINUTE), ["cpu"], "b").run(5 * MINUTE)
    for sort, order in (("", ["a", "b"]), ("latest", ["b", "a"])):
        assert re.findall(r"<i>host=</i>([^<]*)", simulation.page(f"?show=alarms&sort={sort}")) == order


@pytest.mark.slow
def test_an_ended_incident_is_drawn_around_its_own_time(hosts):
    simulation = fail(hosts().start(), ["cpu", "disk"], seconds=MINUTE).run(2 * HOUR)
    until = float(re.search(r"span&#34;:\[[\d.]+,([\d.]+)", simulation.page("?incident=1"))[1])
    assert until < simulation.time.now() - HOUR


def test_a_lone_alarm_beside_slower_series_is_no_incident(hosts):
    simulation = hosts(history=4 * DAY)
    for name in ("disk", "net", "mem"):
        simulation.fleets[name].shape = lambda times: np.where(times % 1800 == 0, 0, np.nan)
    fail(simulation.start().run(75 * MINUTE), ["cpu"]).run(3 * MINUTE)
    assert not simulation.alerts.firing("StopwiseSeriesStopped") and not simulation.alerts.firing("StopwiseNoData")
    assert not simulation.alerts.firing(INCIDENT)


@pytest.mark.slow
def test_an_old_alarm_of_a_query_that_comes_back_joins_no_later_incident(hosts):
    simulation = hosts().start()
    simulation.fleets["mem"].trouble = lambda times: Unreachable("it is down.")
    fail(simulation, ["mem"], seconds=2 * MINUTE).run(3 * HOUR)
    (before,) = fail(simulation, ["cpu", "disk"]).run(5 * MINUTE).alerts.firing(INCIDENT)
    simulation.fleets["mem"].trouble = lambda times: None
    (after,) = simulation.run(10 * MINUTE).alerts.firing(INCIDENT)
    assert after["annotations"]["summary"] == before["annotations"]["summary"]


@pytest.mark.slow
def test_waiting_alarms_of_a_grouping_that_is_gone_open_nothing(hosts):
    simulation = hosts().start()
    simulation.fleets["mem"].trouble = lambda times: Unreachable("not yet.")
    fail(simulation, ["cpu", "disk"], seconds=10 * MINUTE).close()
    simulation.time.sleep(5 * MINUTE)
    simulation.start().flags["incidents_by"] = "query"
    simulation.fleets["mem"].trouble = lambda times: None
    simulation.start().run(3 * HOUR)
    assert not simulation.alerts.firing()
    assert not simulation.alerts.firing(INCIDENT)


@pytest.mark.slow
def test_nor_is_one_while_the_other_queries_are_down(hosts):
    simulation = hosts().start()
    for name in ("disk", "net", "mem"):
        simulation.fleets[name].trouble = lambda times: Unreachable("it is down.")
    assert not told(fail(simulation.run(15 * MINUTE), ["cpu"]).run(3 * MINUTE))


@pytest.mark.slow
def test_nor_while_they_are_yet_to_be_fitted(hosts):
    simulation = hosts()
    for name in NAMES[1:]:
        simulation.fleets[name].trouble = lambda times: Unreachable("it is down.")
    assert fail(simulation.start(), ["cpu"]).run(3 * MINUTE).alerts.firing() and not told(simulation)

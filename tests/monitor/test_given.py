"""A query that names its policy."""

import json
import math
import re
import time
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest

from running import wait_for
from servers import Web, alertmanager, noise, stored_prometheus
from simulated import HOUR
from stopwise import Detector, InputError, Policy
from stopwise.monitor.config import load_config
from stopwise.monitor.given import load_given
from stopwise.monitor.page.certificate import headline
from stopwise.policy import Encoding
from stopwise_design import design, load_spec
from support import DAY, MONDAY, ROOT, adapted, clock, need, normal, run, slow, walk_policy

STOPPED, NO_DATA = "StopwiseSeriesStopped", "StopwiseNoData"
KEY = 'load{host="b"}'


@pytest.fixture(scope="module")
def policies(tmp_path_factory):
    """For values of 100 with unit noise. In `test`, the decision that is no alarm is not the first."""
    folder = tmp_path_factory.mktemp("given")
    hypotheses = {"raised": normal(104, max_error=1e-6), "calm": normal(100, max_error=1e-9)}
    design(load_spec({"hypotheses": hypotheses}), 10).save(folder / "test.npz")
    watch = {"normal": "calm", "false_alarm_every": 1e7}
    design(load_spec({"hypotheses": {"calm": normal(100), "raised": normal(104)}, "watch": watch})).save(
        folder / "watch.npz"
    )
    times = clock(4, 900) - 5 * DAY
    adapted(100 + noise(times), times).policy.save(folder / "adaptive.npz")
    walk_policy(encoding=Encoding(values=(0, 1))).save(folder / "bits.npz")
    walk_policy(encoding=Encoding(values=("no", "yes"))).save(folder / "words.npz")
    return folder


@pytest.fixture
def given(simulate, policies):
    return lambda name="test", **flags: simulate(**{"policy": str(policies / f"{name}.npz"), "normal": "calm"} | flags)


def loaded(folder, name, normal):
    flags = {"query": ("load",), "state": "state", "policy": name and str(folder / name), "normal": normal}
    return load_given(load_config(None, {"url": "http://prometheus.invalid"}, flags))["load"]


def hosts(alerts):
    return sorted(alert["labels"]["host"] for alert in alerts)


@pytest.mark.parametrize("name", [slow("test"), "watch"])
def test_its_alert_fires_outlasts_a_restart_and_resolves(given, name):
    simulation = given(name).start().run(6 * HOUR)
    assert simulation.monitor.unready() is None and not any(simulation.alerts.posts)
    simulation.fleet.fault("b", 4)
    (alert,) = simulation.run(6 * HOUR).start().run(2 * DAY).alerts.firing()
    assert alert["labels"] == {"alertname": "StopwiseAlarm", "query": "load", "host": "b", "decision": "raised"}
    assert simulation.metric("series_alarm", host="b") == 1
    simulation.fleet.mend()
    assert not simulation.run(6 * HOUR).alerts.firing()
    assert simulation.alerts.named("StopwiseAlarm")[0]["annotations"]["ending"] == "recovered"
    assert not simulation.fits.jobs


def test_its_decisions_are_those_of_the_detector_across_a_restart(given, policies):
    simulation = given(publish="all").start().run(5 * HOUR).start().run(5 * HOUR)
    first, last = (round(1000 * pick(np.concatenate(simulation.fleet.asked))) for pick in (min, max))
    samples = simulation.fleet.fetch(first, last, 900_000)
    expected = Detector(Policy.load(policies / "test.npz")).update_many(*samples.chunk()).as_dicts()
    assert len(expected) > 30 and MONDAY - first / 1000 == pytest.approx(0.1 * 4 * DAY, abs=900)
    assert [{name: each[name] for name in expected[0]} for each in simulation.decisions] == expected


def test_without_normal_the_first_decision_raises_no_alert(given):
    alerts = given(normal=None).start().run(6 * HOUR).alerts.firing()
    assert [alert["labels"]["decision"] for alert in alerts] == ["calm"] * 3


def test_the_page_shows_values_evidence_and_the_certificate(given, policies):
    simulation = given().start().run(6 * HOUR)
    simulation.fleet.fault("b", 4)
    policy = Policy.load(policies / "test.npz")
    simulation.run(6 * HOUR)
    request = {"op": "status", "key": KEY}
    while not (status := simulation.monitor.service.request(request))["observations"]:
        simulation.run(900)
    page = simulation.page(f"?key={KEY}")
    lead = status["evidence"]["raised"] - status["evidence"]["calm"]
    assert lead > 0 and f"<td>{lead:+.2f}</td>" in page and "The last decision was <b>raised</b>" in page
    assert "data-chart" in page and f"of policy {policy.hash}" in page
    shown = float(re.search(r'"row">raised</th><td>([\d.e-]+)<', page)[1])
    assert policy.certificate["errors"]["raised"] <= shown <= 1.01 * policy.certificate["errors"]["raised"]
    assert "blue band" not in page
    overview = simulation.page()
    assert f"It runs policy {policy.hash}" in overview and "<option>raised</option>" in overview
    assert simulation.metric("series_value", host="b") == pytest.approx(104, abs=4)
    assert simulation.metric("series_expected", host="b") is None


@pytest.mark.parametrize(("op", "ending"), [("reset", "reset by request"), ("forget", "its series was forgotten")])
def test_a_request_resolves_a_tests_alert(given, op, ending):
    simulation = given().start()
    simulation.fleet.fault("b", 4)
    simulation.run(6 * HOUR).monitor.service.request({"op": op, "key": KEY})
    (alert,) = simulation.run(900).alerts.named("StopwiseAlarm")
    assert alert["annotations"]["ending"] == ending


def test_a_series_that_stops_alerts_and_its_alarm_ends(given):
    simulation = given().start()
    simulation.fleet.fault("b", 4)
    simulation.run(6 * HOUR).fleet.fault("b", math.nan)
    assert hosts(simulation.run(6 * HOUR).alerts.firing(STOPPED)) == ["b"]
    assert simulation.alerts.named("StopwiseAlarm")[0]["annotations"]["ending"] == "its series stopped"


@pytest.mark.parametrize(("ephemeral", "stopped"), [(("host",), []), (("none",), ["b"])])
def test_a_member_that_leaves_has_not_stopped(given, ephemeral, stopped):
    simulation = given(ephemeral=ephemeral).start().run(3 * HOUR)
    simulation.fleet.fault("b", math.nan)
    assert hosts(simulation.run(3 * HOUR).start().run(3 * HOUR).alerts.firing(STOPPED)) == stopped


def test_values_that_the_policy_does_not_know_are_no_data(given):
    simulation = given("bits", normal=None).start().run(3 * HOUR)
    (alert,) = simulation.alerts.firing(NO_DATA)
    assert "is not among its values" in alert["annotations"]["summary"]


@pytest.mark.slow
def test_a_fitted_policy_runs_without_being_refitted(given):
    simulation = given("adaptive", normal=None).start().run(2 * DAY)
    simulation.fleet.fault("b", 400)
    assert hosts(simulation.run(3 * HOUR).alerts.firing()) == ["b"] and not simulation.fits.jobs
    assert "They speak of the series&#39; scores" in simulation.page(f"?key={KEY}")


@pytest.mark.slow
def test_a_query_changes_between_a_fitted_policy_and_a_named_one(simulate, policies):
    simulation = simulate().start().run(3 * HOUR)
    for flags, size, decision in (
        ({"policy": str(policies / "watch.npz")}, 4, "raised"),
        ({"policy": None}, 400, "high"),
    ):
        simulation.flags |= flags
        simulation.start().run(DAY).fleet.fault("b", size)
        assert [alert["labels"]["decision"] for alert in simulation.run(6 * HOUR).alerts.firing()] == [decision]
        simulation.fleet.mend()
        assert not simulation.run(6 * HOUR).alerts.firing()


@pytest.mark.slow
def test_a_named_policy_beside_a_fitted_one_is_read_again_in_a_reload(simulate, policies, tmp_path):
    (tmp_path / "own.npz").write_bytes((policies / "test.npz").read_bytes())
    (tmp_path / "monitor.toml").write_text(
        '[queries]\nload = "load"\ndisk = {expr = "disk", policy = "own.npz", normal = "calm"}'
    )
    simulation = simulate(names=("load", "disk"), config=str(tmp_path / "monitor.toml"), query=()).start()
    simulation.fleets["disk"].fault("b", 4)
    (alert,) = simulation.run(2 * DAY).alerts.firing()
    assert {job.name for _, job in simulation.fits.jobs} == {"load"}
    config = load_config(str(tmp_path / "monitor.toml"), {"url": "http://prometheus.invalid"}, simulation.flags)
    (tmp_path / "own.npz").write_text("damaged")
    with pytest.raises(InputError, match=r"disk: .*own\.npz"):
        simulation.monitor.reload(config)
    (tmp_path / "own.npz").write_bytes((policies / "watch.npz").read_bytes())
    simulation.monitor.reload(config)
    assert Policy.load(policies / "watch.npz").hash in simulation.run(6 * HOUR).page()
    assert [each["startsAt"] for each in simulation.alerts.firing()] == [alert["startsAt"]]


@pytest.mark.parametrize(
    ("name", "decision", "message"),
    [
        ("test.npz", "clam", "Did you mean 'calm'"),
        ("watch.npz", "raised", "watches for a change from 'calm'"),
        ("words.npz", None, "takes words"),
        ("absent.npz", None, "absent.npz"),
        ("spec.toml", None, "is a spec"),
        (None, "calm", "normal needs policy"),
    ],
)
def test_a_policy_that_cannot_run_is_refused(policies, name, decision, message):
    with pytest.raises(InputError, match=message):
        loaded(policies, name, decision)


@pytest.mark.slow
def test_check_says_what_alerts_and_what_has_no_effect(policies, tmp_path):
    flags = "--prometheus", "http://prometheus.invalid", "--query", "load", "--state", tmp_path, "--direction", "up"
    result = run("monitor", *flags, "--policy", policies / "test.npz", "--check")
    assert result.returncode == 0 and "Every decision but 'raised' raises an alert." in result.stdout
    assert "no effect on it: direction" in result.stderr and "Say which with normal" in result.stderr


def test_the_time_between_false_alerts_is_that_of_the_normal_decision(policies):
    for name, figure in (
        ("test", lambda own: own["time_between_errors"]["calm"]),
        ("watch", itemgetter("false_alarm_every")),
    ):
        policy = loaded(policies, f"{name}.npz", "calm")
        shown = float(re.search(r"at least (\S+) samples", headline(policy))[1].replace(",", ""))
        assert 0.99 * figure(policy.certificate) <= shown <= figure(policy.certificate)


def test_a_hypothesis_named_normal_raises_no_alert_by_default(tmp_path):
    replace(walk_policy(), hypotheses=("low", "normal")).save(tmp_path / "own.npz")
    assert "but 'normal' raises" in headline(loaded(tmp_path, "own.npz", None))


@pytest.mark.slow
def test_a_markov_policy_with_bands_alerts_through_real_servers(serve, hook, keep, tmp_path):
    need("prometheus", "promtool", "prometheus-alertmanager")
    design(load_spec(ROOT / "examples" / "sticky.toml"), 10).save(tmp_path / "sticky.npz")
    stuck = False

    def scrape(*request):
        return 200, f'queue{{host="a"}} {100 if stuck else 100 + noise([time.time()])[0]}\n'

    exporter = keep(Web(scrape))
    job = {"job_name": "queue", "scrape_interval": "200ms", "static_configs": [{"targets": [exporter.address]}]}
    scraping = json.dumps({"scrape_configs": [job]})
    server = keep(stored_prometheus(tmp_path / "prometheus", f"other 1 {int(time.time())}\n", config=scraping))
    receiver = keep(alertmanager(tmp_path / "alertmanager", hook, "1s"))
    servers = "--prometheus", server.url, "--alertmanager", receiver.url, "--query", "queue", "--stopped-after", "60s"
    policy = "--policy", tmp_path / "sticky.npz", "--normal", "moving"
    daemon = serve(*servers, *policy, "--every", "0.4s", "--history", "1m", command="monitor")

    wait_for(daemon.decisions, 90)
    assert daemon.decisions()[0]["decision"] == "moving" and not hook.alerts
    stuck = True
    (alert,) = wait_for(lambda: hook.named("StopwiseAlarm"), 90)
    assert (alert["labels"]["decision"], alert["labels"]["host"]) == ("sticky", "a")
    assert "Certificate" in daemon.get(alert["annotations"]["page"].partition(daemon.addresses["metrics"])[2])[1]
    stuck = False
    wait_for(lambda: hook.named("StopwiseAlarm", "resolved"), 90)

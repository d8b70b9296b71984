"""Series, queries and servers that fall silent, and what Alertmanager is told. The time is simulated."""

import math

import pytest

from simulated import HOUR, Time
from stopwise.errors import InputError
from stopwise.polling.source import Rejected, Unreachable
from support import DAY, MONDAY

NO_DATA, STOPPED = "StopwiseNoData", "StopwiseSeriesStopped"


@pytest.mark.slow
def test_keys_do_not_age_in_an_outage_of_days(simulate):
    simulation = simulate(accept_after="never").start()
    simulation.fleet.fault("a", 40)
    simulation.run(HOUR)
    simulation.fleet.trouble = lambda times: Unreachable("it is down.")
    simulation.run(3 * DAY)  # keys are forgotten after two
    assert simulation.decided == [("a", "high")] and len(simulation.alerts.firing()) == 1
    assert "it is down." in simulation.alerts.firing(NO_DATA)[0]["annotations"]["summary"]

    simulation.fleet.trouble = lambda times: None
    simulation.fleet.mend()
    simulation.run(6 * HOUR)
    assert simulation.decided == [("a", "high"), ("a", "normal")]
    assert not any(map(simulation.alerts.firing, ("StopwiseAlarm", NO_DATA, "StopwiseRefitFailed")))
    assert not simulation.alerts.named(STOPPED) and simulation.metric("skipped_instants_total") == 0


def test_polling_outlasts_an_error_of_any_kind(simulate):
    simulation = simulate().start()
    simulation.fleet.trouble = lambda times: KeyError("odd")
    assert simulation.run(2 * HOUR).alerts.firing(NO_DATA)
    simulation.fleet.trouble = lambda times: None
    assert not simulation.run(HOUR).alerts.firing(NO_DATA)


def test_an_instant_is_asked_for_only_after_its_offset(simulate):
    simulation = simulate(every=60.0, offset=150.0, history=HOUR).start().run(600)
    assert simulation.fleet.asked[-1].max() == simulation.time.now() - 150


@pytest.mark.slow
def test_a_key_ages_while_others_are_polled(simulate):
    simulation = simulate(refit=10 * DAY).start()
    simulation.fleet.fault("a", 40)
    simulation.run(HOUR).fleet.fault("a", math.nan)
    assert simulation.run(DAY).decisions[-1]["by"] == "silence" and len(simulation.alerts.firing(STOPPED)) == 1
    assert not simulation.run(1.1 * DAY).alerts.firing(STOPPED)


def test_an_old_ending_does_not_resolve_a_new_alarm(simulate):
    simulation = simulate(every=60.0, history=DAY).start()
    simulation.fleet.fault("a", 40, seconds=60)
    while len(simulation.decided) < 2:
        assert simulation.run(60).time.now() < MONDAY + HOUR
    simulation.fleet.fault("a", 400)
    simulation.run(300)
    assert simulation.decided == [("a", "high"), ("a", "normal"), ("a", "high")]
    (alert,) = simulation.alerts.posts[-1]
    assert "ending" not in alert["annotations"]


@pytest.mark.parametrize("start", [1.8e9 + 32 * step for step in range(4)])  # across one step of single precision
def test_a_series_stops_after_its_own_time_whatever_the_clock_says(simulate, start):
    simulation = simulate(every=1.0, offset=0.0, history=100.0, stopped_after=5.0)
    simulation.time.sleep(start - Time().now())
    simulation.start().fleet.fault("b", math.nan)
    assert [len(simulation.run(1).alerts.firing(STOPPED)) for _ in range(7)] == [0, 0, 0, 0, 1, 1, 1]


def test_stopped_after_never_ends_such_alerts_and_keeps_that_of_the_query(simulate):
    simulation = simulate().start()
    simulation.fleet.fault("b", math.nan)
    assert len(simulation.run(2 * HOUR).alerts.firing(STOPPED)) == 1
    simulation.flags["stopped_after"] = "never"
    assert not simulation.start().run(2 * HOUR).alerts.firing(STOPPED)
    simulation.fleet.born = math.inf
    assert simulation.run(2 * HOUR).alerts.firing(NO_DATA)


def test_a_new_and_empty_prometheus_does_not_page_at_once(simulate):
    simulation = simulate(every=60.0)
    simulation.fleet.born = math.inf
    assert not simulation.start().run(240).alerts.named(NO_DATA)
    (alert,) = simulation.run(180).alerts.firing(NO_DATA)
    assert "matches no series" in alert["annotations"]["summary"]


@pytest.mark.slow
def test_series_with_next_to_no_history_are_learning(simulate):
    simulation = simulate(every=60.0)
    simulation.fleet.born = MONDAY - 300
    simulation.start().run(300)
    assert simulation.metric("learning_series") == 3 and simulation.metric("series_learning", host="a") == 1
    assert '"state">learning<' in simulation.page() and not simulation.alerts.posts
    simulation.run(10 * HOUR)
    assert simulation.metric("learning_series") == 0 and '"state">watched<' in simulation.page()


@pytest.mark.parametrize("names", [("load", "bad"), ("bad", "load")])
def test_a_bad_query_alerts_and_the_others_run_whatever_its_place(simulate, names):
    simulation = simulate(names=names)
    simulation.fleets["bad"].trouble = lambda times: Rejected("parse error")
    simulation.start().fleets["load"].fault("a", 40)
    assert simulation.run(HOUR).decided == [("a", "high")]
    (alert,) = simulation.alerts.firing(NO_DATA)
    assert alert["labels"]["query"] == "bad" and "parse error" in alert["annotations"]["summary"]


def test_a_monitor_ends_if_all_its_queries_are_bad(simulate):
    simulation = simulate(names=("one", "two"))
    for name, fleet in simulation.fleets.items():
        fleet.trouble = lambda times, name=name: Rejected(f"{name} is wrong.")
    with pytest.raises(InputError, match=r"one is wrong.*two is wrong"):
        simulation.start()

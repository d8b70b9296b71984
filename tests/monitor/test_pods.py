"""A monitor over pods that come and go, and over a fault that grows."""

import math

import pytest

from simulated import HOUR
from stopwise import InputError
from support import DAY, MONDAY

STOPPED = "StopwiseSeriesStopped"


@pytest.fixture
def cluster(simulate):
    """The pods a, b and c have always run. `x`, `y` and `z` are yet to."""

    def make(**flags):
        simulation = simulate(**flags)
        fleet = simulation.fleet
        fleet.hosts = list("abcxyz")
        fleet.key = lambda host: f'load{{pod="{host}"}}'
        for host in "xyz":
            fleet.lives[host] = math.inf, math.inf
        return simulation

    return make


def replace(simulation, old, new, fault=0):
    now = simulation.time.now()
    for host in old:
        simulation.fleet.lives[host] = simulation.fleet.lives.get(host, (-math.inf,))[0], now
    for host in new:
        simulation.fleet.lives[host] = now, math.inf
        simulation.fleet.fault(host, fault)


def pods(alerts):
    return sorted(alert["labels"]["pod"] for alert in alerts)


@pytest.mark.slow
def test_replaced_pods_raise_nothing_and_leave_the_metrics(cluster):
    simulation = cluster().start().run(3 * HOUR)
    replace(simulation, "abc", "xyz")
    simulation.run(6 * HOUR).start().run(2 * DAY - 7 * HOUR)
    assert not any(simulation.alerts.posts)
    assert simulation.metric("series_value", pod="a") is None is simulation.metric("series_alarm", pod="a")
    assert simulation.metric("series_expected", pod="x") == pytest.approx(100, abs=2)


def test_without_ephemeral_labels_they_have_stopped(cluster):
    simulation = cluster(ephemeral=("none",)).start().run(3 * HOUR)
    replace(simulation, "abc", "xyz")
    assert pods(simulation.run(3 * HOUR).alerts.firing(STOPPED)) == list("abc")


@pytest.mark.slow
def test_a_bad_release_stands_through_refits_and_ends_with_its_pods(cluster):
    simulation = cluster(accept_after="never").start().run(3 * HOUR)
    replace(simulation, "abc", "xy", fault=200)
    assert pods(simulation.run(2.5 * DAY).alerts.firing()) == ["x", "y"]
    replace(simulation, "xy", "z")
    simulation.run(1.5 * HOUR)
    assert simulation.alerts.firing() == simulation.alerts.named(STOPPED) == []
    assert sorted(simulation.run(DAY).decided) == [("x", "high"), ("x", "normal"), ("y", "high"), ("y", "normal")]


def test_a_member_of_a_family_that_never_changes_has_stopped_until_it_is_replaced(cluster):
    simulation = cluster().start().run(3 * HOUR)
    replace(simulation, "a", "")
    assert pods(simulation.run(3 * HOUR).alerts.firing(STOPPED)) == ["a"]
    replace(simulation, "", "x")
    assert simulation.run(HOUR).alerts.firing(STOPPED) == []


def test_one_may_leave_a_family_whose_history_shows_newcomers(cluster):
    simulation = cluster()
    simulation.fleet.lives["x"] = MONDAY - 2 * DAY, math.inf
    simulation.start().run(3 * HOUR)
    replace(simulation, "a", "")
    assert simulation.run(3 * HOUR).alerts.named(STOPPED) == []


def test_a_family_that_vanishes_has_stopped_in_its_last_members(cluster):
    simulation = cluster()
    simulation.fleet.key = lambda host: f'load{{app="{"api" if host == "c" else "cart"}",pod="{host}"}}'
    simulation.start().run(3 * HOUR)
    replace(simulation, "ab", "xy")
    simulation.run(6 * HOUR)
    replace(simulation, "xy", "")
    assert pods(simulation.run(3 * HOUR).alerts.named(STOPPED)) == ["x", "y"]


def test_a_fault_that_grows_is_a_new_alert(simulate):
    simulation = simulate().start()
    simulation.fleet.fault("a", 30)
    (first,) = simulation.run(4 * HOUR).alerts.firing()
    simulation.fleet.fault("a", 200)
    (second,) = simulation.run(2 * HOUR).start().run(HOUR).alerts.firing()
    assert second["labels"] == first["labels"] | {"worse": "1"} and "much worse" in second["annotations"]["summary"]
    simulation.fleet.mend()
    assert simulation.run(6 * HOUR).alerts.firing() == []


@pytest.mark.slow
def test_marks_outlive_refits(simulate):
    simulation = simulate().start()
    simulation.fleet.fault("a", 30, seconds=HOUR)
    simulation.run(6 * HOUR)

    def engine():
        return simulation.monitor.service.ledger.groups[0].engine

    with pytest.raises(InputError, match="no alarm"):
        engine().mark(1, False)
    engine().mark(0, False)
    simulation.run(2 * DAY).start()
    assert [engine().status(slot)["mark_factor"] for slot in (0, 1)] == [1.2214, 1]

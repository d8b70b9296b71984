"""When a monitor fits, on what, and what its keys keep. The time is simulated."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from simulated import HOUR
from stopwise import Policy
from stopwise.monitor import schedule
from stopwise_design.cli import jobs
from stopwise_design.fit.adaptive.refitting import entries_in
from support import DAY, MONDAY, slow


def wave(times):
    return 20 * np.sin(2 * np.pi * times / DAY)


def days_of_fits(simulation):
    return [round((time - MONDAY) / DAY, 1) for time, _ in simulation.fits.jobs]


def fit_of(simulation, host):
    (path,) = (simulation.state / "policies").iterdir()
    key = simulation.fleet.key(host)
    return entries_in(Policy.load(path), [key])[key].row


def band_of(simulation, host):
    return simulation.metric("series_upper", host=host) - simulation.metric("series_lower", host=host)


def state_of_a(simulation):
    return simulation.monitor.service.ledger.groups[0].engine.fleet.trackers[0, 0]


@pytest.mark.slow
def test_refits_come_on_schedule_also_across_a_restart(simulate):
    simulation = simulate().start().run(1.5 * DAY)
    simulation.start().run(1.6 * DAY)
    assert days_of_fits(simulation) == [0, 1, 2, 3]
    assert fit_of(simulation, "a")["until"] == MONDAY + 3 * DAY and simulation.decided == []


def test_first_fits_go_on_while_the_kernel_compiles(simulate):
    simulation = simulate(names=("load", "disk", "queue"))
    compiling = []
    simulation.time.once = compiling.append
    simulation.start()
    simulation.monitor.reload(simulation.monitor.service.config)  # asks for refits, of which none may begin yet
    simulation.run(0)
    assert [job.name for _, job in simulation.fits.jobs] == ["load", "disk", "queue"]
    assert simulation.monitor.unready() == "fitting load, disk, queue"
    compiling.pop()()
    assert simulation.run(0).monitor.unready() is None
    assert [simulation.metric("refits_total", query=name, result="failure") for name in simulation.fleets] == [0, 0, 0]
    simulation.fleets["queue"].fault("a", 30)
    assert simulation.run(2 * HOUR).decided == [("a", "high")]
    assert len(list((simulation.state / "policies").iterdir())) == 3


def test_while_the_kernel_compiles_no_fit_waits_for_it_and_the_child_stays(simulate, monkeypatch):
    simulation = simulate(names=("load", "disk"))
    events = []
    monkeypatch.setattr(schedule, "warm_up", lambda *_: events.append("waited for the compiler"))
    simulation.time.once = lambda _: events.append("began to compile")
    simulation.fits.before = lambda job: events.append(job.name)
    simulation.fits.stop = lambda: events.append("stopped the child")
    simulation.start()
    assert events == ["began to compile", "load", "disk"]


def test_other_settings_bring_a_refit_at_once(simulate):
    simulation = simulate().start().run(0.2 * DAY)
    simulation.flags["direction"] = "up"
    assert days_of_fits(simulation.start()) == [0, 0.2]


@pytest.mark.slow
def test_another_expression_starts_afresh(simulate):
    simulation = simulate().start().run(HOUR)
    simulation.flags["query"] = ("load=other",)
    simulation.fleet.shape = lambda times: 900.0
    assert simulation.start().run(3 * HOUR).decided == []
    assert fit_of(simulation, "a")["level"] == pytest.approx(1000, abs=1)


def test_the_history_of_another_server_is_not_used(simulate):
    simulation = simulate(refit=HOUR).start()
    simulation.fits.server = "another"
    simulation.fleet.asked.clear()
    assert np.concatenate(simulation.run(HOUR).fleet.asked).min() < MONDAY - 3 * DAY


@pytest.mark.slow
def test_a_refit_fetches_only_what_is_new_and_drops_what_is_old(simulate):
    simulation = simulate(history=2 * DAY).start().run(0.5 * DAY)
    simulation.fleet.asked.clear()
    simulation.run(DAY)
    lead_in = 0.2 * DAY
    assert np.concatenate(simulation.fleet.asked).min() == pytest.approx(MONDAY - lead_in, abs=900)
    simulation.run(2 * DAY)
    with closing(sqlite3.connect(simulation.state / "history" / "load.sqlite3")) as history:
        assert history.execute("SELECT min(last) FROM pages").fetchone()[0] >= 1000 * (MONDAY + DAY)
    assert fit_of(simulation, "a")["observations"] == 2 * 96 + 1


@pytest.mark.parametrize(
    "damage", [slow(b""), b"no database" * 1000, slow(None)], ids=["emptied", "overwritten", "deleted"]
)
def test_a_lost_history_is_fetched_again(simulate, damage):
    simulation = simulate(refit=HOUR).start()
    path = simulation.state / "history" / "load.sqlite3"
    shutil.rmtree(path.parent) if damage is None else path.write_bytes(damage)
    simulation.run(HOUR)
    assert simulation.metric("refits_total", result="success") == 2
    assert fit_of(simulation, "a")["observations"] == 4 * 96 + 1


def test_the_history_leaves_room_on_the_disk(simulate, monkeypatch):
    simulation = simulate(refit=HOUR).start()
    usage = shutil.disk_usage(simulation.state)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000))
    simulation.fleet.fault("a", 40)
    simulation.run(2 * HOUR)
    (alert,) = simulation.alerts.firing("StopwiseRefitFailed")
    assert "no room for the history" in alert["annotations"]["summary"] and simulation.decided == [("a", "high")]


@pytest.mark.slow
def test_a_large_fleet_is_watched_on_a_short_history_and_then_as_if_on_the_whole(simulate, monkeypatch):
    small, large = simulate(folder="small"), simulate(folder="large")
    small.fleet.shape = large.fleet.shape = wave
    small.start().run(2 * HOUR)
    monkeypatch.setattr(jobs, "FIRST_SAMPLES", 200)
    seen = []
    large.fits.before = lambda job: seen.append((large.monitor.unready(), large.page()))
    large.start().run(2 * HOUR)
    assert [unready for unready, _ in seen] == ["fitting load", None]
    assert "whole history is being fitted" in seen[1][1] and "being fitted" not in large.page()
    assert fit_of(large, "a") == fit_of(small, "a")
    assert band_of(large, "a") == pytest.approx(band_of(small, "a"), rel=0.01)


@pytest.mark.slow
def test_the_whole_fit_follows_a_restart_and_leaves_out_what_has_been_watched(simulate, monkeypatch):
    monkeypatch.setattr(jobs, "FIRST_SAMPLES", 200)
    simulation = simulate()
    run = simulation.fits.run
    simulation.fits.run = lambda job: jobs.Outcome(failure="killed") if job.past and not job.past.share else run(job)
    simulation.start().fleet.fault("a", 400)
    assert simulation.run(6 * HOUR).decided == [("a", "high")]
    assert fit_of(simulation, "a")["observations"] == 64

    simulation.fits.run = run
    simulation.start().run(HOUR)
    fit = fit_of(simulation, "a")
    assert fit["observations"] == 4 * 96 + 1 and fit["until"] < MONDAY and simulation.decided == [("a", "high")]
    simulation.fleet.mend()
    assert simulation.run(6 * HOUR).decided == [("a", "high"), ("a", "normal")]


@pytest.mark.slow
def test_a_refit_spares_a_key_in_alarm(simulate):
    simulation = simulate(history=2 * DAY, accept_after="never")
    simulation.fleet.shape = wave
    before = fit_of(simulation.start(), "a")
    simulation.fleet.fault("a", 60)
    simulation.run(2.1 * DAY)
    assert days_of_fits(simulation) == [0, 1, 2] and simulation.decided == [("a", "high")]
    assert fit_of(simulation, "a")["level"] == before["level"] and fit_of(simulation, "b")["until"] > MONDAY + DAY
    simulation.fleet.mend()
    assert simulation.run(6 * HOUR).decided == [("a", "high"), ("a", "normal")]


@pytest.mark.slow
def test_a_key_that_alarms_while_a_refit_runs_keeps_its_own_state(simulate):
    """The fit has the beginning of its fault, a ramp, and so a trend."""
    simulation = simulate(refit=5 * DAY, accept_after="never", direction="up")
    simulation.fits.before = lambda job: job.held.clear()
    simulation.start().run(HOUR)
    simulation.fleet.shape = lambda times: (times > MONDAY + HOUR) * (40 + 100 * (times - MONDAY) / DAY)
    simulation.run(5.5 * DAY)
    assert fit_of(simulation, "a")["trend"] > 0
    assert simulation.metric("series_expected", host="a") == pytest.approx(100, abs=2)
    assert sorted(simulation.decided) == [(host, "high") for host in "aaaabbbbcccc"]  # each is worse three times


@pytest.mark.parametrize("age", [1.25, 1.5, 1.75])
@pytest.mark.slow
def test_a_calm_key_takes_its_first_pattern_with_its_scale_and_without_an_alarm(simulate, age):
    simulation = simulate()
    simulation.fleet.shape, simulation.fleet.born = wave, MONDAY - age * DAY
    simulation.start().run(DAY - HOUR)
    assert fit_of(simulation, "a")["slots"] == 0
    without_pattern = band_of(simulation, "a")
    simulation.run(2 * HOUR)
    assert fit_of(simulation, "a")["slots"] > 0 and band_of(simulation, "a") < without_pattern / 5
    assert simulation.run(20 * HOUR).decided == []
    simulation.fleet.fault("a", 20)
    assert simulation.run(2 * HOUR).decided == [("a", "high")]


@pytest.mark.slow
def test_a_calm_key_takes_a_new_trend(simulate):
    simulation = simulate(refit=5 * DAY)
    simulation.fleet.shape, simulation.fleet.born = lambda times: 10 * (times - MONDAY) / DAY, MONDAY - DAY
    assert state_of_a(simulation.start())["course"]["trend"] == 0
    assert state_of_a(simulation.run(5 * DAY))["course"]["trend"] * DAY == pytest.approx(10, rel=0.05)


@pytest.mark.slow
def test_a_pattern_keeps_the_size_that_its_key_has_found(simulate):
    """The key has followed a wave that grew. The new fit has that growth too, which must not count twice."""
    simulation = simulate(refit=4 * DAY)
    simulation.fleet.shape = lambda times: wave(times) * np.interp(times, [MONDAY - DAY, MONDAY + 2 * DAY], [1, 1.4])

    def size():
        return state_of_a(simulation)["course"]["swing"] * np.sqrt(fit_of(simulation, "a")["variance"])

    simulation.start().run(4 * DAY - HOUR)
    before = size()
    assert days_of_fits(simulation.run(HOUR)) == [0, 4] and size() == pytest.approx(before, rel=0.05)

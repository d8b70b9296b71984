"""Each kind of ordinary fault beside its harmless look-alikes, through the real fit and detector."""

import os

import numpy as np
import pytest

from stopwise import Detector
from stopwise_design.fit.history import Series
from support import DAY, MONDAY, adapted, clock

pytestmark = pytest.mark.usefixtures("shared_proofs")
HOUR = 3600
SEEDS = range(int(os.environ.get("STOPWISE_SEEDS", "2")))


@pytest.fixture(params=SEEDS)
def random(request):
    return np.random.default_rng(request.param)


def told(values, times, past, key="value", **wishes):
    """The changes after a fit of the first `past` rows: each as its `by` or else its decision, and its row."""
    history = {key: Series(np.asarray(values[:past], float), times[:past])}
    found = Detector(adapted(history, **wishes).policy).update_many(key, values[past:], times[past:])
    return [(d.by or d.decision, past + d.position - 1) for d in found.changes()]


def since(row, found):
    return [(name, at - row) for name, at in found if at >= row]


def alarms(found):
    return [name for name, _ in found if name not in ("normal", "accept_after")]


@pytest.fixture(scope="module")
def unfitted():
    """A policy that knows nothing of the keys that it is given."""
    times, random = clock(3, 60), np.random.default_rng(0)
    return adapted({key: Series(random.normal(5, 1, len(times)), times) for key in "ab"}).policy


# ---- what is harmless


def with_job(random, times, days=range(7), jitter=HOUR, rows=4, skipped=0.0):
    values = random.normal(10, 1, len(times))
    for day in range(round((times[-1] - times[0]) / DAY)):
        if day % 7 in days and random.random() >= skipped:
            first = np.searchsorted(times, times[0] + day * DAY + 3 * HOUR + random.uniform(-jitter, jitter))
            values[first : first + rows] += random.normal(60, 4)
    return values


def with_heartbeat(random, times, every=20, jitter=0, skipped=0.0):
    rows = np.cumsum(random.integers(every - jitter, every + jitter + 1, len(times)))
    rows = rows[(rows < len(times)) & (random.random(len(times)) >= skipped)]
    values = random.normal(10, 0.5, len(times))
    values[rows] += random.normal(50, 3, len(rows))
    return values


def sawtooth(random, times, rows, floor, noise=0.0):
    ends = np.cumsum(random.integers(int(0.8 * rows), int(1.2 * rows), len(times)))
    ages = np.arange(len(times)) - np.r_[0, ends][np.searchsorted(ends, np.arange(len(times)), "right")]
    floors = floor * random.uniform(0.8, 1.2, len(times))[np.searchsorted(ends, np.arange(len(times)), "right")]
    return floors + 60 * ages / rows + noise * random.normal(size=len(times))


def wave(times):
    return 1 + 0.6 * np.sin(2 * np.pi * (times - MONDAY) / DAY)


HARMLESS = {
    "nightly job": with_job,
    "punctual job": lambda r, t: with_job(r, t, jitter=0),
    "job on weekdays": lambda r, t: with_job(r, t, range(5)),
    "weekly job": lambda r, t: with_job(r, t, [6], jitter=600, rows=12),
    "heartbeat": with_heartbeat,
    "loose heartbeat": lambda r, t: with_heartbeat(r, t, 30, 8),
    "heartbeat that skips": lambda r, t: with_heartbeat(r, t, skipped=0.08),
    "daily sawtooth": lambda r, t: sawtooth(r, t, 288, 20),
    "slow sawtooth": lambda r, t: sawtooth(r, t, 900, 20),
    "noisy sawtooth": lambda r, t: sawtooth(r, t, 100, 40, 0.5),
    "autoscaling": lambda r, t: np.ceil(8 * wave(t) + r.normal(0, 0.15, len(t))),
    "load of a scaled pod": lambda r, t: 800 * wave(t) / np.ceil(8 * wave(t)) + r.normal(0, 2, len(t)),
    "noise by day": lambda r, t: 100 + r.normal(size=len(t)) * 3 * wave(t),
    "lone failures": lambda r, t: 1.0 * (r.random(len(t)) > 0.002),
    "lone failures in percent": lambda r, t: 100.0 * (r.random(len(t)) > 0.01),
    "bursts": lambda r, t: r.normal(size=len(t)) * np.where(r.random(len(t) // 24) < 0.15, 4, 1).repeat(24),
}


@pytest.mark.parametrize("kind", HARMLESS)
def test_what_is_harmless_stays_within_the_budget(kind, random):
    times = clock(28 + 28)
    found = told(HARMLESS[kind](random, times), times, 28 * 288)
    assert len(alarms(found)) <= 1, found


def test_a_job_that_is_often_skipped_is_not_expected(random):
    times = clock(21)
    values = with_job(random, times)
    values[[day * 288 + row for day in (3, 9, 12) for row in range(72)]] = 10
    assert "beat" not in adapted(values, times).entries["value"]


# ---- what comes regularly


@pytest.mark.parametrize(
    ("days", "jitter", "missing"), [(range(7), HOUR, 30), (range(7), 0, 30), (range(5), 1800, 31), ([6], 600, 34)]
)
def test_a_missing_job_is_low_until_it_runs_again(random, days, jitter, missing):
    times = clock(36)
    values = with_job(random, times, days, jitter)
    values[missing * 288 :][:100] = random.normal(10, 1, 100)
    (name, row), *later = since(missing * 288, told(values, times, 28 * 288))
    assert name == "low" and row * 300 <= 3 * HOUR + jitter + 4 * 300 + 2 * HOUR
    assert later[0][1] > 250 or jitter == 0


@pytest.mark.parametrize(("every", "jitter"), [(8, 0), (20, 0), (30, 6), (72, 2)])
def test_a_heartbeat_that_stops_is_low_until_it_returns(random, every, jitter):
    times = clock(16)
    values = with_heartbeat(random, times, every, jitter)
    values[4100:4330] = random.normal(10, 0.5, 230)
    (name, raised), (_, ended) = since(4100, told(values, times, 14 * 288))
    assert name == "low" and raised <= 3 * every and 230 <= ended <= 250 + every


@pytest.mark.parametrize(("every", "beats"), [(20, 2.5), (72, 1.5)])
def test_a_slow_heartbeat_is_missed_after_fewer_beats(random, every, beats):
    times = clock(16)
    values = with_heartbeat(random, times, every)
    last = 4100 // every * every
    values[last + 1 :] = random.normal(10, 0.5, len(times) - last - 1)
    assert since(last + 1, told(values, times, 14 * 288))[0] == ("low", pytest.approx(beats * every, abs=2))


def test_a_job_may_lack_one_run_in_twenty(random):
    times = clock(28)
    values = with_job(random, times)
    values[9 * 288 :][:72] = random.normal(10, 1, 72)
    assert "due" in adapted(values, times).entries["value"].get("beat", {})


def test_a_false_mark_waits_longer_for_a_heartbeat(random):
    times = clock(17)
    values = with_heartbeat(random, times, 30)
    values[4100:4230], values[4501:] = random.normal(10, 0.5, 130), random.normal(10, 0.5, len(times) - 4501)
    policy, waits = adapted(values[:4032], times[:4032]).policy, []
    for real in (None, False):
        detector = Detector(policy)
        detector.update_many("k", values[4032:4500], times[4032:4500])
        detector.mark("k", real)
        waits.append(detector.update_many("k", values[4500:], times[4500:])[0].position - 469)
    assert waits == pytest.approx([75, 75 * 1.22], abs=2)


def nightly(random, times, latest, skipped):
    """Half an hour from 2:00, or up to so many rows later."""
    values = random.normal(5, 0.5, len(times))
    for day in set(range(len(times) // 288)) - set(skipped):
        first = day * 288 + 24 + random.integers(latest + 1)
        values[first : first + 6] += random.normal(80, 5, 6)
    return values


@pytest.mark.parametrize("latest", [0, 5])
def test_a_job_that_stops_pages_once_and_may_return(random, latest):
    times = clock(22)
    found = told(nightly(random, times, latest, range(15, 20)), times, 14 * 288)
    assert [name for name, _ in found] == ["low", "accept_after"]


@pytest.mark.parametrize("latest", [0, 5])
def test_a_job_that_skips_a_night_is_calm_once_it_has_recovered(random, latest):
    times = clock(19)
    values = nightly(random, times, latest, [16])
    names = [name for name, _ in told(values, times, 14 * 288, accept_after="never")]
    assert names[0] == "low" and names.index("normal") == len(names) - 1


def test_a_beat_that_a_gap_may_hide_is_not_missed(random):
    times = clock(16)
    kept = np.r_[: 14 * 288 + 15, 14 * 288 + 60 : len(times)]
    assert "low" not in alarms(told(with_job(random, times)[kept], times[kept], 14 * 288))


def test_no_job_is_due_on_a_named_day_off(random):
    times = clock(16)
    values = with_job(random, times)
    values[15 * 288 :] = random.normal(10, 1, 288)
    assert "low" in alarms(told(values, times, 14 * 288))
    assert "low" not in alarms(told(values, times, 14 * 288, days_off=("2026-03-17",)))
    assert "low" not in alarms(told(values, times, 14 * 288, direction="up"))


# ---- kinds


@pytest.mark.parametrize("left", [0.02, 0.1, 0.45, 0.7])
def test_a_growing_size_that_loses_much_is_low_until_it_is_restored(random, left):
    times = clock(9)
    values = 5e4 + np.cumsum(random.poisson(3, len(times)))
    values[2200:2300] -= (1 - left) * values[2199]
    (name, raised), (recovery, ended) = since(2200, told(values, times, 7 * 288))
    assert (name, raised, recovery) == ("low", 0, "normal") and 100 <= ended < 125


def test_that_holds_for_a_key_without_history(random, unfitted):
    values = 5e4 + np.cumsum(random.poisson(3, 400))
    values[300:] -= 4.5e4
    found = Detector(unfitted).update_many("new", values, clock(1, 60)[:400])
    assert [(d.decision, d.position) for d in found] == [("low", 301)]


@pytest.mark.parametrize(("kind", "restart"), [("auto", 0), ("auto", 700), ("counter", 0), ("counter", 500_000)])
def test_a_reset_is_no_alarm(random, kind, restart):
    times = clock(9)
    values = np.cumsum(random.poisson(300, len(times)))
    values[2200:] -= values[2200] - restart
    assert "low" not in alarms(told(values, times, 7 * 288, kind=kind))


def test_the_kind_can_be_settled(random):
    times = clock(7)
    rising = np.cumsum(random.poisson(300, len(times)))
    assert adapted(rising, times).entries["value"]["counter"]
    assert "counter" not in adapted(rising, times, kind="gauge").entries["value"]
    rare = np.cumsum(random.random(len(times)) < 0.002)
    assert adapted(rare, times, kind="counter").entries["value"]["counter"]
    for kind, counts in (("gauge", False), ("counter", True)):
        detector = Detector(adapted({key: Series(1.0 * rising, times) for key in "ab"}, kind=kind).policy)
        detector.update_many("new", rising[:60] if kind == "gauge" else rare[:60], times[:60])
        assert detector.status("new")["baseline"]["counter"] is counts


def test_no_guess_changes_under_an_alarm(unfitted):
    values = np.r_[100 + np.arange(12.0), 1e4 + np.arange(100.0)]
    detector = Detector(unfitted)
    assert [d.decision for d in detector.update_many("new", values, clock(1, 60)[:112])] == ["high"]
    assert not detector.status("new")["baseline"]["counter"]


# ---- sides


@pytest.mark.parametrize(("interval", "days", "height"), [(DAY, 400, 3), (DAY, 400, 20), (HOUR, 40, 6), (300, 9, 10)])
def test_rare_highs_do_not_hide_a_fall_to_zero(random, interval, days, height):
    times = clock(days, interval)
    values = random.normal(1000, 40, len(times))
    values[random.random(len(times)) < 0.04] *= height
    values[-30:] = random.normal(1000, 40, 30)
    values[-3] = 0
    assert since(len(times) - 3, told(values, times, len(times) - 30))[0] == ("low", 0)


# ---- spread


@pytest.mark.parametrize("factor", [3, 5, 20])
def test_a_series_that_turns_erratic_is_noisy_until_it_settles(random, factor):
    times = clock(16)
    values = random.normal(size=len(times))
    values[4100:4300] *= factor
    found = since(4100, told(100 + values, times, 14 * 288))
    *_, (name, raised), (recovery, ended) = found
    assert (name, recovery) == ("noisy", "normal") and raised < 50 and 200 <= ended < 260 and len(alarms(found)) <= 3


@pytest.mark.parametrize(("healthy", "share"), [(1, 0.35), (1, 0.5), (100, 0.35), (0, 0.35)])
def test_a_check_that_flaps_gives_one_alarm_that_stands(random, healthy, share):
    times = clock(16)
    failing = random.random(len(times)) < 0.003
    failing[::400] = True
    failing[4050:4350] = False
    failing[4100:4250] = random.random(150) < share
    found = since(4100, told(np.where(failing, 1 - min(healthy, 1), healthy), times, 14 * 288))
    (name, raised), (recovery, ended) = [each for each in found if each[1] < 250]
    assert (name, recovery) == ("low" if healthy else "high", "normal") and raised < 45 and ended >= 145


def test_a_noisy_key_whose_level_then_moves_says_so(random):
    times = clock(15)
    values = random.normal(size=len(times))
    values[4100:] *= 4
    values[4200:] += 60
    assert since(4200, told(100 + values, times, 14 * 288))[0][0] == "high"


def test_a_fault_that_is_also_rough_ends_promptly(random):
    times = clock(15)
    values = 100 * random.lognormal(0, 0.05, len(times))
    values[4100:4200] *= 4
    assert since(4100, told(values, times, 14 * 288)) == [("high", 0), ("normal", pytest.approx(108, abs=4))]


def test_a_spread_that_stays_is_accepted(random):
    times = clock(21)
    values = random.normal(size=len(times))
    values[4100:] *= 4
    assert [name for name, _ in told(100 + values, times, 14 * 288)][-2:] == ["noisy", "accept_after"]


# ---- standing alarms


@pytest.mark.parametrize(("first", "second"), [(112, 150), (130, 300), (85, 40), (45, 0)])
def test_a_fault_that_grows_a_lot_is_announced_again(random, first, second):
    times = clock(8)
    values = random.normal(100, 1, len(times))
    values[2100:] += first - 100
    values[2150:] += second - first
    assert since(2100, told(values, times, 7 * 288)) == [("high" if first > 100 else "low", 0), ("worse", 52)]


def test_only_three_times(random):
    times = clock(8)
    values = random.normal(100, 1, len(times))
    values[2100:] += 20 * 4.0 ** (np.arange(len(times) - 2100) // 20)
    assert alarms(since(2100, told(values, times, 7 * 288))) == ["high", "worse", "worse", "worse"]


def test_a_step_that_a_window_smooths_is_announced_once(random):
    times = clock(8)
    values = random.normal(100, 1, len(times)) + np.clip(np.arange(len(times)) - 2100, 0, 5) * 40
    assert alarms(since(2100, told(values, times, 7 * 288))) == ["high"]


@pytest.mark.parametrize(("interval", "rows"), [(DAY, 2), (6 * HOUR, 2), (HOUR, 6)])
def test_recovery_takes_time_into_account(random, interval, rows):
    times = clock(300 * interval / DAY, interval)
    values = random.normal(100, 1, len(times))
    values[280], values[281:] = 50, 100
    values[282::2] += 0.1
    assert since(280, told(values, times, 270))[:2] == [("low", 0), ("normal", rows)]


def test_a_stuck_gauge_that_jumps_has_not_recovered_until_it_moves(random):
    times = clock(9)
    values = random.normal(50, 2, len(times))
    values[2100:2150], values[2150:2200], values[2200:2250], values[2250:2300] = 51.1, 25.5, 49.9, 50.2
    assert since(2100, told(values, times, 7 * 288))[:2] == [("stuck", 18), ("normal", 205)]


# ---- young keys


@pytest.mark.parametrize("noise", [0.001, 0.02, 0.05])
@pytest.mark.parametrize("interval", [10, 60, 300])
def test_a_key_with_sixty_calm_values_catches_a_doubling(random, unfitted, noise, interval):
    values = 90 * random.normal(1, noise, 110) * np.repeat([1, 2], [60, 50])
    (alarm,) = Detector(unfitted).update_many("new", values, clock(1, interval)[:110])
    assert alarm.decision == "high" and 60 < alarm.position <= 70


def test_a_counter_that_falls_under_an_alarm_stays_a_counter(random):
    times = clock(8)
    values = np.cumsum(random.poisson(np.where(np.arange(len(times)) < 2100, 300, 900))).astype(float)
    values[2120:] -= 0.3 * values[2119]
    detector = Detector(adapted(values[:2016], times[:2016]).policy)
    assert detector.update_many("k", values[2016:2120], times[2016:2120])[-1].decision == "high"
    detector.update_many("k", values[2120:2125], times[2120:2125])
    assert detector.status("k")["baseline"]["counter"]


def test_a_disk_that_is_emptied_early_is_no_alarm(random):
    times = clock(16)
    ages = np.arange(len(times)) % 288
    ages[4100:4320] -= ages[4100]
    assert told(20 + 0.15 * ages + random.uniform(0, 0.1, len(times)), times, 14 * 288) == []

"""What the adaptive model does with each kind of metric and each wish, through the real detector."""

import numpy as np
import pytest

from stopwise import Detector
from stopwise_design.fit.history import Series
from support import DAY, MONDAY, adapted, autoregression, clock

pytestmark = pytest.mark.usefixtures("shared_proofs")
WEEK = 7 * 288  # rows


def changes(policy, values, times=None, key="k"):
    """Each decision with its row; an acceptance is named as such, and repeats are left out."""
    found = Detector(policy).update_many(key, values, times)
    return [("accepted" if d.by else d.decision, d.position - 1) for d in found if d.by != "worse"]


def names(found):
    return [name for name, _ in found]


def split(values, times, rows=WEEK, **wishes):
    """The changes in the rest, after a fit of the first rows."""
    return changes(adapted(values[:rows], times[:rows], **wishes).policy, values[rows:], times[rows:])


def cycle(times):
    return 1 + 0.6 * np.sin(2 * np.pi * (times - MONDAY) / DAY)


def traffic(random, times):
    return 200 * cycle(times) * random.lognormal(0, 0.04, len(times))


def with_job(random, times):
    """Half an hour each night, from any time between 01:15 and 02:45."""
    values = random.normal(20, 2, len(times))
    for night in range(0, len(times), 288):
        values[night + random.integers(15, 34) :][:6] += 60
    return values


def success_ratio(random, times):
    requests = random.poisson(150 * (cycle(times) - 0.38)) + 1
    return 100 * random.binomial(requests, 0.99) / requests


def resetting(random, times):
    totals = np.cumsum(random.poisson(300 * cycle(times)))
    return 1.0 * (totals - totals[np.arange(len(times)) // 700 * 700])


# By kind: how to draw it, and a step that it must catch.
KINDS = {
    "steady": (lambda r, t: r.normal(50, 4, len(t)), 20),
    "traffic": (traffic, 60),
    "wandering": (lambda r, t: autoregression(r, 0.99, len(t)), 4),
    "latencies": (lambda r, t: r.lognormal(3, 0.6, len(t)), 60),
    "spiky": (lambda r, t: r.normal(size=len(t)) + 30 * (r.random(len(t)) < 0.02), 8),
    "three modes": (lambda r, t: r.choice([10, 50, 90], len(t)) + r.normal(size=len(t)), 150),
    "low counts": (lambda r, t: 1.0 * r.poisson(2 * cycle(t)), 7),
    "sparse counts": (lambda r, t: 1.0 * r.poisson(0.01, len(t)), 1),
    "zeros": (lambda r, t: np.zeros(len(t)), 1e-3),
    "ratio": (success_ratio, -8),
    "nightly job": (with_job, 15),
    "growth": (lambda r, t: 1000 * 1.01 ** ((t - t[0]) / DAY) + r.normal(0, 10, len(t)), 100),
    "growing traffic": (lambda r, t: traffic(r, t) * 1.01 ** ((t - t[0]) / DAY), 120),
    "weekends": (lambda r, t: traffic(r, t) * np.where((t - MONDAY) // DAY % 7 < 5, 1, 0.4), 90),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_budget_holds_and_a_step_is_caught_and_held(kind):
    draw, size = KINDS[kind]
    times = clock(7 + 56)
    values = draw(np.random.default_rng(1), times)
    first = WEEK + 9 * 288 + 90
    policy = adapted(values[:WEEK], times[:WEEK]).policy
    calm = changes(policy, values[WEEK:], times[WEEK:])
    assert sum(name not in ("normal", "accepted") for name in names(calm)) <= 56 / 14
    values[first : first + 100] += size
    faulty = [(name, row + WEEK - first) for name, row in changes(policy, values[WEEK:], times[WEEK:])]
    (alarm, raised), (recovery, ended) = [(name, row) for name, row in faulty if 0 <= row < 160]
    assert (alarm, recovery) == ("high" if size > 0 else "low", "normal") and raised < 30 and 100 <= ended < 130


def test_a_counter_is_watched_as_a_rate_through_resets_and_gaps():
    times = clock(14)
    values = resetting(np.random.default_rng(2), times)
    values[3000:3040] = values[3000]
    kept = np.r_[: WEEK + 300, WEEK + 350 : 3040]
    found = adapted(values[:WEEK], times[:WEEK])
    assert found.entries["value"]["level"] == pytest.approx(1, rel=0.02)
    assert split(values[kept], times[kept]) == [("low", 3001 - 50 - WEEK)]


def test_a_sudden_change_is_seen_at_once_and_a_slow_ramp_in_time():
    times = clock(14)
    values = traffic(np.random.default_rng(3), times)
    values[WEEK + 100] += 300
    values[WEEK + 1000 :] += np.linspace(0, 200, WEEK - 1000)
    (_, spike), _, (name, ramp), *_ = split(values, times)
    assert spike == 100 and name == "high" and 1000 < ramp < 1250


@pytest.mark.parametrize(("accept_after", "rows"), [(None, 288), ("3h", 36), (100, 100)])
def test_a_level_that_stays_is_accepted_and_then_watched(accept_after, rows):
    times = clock(14)
    values = np.random.default_rng(4).normal(50, 2, len(times))
    values[WEEK + 100 : WEEK + 1500] += 40
    policy = adapted(values[:WEEK], times[:WEEK], accept_after=accept_after).policy
    alarm, accepted, drop, *_ = Detector(policy).update_many("k", values[WEEK:], times[WEEK:])
    assert (alarm.decision, alarm.position, alarm.by) == ("high", 101, None) and "by" not in alarm.as_dict()
    assert (accepted.decision, accepted.as_dict()["by"]) == ("normal", "accept_after")
    assert rows <= accepted.position - 101 <= rows + 3
    assert (accepted.level, accepted.expected) == pytest.approx((90, 50), abs=2)
    assert (drop.decision, drop.position) == ("low", 1501)


def test_an_outage_stands_through_days_and_nights_if_never_accepted():
    times = clock(21)
    values = traffic(np.random.default_rng(5), times)
    values[WEEK + 100 : WEEK + 2000] *= 0.05
    (_, raised), (name, ended) = split(values, times, accept_after="never")
    assert raised == 100 and name == "normal" and 2000 < ended < 2015


@pytest.mark.parametrize("factor", [3, 0.3, 0])
def test_traffic_that_changes_for_good_alarms_once(factor):
    times = clock(28)
    values = traffic(np.random.default_rng(6), times)
    values[WEEK + 100 :] *= factor
    assert names(split(values, times)) == ["high" if factor > 1 else "low", "accepted"]


@pytest.mark.parametrize(("direction", "sign"), [("up", 1), ("down", -1)])
@pytest.mark.parametrize("rows", [3, 200])
def test_one_direction_ignores_the_other_and_the_return_from_it(direction, sign, rows):
    times = clock(14)
    values = np.random.default_rng(7).normal(100, 2, len(times))
    values[WEEK + 100 : WEEK + 100 + rows] = 100 - sign * 100
    values[WEEK + 1500 : WEEK + 1520] += sign * 30
    found = split(values, times, direction=direction)
    assert found[0] == ("high" if sign > 0 else "low", 1500) and len(found) == 2


@pytest.mark.parametrize("wish", [{"min_change": 20.0}, {"min_percent": 10.0}])
def test_a_least_change(wish):
    times = clock(14)
    values = np.random.default_rng(8).normal(200, 1, len(times))
    values[WEEK + 100 : WEEK + 400] += 15
    values[WEEK + 1000 : WEEK + 1100] += 24
    assert split(values, times)[0] == ("high", 100)
    (_, raised), (_, ended) = split(values, times, **wish)
    assert raised == 1000 and 1100 < ended < 1115


def test_named_days_off_go_like_weekends():
    times = clock(21)
    day = (times - MONDAY) // DAY
    values = traffic(np.random.default_rng(9), times) * np.where((day % 7 >= 5) | (day == 2) | (day == 16), 0.3, 1)
    assert split(values, times, 2 * WEEK)[0] == ("low", 2 * 288)
    assert split(values, times, 2 * WEEK, days_off=("2026-03-04", "2026-03-18")) == []


def test_a_weekend_on_friday_and_saturday_is_found():
    times = clock(14)
    values = traffic(np.random.default_rng(10), times) * np.where(np.isin((times - MONDAY) // DAY % 7, (4, 5)), 0.3, 1)
    assert adapted(values[:WEEK], times[:WEEK]).entries["value"]["days"] == [0, 0, 0, 0, 1, 1, 0]
    assert split(values, times) == []


def test_a_history_with_incidents_and_gaps_is_about_as_keen_as_a_clean_one():
    times = clock(14)
    values = traffic(np.random.default_rng(11), times)
    clean = adapted(values, times).backtests["value"].smallest
    values[500:560], values[2000:2003], values[3000:3100] = 0, 1e6, 900
    kept = np.r_[:1000, 1400 : len(times)]
    found = adapted(values[kept], times[kept])
    assert [(alarm.decision, alarm.time) for alarm in found.alarms] == [
        ("low", pytest.approx(times[500], abs=3000)),
        ("high", times[2000]),
        ("high", times[3000]),
    ]
    values = traffic(np.random.default_rng(12), later := clock(1, start=times[-1] + 300))
    values[100:160] += 2 * clean["step"]
    assert names(changes(found.policy, values, later)) == ["high", "normal"]


def test_a_history_that_changes_regime_starts_from_the_later_one():
    times = clock(21)
    values = np.random.default_rng(13).normal(50, 2, len(times)) + 100 * (times > times[2500])
    values[-100:] += 15
    assert split(values, times, 2 * WEEK) == [("high", pytest.approx(WEEK - 100, abs=3))]


def test_units_and_offsets_do_not_matter():
    times = clock(14)
    values = traffic(np.random.default_rng(14), times)
    values[3000:3050] *= 1.6
    found = [
        split(values * factor + offset, times) for factor, offset in ((1, 0), (1e-12, 0), (1.8e6, 32e9), (1e20, 0))
    ]
    assert all(each == found[0] for each in found) and names(found[0]) == ["high", "normal"]


def test_a_series_does_as_well_in_a_mixed_fleet_as_alone():
    random, fleet = np.random.default_rng(15), {}
    for key, interval, draw in (("fast", 60, traffic), ("hourly", 3600, traffic), ("total", 300, resetting)):
        times = clock(14, interval)
        fleet[key] = Series(draw(random, times), times)
    fleet["flat"], fleet["untimed"] = Series(np.zeros(len(times)), times), Series(random.normal(size=1000), None)
    together = adapted(fleet).backtests
    for key in ("fast", "hourly", "total", "flat"):
        alone = adapted({key: fleet[key]}).backtests[key].smallest
        for fault, size in together[key].smallest.items():
            assert size == alone[fault] or size == pytest.approx(alone[fault], rel=0.1), (key, fault)


@pytest.fixture(scope="module")
def fleet():
    times, random = clock(7), np.random.default_rng(16)
    return adapted({key: Series(random.normal(5, 1, len(times)), times) for key in "ab"}).policy


@pytest.mark.parametrize("kind", ["steady", "traffic", "latencies", "low counts", "growth", "weekends"])
def test_new_keys_keep_about_their_budget(fleet, kind):
    times, random, keys = clock(14), np.random.default_rng(17), 20
    alarms = sum(
        name not in ("normal", "accepted")
        for key in range(keys)
        for name in names(changes(fleet, KINDS[kind][0](random, times + 4000 * key), times + 4000 * key))
    )
    assert alarms <= (2 if kind == "weekends" else 1) * keys


def test_a_new_key_starts_wide_and_narrows(fleet):
    times, ranges = clock(14), []
    values, detector = np.random.default_rng(18).normal(100, 2, len(times)), Detector(fleet)
    for first, end in ((0, 10), (10, 100), (100, 3000)):
        assert not detector.update_many("new", values[first:end], times[first:end])
        ranges.append(detector.status("new")["baseline"]["range"])
    assert ranges == sorted(ranges, reverse=True) and ranges[-1] < 14
    assert changes(fleet, np.r_[values[:6], 1000], times[:7]) == [("high", 6)]


@pytest.mark.parametrize("freaks", [[1e9], [1e9, 1e9], [1e9, -1e9], [1.7e308, -1.7e308], [100, 1e12]])
def test_freak_first_values_do_not_blind_a_new_key(fleet, freaks):
    values = np.r_[freaks, np.random.default_rng(19).normal(100, 2, 600), np.full(5, 150)]
    assert changes(fleet, values, clock(7)[: len(values)])[-1] == ("high", 600 + len(freaks))


def test_a_process_that_is_starting_does_not_widen_its_key_for_long(fleet):
    values = np.r_[0, 20, 70, np.random.default_rng(19).normal(100, 2, 3 * 288), np.full(5, 135)]
    assert changes(fleet, values, clock(7)[: len(values)]) == [("high", pytest.approx(3 * 289, abs=2))]


def test_a_new_key_turns_out_to_be_a_counter(fleet):
    times = clock(7)
    values = resetting(np.random.default_rng(20), times)
    values[1800:] = values[1800]
    assert changes(fleet, values[:1850], times[:1850]) == [("low", pytest.approx(1802, abs=2))]


def test_a_new_key_learns_its_pattern(fleet):
    times, detector = clock(60), Detector(fleet)
    values = traffic(np.random.default_rng(21), times)
    values[-60:] += 60  # a quarter of the daily swing
    assert [d.decision for d in detector.update_many("new", values, times) if d.position > len(times) - 60] == ["high"]


@pytest.mark.parametrize("level", [90.0, None])
def test_accepting_by_hand(fleet, level):
    times, detector = clock(4, start=MONDAY + 7 * DAY), Detector(fleet)
    values = np.random.default_rng(22).normal(90, 1, len(times))
    assert [d.decision for d in detector.update_many("a", values[:50], times[:50])] == ["high"]
    detector.accept("a", level)
    assert not detector.update_many("a", values[50:-5], times[50:-5])
    assert detector.status("a")["baseline"]["level"] == pytest.approx(90, abs=0.3)
    assert detector.update_many("a", values[-5:] - 20, times[-5:])[0].decision == "low"


@pytest.mark.parametrize("seed", range(5))
def test_a_level_that_is_accepted_by_hand_brings_its_noise_but_not_its_rise(seed):
    random, times = np.random.default_rng(seed), clock(9)
    policy = adapted(random.normal(100, 6, WEEK), times[:WEEK]).policy
    tripled = 3 * random.normal(100, 6, len(times) - WEEK)
    ramped = np.minimum(100 + 40 * np.arange(len(tripled)), 300) + random.normal(0, 6, len(tripled))
    for values, accepted in ((tripled, 30), (ramped, 8)):
        detector = Detector(policy)
        assert detector.update_many("k", values[:accepted], times[WEEK:][:accepted])
        detector.accept("k")
        assert not detector.update_many("k", values[accepted:200], times[WEEK:][accepted:200])
        assert detector.update_many("k", values[200:210] + 250, times[WEEK:][200:210])[0].decision == "high"


def test_without_times():
    values = np.random.default_rng(23).normal(size=4000) + np.repeat([0, 5], [3000, 1000])
    found = adapted(values[:2000])
    assert found.document["watch"]["false_alarm_every"] == 4032
    assert names(changes(found.policy, values[2000:])) == ["high", "accepted"]
    # The daemon stamps such values with their time of arrival.
    assert changes(found.policy, values[2000:], np.linspace(0, 1, 2000)) == changes(found.policy, values[2000:])


def test_wild_values_and_times_leave_a_key_sound(fleet):
    random, detector = np.random.default_rng(24), Detector(fleet)
    for key in ["a", *map(str, range(200))]:
        values = random.choice([0, 1, -1, 1e-300, 1e15, 1.7e308, -1.7e308, 5.5], 300).repeat(random.integers(1, 40))[
            :900
        ]
        times = random.choice([np.nan, 0, 1e300, -1e300, MONDAY, MONDAY + 1e-9, 1e12], len(values))
        detector.update_many(key, values, times if random.random() < 0.5 else clock(7)[: len(values)])
        assert np.isfinite(list(detector.status(key).get("baseline", {"none": 0}).values())).all()
    assert all(
        np.isfinite(detector._engine.fleet.trackers["scales"][name]).all() for name in ("levels", "means", "limits")
    )

"""Pods that come and go: what their family's fit finds, and what a newcomer starts from."""

import os
from dataclasses import replace

import numpy as np
import pytest

from pods import pod, release, releases, rows_of
from stopwise import Detector
from stopwise.engine.engine import Engine
from stopwise.series_keys import PODS, Ephemeral
from stopwise.spark.bucket import Bucket, Settings
from stopwise_design.fit.history import Series
from support import adapted, clock

pytestmark = pytest.mark.usefixtures("shared_proofs")
WEEK = 7 * 288
FAMILY = 'latency{deployment="cart",*}'


@pytest.fixture(params=range(int(os.environ.get("STOPWISE_SEEDS", "2"))))
def random(request):
    return np.random.default_rng(request.param)


def told(policy, live):
    """Each change as its pod's release, its `by` or decision, and its position; once for all pods that agree."""
    found = Detector(policy).update_many(*rows_of(live)).changes()
    return sorted({(d.key.split('"')[-2].split("-")[0], d.by or d.decision, d.position) for d in found})


def by_release(found):
    return sorted({(name, decision) for name, decision, _ in found})


@pytest.mark.parametrize(
    ("ephemeral", "key", "family"),
    [
        (PODS, 'up{job="a",instance="1:80",pod="x"}', 'up{job="a",*}'),
        (PODS, 'up{pod="x"}', "up{*}"),
        (PODS, 'up{instance="1:80"}', None),
        (PODS, 'up{note=",pod=\\"x\\"",tripod="y"}', None),
        (PODS, "pod=x", None),
        (Ephemeral(("instance", "a b")), 'up{"a b"="1",instance="2",pod="x"}', 'up{pod="x",*}'),
        (Ephemeral(()), 'up{pod="x"}', None),
    ],
)
def test_whose_family_a_key_is(ephemeral, key, family):
    assert ephemeral.family_of(key) == family


@pytest.mark.parametrize(
    "traits",
    [
        {"life": 400},
        {"life": 30},
        {"life": 400, "pods": 1},
        {"life": 400, "pods": 40},
        {"life": 400, "scatter": 0.12},
        {"life": 400, "start": 1 + 2 * 0.8 ** np.arange(30)},
        {"life": 400, "start": (0, 0.2, 3, 2, 1.5)},
        {"life": WEEK, "start": ()},
    ],
    ids=["days", "hours", "one", "forty", "unlike", "slow start", "wild start", "never replaced"],
)
def test_good_releases_are_quiet_and_a_bad_one_alarms_after_its_grace(random, traits):
    found = adapted(releases(random, 0, WEEK, **traits))
    grace = found.entries[FAMILY]["family"]["grace"]
    assert grace <= 1.25 * max(len(traits.get("start", "ab")), 3) + 3
    same = {name: value for name, value in traits.items() if name != "life"}
    live = releases(random, WEEK, WEEK + 600, 150, **same) | release(random, "bad", WEEK + 600, WEEK + 700, 3, **same)
    live |= release(random, "back", WEEK + 700, WEEK + 800, **same)
    changes = told(found.policy, live)
    assert by_release(changes) == [("bad", "high")] and max(position for *_, position in changes) <= grace + 2


def test_an_accepted_level_does_not_page_again_and_a_return_from_it_does(random):
    policy = adapted(releases(random, 0, WEEK, 400)).policy
    live = release(random, "a", WEEK, WEEK + 100) | release(random, "b", WEEK + 100, WEEK + 500, 2)
    live |= release(random, "c", WEEK + 500, WEEK + 600, 2) | release(random, "d", WEEK + 600, WEEK + 700, 2)
    live |= release(random, "e", WEEK + 700, WEEK + 750)
    assert by_release(told(policy, live)) == [("b", "accept_after"), ("b", "high"), ("e", "low")]


def test_a_level_is_accepted_although_no_pod_lives_for_a_day(random):
    policy = adapted(releases(random, 0, WEEK, 100)).policy
    found = told(
        policy, releases(random, WEEK, WEEK + 100, 100) | releases(random, WEEK + 100, WEEK + 900, 100, factor=2)
    )
    assert "accept_after" in [decision for _, decision, _ in found]
    assert max(int(name[1:]) for name, *_ in found) <= WEEK + 100 + 2 * 288


def test_releases_that_each_add_a_little_do_not_creep_away_unseen(random):
    policy = adapted(releases(random, 0, WEEK, 400)).policy
    each = (release(random, f"r{n}", WEEK + 15 * n, WEEK + 15 * (n + 1), 1.07**n) for n in range(12))
    assert told(policy, {key: series for pods in each for key, series in pods.items()})


def test_a_primary_and_its_replicas_keep_their_own_fits_and_are_succeeded_in_kind(random):
    both = release(random, "primary", 0, WEEK + 100, 5, pods=1) | release(random, "replica", 0, WEEK + 100, pods=2)
    history = {key: series.first(WEEK) for key, series in both.items()}
    found = adapted(history)
    assert [round(found.entries[key]["level"], -2) for key in history] == [500, 100, 100]
    live = {key: Series(series.values[WEEK:], series.times[WEEK:]) for key, series in both.items()}
    live |= release(random, "heir", WEEK + 100, WEEK + 200, 5, pods=1) | release(random, "next", WEEK + 100, WEEK + 200)
    live |= release(random, "bad", WEEK + 150, WEEK + 200, 2.5, pods=1)
    assert [name for name, _ in by_release(told(found.policy, live))] == ["bad"]


def test_short_lives_get_no_fits_of_their_own_and_count_once_in_a_fleet(random):
    history = releases(random, 0, WEEK, 200)
    found = adapted(history, per_fleet=True)
    assert list(found.entries) == [FAMILY] and "pattern" in found.entries[FAMILY] and found.alarms == []
    assert found.document["watch"]["false_alarm_every"] == 3 * 14 * 288
    assert adapted(history, ephemeral=()).entries.keys() == history.keys()


def test_a_family_of_counters(random):
    def counting(history):
        return {key: replace(own, values=np.cumsum(own.values.round())) for key, own in history.items()}

    policy = adapted(counting(releases(random, 0, WEEK, 400))).policy
    live = release(random, "good", WEEK, WEEK + 100) | release(random, "bad", WEEK + 100, WEEK + 150, 0.2)
    assert by_release(told(policy, counting(live))) == [("bad", "low")]


def test_a_family_that_the_fit_has_not_seen_teaches_its_newcomers(random):
    policy = adapted({key: Series(random.normal(size=WEEK), clock(7)) for key in "ab"}).policy
    live = release(random, "first", WEEK, WEEK + 600, start=()) | release(random, "good", WEEK + 600, WEEK + 700)
    live |= release(random, "bad", WEEK + 700, WEEK + 730, 3)
    assert told(policy, live) == [("bad", "high", 6)]


def test_a_mark_passes_to_the_family_and_counts_once_for_one_event(random):
    history = releases(random, 0, WEEK, 400) | releases(random, 0, WEEK, 400, deployment="api")
    detector = Detector(adapted(history).policy)
    live = release(random, "bad", WEEK, WEEK + 30, 3) | release(random, "other", WEEK, WEEK + 30, deployment="api")
    for alarm in detector.update_many(*rows_of(live)):
        detector.mark(alarm.key, real=False)
    detector.update_many(*rows_of(release(random, "next", WEEK + 30, WEEK + 60)))
    factors = [detector.status(key)["mark_factor"] for key in (pod("bad-0"), pod("next-1"), pod("other-0", "api"))]
    assert factors == [pytest.approx(np.exp(0.2), abs=1e-3)] * 2 + [1]


def test_a_young_member_that_is_unlike_the_rest_gets_its_own_fit(random):
    history = release(random, "replica", 0, WEEK) | release(random, "primary", WEEK - 400, WEEK, 5, pods=1)
    history |= release(random, "alike", WEEK - 400, WEEK, pods=1) | release(random, "gone", 400, 800, 5, pods=1)
    entries = adapted(history).entries
    assert [pod(f"{name}-0") in entries for name in ("primary", "alike", "gone")] == [True, False, False]


@pytest.mark.parametrize(("real", "notches"), [(None, 4), (False, 8), (True, 3)])
def test_changing_an_earlier_mark_keeps_a_siblings_later_one(random, real, notches):
    detector = Detector(adapted(releases(random, 0, WEEK, 400)).policy)
    for first, name in ((WEEK, "a"), (WEEK + 100, "b")):
        live = release(random, name, first, first + 100, pods=1)
        live[pod(f"{name}-0")].values[50] *= 10
        detector.update_many(*rows_of(live))
        detector.mark(pod(f"{name}-0"), real=False)
    detector.mark(pod("a-0"), real)
    assert detector.status(pod("b-0"))["mark_factor"] == pytest.approx(np.exp(0.05 * notches), abs=1e-3)


def test_slow_replicas_are_not_taken_for_a_quick_primary(random):
    policy = adapted(
        release(random, "primary", 0, WEEK, 5, pods=1) | release(random, "replica", 0, WEEK, pods=2)
    ).policy
    live = release(random, "primary", WEEK, WEEK + 30, 5, 1, ()) | release(random, "replica", WEEK, WEEK + 30, 1, 2, ())
    live |= release(random, "slow", WEEK + 30, WEEK + 60, 3.2) | release(random, "heir", WEEK + 30, WEEK + 60, 5, 1)
    assert by_release(told(policy, live)) == [("slow", "high")]


def test_a_bucket_that_is_stored_at_every_step_and_fed_in_any_order_agrees(random):
    policy = adapted(releases(random, 0, WEEK, 400, scatter=0.1)).policy
    live = releases(random, WEEK, WEEK + 120, 20, scatter=0.1) | release(random, "bad", WEEK + 120, WEEK + 150, 2.5)
    keys, values, times = map(np.array, rows_of(live))
    expected = Detector(policy).update_many(keys, values, times).as_dicts()
    state, found = None, []
    for rows in np.array_split(np.arange(len(keys)), 50):
        bucket = Bucket(Engine(policy), Settings(0, 1, False, 0.0, None), state)
        rows = random.permutation(rows)
        bucket.add(keys[rows].astype(object), times[rows], values[rows])
        found += bucket.release(np.inf)
        bucket.expire(times[rows].min() - 40 * 300)
        state = bucket.state()
    assert found == expected != []

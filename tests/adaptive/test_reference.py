"""The compiled kernel against the plain reference in tests/tracker_reference, on seeded streams."""

import functools
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from pods import pod, release, releases, rows_of
from stopwise import Policy
from stopwise.engine.engine import NO_TIMES, Engine, blank_trace
from stopwise_design.fit.history import Series
from support import DAY, FIXTURES, MONDAY, adapted, clock
from tracker_reference.detector import Detector as Reference

pytestmark = pytest.mark.usefixtures("shared_proofs")
SEEDS = range(int(os.environ.get("STOPWISE_REFERENCE_SEEDS", "1")))
# The kernel's state is in single precision. A score may differ by this much, or beyond 1 by this share. An expected
# value may differ by this share of the range for single values, and that range by this share of itself.
# That holds for faults of up to some thousand times the noise, which single precision must span.
TOLERANCE = 1e-4
HOUR = 3600
WEEK = 7 * 288
PAST, LIVE = 2 * WEEK, 900  # rows, of which the last two days of the history are a weekend


class Stream(NamedTuple):
    policy: object
    live: dict  # of `Series`
    requests: dict | None = None  # by time: a method of both sides, a key, and any arguments


# ---- shapes: the values at some times. Faults are placed by the row after the history.


def wave(times):
    return 1 + 0.6 * np.sin(2 * np.pi * (times - MONDAY) / DAY)


def steady(random, times):
    return random.normal(100, 1, len(times))


def patterned(random, times):
    is_weekend = (times - MONDAY) // DAY % 7 >= 5
    return 100 * wave(times) * np.where(is_weekend, 0.5, 1) * random.lognormal(0, 0.03, len(times))


def spiky(random, times):
    return random.lognormal(3, 0.2, len(times)) * np.where(random.random(len(times)) < 0.02, 8, 1)


def wandering(random, times):
    return 500 + np.cumsum(random.normal(0, 0.5, len(times))) + random.normal(size=len(times))


def trending(random, times):
    return steady(random, times) + 0.05 * np.arange(len(times))


def counts(random, times):
    return 1.0 * random.poisson(30 * wave(times))


def counter(random, times):
    return np.cumsum(counts(random, times)) % 12_000


def size(random, times):
    return 1e4 + np.cumsum(random.poisson(3, len(times)))


def check(random, times):
    return 1.0 * (np.arange(len(times)) % 400 != 7)


def heartbeat(random, times):
    return random.normal(10, 0.5, len(times)) + 50 * (np.arange(len(times)) % 20 == 0)


def job(random, times):
    values = random.normal(10, 1, len(times))
    for day in range(round((times[-1] - MONDAY) / DAY)):
        first = np.searchsorted(times, MONDAY + day * DAY + random.uniform(2, 4) * HOUR)
        values[first : first + 4] += 60
    return values


# ---- faults: each changes the values of some rows


def plus(amount):
    return lambda random, values: values + amount


def times_(factor):
    return lambda random, values: values * factor


def ramp(height):
    return lambda random, values: values + np.linspace(0, height, len(values))


def noise(scale, around=None):
    return lambda random, values: random.normal(values if around is None else around, scale, len(values))


def frozen(random, values):
    return values[0]


def flapping(random, values):
    return 1.0 * (random.random(len(values)) > 0.4)


def growing(random, values):
    return values + 20 * 4.0 ** (np.arange(len(values)) // 20)


def stream(random, keys, past=PAST, live=LIVE, interval=300, **wishes):
    """Each key has a shape, and any faults as (first row, end, fault). Those named "new ..." have no history."""
    times = MONDAY + interval * np.arange(past + live, dtype=float)
    history, later = {}, {}
    for key, (shape, *faults) in keys.items():
        values = shape(random, times)
        for first, end, fault in faults:
            values[past:][first:end] = fault(random, values[past:][first:end])
        later[key] = Series(values[past:], times[past:])
        if not key.startswith("new"):
            history[key] = Series(values[:past], times[:past])
    return Stream(adapted(history, **wishes).policy, later)


def without_times(history):
    return {key: Series(own.values, None) for key, own in history.items()}


STEPS = (100, 101, plus(30)), (200, 260, plus(-12)), (400, 430, plus(9)), (430, 460, plus(-15)), (520, None, plus(25))


# ---- streams


def ordinary(random):
    keys = {
        "steady": (steady, *STEPS),
        "patterned": (patterned, (100, 130, times_(0.3)), (300, None, times_(2))),
        "spiky": (spiky, (300, 320, times_(0.01)), (600, 700, times_(12))),
        "wandering": (wandering, (500, 600, plus(150))),
        "trending": (trending, (400, None, ramp(150))),
        "drifting": (steady, (100, None, ramp(12))),
    }
    return stream(random, keys, timezone="Europe/Berlin", days_off=("2026-03-17",))


def counters(random):
    keys = {
        "resets": (counter, (500, 560, frozen)),
        "wiped": (size, (200, 300, plus(-1.2e4))),
        "dented": (size, (200, 300, plus(-900))),
        "stops": (counts, (200, 260, times_(0))),
        "new counter": (counter, (700, 760, frozen)),
        "new wiped": (size, (300, None, plus(-1.4e4))),
        "new dented": (size, (300, None, plus(-100))),
    }
    return stream(random, keys, past=WEEK)


def declared_counters(random):
    keys = {"a": (counter, (200, None, plus(5e5)), (400, None, plus(-2e5))), "b": (counter,), "new": (counter,)}
    return stream(random, keys, past=WEEK, live=500, kind="counter")


def sticking(random):
    keys = {
        "thaws": (steady, (100, 150, frozen), (150, 200, noise(0, 25.5)), (200, 250, frozen)),
        "stays": (steady, (100, 600, frozen)),
        "jumps": (steady, (100, 200, noise(0, 150.5))),
    }
    return stream(random, keys, past=WEEK)


def rhythms(random):
    keys = {
        "heartbeat": (heartbeat, (100, 300, noise(0.5, 10)), (450, 850, noise(0.5, 10))),
        "job": (job, (288, 400, noise(1, 10))),
        "marked": (job, (150, 151, plus(900)), (576, 700, noise(1, 10))),
    }
    return stream(random, keys)._replace(requests={row(200): ("mark", "marked", False)})


def erratic(random):
    keys = {
        "settles": (steady, (100, 300, noise(3))),
        "wild": (steady, (100, 300, noise(20))),
        "moves": (steady, (100, 400, noise(4)), (250, 400, plus(60))),
        "stays": (steady, (100, None, noise(4))),
        "flaps": (check, (100, 250, flapping)),
    }
    return stream(random, keys)


def worsening(random):
    keys = {
        "grows": (steady, (100, 220, growing)),
        "dwindles": (steady, (100, 200, plus(-55)), (150, 200, times_(0.02))),
        "waves": (patterned, (50, 300, times_(1.6)), (200, 300, times_(3))),
    }
    return stream(random, keys, past=WEEK, live=400)


def gaps(random):
    keys = {"steady": (steady, *STEPS), "wandering": (wandering,), "counter": (counter,), "job": (job,)}
    whole = stream(random, keys | {"new": (patterned,)})
    kept = np.r_[:15, 60:220, 220, 240:500, 495:530, 600:LIVE:2]
    late = random.integers(0, 20, LIVE)
    return whole._replace(live={key: Series(s.values[kept], (s.times + late)[kept]) for key, s in whole.live.items()})


def daily_rows(random, **wishes):
    faults = (20, 21, plus(-50)), (50, 53, plus(30)), (90, None, plus(40))
    keys = {"a": (steady, *faults), "b": (spiky, (30, 31, times_(0))), "new": (steady, *faults)}
    return stream(random, keys, past=200, live=200, interval=DAY, **wishes)


def one_way(random, direction):
    keys = {
        "steps": (steady, *STEPS),
        "falls": (steady, (100, 500, plus(-30)), (600, 650, times_(0))),
        "erratic": (steady, (100, 300, noise(5))),
        "flaps": (check, (100, 250, flapping)),
        "heartbeat": (heartbeat, (100, 300, noise(0.5, 10))),
    }
    return stream(random, keys, direction=direction)


def least_change(random):
    keys = {"steps": (steady, *STEPS), "waves": (patterned, (100, 200, times_(1.15)), (400, 500, times_(1.6)))}
    return stream(random, keys, min_change=14, min_percent=20, accept_after=40)


def no_history(random):
    keys = {
        "a": (steady,),
        "b": (steady,),
        "new doubles": (steady, (60, 110, times_(2))),
        "new freak": (steady, (0, 1, times_(1e4))),
        "new restless": (steady, (0, 40, noise(30)), (800, 850, plus(40))),
        "new counts": (counts, (500, 540, times_(0))),
        "new waves": (patterned, (700, 750, times_(5))),
        "new sticks": (steady, (400, 450, frozen)),
    }
    return stream(random, keys, past=WEEK, live=1200)


def no_times(random):
    times = clock(10)
    whole = {"steady": steady(random, times), "counter": counter(random, times), "new": size(random, times)}
    whole["steady"][WEEK + 100 : WEEK + 150] -= 20
    whole["steady"][WEEK + 300 :] += 20
    whole["new"][WEEK + 400 :] -= 1.2e4
    history = {key: Series(whole[key][:WEEK], None) for key in ("steady", "counter")}
    return Stream(adapted(history).policy, {key: Series(values[WEEK:], None) for key, values in whole.items()})


def times_left_out(random):
    timed = stream(random, {"patterned": (patterned, (100, 130, times_(3))), "counter": (counter,)}, live=400)
    return timed._replace(live=without_times(timed.live))


def row(number, past=PAST):
    """Its time."""
    return MONDAY + 300 * (past + number)


def requests(random):
    spikes = [(at, at + 1, plus(15 + at / 10)) for at in range(50, 600, 50)]
    keys = {
        "unwanted": (steady, *spikes, (700, 850, frozen)),
        "wanted": (steady, *spikes),
        "reset": (steady, (100, 200, plus(30)), (400, 500, noise(5))),
        "accepted": (steady, (100, None, plus(30)), (400, None, plus(30))),
    }
    asked = {row(at + 20): ("mark", "unwanted", False) for at in range(50, 600, 50)}
    asked |= {row(at + 21): ("mark", "wanted", True) for at in range(50, 600, 50)}
    asked |= {row(180): ("mark", "wanted", None), row(150): ("reset", "reset"), row(480): ("reset", "reset")}
    asked |= {row(130): ("accept", "accepted", 130.0), row(430): ("accept", "accepted", None)}
    return stream(random, keys)._replace(requests=asked)


def rollouts(random):
    live = release(random, "good", WEEK, WEEK + 100, scatter=0.1) | release(random, "bad", WEEK + 90, WEEK + 130, 3)
    live |= release(random, "back", WEEK + 130, WEEK + 200)
    live |= releases(random, WEEK + 230, WEEK + 830, 100, factor=2, pods=2)
    return live | release(random, "low", WEEK + 830, WEEK + 870, 0.3)


def pods(random):
    policy = adapted(releases(random, 0, WEEK, 400)).policy
    return Stream(policy, rollouts(random), {row(110, WEEK): ("mark", pod("bad-1"), False)})


def pods_without_times(random):
    live = release(random, "good", WEEK, WEEK + 100) | release(random, "bad", WEEK, WEEK + 40, 3)
    return Stream(adapted(without_times(releases(random, 0, WEEK, 400))).policy, without_times(live))


def counting_pods(random):
    def counting(history):
        return {key: replace(own, values=np.cumsum(own.values.round())) for key, own in history.items()}

    return Stream(adapted(counting(releases(random, 0, WEEK, 400))).policy, counting(rollouts(random)))


def unlike_pods(random):
    both = release(random, "primary", 0, WEEK + 100, 5, pods=1) | release(random, "replica", 0, WEEK + 100, pods=2)
    live = {key: Series(own.values[WEEK:], own.times[WEEK:]) for key, own in both.items()}
    live |= release(random, "heir", WEEK + 100, WEEK + 200, 5, pods=1)
    live |= release(random, "many", WEEK + 100, WEEK + 130, pods=40)
    live |= release(random, "late", WEEK + 150, WEEK + 200, 5, pods=1)
    live |= release(random, "first", WEEK, WEEK + 400, start=(), pods=2, deployment="unseen")
    live |= release(random, "good", WEEK + 400, WEEK + 480, deployment="unseen")
    live |= release(random, "bad", WEEK + 480, WEEK + 500, 4, deployment="unseen")
    return Stream(adapted({key: own.first(WEEK) for key, own in both.items()}).policy, live)


def older_policy(random):
    policy = Policy.load(FIXTURES / "version2" / "adaptive.npz")
    times = clock(3)
    live = {}
    for key, fit in [*Reference(policy).model.fits.items(), ("new", None)]:
        values = (fit.level if fit else 100) * wave(times) ** 0.3 + random.normal(size=len(times))
        values[200:240] *= 3
        values[300:350] = values[300]
        values[500:] *= 0.2
        live[key] = Series(np.cumsum(300 * values) if fit and fit.counter else values, times)
    return Stream(policy, live)


STREAMS = {
    each.__name__: each
    for each in (
        *(ordinary, counters, declared_counters, sticking, rhythms, erratic, worsening, gaps, daily_rows),
        *(least_change, no_history, no_times, times_left_out, requests, older_policy),
        *(pods, pods_without_times, counting_pods, unlike_pods),
    )
} | {
    "only_up": functools.partial(one_way, direction="up"),
    "only_down": functools.partial(one_way, direction="down"),
    "daily_rows_only_up": functools.partial(daily_rows, direction="up"),
}


# ---- both sides


class Outcome(NamedTuple):
    decisions: list  # of (key, position, decision, by)
    trace: np.ndarray  # for each row; NaN where it was not scored


def rows_in(live):
    """By time. Without times, or where they step back, one key after the other."""
    if all(own.times is not None and (np.diff(own.times) > 0).all() for own in live.values()):
        return list(zip(*rows_of(live), strict=True))
    return [
        (key, value, None if own.times is None else own.times[at])
        for key, own in live.items()
        for at, value in enumerate(own.values)
    ]


def by_kernel(policy, rows, requests):
    engine, decisions, trace = Engine(policy), [], blank_trace(len(rows))
    keys, values, times = map(list, zip(*rows, strict=True))
    ends = {times.index(time): request for time, request in requests.items()} | {len(rows): None}
    first = 0
    for end, request in sorted(ends.items()):
        part = slice(first, end)
        when = NO_TIMES if times[0] is None else np.array(times[part], float)
        decisions += engine.step(engine.index.add(keys[part]), np.array(values[part], float), when, trace[part])
        if request:
            method, key, *arguments = request
            getattr(engine, method)(engine.index.find(key), *arguments)
        first = end
    return Outcome([(d.key, d.position, d.decision, d.by) for d in decisions], trace)


def by_reference(policy, rows, requests):
    reference, waiting, trace = Reference(policy), dict(requests), blank_trace(len(rows))
    for at, (key, value, time) in enumerate(rows):
        if time in waiting:
            method, *arguments = waiting.pop(time)
            getattr(reference, method)(*arguments)
        if scored := reference.update(key, float(value), None if time is None else float(time)):
            trace[at] = scored.value, scored.expected, scored.above, scored.below, scored.score, 0
    return Outcome(reference.decisions, trace)


@functools.cache
def outcomes(name, seed):
    policy, live, requests = STREAMS[name](np.random.default_rng(seed))
    rows = rows_in(live)
    return rows, by_kernel(policy, rows, requests or {}), by_reference(policy, rows, requests or {})


def errors(found, wanted):
    """Of each row, in the units that TOLERANCE names."""
    units = {
        "residual": np.maximum(np.abs(wanted["residual"]), 1),
        "value": wanted["scale"],
        "expected": wanted["scale"],
        "scale": wanted["scale"],
        "below": wanted["below"],
    }
    return {field: np.abs(found[field] - wanted[field]) / unit for field, unit in units.items()}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", STREAMS)
def test_the_kernel_agrees_with_the_reference(name, seed):
    rows, kernel, reference = outcomes(name, seed)
    is_scored = reference.trace["state"] >= 0
    assert np.array_equal(kernel.trace["state"] >= 0, is_scored)
    for field, error in errors(kernel.trace, reference.trace).items():
        wrong = np.flatnonzero(is_scored & ~(error <= TOLERANCE))
        first = wrong[0] if len(wrong) else 0
        assert not len(wrong), f"{field} at {rows[first]}: {kernel.trace[first]}, not {reference.trace[first]}"
    assert kernel.decisions == reference.decisions != []


def test_the_streams_reach_every_kind_of_decision():
    reached = {(decision, by) for name in STREAMS for *_, decision, by in outcomes(name, 0)[1].decisions}
    plain = {(decision, None) for decision in ("normal", "high", "low", "stuck", "noisy")}
    assert reached == plain | {("normal", "accept_after"), ("high", "worse"), ("low", "worse")}

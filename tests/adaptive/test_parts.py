"""The adaptive model's certificate, calendar and medians against naive references, and its stored forms."""

from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from stopwise import Detector, InputError, Policy
from stopwise.engine.engine import Engine, traced
from stopwise.policy.adaptive import CALM
from stopwise.tracker.pattern import NO_HOUR, Hour, moment_at
from stopwise_design import certify, design, load_spec, simulate
from stopwise_design.certificate.watch import certify_watch
from stopwise_design.fit.adaptive import medians
from stopwise_design.model import scores
from stopwise_design.model.adaptive import calendar
from stopwise_design.problem import Problem
from support import moving_fleet


def spec(budget=4032, **fields):
    return load_spec(
        {"watch": {"normal": "normal", "false_alarm_every": budget}, "adaptive": {"interval": 300} | fields}
    )


@pytest.mark.parametrize("budget", [900, 4032, 1e6])
def test_the_certificate_against_a_dense_solution(budget):
    """The worst law is plain here: every score on one side, and each size as often as the band allows."""
    policy = design(spec(budget))
    table, upper = policy.table, Problem.of(policy).sets[0].upper[0].copy()
    upper[:, scores.SIDES == CALM] = 0
    upper[:, scores.SIDES == CALM] = 1 - upper.sum(axis=1, keepdims=True)
    calm = np.flatnonzero((table.theta < scores.THETAS) & (table.stop == 0))
    moves = np.zeros((len(table.stop),) * 2)
    for state in calm:
        np.add.at(moves[state], table.next[state], upper[table.theta[state]])
    times = np.linalg.solve(np.eye(len(calm)) - moves[np.ix_(calm, calm)], np.ones(len(calm)))
    certified = policy.certificate["false_alarm_every"]
    assert budget <= certified <= times[0] <= 1.0001 * certified
    assert certified < 1.002 * budget + 100  # which the excursions themselves take
    assert policy.certificate["about"] == "scores" and certify(policy) == policy.certificate


def test_simulated_scores_keep_the_certificate():
    policy = design(spec(1000))
    worst = simulate(policy, 2000)["scenarios"][0]
    low, high = worst["run_length_interval"]
    assert worst["truth"] == "normal" and low < policy.certificate["false_alarm_every"] < high


@pytest.mark.parametrize("slower", [0.05, 1.5, 12, 60])
def test_the_duration_holds_at_other_intervals(slower):
    """Their scores leave quiet as often in a day, so `slower` times as often in an observation."""
    given = spec(20160, interval=60).adaptive
    policy = design(spec(20160, interval=60))
    reach = policy.certificate["reach"] * slower ** (-1 / given.tail)
    problem = scores.score_problem(given, 20160 / slower, reach)
    assert certify_watch(problem, policy.table)["false_alarm_every"] * slower >= 20160


def test_certifying_against_a_heavier_tail():
    policy = design(spec())
    doubled = certify(policy, spec(excursions=2 * spec().adaptive.excursions))["false_alarm_every"]
    assert doubled == pytest.approx(policy.certificate["false_alarm_every"] / 2, rel=0.06)
    with pytest.raises(InputError, match="same faults"):
        certify(policy, spec(direction="up"))


def test_the_runtime_walks_the_certified_table():
    policy, times, values = moving_fleet(8, 400)
    for key in range(6):
        decisions, trace = traced(Engine(policy), f"k{key}", values[:, key].copy(), times)
        accepted, state, expected = {d.position for d in decisions if d.by}, 0, []
        for position, score in enumerate(trace["residual"], 1):
            if not np.isnan(score):
                state = policy.table.next[state, np.searchsorted(policy.encoding.edges, score, "right")]
            if position in accepted:
                state = 0
            elif policy.table.stop[state]:
                expected.append((position, policy.hypotheses[policy.table.decision[state]]))
                state = policy.table.start[policy.table.theta[state]]
        assert [(d.position, d.decision) for d in decisions if not d.by] == expected != []


def test_batches_and_other_keys_do_not_matter():
    policy, times, values = moving_fleet(8, 400)
    keys, apart, together = [f"k{key}" for key in range(8)], Detector(policy), Detector(policy)
    whole = [d for key, own in zip(keys, values.T, strict=True) for d in apart.update_many(key, own, times)]
    mixed = [d for time, own in zip(times, values, strict=True) for d in together.update_many(keys, own, [time] * 8)]
    assert sorted(mixed, key=lambda d: d.key) == whole
    assert {(d.decision, d.by) for d in whole} >= {("high", None), ("low", None), ("normal", "accept_after")}


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Australia/Lord_Howe", "Africa/Casablanca", "Asia/Kolkata"])
def test_local_times_against_zoneinfo(zone):
    days = calendar(zone, [])
    times = np.r_[np.random.default_rng(0).integers(0, 4e9, 300), days.changes, days.changes - 1]
    expected = [datetime.fromtimestamp(time, ZoneInfo(zone)).replace(tzinfo=UTC).timestamp() for time in times]
    hour = NO_HOUR
    for time, local in sorted(zip(times, expected, strict=True)):
        moment = moment_at(days, time, hour)
        hour = Hour(*moment.hour[:4], *map(np.uint32, moment.hour[4:]))
        assert moment.local == local
        assert moment.hour.before + moment.share == pytest.approx(local % 86400 / 3600)


@pytest.mark.filterwarnings("ignore:.*(All-NaN|Mean of empty)")
@pytest.mark.parametrize("days", [1, 2, 3, 8])
def test_medians_against_numpy(days):
    random = np.random.default_rng(days)
    table = np.where(random.random((days, 200)) < 0.3, np.nan, random.integers(0, 6, (days, 200)))
    whole, others = medians.of_columns(table)
    np.testing.assert_array_equal(whole, np.nanmedian(table, axis=0))
    np.testing.assert_array_equal(others, [np.nanmedian(np.delete(table, day, 0), axis=0) for day in range(days)])
    rows, columns = np.nonzero(np.isfinite(table))
    np.testing.assert_array_equal(medians.by_group(columns.copy(), table[rows, columns], 200), whole)


@pytest.mark.parametrize("kinds", [1, 3, 10**9])
def test_a_median_against_numpy(kinds):
    random = np.random.default_rng(kinds)
    for count in [*range(1, 100), 20_000, 20_001]:
        values = random.integers(0, kinds, count) / 7
        for ordered in (values, np.sort(values), np.sort(values)[::-1]):
            assert medians.of(ordered) == np.median(values)


SERIES = {"observations": 100, "level": 1, "noise": 1, "units": [1, 1, 1, 1]}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"timezone": "Mars/Olympus"}, "adaptive.timezone: 'Mars/Olympus' is not known"),
        ({"days_off": ["25.12.2026"]}, "adaptive.days_off: '25.12.2026' is not a date"),
        ({"weekend": ["sunday"]}, "Did you mean 'sun'"),
        ({"accept_after": "soon"}, "not a duration"),
        ({"interval": None, "accept_after": "1h"}, "the data have no times"),
        ({"series": SERIES | {"pattern": [[1, 2], [1]]}}, "differ in length"),
        ({"series": SERIES | {"pattern": [[1, 2]], "days": [0, 0, 0, 0, 0, 1, 1]}}, "a row of pattern"),
    ],
)
def test_bad_specs(fields, message):
    with pytest.raises(InputError, match=message):
        spec(**fields)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("slots", 10**6),
        ("pattern_first", -1),
        ("kinds", 99999),
        ("spreads_first", 10**6),
        ("spreads_first", -5),
        ("level", np.nan),
    ],
)
def test_a_policy_file_cannot_send_the_kernel_out_of_bounds(tmp_path, field, value):
    policy = design(spec(series=SERIES | {"pattern": [[1.0] * 24]}))
    fitted = policy.extras["adaptive_fitted"].copy()
    fitted[field] = value
    replace(policy, extras=policy.extras | {"adaptive_fitted": fitted}).save(tmp_path / "bad.npz")
    with pytest.raises(InputError, match="not sound"):
        Policy.load(tmp_path / "bad.npz")

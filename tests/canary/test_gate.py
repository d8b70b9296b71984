"""The gate's rules, and its errors against closed forms and seeded pairs."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from pairs import COUNTS, GAUGES, REQUESTS, gate_of, intervals_of
from stopwise import InputError
from stopwise_design.canary.backtest import least_change, verdicts
from stopwise_design.canary.config import Check, Config
from stopwise_design.canary.gate import Gate
from stopwise_design.canary.votes import WRONG_VOTES, Vote, observed_ratio, votes_on, wrong_votes
from support import slow, slow_except

NAN = math.nan


def ending(canary, baseline=1.0, gate=None, **columns):
    """The decision, its reason and the intervals that it took."""
    columns = {"canary": canary, "baseline": baseline} | columns
    pair = intervals_of(dict(zip(columns, np.broadcast_arrays(*columns.values()), strict=True)))
    verdict, _ = (gate or gate_of()).run([pair], lambda standing: None)
    return verdict.finding.decision, verdict.finding.reason, verdict.finding.intervals


@pytest.mark.parametrize(
    ("canary", "expected"),
    [
        ([1.22] * 30, ("pass", "votes", 9)),  # the root of 1.5 is 1.2247
        ([1.23] * 30, ("fail", "votes", 9)),
        ([1, 1, 1000] * 30, ("pass", "votes", 23)),
        ([4.01] * 30, ("fail", "broken", 3)),
        ([3.99] * 30, ("fail", "votes", 9)),
        ([1] * 8 + [10] * 30, ("fail", "broken", 11)),
        ([10, NAN] * 30, ("fail", "broken", 5)),
        ([10, 10, 1] * 30, ("fail", "votes", 23)),
        ([0.26] + [10] * 30, ("fail", "broken", 4)),
        ([0.24] + [10] * 30, ("fail", "votes", 11)),
        ([1, 2] * 200, ("undecided", "deadline", 206)),
        ([1] * 8, ("undecided", "no_data", 8)),
        ([NAN] * 30, ("undecided", "no_data", 10)),
        ([math.inf] * 30, ("undecided", "no_data", 10)),
        ([1] * 8 + [NAN] * 10 + [1] * 30, ("undecided", "no_data", 18)),
        ([NAN] * 9 + [1] * 30, ("pass", "votes", 18)),
        ([1] * 5 + [NAN] * 3 + [1] * 30, ("pass", "votes", 12)),
        ([1] * 5 + [NAN] * 4 + [1] * 30, ("undecided", "gaps", 13)),
        ([2, NAN] * 30, ("fail", "votes", 17)),
    ],
)
def test_the_rules_for_a_gauge(canary, expected):
    assert ending(canary) == expected


def test_a_gap_in_both_is_not_held_against_the_canary():
    assert ending([1, NAN] * 30, [1, NAN] * 30) == ("pass", "votes", 17)
    assert ending([1, NAN, NAN, NAN, 1] * 9, [1, 1, NAN, NAN, 1] * 9)[:2] == ("undecided", "gaps")
    assert ending([1] * 30, NAN) == ("undecided", "no_data", 10)


def test_a_deadline_only_takes_a_verdict_away():
    assert ending([1] * 30, gate=gate_of(deadline=8)) == ("undecided", "deadline", 8)
    assert ending([1] * 30, gate=gate_of(deadline=9)) == ("pass", "votes", 9)
    assert ending([9] * 30, gate=gate_of(deadline=3)) == ("fail", "broken", 3)


def test_downwards_a_half_means_half_of_the_baseline():
    gate = gate_of(direction="down")
    assert [ending([value] * 30, gate=gate)[:2] for value in (100, 0.71, 0.70, 0)] == [
        ("pass", "votes"),
        ("pass", "votes"),
        ("fail", "votes"),
        ("fail", "broken"),
    ]


def test_downwards_it_is_fewer_counts_that_fail():
    gate = gate_of(counts=True, direction="down")
    assert [ending([count] * 99, 1000, gate)[0] for count in (500, 1000, 2000)] == ["fail", "pass", "pass"]


def test_a_large_change_has_a_larger_factor_for_plainly_broken():
    gate = gate_of(worse_by="200%")
    assert [ending([value] * 30, gate=gate)[1] for value in (8.9, 9.1)] == ["votes", "broken"]


def test_a_negative_value_is_refused():
    with pytest.raises(InputError, match=r"baseline is -2\. A ratio needs"):
        ending([1, 1], [1, -2])


def test_counts_go_by_their_requests():
    gate = gate_of(counts=True, **REQUESTS)
    sizes = {"canary_requests": 10_000, "baseline_requests": 90_000}
    assert ending([1000] * 99, 9000, gate, **sizes) == ("pass", "votes", 15)
    assert ending([2000] * 99, 9000, gate, **sizes) == ("fail", "votes", 16)
    assert ending([9000] * 99, 9000, gate, **sizes) == ("fail", "broken", 3)
    assert ending([0] * 99, 9000, gate, **sizes | {"canary_requests": 0}) == ("undecided", "no_data", 10)


def test_no_errors_pass_only_with_enough_requests():
    gate = gate_of(counts=True, **REQUESTS)
    assert ending([0] * 300, 0, gate, canary_requests=1e5, baseline_requests=1e6) == ("pass", "votes", 15)
    assert ending([0] * 999, 0, gate, canary_requests=5, baseline_requests=1e6) == ("undecided", "deadline", 623)
    votes = gate_of(counts=True).ballots_on(intervals_of({"canary": [0] * 9000, "baseline": [0] * 9000}))["only"]
    assert np.mean(votes == Vote.FINE) == pytest.approx(1 - math.exp(-0.001 * 500), abs=0.02)


def test_fractions_of_counts_are_not_rounded_away():
    assert ending([0.49] * 2000, 0.02, gate_of(2000, counts=True, floor=1e-9))[0] == "fail"


def test_the_observed_ratio():
    pair = intervals_of({"canary": [2, 3, 400, NAN], "baseline": [1, 1, 1, 1]})
    assert observed_ratio(Check(canary="canary", baseline="baseline"), pair) == 3
    pair = intervals_of({"canary": [0, 6], "baseline": [5, 4], "canary_requests": [1, 2], "baseline_requests": [4, 5]})
    assert observed_ratio(Check(canary="canary", baseline="baseline", counts=True, **REQUESTS), pair) == 2
    assert (
        observed_ratio(Check(canary="canary", baseline="baseline"), intervals_of({"canary": [1], "baseline": [0]}))
        is None
    )


def ruin(wrong, up, down):
    """The chance that a walk which rises with the chance `wrong` reaches `up` before `-down`."""
    odds = (1 - wrong) / wrong
    return (odds**down - 1) / (odds ** (up + down) - 1)


def worst_false_fails(trial, up, down):
    """Of the walk and the rule, with no vote that is far better, by value iteration over the extreme laws."""
    wrong, broken = wrong_votes(trial.check), trial.broken_votes
    corners = [(0, 0), (wrong, 0), (0, broken), (wrong - broken, broken)]
    chance = np.zeros((up + down + 1, 4))  # by place in the walk, and broken votes in a row
    chance[-1] = chance[1:, 3] = 1
    for _ in range(20_000):
        fine, worse, worst = chance[:-2, :1], chance[2:, :1], chance[2:, 1:]
        chance[1:-1, :3] = np.max([(1 - p - q) * fine + p * worse + q * worst for p, q in corners], axis=0)
    return chance[down, 0]


@pytest.mark.parametrize(
    ("limit", "check"), [(0.05, {}), slow(0.001, {}), slow(0.25, {}), slow(0.05, {"counts": True})]
)
def test_the_certified_errors_are_those_of_the_rules_that_run(limit, check):
    (trial,) = gate_of(max_error=limit, **check).trials.values()
    up, down = (trial.judge(np.full(500, vote, np.int8)).intervals for vote in (Vote.WORSE, Vote.FINE))
    wrong = wrong_votes(trial.check)
    assert ruin(wrong, up, down) < worst_false_fails(trial, up, down) <= trial.false_fail <= limit
    assert ruin(wrong, down, up) <= trial.false_pass <= min(limit, 1.001 * ruin(wrong, down, up))


@pytest.mark.parametrize("mean", slow_except([0.05, 0.5, 2, 4, 8, 30], 2))
@pytest.mark.parametrize(
    ("worse_by", "canary_share", "limit"),
    [("10%", 0.5, 0.05), ("50%", 0.1, 0.25), ("50%", 0.5, 1e-6), ("100%", 0.5, 1e-4), ("300%", 0.9, 0.05)],
)
def test_poisson_counts_keep_what_the_certificate_assumes(mean, worse_by, canary_share, limit):
    (trial,) = gate_of(max_error=limit, counts=True, worse_by=worse_by, **REQUESTS).trials.values()
    check, random = trial.check, np.random.default_rng(0)
    requests = np.outer([canary_share, 1 - canary_share], np.full(200_000, 1000.0))
    rate = mean / requests.min()

    def votes(canary_rate):
        errors = random.poisson(requests * [[canary_rate], [rate]])
        found = votes_on(
            check, intervals_of(dict(zip(check.reads, [*errors, *requests], strict=True))), trial.broken_votes
        )
        return found[found != Vote.TIE]

    good, bad = votes(rate), votes(check.factor * (rate + check.floor))
    for marks in good >= Vote.WORSE, bad < Vote.WORSE:
        assert stats.binomtest(int(marks.sum()), len(marks), wrong_votes(check), "greater").pvalue > 1e-3
    assert np.mean(good == Vote.BROKEN) <= trial.broken_votes


@pytest.mark.parametrize("name", slow_except([*GAUGES, *COUNTS], "steady, 10 errors an interval"))
def test_heavy_tails_and_bursts_keep_both_limits(name):
    gate = gate_of(counts=True, **REQUESTS) if name in COUNTS else gate_of()
    random = np.random.default_rng(7)
    for factor, right, wrong in (1, "pass", "fail"), (1.5, "fail", "pass"):
        pair = intervals_of((GAUGES | COUNTS)[name](random, 100_000, factor))
        decisions = Counter(verdict.finding.decision for verdict in verdicts(gate, pair))
        assert decisions[wrong] <= 0.05 * decisions.total() and decisions[right] > 0.85 * decisions.total() > 500


def two_checks(**settings):
    checks = {name: {"canary": name, "baseline": "baseline"} for name in ("canary", "other")}
    return Gate.of(Config(checks=checks, **settings), 200)


def test_checks_divide_the_limit_on_false_fails():
    gate = two_checks()
    assert 0.04 < gate.false_fail <= 0.05 and 0.025 < gate.false_pass <= 0.05
    assert two_checks(max_miss=0.001).false_pass <= 0.001
    assert all(ruin(WRONG_VOTES, 11, 9) < trial.false_fail <= 0.025 for trial in gate.trials.values())


def test_the_chance_of_a_false_pass_is_that_of_the_weakest_check():
    checks = {name: {"canary": "a", "baseline": "b", "counts": name == "counts"} for name in ("gauge", "counts")}
    gate = Gate.of(Config(checks=checks), None)
    weakest, strongest = sorted((trial.false_pass for trial in gate.trials.values()), reverse=True)
    assert gate.false_pass == weakest > strongest


def test_all_checks_must_pass_and_the_first_to_fail_ends_the_run():
    gate = two_checks()
    assert ending([1] * 50, gate=gate, other=[2] * 3 + [1] * 47) == ("pass", "votes", 15)
    assert ending([2] * 50, gate=gate, other=[10] * 50) == ("fail", "broken", 3)
    assert ending([1] * 50, gate=gate, other=[1] * 8 + [10] * 42) == ("fail", "broken", 11)
    assert ending([1] * 50, gate=gate, other=NAN) == ("undecided", "no_data", 10)
    assert ending([NAN] * 50, gate=gate, other=[1] * 7 + [10] * 43) == ("fail", "broken", 10)


def test_a_backtest_runs_one_test_after_another_and_passes_over_gaps():
    canary = np.r_[[1] * 18, [NAN] * 500, [10] * 3, [1, 2] * 100, [2] * 9, [1] * 8]
    found = verdicts(gate_of(200), intervals_of({"canary": canary, "baseline": np.where(np.isnan(canary), NAN, 1)}))
    assert [verdict.finding[:2] for verdict in found] == [
        (9, "pass"),
        (9, "pass"),
        (3, "fail"),
        (200, "undecided"),
        (9, "fail"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("canary", "direction", "least"),
    [
        ([1.0], "up", 0.05),
        ([1.0] * 90 + [1.3] * 18, "up", 0.75),  # the root of 1.6 is under 1.3
        ([1.0] * 900 + [1.3] * 18, "up", 0.05),
        ([1.0, 1.3], "up", 0.75),
        ([0.75], "down", 0.5),
        ([4.0], "up", None),
    ],
)
def test_the_least_change_that_keeps_the_limit(canary, direction, least):
    past = intervals_of({"canary": np.resize(canary, 2754), "baseline": np.ones(2754)})
    assert (
        least_change(Check(canary="canary", baseline="baseline", direction=direction), (0.05, 0.05), 200, past) == least
    )


def test_no_change_is_suggested_below_one_that_misses_the_limit():
    """Counts get a longer test for a smaller change, which sits out these stretches."""
    past = intervals_of({"canary": np.resize([1e6] * 9 + [1.9e6] * 12 + [1e6] * 12, 3300), "baseline": [1e6] * 3300})
    check = Check(canary="canary", baseline="baseline", counts=True)
    assert {verdict.finding.decision for verdict in verdicts(gate_of(counts=True), past)} == {"pass"}
    assert least_change(check, (0.05, 0.05), 600, past) == 3

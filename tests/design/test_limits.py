"""A design ends within its time, never loses a table, and says what holds its gap open.

Where time matters, the clock is a count of its own readings, so the machine's speed does not.
"""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from ordinary import classic_objective, draw
from stopwise import StopwiseError
from stopwise_design import GapWarning, clock, design, designer, load_spec
from stopwise_design.model.discretise import discretise
from stopwise_design.report.explanation import sections
from stopwise_design.solver import keeper
from stopwise_design.solver.lattices import Lattices
from stopwise_design.solver.methods import TooLarge
from stopwise_design.solver.wide import ratio_bound
from support import PROBLEMS, ROOT, bernoulli, normal, slow

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")
SPECS = ROOT / "tests" / "cases" / "specs"
NEAR_COINS = {"hypotheses": {"a": bernoulli(0.3, max_error=0.05), "b": bernoulli(0.33, max_error=0.05)}}


@pytest.fixture
def seconds(monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(readings) / 1000)
    return clock.now


def keeps_its_limits(policy):
    return all(
        policy.certificate["errors"][name] <= laws["max_error"] for name, laws in policy.spec["hypotheses"].items()
    )


@pytest.mark.parametrize("name", [slow("cauchy"), slow("sobel-wald"), "wide-markov"])
def test_a_design_ends_within_a_tenth_of_its_limit(name, seconds):
    policy = design(load_spec(SPECS / f"{name}.toml"), time_limit=3)
    assert seconds() <= 3.3 and keeps_its_limits(policy)


@pytest.mark.slow
def test_a_late_certificate_gives_way_to_another_table(seconds, monkeypatch):
    certificate = designer._certificate
    tried = []

    def first_is_endless(problem, table, *rest):
        tried.append(table)
        while len(tried) == 1:
            clock.check()
        return certificate(problem, table, *rest)

    monkeypatch.setattr(designer, "_certificate", first_is_endless)
    monkeypatch.setattr(keeper, "_QUICKER", 0)  # by this clock, small tables are no quicker
    policy = design(load_spec(PROBLEMS / "rds_cpu.toml"), time_limit=200)
    assert seconds() <= 220 and keeps_its_limits(policy)
    assert policy.table is tried[1]


def test_the_keeper_holds_the_best_table_and_those_much_quicker_to_certify():
    problem = discretise(load_spec(PROBLEMS / "rds_cpu.toml")).problem
    kept = keeper.Keeper(problem, 1000, lambda _: None)
    kept.offer_bound(5, {})
    for objective, share_of_limits, seconds in [(9, 0.5, 1), (8, 0.5, 10), (7, 0.5, 20), (7.5, 0.5, 1), (6, 1.01, 1)]:
        values = np.nan_to_num(share_of_limits * problem.figures.limit)
        table = SimpleNamespace(stop=[], objective=objective)
        kept.offer(
            SimpleNamespace(problem=problem, table=table, objective=objective, values=values), None, None, seconds
        )
    assert [each.table.objective for each in kept.candidates] == [7, 9]
    assert kept.gap == pytest.approx(0.4) and kept.deadline < 1000 - 20


def test_a_table_whose_certificate_breaks_a_limit_makes_no_policy(monkeypatch):
    certificate = designer._certificate
    monkeypatch.setattr(designer, "_certificate", lambda *rest: certificate(*rest) | {"errors": {"a": 0.06, "b": 0.01}})
    with pytest.raises(StopwiseError, match="could not be certified"):
        design(load_spec(NEAR_COINS))


def test_a_plan_that_is_too_large_gives_way_to_a_smaller_table():
    certificate = design(load_spec(SPECS / "long-test.toml"), time_limit=3600, max_states=20_000).certificate
    assert certificate["states"] <= 20_000 and certificate["gap"] < 1


def test_heavy_tails_over_endless_ranges_have_a_classic_test():
    """The closest pair of members is far from the least favourable one, and a test of it could be held for ever."""
    assert classic_objective(load_spec(SPECS / "cauchy.toml")) < 11.5


@pytest.mark.parametrize("failure", [slow(TooLarge), clock.OutOfTime])
def test_a_solver_that_fails_leaves_the_classic_test(failure, monkeypatch):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(Lattices, "solve", fail)
    policy = design(load_spec(PROBLEMS / "rds_cpu.toml"))
    assert keeps_its_limits(policy) and policy.certificate["objective"] <= 1.05 * classic_objective(
        load_spec(policy.spec)
    )


@pytest.mark.parametrize(
    ("spec", "options", "cause", "words"),
    [
        slow(PROBLEMS / "three_bands.toml", {"max_states": 3000}, "states", "higher --max-states"),
        slow(
            {"hypotheses": {f"h{k}": normal(k / 4, max_error=0.05) for k in range(6)}, "observation": {"bins": 4}},
            {"max_states": 9000},
            "size",
            "a classic one",
        ),
        slow(SPECS / "wide-markov.toml", {"max_states": 60_000}, "adversaries", "stay put"),
        (
            {
                "hypotheses": {"a": bernoulli(0.2, max_error=0.05), "b": bernoulli(0.8, max_error=0.05)},
                "stopping": {"at_random": False},
            },
            {},
            "steps",
            "move in steps",
        ),
    ],
    ids=["states", "size", "adversaries", "steps"],
)
def test_what_holds_the_gap_open_is_said(spec, options, cause, words):
    with pytest.warns(GapWarning, match=words):
        policy = design(load_spec(spec), time_limit=3600, **options)
    assert policy.certificate["gap_held_by"] == cause
    assert any(words in sentence for part in sections(policy.certificate, policy.spec) for sentence in part.sentences)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gap"), [("wide-markov", 0.02), ("long-test", 0.01), ("one-sided", 0.02), ("rare", 0.05)]
)
def test_long_tests_and_wide_sets_meet_their_gaps(name, gap):
    policy = design(load_spec(SPECS / f"{name}.toml"), gap, time_limit=3600)
    assert keeps_its_limits(policy) and 0 <= policy.certificate["gap"] <= gap


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 16, 36, 54, 74])
def test_ordinary_specs(seed):
    policy = design(load_spec(draw(seed)[0]), 0.03, time_limit=3600, max_states=50_000)
    assert keeps_its_limits(policy)
    assert (
        policy.certificate["lower_bound"]
        <= policy.certificate["objective"]
        <= 1.001 * classic_objective(load_spec(policy.spec))
    )


@pytest.mark.slow
def test_a_slow_lattice_cannot_take_the_time_for_armitages_test(monkeypatch):
    def takes_all_the_time(*_):
        raise clock.OutOfTime

    spec = load_spec(draw(75)[0])  # three coins, whose best knockout takes 3,860 observations
    monkeypatch.setattr(Lattices, "solve", takes_all_the_time)
    policy = design(spec, time_limit=3600)
    assert keeps_its_limits(policy) and policy.certificate["run_length"] < 3200


@pytest.mark.slow
def test_a_table_is_brought_close_to_its_limits_before_refining_that_may_be_in_vain(monkeypatch):
    solve = Lattices.solve

    def late_when_fine(self, multipliers, resolution):
        if resolution > 14:
            raise clock.OutOfTime
        return solve(self, multipliers, resolution)

    monkeypatch.setattr(Lattices, "solve", late_when_fine)
    monkeypatch.setattr(ratio_bound, "_LOSSES", ratio_bound._LOSSES[:4])
    policy = design(load_spec(SPECS / "sobel-wald.toml"), time_limit=3600)
    assert keeps_its_limits(policy) and policy.certificate["run_length"] < 12.2

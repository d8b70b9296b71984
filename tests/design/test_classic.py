"""The classic test and Wald's bound, with which every design begins and which reach the longest tests."""

import math

import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse import linalg

from stopwise import Detector, Policy, StopwiseError
from stopwise_design import certify, design, load_spec
from stopwise_design.certificate import linear, proved
from stopwise_design.certificate.chain import Chain
from stopwise_design.certificate.repeated import certify_tests
from stopwise_design.certificate.separation import Pairs
from stopwise_design.certificate.shape import ENDLESS, longest_test
from stopwise_design.certificate.wald_bound import wald_bound
from stopwise_design.model.discretise import discretise
from stopwise_design.problem import LawSet, Timing
from stopwise_design.report.explanation import sections
from stopwise_design.solver.classic.increments import Evidence, Room, increments
from stopwise_design.solver.plan import classic_table
from stopwise_design.solver.steering import steer
from stopwise_design.study.sampling_plan import steps
from support import PROBLEMS, bernoulli, designed, normal, poisson, slow

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")
NO_MEMORY = np.zeros((1, 3), np.int32)


def problem_of(hypotheses, **more):
    return discretise(load_spec({"hypotheses": hypotheses, **more})).problem


def coins(first, second):
    return special.rel_entr(first, second) + special.rel_entr(1 - first, 1 - second)


def wald(problem):
    return wald_bound(problem, Pairs(problem))


def test_walds_bound_for_two_coins():
    found = wald(problem_of({"a": bernoulli(0.3, max_error=0.01), "b": bernoulli(0.35, max_error=0.1)}))
    by_hand = (coins(0.99, 0.1) / coins(0.3, 0.35) + coins(0.9, 0.01) / coins(0.35, 0.3)) / 2
    assert by_hand * (1 - 1e-5) <= found.objective <= by_hand


def test_walds_bound_with_prices_is_the_least_over_all_errors():
    found = wald(problem_of({"a": bernoulli(0.3, error_cost=9e3), "b": bernoulli(0.35, error_cost=4e4)}))
    first, second = np.meshgrid(*[np.geomspace(1e-4, 0.4, 1500)] * 2)
    lengths = coins(1 - first, second) / coins(0.3, 0.35) + coins(1 - second, first) / coins(0.35, 0.3)
    least = (lengths / 2 + 9e3 * first + 4e4 * second).min()
    assert least * (1 - 1e-3) <= found.objective <= least


def test_walds_bound_allows_for_a_telling_first_theta():
    """All the evidence comes at the start, so a bound from the mean divergence alone would be far too high."""
    hypotheses = {
        "a": {"pmf": [[0.999, 0.001], [0.5, 0.5]], "max_error": 0.01},
        "b": {"pmf": [[0.001, 0.999], [0.51, 0.49]], "max_error": 0.01},
    }
    memory = {"kind": "table", "next": [[1, 1], [1, 1]], "initial": 0}
    assert wald(problem_of(hypotheses, memory=memory)).objective == 1


@pytest.mark.parametrize(
    "name", ["rds_cpu", "bernoulli_kw", slow("bernoulli_three"), "bernoulli_any_process", slow("normal_kw")]
)
def test_walds_bound_is_below_the_optimum_and_the_classic_test_above(name):
    problem = discretise(load_spec(PROBLEMS / f"{name}.toml")).problem
    classic = certify_tests(problem, classic_table(problem))
    assert wald(problem).objective <= designed(name).certificate["objective"] <= classic["objective"]
    assert not (np.array(list(classic["errors"].values())) > problem.limits).any()


@pytest.mark.parametrize("seed", range(6))
def test_rounding_does_not_become_a_drift(seed):
    """The evidence of one observation is a thousandth of its spread."""
    random = np.random.default_rng(seed)
    one = random.dirichlet([5, 5, 5])[None] if seed else np.array([[0.25, 0.5, 0.25]])
    other = one * np.exp(0.003 * (random.normal(size=3) if seed else np.arange(3)))
    other /= other.sum()
    evidence = Evidence.of(one, other, NO_MEMORY)
    found = increments(evidence, 6, Room(price=1e-11, most_levels=3e6), of_counts=False)
    for law in (one, other):
        assert (law * found.unit * found.steps).sum() == pytest.approx((law * evidence.ratio).sum(), rel=0.15)


@pytest.mark.parametrize(
    ("first", "second"),
    [(0.05, 0.054), (0.0002, 0.0004), pytest.param(0.05, 0.0505, marks=pytest.mark.slow)],
    ids=["conversions", "rare", "a million"],
)
def test_long_tests_are_as_long_as_walds_formula_says(first, second):
    spec = load_spec({"hypotheses": {"a": bernoulli(first, max_error=0.05), "b": bernoulli(second, max_error=0.05)}})
    policy = design(spec, time_limit=3600)
    formula = coins(0.95, 0.05) * (1 / coins(first, second) + 1 / coins(second, first)) / 2
    assert 10_000 < formula <= policy.certificate["run_length"] <= 1.015 * formula
    assert max(policy.certificate["errors"].values()) <= 0.05
    assert any(step.stops for step, _ in zip(steps(policy), range(10_000), strict=False))


@pytest.mark.slow
def test_a_knockout_keeps_its_certificate_in_the_real_detector():
    rates = 0.1, 0.13, 0.16, 0.2
    spec = load_spec({"hypotheses": {f"p{p}": bernoulli(p, max_error=0.05) for p in rates}})
    policy = design(spec, time_limit=3600, max_states=20_000)
    assert policy.certificate["gap_held_by"] == "size"
    for rate in rates:
        values = (np.random.default_rng(0).random(4_000_000) < rate) * 1.0
        found = Detector(policy).update_many("k", values)
        wrong = np.mean([each.decision != f"p{rate}" for each in found])
        lengths = np.array([each.observations for each in found])
        assert wrong == pytest.approx(policy.certificate["errors"][f"p{rate}"], abs=4 * math.sqrt(0.05 / len(found)))
        certified = policy.certificate["run_lengths"][f"p{rate}"]["worst"]
        assert lengths.mean() == pytest.approx(certified, abs=4 * lengths.std() / math.sqrt(len(found)))


@pytest.mark.slow
def test_hypotheses_equally_far_apart_are_halved():
    """In a match of two of them, the third has no drift."""
    dice = {f"h{k}": {"pmf": (0.33 + 0.01 * np.eye(3)[k]).tolist(), "max_error": 0.01} for k in range(3)}
    problem = problem_of(dice)
    designed_length = design(load_spec({"hypotheses": dice}), time_limit=3600).certificate["run_length"]
    assert designed_length < 0.9 * certify_tests(problem, classic_table(problem))["run_length"]


def test_the_members_of_a_one_of_play_each_for_itself():
    two_sided = {"one_of": [normal(-0.05), normal(0.05)], "max_error": 0.05}
    problem = problem_of({"same": normal(0, max_error=0.05), "differs": two_sided})
    found = certify_tests(problem, classic_table(problem))
    fixed_size = ((special.ndtri(0.975) + special.ndtri(0.95)) / 0.05) ** 2
    assert max(found["errors"].values()) <= 0.05 and found["run_length"] < 1.1 * fixed_size


@pytest.mark.parametrize("stopping", [{"max_observations": 60}, {"look_every": 7}])
def test_the_classic_test_keeps_the_timing(stopping):
    problem = problem_of({"a": normal(0, max_error=0.05), "b": normal(0.5, max_error=0.05)}, stopping=stopping)
    found = certify_tests(problem, classic_table(problem))
    assert max(found["errors"].values()) <= 0.05 and found["run_length"] < 30
    assert found["max_observations"] <= stopping.get("max_observations", math.inf)


def conversions(first, second, **stopping):
    hypotheses = {"a": bernoulli(first, max_error=0.05), "b": bernoulli(second, max_error=0.2)}
    return load_spec({"hypotheses": hypotheses, "stopping": stopping})


@pytest.mark.slow
def test_a_long_test_with_looks_counts_from_look_to_look(tmp_path):
    design(conversions(0.05, 0.054, look_every=500), time_limit=3600).save(tmp_path / "p.npz")
    policy = Policy.load(tmp_path / "p.npz")
    certificate = policy.certificate
    assert certificate["max_observations"] == 2**53 - 1 and certify(policy) == certificate
    assert 10_000 < certificate["run_length"] < certificate["lower_bound"] + 500
    said = [sentence for part in sections(certificate, policy.spec) for sentence in part.sentences]
    assert "A test may stop only after every 500 observations, and has no last look." in said

    found = Detector(policy).update_many("k", (np.random.default_rng(0).random(10_000_000) < 0.054) * 1.0)
    lengths = np.array([each.observations for each in found])
    assert not (lengths % 500).any()
    certified = certificate["run_lengths"]["b"]["worst"]
    assert lengths.mean() == pytest.approx(certified, abs=4 * lengths.std() / math.sqrt(len(found)))
    assert np.mean([each.decision == "a" for each in found]) == pytest.approx(0.2, abs=4 * 0.4 / math.sqrt(len(found)))


@pytest.mark.parametrize(
    "fault", [slow("another interval"), "an early stop", slow("a short cut"), slow("a loop"), slow("a horizon")]
)
def test_a_table_that_counts_round_is_held_to_its_looks(fault):
    table = design(conversions(0.05, 0.07, look_every=10), time_limit=3600, max_states=5000).table
    assert longest_test(table, Timing(look_every=10)) == ENDLESS
    second = table.next[table.start[0], 0]
    if fault == "an early stop":
        table.stop[second] = 0.5
    if fault == "a short cut":
        table.next[second, 0] = table.next[table.next[second, 0], 0]
    if fault == "a loop":
        table.next[second, 0] = second
    timing = {"another interval": Timing(look_every=20), "a horizon": Timing(3000, 10)}.get(fault, Timing(None, 10))
    with pytest.raises(StopwiseError, match="does not keep"):
        longest_test(table, timing)


@pytest.mark.slow
def test_a_long_test_with_looks_begins_with_the_small_table():
    """One that counts to a last look would fit too, but only if its counts were rounded."""
    hypotheses = {name: poisson(mu, max_error=0.01) for name, mu in (("a", 2), ("b", 2.1))}
    spec = load_spec({"hypotheses": hypotheses, "stopping": {"look_every": 100, "at_random": False}})
    certificate = design(spec, gap=0.05, time_limit=3600).certificate
    assert certificate["gap"] <= 0.05 and certificate["states"] < 200_000


@pytest.mark.slow
def test_a_test_ends_before_its_horizon_where_the_table_would_be_too_large():
    spec = conversions(0.05, 0.07, max_observations=100_000)
    whole = design(spec, time_limit=3600).certificate
    short = design(spec, time_limit=3600, max_states=30_000).certificate
    assert short["states"] <= 30_000 < whole["states"] and short["max_observations"] < 2000
    assert short["run_length"] < 1.1 * whole["run_length"]


@pytest.mark.parametrize("steepness", [0.3, 1, 8])
def test_steering_ends_just_within_the_limits(steepness):
    limits = np.array([0.01, 0.002])
    found = steer(lambda m: m**-steepness, (2 / limits) ** (1 / steepness) * [0.3, 3], limits, 0.002, 20)
    assert (0.99 * limits <= found**-steepness).all() and (found**-steepness <= limits).all()


def test_a_long_walk_has_the_gamblers_ruin_length():
    size = 20_001
    stop = np.zeros(size)
    stop[[0, -1]] = 1
    moves = np.clip(np.arange(size)[:, None] + [-1, 1], 0, size - 1).astype(np.int32)
    found = proved.longest(Chain(moves, stop, np.zeros(size, np.int32)), LawSet.single(np.array([[0.5, 0.5]])))
    assert 1e8 <= found[size // 2] <= 1.001e8


def test_elimination_is_never_tried_where_it_would_fill_the_matrix(monkeypatch):
    """Moves at random have no band. Iterating is made to fail on them, round after round."""
    size = 9000
    moves = np.random.default_rng(0).integers(size, size=(size, 5)).astype(np.int32)
    stop = (np.arange(size) % 20 == 0) * 1.0
    iterate = linear.Linear._iterate
    monkeypatch.setattr(linear.Linear, "_iterate", lambda *arguments: (iterate(*arguments)[0], False))
    monkeypatch.setattr(linear.linalg, "splu", None)
    found = proved.longest(Chain(moves, stop, np.zeros(size, np.int32)), LawSet.single(np.full((1, 5), 0.2)))
    going = sparse.csr_array(((1 - stop).repeat(5) / 5, moves.ravel(), np.arange(size + 1) * 5))
    assert found == pytest.approx(linalg.gmres(sparse.eye_array(size) - going, 1 - stop, rtol=1e-10)[0], abs=1e-5)


@pytest.mark.slow
def test_hypotheses_in_a_row_are_compared_all_at_once():
    """No knockout is short enough for this horizon, and no lattice has room."""
    hypotheses = {f"at{k}": normal(k / 2, contamination=0.005, max_error=0.05) for k in (2, 0, 3, 1)}
    spec = load_spec({"hypotheses": hypotheses, "stopping": {"max_observations": 100}, "observation": {"bins": 16}})
    assert classic_table(discretise(spec).problem) is None
    certificate = design(spec, time_limit=3600, max_states=10_000).certificate
    assert max(certificate["errors"].values()) <= 0.05 and certificate["max_observations"] <= 100
    assert certificate["run_length"] < (2 * special.ndtri(0.975) / 0.5) ** 2  # the fixed size without outliers

"""The tests that practitioners run: truncated, in groups, over ranges and with priors; their curves and plans."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from scipy import stats

import naive
from stopwise import Detector, InputError, Policy, StopwiseError
from stopwise_design import certify, design, load_spec, simulate
from stopwise_design.certificate.shape import longest_test
from stopwise_design.model.discretise import discretise
from stopwise_design.problem import Timing
from stopwise_design.study.curve import curve, parse_vary
from stopwise_design.study.sampling_plan import steps
from support import PROBLEMS, bernoulli, call, designed, normal, poisson, run, walk_policy

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")


def lots(good=0.02, bad=0.1, **stopping):
    hypotheses = {"accept": bernoulli(good, max_error=0.05), "reject": bernoulli(bad, max_error=0.1)}
    return design(load_spec({"hypotheses": hypotheses, "stopping": stopping}))


def plan_of(policy):
    return [asdict(step) for step in steps(policy)]


@pytest.mark.parametrize(
    "stopping", [{"max_observations": 80}, {"max_observations": 105, "look_every": 20, "at_random": False}]
)
def test_a_truncated_test_its_curve_and_its_plan_agree_with_a_forward_recursion(stopping):
    policy = lots(**stopping)
    plan, certificate = plan_of(policy), policy.certificate
    assert len(plan) == certificate["max_observations"] <= stopping["max_observations"]
    assert not any(step["stops"] for step in plan if step["observations"] % stopping.get("look_every", 1))
    for name, p, limit in (("accept", 0.02, 0.05), ("reject", 0.1, 0.1)):
        decided, length = naive.follow_plan(plan, [1 - p, p])
        assert certificate["errors"][name] == pytest.approx(1 - decided[name], rel=1e-8) and 1 - decided[name] <= limit
        assert certificate["run_lengths"][name]["worst"] == pytest.approx(length, rel=1e-8)
    for point in curve(policy, parse_vary(policy, "p=0:0.2"))["points"]:
        decided, length = naive.follow_plan(plan, [1 - point["value"], point["value"]])
        assert point["decisions"] == pytest.approx(decided, abs=1e-8)
        assert point["run_length"] == pytest.approx(length, rel=1e-8)


@pytest.mark.parametrize("horizon", [1, 7, 25])
def test_a_truncated_test_is_the_exact_optimum(horizon):
    rates, costs = np.array([0.2, 0.5, 0.7]), np.array([90, 200, 120])
    hypotheses = {f"h{k}": bernoulli(p, error_cost=cost) for k, (p, cost) in enumerate(zip(rates, costs, strict=True))}
    certificate = design(load_spec({"hypotheses": hypotheses, "stopping": {"max_observations": horizon}})).certificate
    optimum = naive.optimal_cost(np.column_stack([1 - rates, rates]), np.full(3, 1 / 3), costs, horizon)
    assert certificate["lower_bound"] <= optimum <= certificate["objective"] <= optimum * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_robust_lower_bound_against_a_list_of_all_tests(seed):
    random, count = np.random.default_rng(seed), 2 + seed % 2
    centres = np.linspace(0.12, 0.88, count) + random.uniform(-0.03, 0.03, count)
    rates = centres[:, None] + random.uniform(0.01, 0.06, (count, 1)) * [-1, 1]
    costs, horizon = random.uniform(8, 25, count), 6 - count
    hypotheses = {
        f"h{k}": {"lower": [1 - high, low], "upper": [1 - low, high], "error_cost": cost}
        for k, ((low, high), cost) in enumerate(zip(rates, costs, strict=True))
    }
    best = naive.best_robust_test(rates, np.full(count, 1 / count), costs, horizon)
    truncated = design(
        load_spec({"hypotheses": hypotheses, "stopping": {"max_observations": horizon}}), 0.03
    ).certificate
    assert 0.95 * best <= truncated["lower_bound"] <= best <= truncated["objective"] <= 1.03 * best
    assert design(load_spec({"hypotheses": hypotheses}), 0.1).certificate["lower_bound"] <= best


def test_limits_that_so_few_observations_cannot_meet_are_refused():
    with pytest.raises(InputError, match="no test of at most 30 observations"):
        lots(max_observations=30)


def test_a_table_that_breaks_its_timing_is_not_certified():
    for timing in (Timing(horizon=50), Timing(look_every=2)):
        with pytest.raises(StopwiseError, match="does not keep"):
            longest_test(walk_policy().table, timing)


def test_ranges_give_a_plan_that_holds_all_over_them(tmp_path):
    hypotheses = {"few": poisson([0, 5], max_error=0.01), "many": poisson([9, np.inf], max_error=0.01)}
    design(load_spec({"hypotheses": hypotheses, "stopping": {"max_observations": 12}})).save(tmp_path / "p.npz")
    policy = Policy.load(tmp_path / "p.npz")
    certificate = certify(policy)
    assert certificate["gap"] <= 0.02
    for name, rates in (("few", [0.1, 4, 5]), ("many", [9, 10, 15])):
        for mu in rates:
            decided, length = naive.follow_plan(plan_of(policy), stats.poisson(mu).pmf(np.arange(90)))
            assert 1 - decided[name] <= certificate["errors"][name] + 1e-8 <= 0.01 + 1e-8
            assert length <= certificate["run_lengths"][name]["worst"] + 1e-8
    assert {d.decision for d in Detector(policy, 0).update_many("k", [10**6] * 5)} == {"many"}


@pytest.mark.parametrize(
    ("law", "name", "values"),
    [
        ({"family": "expon", "scale": [2, np.inf]}, "scale", np.geomspace(2, 1e9, 60)),
        ({"family": "norm", "scale": [0, 1.5]}, "scale", np.geomspace(1e-6, 1.5, 60)),
        ({"family": "gamma", "a": [0.5, 3]}, "a", np.linspace(0.5, 3, 60)),
        ({"family": "binom", "n": [2, 9], "p": 0.3}, "n", range(2, 10)),
    ],
)
def test_the_bands_of_a_range_contain_it(law, name, values):
    edges = np.array([-0.5, 0.2, 0.7, 1.5, 3.5])
    laws = discretise(load_spec({"observation": {"edges": edges}, "hypotheses": {"a": {"law": law}, "b": normal(-9)}}))
    bands, fixed = laws.problem.sets[0], {key: value for key, value in law.items() if key not in ("family", name)}
    for value in values:
        masses = np.diff(getattr(stats, law["family"])(**fixed, **{name: value}).cdf(np.r_[-np.inf, edges, np.inf]))
        assert ((bands.lower[:, 0] - 1e-12 <= masses) & (masses <= bands.upper[:, 0] + 1e-12)).all(axis=1).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hypotheses": {"a": bernoulli([0.5, 0.1]), "b": bernoulli(0.9)}}, "smaller end first"),
        ({"hypotheses": {"a": bernoulli([0.5, 2]), "b": bernoulli(0.1)}}, "must lie within"),
        ({"hypotheses": {"a": normal([0, 1], [1, 2]), "b": normal(9)}}, "both loc and scale"),
        ({"hypotheses": {"a": normal(0, prior=0.5), "b": normal(9)}}, "only some have a prior"),
        ({"hypotheses": {"a": normal(0, prior=0.5), "b": normal(9, prior=0.9)}}, r"sum to 1\.4"),
        ({"stopping": {"max_observations": 3, "look_every": 5}}, "below look_every"),
        ({"stopping": {"look_every": 5}, "run_length": [{"under": "anything"}]}, "does not go with"),
        ({"stopping": {"look_every": 5}, "watch": {"normal": "a", "false_alarm_every": 99}}, "no meaning with"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        load_spec({"hypotheses": {"a": normal(0), "b": normal(1)}} | changes)


def test_priors_and_a_cost_for_each_observation_give_the_bayes_risk():
    rates, priors, losses = np.array([0.3, 0.6]), np.array([0.9, 0.1]), np.array([50, 400])
    hypotheses = {f"h{k}": bernoulli(rates[k], prior=priors[k], error_cost=losses[k]) for k in range(2)}
    certificate = design(load_spec({"hypotheses": hypotheses, "stopping": {"observation_cost": 0.25}})).certificate
    risk = naive.optimal_cost(np.column_stack([1 - rates, rates]), 0.25 * priors, priors * losses, 400)
    assert certificate["lower_bound"] <= risk <= certificate["objective"] <= 1.002 * risk


@pytest.mark.parametrize("criterion", [{"max_error": 0.05}, {"error_cost": 150}])
@pytest.mark.slow
def test_one_of_counts_by_its_worst_member(criterion):
    hypotheses = {
        "fair": bernoulli(0.5, **criterion),
        "biased": {"one_of": [bernoulli(0.2), bernoulli(0.75)], **criterion},
    }
    policy = design(load_spec({"hypotheses": hypotheses}))
    certificate = policy.certificate
    members = [naive.follow_plan(plan_of(policy), [1 - p, p]) for p in (0.2, 0.75)]
    assert certificate["errors"]["biased"] == pytest.approx(max(decided["fair"] for decided, _ in members))
    assert certificate["run_lengths"]["biased"]["worst"] == pytest.approx(max(length for _, length in members))
    assert 0 <= certificate["gap"] <= 0.01
    assert {each["truth"] for each in simulate(policy, 100)["scenarios"]} == {"fair", "biased"}


@pytest.mark.slow
def test_kiefer_weiss_finds_its_own_worst_parameter():
    spec = load_spec(PROBLEMS / "bernoulli_kw.toml").document() | {"run_length": [{"one_of": [bernoulli([0, 1])]}]}
    policy = design(load_spec(spec), time_limit=3600)
    certificate = policy.certificate
    assert certificate["lower_bound"] <= 134.3345 <= certificate["run_length"] <= 135.5 and certificate["gap"] <= 0.01
    slowest = max(
        point["run_length"] for point in curve(policy, parse_vary(policy, "p=0.07:0.1", points=100))["points"]
    )
    assert slowest <= certificate["run_length"] <= 1.004 * slowest


def test_a_watch_policy_is_near_its_lower_bound():
    spec = {"hypotheses": {"a": normal(0), "b": normal(1)}, "watch": {"normal": "a", "false_alarm_every": 930}}
    certificate = design(load_spec(spec)).certificate
    # The textbook CUSUM with k = 0.5 and h = 5 has a false alarm every 930.9 observations, and a delay of 10.38.
    assert 10.3 <= certificate["lower_bound"] <= 10.38 * 1.005
    assert certificate["lower_bound"] <= certificate["delays"]["b"]["worst"] and certificate["gap"] <= 0.01


@pytest.mark.slow
def test_the_commands(tmp_path):
    lots(max_observations=100, at_random=False).save(path := tmp_path / "p.npz")
    found = json.loads(call("curve", path, "--vary", "p=0.02,0.1", "--json").stdout)
    assert [point["decisions"]["accept"] >= 0.95 for point in found["points"]] == [True, False]
    assert "decides reject" in run("curve", path).stdout
    assert "0 or fewer" in run("plan", path).stdout
    assert call("certify", path).stderr == "The stored certificate matches the table.\n"
    for arguments, message in (
        (["--vary", "q=0:1"], "unknown parameter 'q'"),
        (["--vary", "p=0:2"], "outside the range"),
    ):
        refused = call("curve", path, *arguments)
        assert refused.returncode == 2 and message in refused.stderr
    designed("rds_cpu").save(path)
    assert "has a continuous law" in call("plan", path).stderr

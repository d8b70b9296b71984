"""What must hold of every design, on seeded random problems."""

import numpy as np
import pytest

import naive
from stopwise import InputError
from stopwise_design import Analysis, GapWarning, design, load_spec
from stopwise_design.problem import Problem
from support import PROBLEMS, bernoulli, designed, normal, slow

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")


def random_spec(seed, widening=0.0):
    random = np.random.default_rng(seed)
    count, memory = 2 + (seed % 4 == 3), seed % 3 == 1
    hypotheses = {}
    for k in range(count):
        rows = random.dirichlet(2 + 14 * np.eye(3)[k], 2 if memory else 1) * 0.9 + 0.1 / 3
        criterion = {"max_error": random.uniform(0.01, 0.1)} if seed % 2 else {"error_cost": random.uniform(20, 200)}
        kind = [{}, {"band": [0.9, 1.2]}][random.integers(2)]
        hypotheses[f"h{k}"] = {"pmf": rows, "contamination": random.choice([0, 0.03]) + widening, **kind, **criterion}
    terms = [[], [{"under": "h0"}], [{"under": ["h0", "h1"]}], [{"under": "anything"}, {"under": "h1", "weight": 0.2}]]
    spec = {"hypotheses": hypotheses, "run_length": terms[0 if count > 2 else random.integers(4)]}
    return load_spec(spec | ({"memory": {"kind": "table", "next": [[0, 1, 1], [1, 0, 0]]}} if memory else {}))


def adversary(random, laws, table):
    """A random extreme law of the set for each state."""
    corners = [
        np.concatenate(
            [naive.corners(laws.lower[m, t], laws.upper[m, t], laws.outliers[m]) for m in range(len(laws.lower))]
        )
        for t in range(laws.lower.shape[1])
    ]
    return np.array([corners[theta][random.integers(len(corners[theta]))] for theta in table.theta])


def runs(random, table, masses, theta, count=4000):
    states, lengths, running = np.full(count, table.start[theta]), np.zeros(count), np.arange(count)
    while len(running):
        symbols = (masses[states[running]].cumsum(axis=1)[:, :-1] <= random.random((len(running), 1))).sum(axis=1)
        states[running], lengths[running] = table.next[states[running], symbols], lengths[running] + 1
        running = running[random.random(len(running)) >= table.stop[states[running]]]
    return table.decision[states], lengths


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_random_problems(seed):
    policy = design(random_spec(seed), 0.05, max_states=20_000)
    certificate, problem, analysis = policy.certificate, Problem.of(policy), Analysis(policy)
    assert certificate["lower_bound"] <= certificate["objective"]
    random = np.random.default_rng(seed)
    for k, name in enumerate(policy.hypotheses):
        error = certificate["errors"][name]
        assert analysis.errors(name)[policy.table.start].max() == error
        assert not error > problem.limits[k]
        feasible = [adversary(random, problem.sets[k], policy.table), analysis.worst_laws(name)]
        for masses, theta in ((masses, theta) for masses in feasible for theta in problem.starts):
            decided, lengths = runs(random, policy.table, masses, theta)
            assert np.mean(decided != k) <= error + 4.5 * np.sqrt(error / len(decided))
            assert (
                lengths.mean() <= certificate["run_lengths"][name]["worst"] + 4.5 * lengths.std() / len(decided) ** 0.5
            )
    wider = design(random_spec(seed, widening=0.03), 0.05, max_states=20_000).certificate
    assert wider["objective"] >= certificate["lower_bound"]


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_enclose_the_exact_optimum(seed):
    random = np.random.default_rng(seed)
    rates = np.linspace(0.15, 0.85, 2 + seed % 2) + random.uniform(-0.05, 0.05, 2 + seed % 2)
    costs = random.uniform(20, 300, len(rates))
    hypotheses = {f"h{k}": bernoulli(p, error_cost=cost) for k, (p, cost) in enumerate(zip(rates, costs, strict=True))}
    certificate = design(load_spec({"hypotheses": hypotheses})).certificate
    optimum = naive.optimal_cost(np.column_stack([1 - rates, rates]), np.full(len(rates), 1 / len(rates)), costs, 400)
    assert certificate["lower_bound"] <= optimum <= certificate["objective"] <= 1.01 * optimum


def test_limits_between_two_thresholds_are_met_by_randomised_stopping():
    policy = design(
        load_spec({"hypotheses": {"a": bernoulli(0.3, max_error=0.02), "b": bernoulli(0.7, max_error=0.02)}})
    )
    # The optimum mixes the walks to 4 and to 5, whose errors and lengths are those of the gambler's ruin.
    errors = 1 / (1 + (7 / 3) ** np.array([5, 4]))
    optimum = np.interp(0.02, errors, np.array([5, 4]) * (1 - 2 * errors) / 0.4)
    assert policy.certificate["randomised"]
    assert policy.certificate["lower_bound"] <= optimum <= policy.certificate["objective"] <= 1.002 * optimum


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    [
        {"hypotheses": {"a": bernoulli(0.001, max_error=0.01), "b": bernoulli(0.005, max_error=0.01)}},
        {"hypotheses": {"a": normal(0, max_error=0.01), "b": normal(0.05, max_error=0.01)}},
        {"hypotheses": {"a": normal(0, max_error=1e-12), "b": normal(20, max_error=1e-12)}},
        {"hypotheses": {"a": normal(0, max_error=0.45), "b": normal(2, max_error=1e-4)}},
        {"hypotheses": {"a": normal(0, error_cost=10), "b": normal(0, error_cost=20)}},
        {"hypotheses": {"a": normal(0, max_error=0.01), "b": {"any_of": [normal(-2), normal(2)], "error_cost": 100}}},
        {
            "hypotheses": {name: normal(loc, contamination=0.05, max_error=0.01) for name, loc in (("a", 0), ("b", 1))},
            "run_length": [{"under": "anything"}],
        },
    ],
    ids=["rare", "long", "far", "loose", "alike", "mixed", "robust_anything"],
)
def test_awkward_problems_meet_the_gap(spec):
    assert design(load_spec(spec), time_limit=3600).certificate["gap"] <= 0.01


@pytest.mark.slow
def test_the_same_spec_gives_the_same_policy():
    assert design(load_spec(PROBLEMS / "rds_cpu.toml")).hash == designed("rds_cpu").hash


@pytest.mark.parametrize("budget", [{"time_limit": 1e-3}, slow({"max_states": 400})])
def test_a_spent_budget_still_gives_a_certified_policy(budget):
    with pytest.warns(GapWarning, match=r"gap reached is \d"):
        certificate = design(load_spec(PROBLEMS / "rds_cpu.toml"), 1e-5, **budget).certificate
    assert certificate["errors"]["normal"] <= 1e-6 and certificate["errors"]["high"] <= 0.01


@pytest.mark.parametrize(
    "middle",
    [
        normal(0.5, contamination=0.3),
        {"any_of": [normal(-1), normal(1)], "contamination": 0.3},
        normal(1, shift=[-2, 0]),
    ],
)
def test_overlapping_sets_are_refused_by_name(middle):
    hypotheses = {"far": normal(40), "calm": normal(0, contamination=0.1), "near": middle}
    with pytest.raises(InputError, match="'calm' and 'near' overlap"):
        design(load_spec({"hypotheses": {name: laws | {"max_error": 0.01} for name, laws in hypotheses.items()}}))


def test_a_problem_too_large_is_refused_with_its_size():
    hypotheses = {"a": normal(0, max_error=0.01), "b": normal(0.01, max_error=0.01)}
    with pytest.raises(
        InputError, match=r"up to 2,000,000 states.* about [\d,]+ observations.*Without max_observations"
    ):
        design(load_spec({"hypotheses": hypotheses, "stopping": {"max_observations": 10**6}}))


@pytest.mark.slow
def test_the_cost_function_and_the_laws_by_state():
    policy = designed("rds_cpu")
    analysis, start, certificate = Analysis(policy), policy.table.start[0], policy.certificate
    priced = certificate["run_length"] + sum(
        certificate["error_costs"][n] * e for n, e in certificate["errors"].items()
    )
    assert analysis.cost()[start] == pytest.approx(priced)
    assert analysis.cost([np.log(2)] * 4)[0] == pytest.approx(2 * priced, rel=0.01)
    assert analysis.run_length()[start] == pytest.approx(certificate["run_length"])
    for laws, masses in zip(Problem.of(policy).sets, analysis.least_favourable(start).values(), strict=True):
        assert masses.sum() == pytest.approx(1) and (masses >= laws.lower[0, 0] - 1e-12).all()

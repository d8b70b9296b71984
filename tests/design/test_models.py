"""Laws, sets and memory: what a spec says must be inside what is certified."""

import numpy as np
import pytest
from scipy import optimize, signal, special, stats

from stopwise import Detector, Policy
from stopwise_design import certify, design, load_spec
from stopwise_design.model.discretise import discretise
from support import designed, normal

EDGES = np.array([-1.5, -0.5, 0, 0.7, 2])


def first_set(laws, **spec):
    return discretise(
        load_spec({"observation": {"edges": EDGES}, "hypotheses": {"a": laws, "b": normal(9)}} | spec)
    ).problem.sets[0]


def masses(frozen):
    return np.diff(frozen.cdf(np.r_[-np.inf, EDGES, np.inf]))


def holds(laws, law, theta=0):
    above_floor = (law >= laws.lower[:, theta] - 1e-12).all(axis=1)
    return (above_floor & (np.maximum(law - laws.upper[:, theta], 0).sum(axis=1) <= laws.outliers + 1e-12)).any()


@pytest.mark.parametrize(
    ("kind", "divergence"),
    [
        ("kl", lambda q, p: special.rel_entr(q, p).sum()),
        ("reverse_kl", lambda q, p: special.rel_entr(p, q).sum()),
        ("hellinger", lambda q, p: 1 - np.sqrt(q * p).sum()),
        ("chi_squared", lambda q, p: ((q - p) ** 2 / p).sum()),
        ("total_variation", lambda q, p: np.abs(q - p).sum() / 2),
    ],
)
def test_a_band_contains_its_ball_and_touches_it(kind, divergence):
    laws, centre = first_set(normal(0, divergence={"kind": kind, "radius": 0.02})), masses(stats.norm())
    for goal in [*np.random.default_rng(0).dirichlet(np.full(6, 0.3), 100), np.eye(6)[2]]:
        share = optimize.brentq(lambda s, goal=goal: divergence(centre + s * (goal - centre), centre) - 0.02, 0, 0.999)
        edge = centre + share * (goal - centre)
        assert holds(laws, edge)
    assert edge[2] == pytest.approx(laws.upper[0, 0, 2])


def test_bounds_on_the_distribution_function():
    cdf = stats.norm.cdf(EDGES)
    explicit = first_set({"cdf_lower": np.maximum(cdf - 0.03, 0), "cdf_upper": np.minimum(cdf + 0.03, 1)})
    assert np.allclose(explicit.upper, first_set(normal(0, cdf_within=0.03)).upper)
    assert holds(explicit, masses(stats.norm(0.07))) and not holds(explicit, masses(stats.norm(0.8)))


@pytest.mark.parametrize("family", [{"family": "norm"}, {"family": "t", "df": 2}, {"family": "dgamma", "a": 3}])
def test_a_range_of_shifts_contains_every_shift(family):
    laws = first_set({"law": family, "shift": [-0.3, np.inf]})
    law = getattr(stats, family["family"])
    for shift in [*np.linspace(-0.3, 12, 200), 1e9]:
        assert holds(laws, masses(law(*list(family.values())[1:], loc=shift)))
    assert not holds(laws, masses(law(*list(family.values())[1:], loc=-2)))


def test_outliers_on_a_band_keep_their_total():
    laws = first_set(normal(0, band=[0, 1.5], contamination=0.1))
    assert holds(laws, 0.9 * masses(stats.norm()) + 0.1 * np.eye(6)[5])
    assert not holds(laws, np.array([0.19, 0.33, 0, 0, 0.35, 0.13]))


def test_discrete_laws_fall_in_the_bins_that_the_detector_uses():
    spec = {"observation": {"edges": [1, 2.5, 4]}}
    law = stats.poisson(2)
    expected = [law.pmf(0), law.pmf(1) + law.pmf(2), law.pmf(3), law.sf(3)]
    assert first_set({"law": {"family": "poisson", "mu": 2}}, **spec).nominal[0] == pytest.approx(expected)


def test_bins_lose_little_and_say_how_much():
    finite = discretise(load_spec({"hypotheses": {"a": normal(0), "b": normal(1)}}))
    kept = -np.log(np.sqrt(finite.problem.sets[0].nominal * finite.problem.sets[1].nominal).sum())
    assert finite.notes["information_lost"] == pytest.approx(1 - kept / (1 / 8), abs=2e-4)
    assert finite.notes["information_lost"] < 0.002


@pytest.mark.slow
def test_python_laws_give_the_policy_of_the_named_ones(tmp_path):
    def policy(first, second):
        laws = {"a": {"law": first, "error_cost": 50}, "b": {"law": second, "error_cost": 50}}
        return design(load_spec({"observation": {"edges": EDGES}, "hypotheses": laws}))

    named = policy({"family": "norm"}, stats.norm(1))
    policy({"pdf": stats.norm.pdf, "support": [-9, 9]}, {"cdf": stats.norm(1).cdf, "support": [-9, 9]}).save(
        tmp_path / "p.npz"
    )
    assert certify(Policy.load(tmp_path / "p.npz"))["objective"] == pytest.approx(
        named.certificate["objective"], rel=1e-6
    )


def test_categories_and_a_function_of_the_previous_one():
    spec = {
        "observation": {"values": ["ok", "slow", "failed"]},
        "memory": {"kind": "previous", "initial": "ok"},
        "hypotheses": {
            "sticky": {"pmf": lambda value, previous: 0.8 if value == previous else 0.1, "max_error": 0.01},
            "loose": {"pmf": [1 / 3] * 3, "max_error": 0.01},
        },
    }
    policy = design(load_spec(spec), 0.05)
    assert Detector(policy).update_many("k", ["slow"] * 20)[0].decision == "sticky"
    assert Detector(policy).update_many("k", ["ok", "slow", "failed"] * 5)[0].decision == "loose"


def first_decisions(policy, values):
    """Of many keys, one for each row."""
    keys = np.arange(len(values)).repeat(values.shape[1])
    return list({d.key: d for d in reversed(Detector(policy).update_many(keys, values.ravel()))}.values())


@pytest.mark.parametrize(
    ("memory", "numerator", "denominator"),
    [
        ({"kind": "ar", "coefficients": [0.6, -0.3]}, [1], [1, -0.6, 0.3]),
        ({"kind": "ewma", "decay": 0.4, "initial": 0}, [1, -0.4], [1, -0.8]),
        ({"kind": "ewma", "decay": 0.4}, [1, -0.4], [1, -0.8]),
    ],
)
@pytest.mark.slow
def test_a_filter_recovers_the_innovations(memory, numerator, denominator):
    policy = design(
        load_spec({"memory": memory, "hypotheses": {"a": normal(0, max_error=0.05), "b": normal(1, max_error=0.05)}})
    )
    values = signal.lfilter(numerator, denominator, np.random.default_rng(0).normal(1, 1, (8000, 110)))
    found = first_decisions(policy, values if "initial" in memory else values[:, 20:])
    assert np.mean([d.decision != "b" for d in found]) == pytest.approx(policy.certificate["errors"]["b"], abs=0.009)
    assert np.mean([d.observations for d in found]) == pytest.approx(
        policy.certificate["run_lengths"]["b"]["worst"], rel=0.03
    )


@pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")
@pytest.mark.slow
def test_different_ar_coefficients_are_certified_for_the_unbinned_process():
    coefficients = {"weak": -0.3, "strong": 0.7}
    hypotheses = {name: normal(0, ar_coefficient=a, max_error=0.05) for name, a in coefficients.items()}
    policy = design(
        load_spec({"observation": {"bins": 24}, "memory": {"kind": "previous"}, "hypotheses": hypotheses}), 0.3
    )
    for name, a in coefficients.items():
        noise = np.random.default_rng(1).normal(size=(4000, 200))
        noise[::2, 0] = 1e6  # half of the keys begin far beyond the bins
        found = first_decisions(policy, signal.lfilter([1], [1, -a], noise))
        assert len(found) == 4000 and np.mean([d.decision != name for d in found]) <= policy.certificate["errors"][name]
        lengths = [d.observations for d in found if int(d.key) % 2]
        assert np.mean(lengths) <= policy.certificate["run_lengths"][name]["worst"]


def test_a_vast_shift_counts_for_the_nearest_hypothesis():
    for value, expected in ((1e9, "high"), (-1e9, "normal")):
        assert {d.decision for d in Detector(designed("rds_cpu")).update_many("k", [value] * 30)} == {expected}


@pytest.mark.parametrize("extra", [{}, {"contamination": 0.02}])
@pytest.mark.parametrize("watch", [False, True])
@pytest.mark.slow
def test_so_it_does_where_the_masses_of_given_bins_underflow(extra, watch):
    extra = extra | ({} if watch else {"max_error": 0.01})
    spec = {
        "observation": {"edges": [-90, -60, 0, 0.5, 1, 60, 90]},
        "hypotheses": {"a": normal(0, **extra), "b": normal(1, **extra)},
    }
    policy = design(load_spec(spec | ({"watch": {"normal": "a", "false_alarm_every": 1000}} if watch else {})), 0.05)
    assert {d.decision for d in Detector(policy).update_many("k", [1e3] * 30)} == {"b"}

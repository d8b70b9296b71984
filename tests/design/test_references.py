"""Reference figures, through the general code.

`objective` is what a design must reach, and `attainable` what some test is known to reach, which no lower bound may
exceed. docs/benchmarks.md says which of the second are published, and which are from tables of our own.
"""

import runpy

import numpy as np
import pytest

from stopwise_design import design, load_spec, simulate
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.model.discretise import discretise
from stopwise_design.study.rivals import rivals
from support import PROBLEMS, ROOT, bernoulli, designed, normal, slow


@pytest.mark.parametrize(
    ("name", "gap", "objective", "attainable"),
    [
        ("rds_cpu", 0.01, 5.5, 5.464),
        ("bernoulli_kw", 0.01, 135.0, 134.3345),
        ("bernoulli_three", 0.01, 55.6, 55.32385),
        ("bernoulli_any_process", 0.01, 6.93, 6.92051),
        ("normal_kw", 0.01, 267, 264.452 * 1.002),  # the published test sees unbinned values
        slow("three_bands", 0.01, 36.95, 36.65),
        slow("three_bands_wide", 0.02, 38.1, 37.93),
        slow("binomial_ar1", 0.01, 73.6, 72.945),
        slow("binomial_ar1_early", 0.01, 87.5, 86.38),
    ],
)
def test_reference(name, gap, objective, attainable):
    policy = designed(name, gap)
    certificate = policy.certificate
    assert certificate["lower_bound"] <= certificate["objective"] <= objective
    assert certificate["lower_bound"] <= attainable
    assert certificate["gap"] <= gap
    for hypothesis, laws in policy.spec["hypotheses"].items():
        assert certificate["errors"][hypothesis] <= laws.get("max_error", 1)


def test_three_rates_in_detail():
    certificate = designed("bernoulli_three").certificate
    assert list(certificate["errors"].values()) == pytest.approx([0.030936, 0.103122, 0.030936], abs=1e-6)
    assert [case["worst"] for case in certificate["run_lengths"].values()] == pytest.approx(
        [33.445, 49.583, 33.445], abs=1e-3
    )


@pytest.mark.slow
def test_the_classic_tests_beside_kiefer_weiss():
    found = rivals(designed("bernoulli_kw"))
    assert found["fixed_size"]["observations"] == 181
    assert found["sprt"]["run_length"] == pytest.approx(173.1, rel=0.01)


def test_the_sprt_has_no_finite_run_length_under_anything():
    assert rivals(designed("bernoulli_any_process"))["sprt"]["run_length"] is None


def test_a_least_favourable_pair():
    grid = np.arange(-800, 800) / 100
    masses = [np.exp(-(((grid - loc) / sd) ** 2) / 2) for loc, sd in ((-2, 2), (1, 1))]
    # The published run takes densities as they are on the grid, without the mass beyond it.
    lower = [
        m * 0.01 / (sd * np.sqrt(2 * np.pi)) * (1 - rate)
        for m, sd, rate in zip(masses, (2, 1), (0.1, 0.15), strict=True)
    ]
    hypotheses = {name: {"lower": row, "upper": np.ones(len(grid))} for name, row in zip("ab", lower, strict=True)}
    one, other = closest_pair(*discretise(load_spec({"hypotheses": hypotheses})).problem.sets)
    ratio = np.log(other / one)
    assert (ratio.min(), ratio.max()) == pytest.approx((-1.300010, 1.108528), abs=2e-5)


def test_the_examples_are_the_papers_problems():
    written = {
        "three_bands": load_spec(runpy.run_path(ROOT / "examples" / "three_bands.py")["spec"]()),
        "binomial_ar1": load_spec(ROOT / "examples" / "binomial_ar1.toml"),
    }
    for name, spec in written.items():
        ours, theirs = (discretise(each).problem for each in (spec, load_spec(PROBLEMS / f"{name}.toml")))
        for one, other in zip(ours.sets, theirs.sets, strict=True):
            assert np.allclose(one.lower, other.lower, rtol=1e-9) and np.allclose(one.upper, other.upper, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "hypotheses",
    [
        {f"p{p}": bernoulli(p, max_error=0.05) for p in (0.2, 0.4, 0.6, 0.8)},
        {f"p{p}": bernoulli(p, error_cost=200) for p in (0.05, 0.2, 0.4, 0.6, 0.8, 0.95)},
        {f"at{loc}": normal(loc, max_error=0.02) for loc in range(4)},
    ],
)
def test_many_hypotheses_agree_with_simulation(hypotheses):
    policy = design(load_spec({"hypotheses": hypotheses}), time_limit=3600)
    assert policy.certificate["gap"] <= 0.01
    for found in simulate(policy, 40_000)["scenarios"]:
        error, (low, high) = policy.certificate["errors"][found["truth"]], found["run_length_interval"]
        assert abs(found["error"] - error) <= 4 * np.sqrt(error / 40_000)
        assert abs(found["run_length"] - policy.certificate["run_lengths"][found["truth"]]["worst"]) <= high - low

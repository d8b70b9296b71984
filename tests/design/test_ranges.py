"""Ranges of a parameter: their bands, and the bound and table that give errors and run lengths an adversary each."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy import optimize, stats

import naive
from stopwise_design import design, load_spec
from stopwise_design.certificate.repeated import evaluate
from stopwise_design.model.discretise import discretise
from stopwise_design.solver.keeper import Keeper
from stopwise_design.solver.methods import Scales
from stopwise_design.solver.wide import blocks, ratio_bound, walls
from stopwise_design.solver.wide.corridor import corridor, figure
from stopwise_design.solver.wide.delaying import Members, next_ratios
from stopwise_design.solver.wide.search import WideSearch
from support import bernoulli, slow, slow_except

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")


def one_sided(effect, **rest):
    hypotheses = {
        "null": {"law": {"family": "norm", "loc": [-math.inf, 0]}, "max_error": 0.05},
        "effect": {"law": {"family": "norm", "loc": [effect, math.inf]}, "max_error": 0.1},
    }
    return load_spec({"hypotheses": hypotheses, **rest})


def rates(good, bad, **rest):
    hypotheses = {"good": bernoulli([0, good], max_error=0.05), "bad": bernoulli([bad, 1], max_error=0.05)}
    return load_spec({"hypotheses": hypotheses, **rest})


def scales_of(spread, observations):
    return Scales(spread, observations, 0.01, 2_000_000)


def guess_for(problem, observations):
    figures = problem.figures
    return np.where(np.isnan(figures.limit), figures.price[figures.group], 4.0 * observations)


def corridor_of(problem, spread, observations):
    assert walls.suits(problem)
    found = walls.corridor_table(problem, scales_of(spread, observations), guess_for(problem, observations))
    return found and found[0]


def bounds_of(problem, spread, observations, count):
    """The first bounds, with their params."""
    scales = scales_of(spread, observations)
    assert ratio_bound.suits(problem, scales)
    return list(itertools.islice(ratio_bound.bounds(problem, scales, guess_for(problem, observations)), count))


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0.1, 0.5])
def test_the_bands_of_a_range_lose_next_to_no_information(effect):
    assert discretise(one_sided(effect)).notes["information_lost"] < 0.005


@pytest.mark.parametrize("seed", range(4))
def test_the_delaying_law_is_the_best_of_its_band(seed):
    random = np.random.default_rng(seed)
    grid, base = np.array([0, 0.3, 0.7, 1, 1.5, 3]), random.dirichlet(np.full(5, 4.0))
    slopes = -np.sort(-random.random((5, 5)), axis=1) * base[:, None]
    costs = np.column_stack([np.zeros(5), (slopes * np.diff(grid)).cumsum(axis=1)])
    lower, upper = base * random.uniform(0.3, 1, 5), base * random.uniform(1, 3, 5)
    found = next_ratios(grid, costs, base, Members(lower[None], upper[None], np.zeros(1)))
    for ratio, after in zip(grid[1:], found[1:], strict=True):
        law = after * base / ratio
        assert (lower - 1e-12 <= law).all() and (law <= upper + 1e-12).all() and law.sum() == pytest.approx(1)
        # A linear program in the masses, and in the costs, which lie below the line of each piece.
        each = np.eye(5).repeat(5, axis=0)
        lines = np.hstack([-each * (slopes * ratio / base[:, None]).reshape(-1, 1), each])
        heights = (costs[:, :-1] - slopes * grid[:-1]).ravel()
        limits = [*zip(lower, upper, strict=True), *((0, top) for top in costs[:, -1])]
        best = optimize.linprog(np.repeat([0, -1], 5), lines, heights, [np.repeat([1, 0], 5)], [1], limits)
        assert sum(np.interp(u, grid, row) for u, row in zip(after, costs, strict=True)) == pytest.approx(-best.fun)


@pytest.mark.parametrize("seed", slow_except(range(6), 0, 1))
def test_the_bound_against_a_list_of_all_tests(seed):
    random, count = np.random.default_rng(seed), 2 + seed % 2
    centres = np.linspace(0.15, 0.85, count) + random.uniform(-0.03, 0.03, count)
    ranges = centres[:, None] + random.uniform(0.03, 0.11, (count, 1)) * [-1, 1]
    costs, horizon = random.uniform(8, 25, count), 6 - count
    hypotheses = {
        f"h{k}": {"lower": [1 - high, low], "upper": [1 - low, high], "error_cost": cost}
        for k, ((low, high), cost) in enumerate(zip(ranges, costs, strict=True))
    }
    problem = discretise(load_spec({"hypotheses": hypotheses, "stopping": {"max_observations": horizon}})).problem
    best = naive.best_robust_test(ranges, np.full(count, 1 / count), costs, horizon)
    assert 0.97 * best <= bounds_of(problem, 0.8, horizon, 4)[-1][0] <= best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_below_a_certified_table(seed):
    random, count = np.random.default_rng(seed), 2 + (seed % 4 == 3)
    hypotheses = {}
    for k in range(count):
        criterion = {"max_error": random.uniform(0.02, 0.1)} if seed % 3 else {"error_cost": random.uniform(20, 200)}
        masses = random.dirichlet(4 + 24 * np.eye(3)[k]) * 0.9 + 0.1 / 3
        hypotheses[f"h{k}"] = {"pmf": masses, "band": [0.9, 1.2], "contamination": random.choice([0, 0.03])} | criterion
    stopping = [{}, {"max_observations": 30}, {"look_every": 3}][seed % 3 if count == 2 else 0]
    terms = [{"under": "h0"}] if seed == 4 else []
    spec = load_spec({"hypotheses": hypotheses, "stopping": stopping, "run_length": terms})
    certificate = design(spec, 0.05, max_states=20_000).certificate
    bound = bounds_of(discretise(spec).problem, 0.8, certificate["run_length"], 3)[-1][0]
    assert 0.9 * certificate["objective"] <= bound <= certificate["objective"]


@pytest.mark.slow
def test_the_textbook_test_is_bounded_closely():
    problem = discretise(one_sided(0.5, stopping={"max_observations": 50})).problem
    bound, params = bounds_of(problem, 0.5, 20, 5)[-1]
    attained = 19.52  # by a certified table; the nearest ends alone give a bound of 18.3
    assert attained / 1.02 <= bound <= attained
    assert ratio_bound.bound_from(problem, json.loads(json.dumps(params))) == bound


def test_a_block_has_only_laws_of_its_range():
    step = blocks.block(blocks.single(discretise(rates(0.3, 0.4)).problem), 10)
    for laws, (least, most) in zip(step.sets, [(0, 0.3), (0.4, 1)], strict=True):
        chances = laws.lower[:, 0] @ np.arange(11) / 10
        assert laws.lower[:, 0] == pytest.approx(stats.binom.pmf(np.arange(11), 10, chances[:, None].clip(0, 1)))
        assert (chances.min(), chances.max()) == pytest.approx((least, most), abs=1e-9)


@pytest.mark.parametrize("stopping", [{}, {"max_observations": 310}])
@pytest.mark.slow
def test_blocks_give_a_lower_bound_than_single_observations(stopping):
    problem = discretise(rates(0.3, 0.4, stopping=stopping)).problem
    single = {"multipliers": [600, 600], "block": 1, "spacing": 0.02, "reach": 4, "stages": 310 if stopping else 900}
    exact = ratio_bound.bound_from(problem, single | {"split": 3})
    for size in (2, 7):
        stages = math.ceil(single["stages"] / size)
        bound = ratio_bound.bound_from(problem, single | {"block": size, "stages": stages, "split": 3})
        assert exact - size <= bound <= exact


@pytest.mark.slow
def test_a_long_test_is_bounded_well_above_that_of_its_nearest_ends():
    problem = discretise(rates(1e-4, 2e-4)).problem
    bound, params = bounds_of(problem, 0.0083, 70_000, 4)[-1]
    assert 80_000 <= bound <= 84_000  # Wald's test takes 77,500 under the nearest ends, and over 84,000 at worst
    assert ratio_bound.bound_from(problem, params) == bound


@pytest.mark.parametrize(
    "change",
    [
        {"multipliers": [-1, 50]},
        {"multipliers": [50]},
        {"spacing": math.nan},
        {"block": 3},
        {"block": 0},
        {"stages": 0},
    ],
)
def test_params_that_prove_nothing_are_refused(change):
    problem = discretise(rates(0.3, 0.6, stopping={"look_every": 2})).problem
    params = {"multipliers": [50, 50], "block": 2, "spacing": 0.2, "reach": 4, "stages": 40, "split": 1}
    assert ratio_bound.bound_from(problem, params) > 0
    with pytest.raises(ValueError):
        ratio_bound.bound_from(problem, params | change)


@pytest.mark.parametrize("term", [{"under": "anything"}, {"under": ["good", "bad"]}, bernoulli(0.45)])
def test_other_terms_do_not_suit(term):
    assert not ratio_bound.suits(discretise(rates(0.3, 0.6, run_length=[term])).problem, scales_of(0.6, 15))


@pytest.mark.parametrize("payoffs", [(0.0, 1, 0), (0.0, 0, 1)])
def test_a_corridors_figure_and_its_derivatives(payoffs):
    random, jumps = np.random.default_rng(0), np.array([-2, 0, 1, 3])
    laws = random.dirichlet(np.full(4, 3.0), 3)
    heights = np.array([[-np.inf, -2.3, -np.inf, -1.8, -0.9, 0.7], [np.inf, 2.6, np.inf, 3.1, 2.2, 0.7]])

    def plainly(heights, count=0, total=0):
        down, up = np.clip([heights[0, count] - total + 0.5, total - heights[1, count] + 0.5], 0, 1)
        after = [plainly(heights, count + 1, total + jump) for jump in jumps] if count < 5 else np.zeros(4)
        return down * payoffs[0] + up * payoffs[1] + (1 - down - up) * (payoffs[2] + (laws @ after).max())

    value, slopes = figure(corridor(*heights, jumps), jumps, laws, np.array(payoffs))
    assert value == pytest.approx(plainly(heights))
    move = random.normal(size=(2, 6))
    move[0, -1] = move[1, -1]
    assert (slopes * move).sum() == pytest.approx((plainly(heights + 1e-7 * move) - value) / 1e-7, rel=1e-4)


@pytest.mark.parametrize(
    ("effect", "observations", "stopping", "objective"),
    [
        (0.5, 20, {"max_observations": 50}, 19.56),
        slow(0.2, 120, {"max_observations": 300}, 123.5),
        slow(0.5, 20, {}, 19.5),
    ],
)
def test_a_corridor_keeps_the_limits_and_is_short(effect, observations, stopping, objective):
    problem = discretise(one_sided(effect, stopping=stopping)).problem
    performance = evaluate(problem, corridor_of(problem, effect, observations))
    assert (performance.values[:2] <= problem.limits).all()
    assert performance.objective <= objective


def test_a_corridor_of_counts_goes_by_their_total_and_stops_only_at_looks():
    problem = discretise(rates(0.2, 0.4, stopping={"look_every": 4, "max_observations": 80})).problem
    table = corridor_of(problem, 0.45, 30)
    assert (evaluate(problem, table).values[:2] <= problem.limits).all()
    going = {0: table.start[0]}
    for taken in range(1, 81):
        entered = {(total + x, table.next[state, x]) for total, state in going.items() for x in (0, 1)}
        assert len(entered) == len(dict(entered))
        going = {total: state for total, state in entered if not table.stop[state]}
        assert taken % 4 == 0 or len(going) == len(entered)
    assert not going


@pytest.mark.slow
def test_there_is_no_corridor_within_too_short_a_horizon():
    assert corridor_of(discretise(rates(0.2, 0.4, stopping={"max_observations": 20})).problem, 0.45, 30) is None


@pytest.mark.slow
def test_the_textbook_test_is_within_two_percent_before_any_other_solver():
    problem = discretise(one_sided(0.5, stopping={"max_observations": 50})).problem
    keeper = Keeper(problem, math.inf, lambda _: None)
    keeper.offer_bound(1.0, {})
    WideSearch(keeper, Scales(0.5, 20, 0.02, 2_000_000), guess_for(problem, 20)).begin()
    assert 0 < keeper.gap <= 0.02
    assert keeper.candidates[0].multipliers[:2] == pytest.approx(keeper.proof["params"]["multipliers"], rel=0.2)
    assert ratio_bound.bound_from(problem, keeper.proof["params"]) == keeper.bound

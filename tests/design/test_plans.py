"""Printed plans against the tables that run."""

import json
import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

from stopwise import Detector, InputError
from stopwise.policy import Encoding
from stopwise_design import design, load_spec
from stopwise_design.cli.plan import command
from stopwise_design.model.discretise import discretise
from stopwise_design.study.sampling_plan import steps
from support import ROOT, normal, slow, walk_policy

pytestmark = pytest.mark.filterwarnings("ignore::stopwise_design.GapWarning")

KEYS = 400
WILD = 0.02  # the share of counts that lie far from every law's
WILD_COUNTS = [-(10**6), -1, 0, 1, 10**7]


def family(name, parameter, values, **fixed):
    laws = [{"family": name, parameter: value, **fixed} for value in values]
    return {f"h{k}": {"law": law, "max_error": 0.05} for k, law in enumerate(laws)}


def printed(policy, tmp_path, *flags):
    policy.save(path := tmp_path / "p.npz")
    return CliRunner().invoke(command, [str(path), *flags], catch_exceptions=False).stdout


def read(text):
    """The rule for counting and the rows, from the words of a printed plan alone."""

    def number(pattern, default):
        return int(found[1]) if (found := re.search(pattern, text)) else default

    def span(words):
        first, *others = map(int, re.findall(r"-?\d+", words) or [0])
        low = -np.inf if "fewer" in words or "any" in words else first
        return low, np.inf if "more" in words or "any" in words else max([first, *others])

    header, _, *lines = (re.split(r" {3,}", line.strip()) for line in text.split("\n\n")[1].splitlines())
    rows = {}
    for numbers, *cells in lines:
        stops = []
        for title, cell in zip(header[1:], cells, strict=True):
            for words in cell.split(", ") if cell != "-" else ():
                totals, _, chance = words.partition(" with chance ")
                stops.append((title.removeprefix("decide "), *span(totals), not chance))
        first, last = span(numbers)
        rows |= dict.fromkeys(range(first, last + 1), stops)
    counting = number(r"by (\d+)", 1), number(r"below (-?\d+)", -np.inf), number(r"above (-?\d+)", np.inf)
    return counting, rows


def check_against_a_detector(policy, text, counts):
    """Every key goes on while the plan says so or may, and ends where and as the plan lets it."""
    (unit, floor, cap), rows = read(text)
    totals = np.clip(counts // unit, floor, cap).cumsum(axis=1)
    found = Detector(policy, seed=0).update_many(np.arange(KEYS).repeat(counts.shape[1]), counts.ravel())
    firsts = {int(decision.key): decision for decision in reversed(list(found))}
    assert len(firsts) > KEYS / 2
    for key, own in enumerate(totals.tolist()):
        ended = firsts.get(key)
        for taken, total in enumerate(own[: ended.position if ended else None], 1):
            actions = {name: sure for name, low, high, sure in rows.get(taken, ()) if low <= total <= high}
            if ended and taken == ended.position:
                assert list(actions) == [ended.decision]
            else:
                assert not any(actions.values())


def counts_for(policy, hypotheses, length):
    """From the hypotheses' laws at random, so that tests are long, with wild ones if the policy has bins."""
    random = np.random.default_rng(0)
    draws = []
    for laws in hypotheses.values():
        given = {name: np.max(value) if name != "family" else value for name, value in laws["law"].items()}
        ends = {name: value[0] for name, value in laws["law"].items() if isinstance(value, list) and value[0]}
        frozen = getattr(stats, given.pop("family"))(**given | ends)
        draws.append(frozen.rvs((KEYS, length), random_state=random))
    counts = np.choose(random.integers(len(draws), size=(KEYS, length)), draws)
    if policy.encoding.values:
        return counts
    return np.where(random.random(counts.shape) < WILD, random.choice(WILD_COUNTS, counts.shape), counts)


def test_poisson_counts_with_a_mean_of_30(tmp_path):
    spec = load_spec(ROOT / "tests" / "cases" / "specs" / "poisson-plan.toml")
    policy = design(spec)
    text = printed(policy, tmp_path)
    (unit, floor, _), rows = read(text)
    assert (unit, floor, max(rows)) == (1, 0, 15)
    assert policy.certificate["gap"] <= 0.01
    check_against_a_detector(policy, text, counts_for(policy, spec.document()["hypotheses"], 15))


@pytest.mark.parametrize(
    ("hypotheses", "stopping"),
    [
        (family("poisson", "mu", [300, 325]), {}),
        slow(family("poisson", "mu", [0.01, 0.1]), {"look_every": 10}),
        slow(family("poisson", "mu", [1e5, 1.005e5]), {"max_observations": 8}),
        slow(family("poisson", "mu", [2, 2000]), {}),
        slow(family("poisson", "mu", [30, 38, 47]), {"max_observations": 12, "look_every": 2, "at_random": False}),
        slow(family("poisson", "mu", [3, 5], loc=-7), {}),
        slow(family("poisson", "mu", [[0, 30], [38, np.inf]]), {"max_observations": 8}),
        slow(family("geom", "p", [0.2, 0.4]), {"at_random": False}),
        slow(family("geom", "p", [0.01, 0.03]), {"max_observations": 15}),
        slow(family("geom", "p", [[0, 0.2], [0.5, 1]]), {"max_observations": 20}),
        slow(family("nbinom", "p", [0.3, 0.45], n=5), {"look_every": 3}),
        slow(family("binom", "p", [0.1, 0.115], n=1000), {}),
        slow(family("binom", "p", [0.999, 0.997], n=1000), {}),
        slow(family("binom", "p", [[0, 0.02], [0.03, 1]], n=500), {"max_observations": 10}),
        (family("bernoulli", "p", [0.02, 0.1]), {}),
        (family("bernoulli", "p", [0.2, 0.8]), {"max_observations": 9}),
    ],
)
def test_a_plan_is_the_table_that_runs(hypotheses, stopping, tmp_path):
    policy = design(load_spec({"hypotheses": hypotheses, "stopping": stopping}), gap=0.1)
    assert policy.certificate["gap"] >= 0
    check_against_a_detector(policy, printed(policy, tmp_path), counts_for(policy, hypotheses, 100))


@pytest.mark.parametrize("stopping", [{"look_every": 20}, slow({"look_every": 20, "max_observations": 2000})])
def test_the_classic_test_with_looks_is_a_plan(stopping, tmp_path):
    hypotheses = family("bernoulli", "p", [0.05, 0.075])
    policy = design(load_spec({"hypotheses": hypotheses, "stopping": stopping}), gap=0.3, max_states=60_000)
    assert policy.certificate["proof"] == {"by": "wald"}
    check_against_a_detector(policy, printed(policy, tmp_path, "--up-to", "1500"), counts_for(policy, hypotheses, 1500))


@pytest.mark.slow
def test_json_says_how_to_count(tmp_path):
    policy = design(load_spec({"hypotheses": family("poisson", "mu", [1e5, 1.005e5])}), gap=0.1)
    plan = json.loads(printed(policy, tmp_path, "--json", "--up-to", "2"))
    assert plan["unit"] > 1
    assert (plan["unit"], plan["floor"], plan["cap"]) == read(printed(policy, tmp_path))[0]
    assert [(step["observations"], step["final"]) for step in plan["steps"]] == [(1, False), (2, False)]
    assert list(plan["steps"][0]["stops"][0]) == ["decision", "first", "last", "chance"]


@pytest.mark.parametrize(("gain", "drift"), [(2, 1), (37, 11), (1000, 1)])
def test_a_walk_that_never_ends_surely(gain, drift):
    reach = 4 * gain + 3
    policy = walk_policy(reach, reach, encoding=Encoding(values=(0, 1)))
    moves = np.arange(2 * reach + 1)[:, None] + [-drift, gain - drift]
    policy = replace(policy, table=policy.table._replace(next=moves.clip(0, 2 * reach).astype(np.int32)))
    going = {0}
    for step in islice(steps(policy), 20_000):
        scores = {total + x: gain * (total + x) - drift * step.observations for total in going for x in (0, 1)}
        going = {total for total, score in scores.items() if abs(score) < reach}
        expected = [("low", None, min(going) - 1)] * (min(scores) < min(going))
        expected += [("high", max(going) + 1, None)] * (max(scores) > max(going))
        assert [(stop.decision, stop.first, stop.last) for stop in step.stops] == expected
    assert (step.observations, step.final) == (20_000, False)


def widened(hypotheses, **fields):
    return {"hypotheses": {name: laws | fields for name, laws in hypotheses.items()}}


POISSON = family("poisson", "mu", [30, 40])
TWO_SIZES = family("binom", "n", [6, 10], p=0.3)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (widened(POISSON, contamination=0.02), "the contamination of hypotheses.h0"),
        (widened(family("binom", "p", [0.2, 0.4], n=8), band=[0.9, 1.1]), "the band of hypotheses.h0"),
        ({"hypotheses": TWO_SIZES}, "not equally strong evidence"),
        ({"hypotheses": POISSON, "observation": {"bins": 12}}, "sets observation.bins"),
        ({"hypotheses": POISSON, "memory": {"kind": "ar", "coefficients": [0.5]}}, r"has a \[memory\]"),
        ({"hypotheses": {"a": normal(0, max_error=0.1), "b": normal(1, max_error=0.1)}}, "a continuous law"),
    ],
)
@pytest.mark.slow
def test_a_refusal_names_its_cause(spec, cause):
    policy = design(load_spec(spec), gap=0.2)
    with pytest.raises(InputError, match=cause):
        list(islice(steps(policy), 100))


def test_a_table_that_goes_by_the_order_is_refused():
    policy = walk_policy(encoding=Encoding(values=(0, 1)))
    policy.table.next[3, 1] = 5
    with pytest.raises(InputError, match=r"after \d observations this table goes by more than their total"):
        list(islice(steps(policy), 10))


@pytest.mark.parametrize(
    ("law", "name"),
    [
        ({"family": "poisson", "mu": [20, 45]}, "mu"),
        ({"family": "binom", "n": 80, "p": [0, 1]}, "p"),
        ({"family": "geom", "p": [0.02, 1]}, "p"),
        ({"family": "nbinom", "n": 4, "p": [0.05, 0.6]}, "p"),
    ],
)
@pytest.mark.parametrize("width", [1, 7])
def test_the_bands_of_a_range_of_counts_contain_it_closely(law, name, width):
    edges = np.arange(0.5, 60, width)
    spec = load_spec({"observation": {"edges": edges}, "hypotheses": {"a": {"law": law}, "b": normal(-9)}})
    bands = discretise(spec).problem.sets[0]
    fixed = {key: value for key, value in law.items() if key != "family"}
    frozen = getattr(stats, law["family"])(**fixed | {name: np.linspace(*law[name], 20_001)[:, None]})
    masses = np.diff(frozen.cdf(np.r_[-np.inf, edges, np.inf]))[:, None]
    inside = (bands.lower[:, 0] - 1e-12 <= masses) & (masses <= bands.upper[:, 0] + 1e-12)
    assert inside.all(axis=2).any(axis=1).all()
    assert (bands.upper.max(axis=0) <= 1.001 * masses.max(axis=0) + 1e-12).all()

"""The advice of `design`, and of the commands that read its policies: `inspect`, `curve`, `plan` and `report`."""

import json
from pathlib import Path

import pytest
import tomli_w

from advising import advice, refused, warned, works
from stopwise_design import clock
from support import bernoulli, normal, poisson

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]

DESIGN = "design spec.toml -o policy.npz"
LOOSE = f"{DESIGN} --gap 1000"


def write_spec(*laws, error=0.05, path="spec.toml", **sections):
    limit = {"max_error": error} if error else {}
    hypotheses = {f"h{number}": law | limit for number, law in enumerate(laws)}
    Path(path).write_text(tomli_w.dumps({"hypotheses": hypotheses, **sections}))


def test_a_missing_policy_is_made_as_told():
    write_spec(bernoulli(0.1), bernoulli(0.9), path="SPEC.toml")
    outcome = refused("inspect 'my policy.npz'", advice("no such policy file. Make one with"))
    works(outcome.value(r"`stopwise (.*)`"))
    works("inspect 'my policy.npz'")


@pytest.fixture
def ticking(monkeypatch):
    """The designer's clock moves by a second at each reading, whatever the machine's speed."""
    readings = iter(range(10**9))
    monkeypatch.setattr(clock, "now", lambda: float(next(readings)))


def test_more_time_or_an_easier_problem_gives_a_table(ticking):
    write_spec(normal(0), normal(0.3), normal(0.6))
    refused(f"{LOOSE} --time-limit 100", advice("Raise --time-limit, or make the problem easier"))
    works(f"{LOOSE} --time-limit 1e9")
    write_spec(bernoulli(0.01), bernoulli(0.99))
    works(f"{LOOSE} --time-limit 100")


def test_more_time_closes_the_gap():
    write_spec(normal(0), normal(1))
    words = advice("A higher --time-limit may bring it closer")
    warned(f"{DESIGN} --gap 0.02 --time-limit 0.001", words)
    assert "in `stopwise design`" in " ".join(works("inspect policy.npz").out.split())
    works(f"{DESIGN} --gap 0.02 --time-limit 3600", without="the gap reached")


def test_more_states_close_the_gap():
    write_spec(normal(0), normal(1))
    words = advice("A higher --max-states may bring it closer")
    warned(f"{DESIGN} --gap 0.02 --max-states 30", words)
    assert "in `stopwise design`" in " ".join(works("inspect policy.npz").out.split())
    works(f"{DESIGN} --gap 0.02 --max-states 10000", without="the gap reached")


def test_each_remedy_for_a_test_without_a_table_works():
    small = f"{LOOSE} --max-states 20"
    write_spec(bernoulli(0.4), bernoulli(0.6), error=0.001)
    refused(small, advice("further apart, loosen the limits, or raise --max-states"))
    works(f"{LOOSE} --max-states 1000")
    write_spec(bernoulli(0.1), bernoulli(0.9), error=0.001)
    works(small)
    write_spec(bernoulli(0.4), bernoulli(0.6), error=0.3)
    works(small)


def test_each_remedy_for_a_watch_that_is_too_large_works(coarse_watches):
    def watch(*levels):
        write_spec(normal(0), *map(normal, levels), error=None, watch={"normal": "h0", "false_alarm_every": 1000})

    small = f"{DESIGN} --max-states 1500"
    watch(0.3, -0.3)
    refused(small, advice("Move the faults further from normal"))
    works(f"{DESIGN} --max-states 1000000")
    watch(4, -4)
    works(small)
    watch(0.3)
    works(small)


@pytest.mark.parametrize(
    "laws",
    [
        (normal(0), normal(3, 2)),
        ({"law": {"family": "binom", "n": 5, "p": 0.1}}, {"law": {"family": "binom", "n": 8, "p": 0.7}}),
        (normal(0), {"law": {"family": "expon", "loc": 2}}),
    ],
)
def test_the_example_of_a_parameter_is_one_of_the_policy(laws):
    write_spec(*laws)
    works(LOOSE)
    example = refused("curve policy.npz", advice("Name one, as in --vary ")).value(r"as in (.*)\.\n")
    works(f"curve policy.npz {example}")


def test_laws_without_parameters_are_not_sent_to_vary():
    write_spec({"pmf": [0.9, 0.1]}, {"pmf": [0.1, 0.9]}, observation={"values": [0, 1]})
    works(LOOSE)
    assert "--vary" not in refused("curve policy.npz", "a curve needs a hypothesis whose law is a named family").err


@pytest.fixture
def coin():
    write_spec(bernoulli(0.1), bernoulli(0.9))
    works(LOOSE)


@pytest.mark.parametrize("command", ["curve policy.npz", "report policy.npz -o page.html --no-geometry"])
def test_a_parameter_is_varied_as_told(coin, command):
    outcome = refused(f"{command} --vary p", advice("for a range, or p=0.001,0.002 for a list"))
    for example in (r"as (\S+) for a range", r"or (\S+) for a list"):
        works(f"{command} --vary {outcome.value(example)}")


def test_a_shorter_list_is_taken(coin, monkeypatch):
    monkeypatch.setattr("stopwise_design.study.curve.MOST_POINTS", 10)
    outcome = refused("curve policy.npz --vary p=" + ",".join(["0.5"] * 11), advice(" values. Give at most "))
    most = int(outcome.value(r"at most ([\d,]+)").replace(",", ""))
    works("curve policy.npz --vary p=" + ",".join(["0.5"] * most))


def test_a_plan_gets_more_rows_or_an_end():
    words = advice("Raise --up-to for more rows")
    write_spec(bernoulli(0.2), bernoulli(0.8))
    works(LOOSE)
    assert len(json.loads(warned("plan policy.npz --json --up-to 5", words).out)["steps"]) == 5
    assert len(json.loads(works("plan policy.npz --json --up-to 10").out)["steps"]) == 10
    write_spec(bernoulli(0.2), bernoulli(0.8), stopping={"max_observations": 20})
    works(LOOSE)
    works("plan policy.npz", without="can last beyond")


def test_a_plan_without_a_widening_is_certified_with_it():
    laws = poisson(1), poisson(5)
    write_spec(*(law | {"contamination": 0.01} for law in laws), path="wide.toml")
    works("design wide.toml -o policy.npz --gap 1000")
    refused("plan policy.npz", advice("and see what that costs with `stopwise certify --against`"))
    write_spec(*laws)
    works(LOOSE)
    works("plan policy.npz --up-to 20")
    works("certify policy.npz --against wide.toml")


def test_a_plan_for_the_ends_of_a_range_is_certified_for_the_range():
    write_spec(poisson(10), poisson([30, 40]), poisson(80), path="range.toml")
    works("design range.toml -o policy.npz --gap 1000")
    refused("plan policy.npz", advice("Write its ends as a one_of"))
    write_spec(poisson(10), {"one_of": [poisson(30), poisson(40)]}, poisson(80))
    works(LOOSE)
    works("plan policy.npz --up-to 20")
    works("certify policy.npz --against range.toml")


@pytest.mark.parametrize(
    ("stopping", "states", "remedies"),
    [
        ({"max_observations": 200}, 3000, [({"max_observations": 200}, 100_000), ({"max_observations": 50}, 3000)]),
        ({"look_every": 5}, 2500, [({"look_every": 1}, 2500)]),
    ],
)
def test_evidence_that_was_rounded_is_designed_again(stopping, states, remedies):
    def design(stopping, states):
        write_spec(poisson(10), poisson(12), stopping=stopping)
        works(f"{DESIGN} --max-states {states}")

    design(stopping, states)
    refused("plan policy.npz", advice("Design it again, with a higher --max-states"))
    for remedy in remedies:
        design(*remedy)
        works("plan policy.npz --up-to 200")

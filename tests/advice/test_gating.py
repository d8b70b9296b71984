"""The advice of `canary`. Status 0 is its verdict that the canary passes."""

from pathlib import Path

import numpy as np
import pytest

from advising import advice, refused, typed, warned, works, write_columns
from stopwise_design.canary import trial
from support import MONDAY

pytestmark = pytest.mark.slow

ROWS = 60
TIMES = MONDAY + 60 * np.arange(ROWS)
QUERIES = "--canary new --baseline old"
PAST = "--backtest --history 1h"
UNDECIDED = 4


@pytest.fixture(autouse=True)
def files(here, source):
    new, old = 100 + np.random.default_rng(0).normal(size=(2, ROWS))
    errors, requests = [20] * ROWS, [1000] * ROWS
    write_columns("pair.csv", time=TIMES, canary=new, baseline=old)
    write_columns("named.csv", time=TIMES, new=new, old=old)
    write_columns("hosts.csv", time=TIMES, host=["a", "b"] * (ROWS // 2), canary=new, baseline=old)
    write_columns("counts.csv", canary=errors, baseline=errors, canary_requests=requests, baseline_requests=requests)
    write_columns("totals.csv", canary=errors, baseline=errors, n=requests, m=requests)
    sides = 'canary = "canary"\nbaseline = "baseline"\n'
    totals = 'canary_requests = "n"\nbaseline_requests = "m"\n'
    configs = {
        "server": f'prometheus = "{source.url}"',
        "top": "counts = true",
        "check": f"[checks.one]\n{sides}",
        "named": '[checks.one]\ncanary = "new"\nbaseline = "old"',
        "host": '[checks.one]\ncanary = "a/canary"\nbaseline = "a/baseline"',
        "counts": f"[checks.one]\n{sides}counts = true",
        "totals": f"[checks.one]\n{sides}{totals}",
        "counted": f"[checks.one]\n{sides}{totals}counts = true",
    }
    for name, text in configs.items():
        Path(f"{name}.toml").write_text(text)


TOTALS = "--canary-requests n --baseline-requests m"
ERRORS = [
    (
        f"{QUERIES} {PAST}",
        advice("canary needs a FILE, or --prometheus URL"),
        [f"named.csv {QUERIES}", f"{QUERIES} {PAST} --prometheus URL", f"{QUERIES} {PAST} --config server.toml"],
    ),
    (
        f"--prometheus URL {PAST}",
        advice("a check needs --canary PROMQL"),
        [f"--prometheus URL {PAST} {QUERIES}", f"--prometheus URL {PAST} --config named.toml"],
    ),
    (
        f"named.csv --prometheus URL {QUERIES} --backtest",
        advice("give either FILE or --prometheus."),
        [f"named.csv {QUERIES} --backtest", f"--prometheus URL {QUERIES} {PAST}"],
    ),
    ("pair.csv --accept-partial", "With FILE, leave out all flags for a server", ["pair.csv"]),
    (
        f"--prometheus URL {QUERIES} --history 1h",
        advice("--history, --from and --until need --backtest"),
        [f"--prometheus URL {QUERIES} --history 1h --backtest"],
    ),
    (f"pair.csv {PAST}", "Else leave them out", ["pair.csv --backtest"]),
    (
        f"--prometheus URL {QUERIES} {PAST} --from 2026-03-02",
        "give either --from or --history",
        [f"--prometheus URL {QUERIES} --backtest --from 2026-03-02T10:00 --until 2026-03-02T11:00"],
    ),
    (
        f"totals.csv {TOTALS}",
        advice("Give --counts, or counts = true"),
        [f"totals.csv {TOTALS} --counts", f"totals.csv {TOTALS} --config top.toml"],
    ),
    ("totals.csv --config totals.toml", "Give it counts = true", ["totals.csv --config counted.toml"]),
    ("named.csv", "Name the columns " + advice("with --canary and --baseline"), [f"named.csv {QUERIES}"]),
    ("hosts.csv", "Name one with --canary and --baseline", ["hosts.csv --canary a/canary --baseline a/baseline"]),
    ("named.csv --config check.toml", "Name the columns in the check", ["named.csv --config named.toml"]),
    ("hosts.csv --config check.toml", "Name one in the check", ["hosts.csv --config host.toml"]),
    (
        "totals.csv --counts --canary-requests x --baseline-requests y",
        advice("with --canary-requests and --baseline-requests"),
        [f"totals.csv --counts {TOTALS}"],
    ),
    ("pair.csv --deadline 30s", advice(" s. Raise --deadline."), ["pair.csv --deadline 30m"]),
    ("pair.csv --deadline 1y", advice(" s. Lower --deadline."), ["pair.csv --deadline 1d"]),
]


@pytest.mark.parametrize(("mistake", "words", "remedies"), ERRORS)
def test_each_remedy_for_an_error_works(source, mistake, words, remedies):
    refused(f"canary {mistake}".replace("URL", source.url), words)
    for remedy in remedies:
        works(f"canary {remedy}".replace("URL", source.url))


@pytest.mark.parametrize(
    ("mistake", "words", "remedy"),
    [
        ("", advice("give --counts"), "--counts"),
        ("--config check.toml", "give its check counts = true", "--config counts.toml"),
    ],
)
def test_requests_are_used_with_counts(mistake, words, remedy):
    warned(f"canary counts.csv {mistake}", words)
    works(f"canary counts.csv {remedy}", without="requests are not used")


def test_a_longer_deadline_allows_a_pass():
    words = advice(", and the deadline allows ")
    fewest = refused("canary pair.csv --deadline 2m", words, UNDECIDED).value(r"at least (\d+) intervals")
    works(f"canary pair.csv --deadline {fewest}m", without=words)


@pytest.mark.parametrize(("window", "history"), [("5m", "5h"), ("15d", "2y")])
def test_windows_stop_overlapping(source, window, history):
    def line(window, every, history):
        queries = f"--canary 'avg_over_time(new[{window}])' --baseline 'avg_over_time(old[{window}])'"
        return f"canary --prometheus {source.url} {queries} --every {every} --backtest --history {history}"

    words = advice("overlap from one interval to the next")
    every = warned(line(window, "1m", "1h"), words).value(r"Give --every (\S+),")
    works(line(window, every, history), without=words)
    works(line("1m", "1m", "1h"), without=words)


@pytest.fixture
def uneven():
    """A canary that is always 20% above its baseline."""
    write_columns("uneven.csv", canary=[120] * 400, baseline=[100] * 400)


def test_the_least_change_keeps_the_limit(uneven):
    line = "canary uneven.csv --backtest"
    before = warned(f"{line} --worse-by 10%", "the least change that keeps the limit is --worse-by")
    assert "over the limit" in before.out
    warned(f"{line} " + before.value(r"limit is (--worse-by \S+%)"), "within the limit")


def test_a_check_with_a_change_of_its_own_is_told_to_change_that(uneven):
    check = Path("check.toml").read_text()
    Path("own.toml").write_text(f'{check}worse_by = "10%"')
    before = warned("canary uneven.csv --backtest --config own.toml", "over the limit")
    Path("own.toml").write_text(check + before.value(r"limit is (.*) in its check"))
    warned("canary uneven.csv --backtest --config own.toml", "within the limit")


@pytest.mark.parametrize(("direction", "most"), [("up", "1000%"), ("down", "90%")])
def test_the_greatest_change_that_was_tried_is_one_that_can_be_asked_for(direction, most):
    line = f"canary pair.csv --backtest --direction {direction}"
    words = advice("passes often enough within the deadline")
    assert warned(f"{line} --deadline 2m", words).value(r"up to (\S+)") == most
    works(f"{line} --worse-by {most}", without=words)


def test_a_test_that_cannot_be_designed_names_the_flags_of_canary(limit_states):
    trial._designed.cache_clear()
    limit_states(100)
    line = "canary counts.csv --counts"
    outcome = refused(f"{line} --worse-by 40% --max-error 0.1%", advice("its test would be too long to design"))
    assert "Raise --worse-by, or --max-error" in outcome.err and "--max-states" not in outcome.err
    for remedy in ("--worse-by 100% --max-error 0.1%", "--worse-by 40% --max-error 20%"):
        assert typed(f"{line} {remedy}").status == 0
    trial._designed.cache_clear()


def test_a_partial_answer_is_used_when_accepted(source, monkeypatch):
    monkeypatch.setattr("stopwise_design.canary.queries._BETWEEN_TRIES", 0)
    line = f"canary --prometheus {source.url} {QUERIES} {PAST}"
    source.marks = lambda instants: {"warnings": ["a store is down"]}
    refused(line, "give --accept-partial", status=1)
    works(f"{line} --accept-partial", without="--accept-partial")

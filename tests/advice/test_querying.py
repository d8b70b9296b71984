"""The advice of `fit`, `replay` and `report` about their data: a file or queries, incidents, and what to draw."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from advising import advice, refused, warned, works, write_columns
from servers import stored_prometheus
from support import MONDAY, adapted, need, walk_policy

ROWS = 60
TIMES = MONDAY + 60 * np.arange(ROWS)
VALUES = np.random.default_rng(0).normal(size=ROWS)
REPLAY = "replay walk.npz"
REPORT = "report fitted.npz -o page.html --no-geometry"
SHOWING = [REPLAY, pytest.param(REPORT, marks=pytest.mark.slow)]
COMMANDS = [*SHOWING, pytest.param("fit -o spec.toml", marks=pytest.mark.slow)]
SERVER = "--prometheus URL --query a=up"
HOUR = "--from 2026-03-02T10:00 --until 2026-03-02T11:00"


@pytest.fixture(scope="module")
def fitted():
    return adapted(VALUES, TIMES).policy


@pytest.fixture(autouse=True)
def files(walk, fitted):
    fitted.save("fitted.npz")
    write_columns("data.csv", time=TIMES, load=VALUES)


def write_keys(path, *keys):
    quoted = ['"' + key.replace('"', '""') + '"' for key in keys]
    write_columns(path, time=TIMES.repeat(len(keys)), key=quoted * ROWS, value=VALUES.repeat(len(keys)))


SOURCES = [
    (f"data.csv {SERVER}", advice("give either DATA, or --prometheus with --query"), ["data.csv", f"{SERVER} {HOUR}"]),
    (f"--prometheus URL {HOUR}", "give either DATA", [f"{SERVER} {HOUR}"]),
    (f"data.csv {HOUR}", advice("the flags for a query and its times need"), ["data.csv", f"{SERVER} {HOUR}"]),
    (
        f"--prometheus URL --query up --query down --key k {HOUR}",
        advice("--key names one query. Write each as NAME=PROMQL, and leave --key out"),
        [f"--prometheus URL --query a=up --query b=down {HOUR}"],
    ),
    (f"--prometheus URL --query a= {HOUR}", advice("has no expression. Write it as"), [f"{SERVER} {HOUR}"]),
    (
        f"{SERVER} {HOUR} --history 1h",
        advice("give either --from or --history"),
        [f"{SERVER} {HOUR}", f"{SERVER} --until 2026-03-02T11:00 --history 1h"],
    ),
    (f"{SERVER} --from 2026-03-03 --until 2026-03-02", advice("--from must come before"), [f"{SERVER} {HOUR}"]),
    (f"{SERVER} {HOUR} --header X", "--header: write it as NAME:VALUE", [f"{SERVER} {HOUR} --header X:1"]),
]


@pytest.mark.parametrize("command", COMMANDS)
def test_each_remedy_about_the_source_works(source, command):
    for mistake, words, _ in SOURCES:
        refused(f"{command} {mistake}".replace("URL", source.url), words)
    for remedy in {remedy for *_, remedies in SOURCES for remedy in remedies}:
        works(f"{command} {remedy}".replace("URL", source.url))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_partial_answer_is_mended_or_accepted(source, command):
    line = f"{command} {SERVER} {HOUR}".replace("URL", source.url)
    words = advice("Mend that, or give --accept-partial")
    source.marks = lambda instants: {"warnings": ["a store is down"]}
    refused(line, words, status=1)
    works(f"{line} --accept-partial", without=words)
    source.marks = lambda instants: {}
    works(line, without=words)


def test_a_seed_is_taken_for_a_policy_that_stops_at_random():
    policy = walk_policy(early_stop=0.5)
    policy.certificate["randomised"] = True
    policy.save("random.npz")
    words = advice("there is no --seed")
    warned("replay random.npz data.csv", words)
    works("replay random.npz data.csv --seed 1", without=words)


@pytest.mark.parametrize("command", SHOWING)
def test_each_remedy_about_incidents_works(command):
    write_columns("ticks.csv", tick=np.arange(ROWS), load=VALUES)
    write_keys("apart.csv", 'load{host="a"}', 'load{zone="b"}')
    by_query = "--incidents-by query"

    refused(f"{command} data.csv --at-least 2", advice("--at-least needs --incidents-by"))
    works(f"{command} data.csv --at-least 2 {by_query}")

    refused(f"{command} ticks.csv --value-column load {by_query}", advice("Name their --time-column"))
    works(f"{command} ticks.csv --value-column load {by_query} --time-column tick")

    words = advice("series lack a label of --incidents-by")
    label = refused(f"{command} apart.csv --incidents-by hots", advice("--incidents-by: no series has")).value(
        r"Did you mean '(\w+)'"
    )
    warned(f"{command} apart.csv --incidents-by {label}", words)
    refused(f"{command} apart.csv --incidents-by host,zone", advice("Give each its own --incidents-by"))
    works(f"{command} apart.csv --incidents-by host --incidents-by zone", without=words)


def test_incidents_are_found_once_the_times_are_filled_in():
    write_columns("none.csv", time=[""] * ROWS, load=VALUES)
    line = "--time-column time --incidents-by query"
    refused(f"{REPLAY} none.csv {line}", advice("and many rows have none. Fill them in"))
    works(f"{REPLAY} data.csv {line}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "words"),
    [("--incidents-by query", advice("--incidents-by needs DATA")), ("--draw a{}", advice("--draw needs DATA"))],
)
def test_a_report_is_given_the_data_that_a_flag_needs(source, flag, words):
    source.labels = lambda host: {}
    refused(f"{REPORT} {flag}", words)
    works(f"{REPORT} {flag} data.csv --key a{{}}")
    works(f"{REPORT} {flag} {SERVER} {HOUR}".replace("URL", source.url))


@pytest.mark.slow
def test_a_series_is_drawn_when_named():
    write_keys("two.csv", "first", "second")
    outcome = refused(f"{REPORT} two.csv --draw secnd", advice("--draw: the data have no series"))
    suggested = outcome.value(r"Did you mean '(\w+)'")
    mentions = {}
    for key in ("first", suggested):
        works(f"{REPORT} two.csv --draw {key}")
        page = Path("page.html").read_text()
        assert advice("not drawn above, name it with --draw") in page
        mentions[key] = page.count(suggested)
    assert mentions[suggested] > mentions["first"]


@pytest.mark.slow
def test_an_empty_rate_is_blamed_on_its_window_only_if_that_is_too_short(keep, here):
    need("prometheus", "promtool")
    resumed = MONDAY + 1800
    scrapes = {
        "restarted": [*np.arange(MONDAY, resumed - 600, 15), *np.arange(resumed - 5, resumed + 300, 15)],
        "steady": np.arange(MONDAY, resumed + 300, 15),
        "rare": np.arange(MONDAY + 5, resumed + 300, 60),
    }
    samples = "".join(f"{name} {time - MONDAY} {time}\n" for name, times in scrapes.items() for time in times)
    server = keep(stored_prometheus(here / "prometheus", samples, "--storage.tsdb.retention.time=100y"))

    def replay(query, time):
        since, until = (datetime.fromtimestamp(at, UTC).isoformat() for at in (time - 1, time))
        return f"{REPLAY} --prometheus {server.url} --query 'q={query}' --from {since} --until {until}"

    assert "window" not in refused(replay("rate(restarted[1m])", resumed), "Scraping was interrupted").err
    works(replay("rate(restarted[1m])", resumed + 60))
    assert "window" not in refused(replay("rate(steady[1m]) > 100", resumed), "matches no series.").err
    window = refused(replay("rate(rare[1m])", resumed), "window of 60 s needs two samples").value(r"as in (\S+)\.")
    works(replay(f"rate(rare{window})", resumed))

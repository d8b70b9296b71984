"""What Debian's Prometheus and VictoriaMetrics answer, and what is made of it."""

import json
import time
from contextlib import closing

import numpy as np
import pytest

from running import wait_for
from servers import Web, stored_prometheus, victoria_metrics
from stopwise.clock import Clock
from stopwise.polling.grid import Grid
from stopwise.polling.pages import Pager
from stopwise.polling.source import Failed
from stopwise.prometheus.access import Access
from stopwise.prometheus.queries import Query
from stopwise.prometheus.series import QuerySource
from stopwise.prometheus.server import Server
from support import need, run

pytestmark = pytest.mark.slow
MINUTES = 600
LAST = int(time.time()) // 60 * 60 - 3600
INSTANTS = LAST - 60 * np.arange(MINUTES)[::-1]
OUTAGE, B_MISSES = INSTANTS[-20:-17], INSTANTS[-10:-8]  # of all scrapes, and of one host's
SCRAPES = {  # a is scraped on the minute, the hardest case for a window's ends, and b 20 s before
    "a": np.setdiff1d(INSTANTS, OUTAGE),
    "b": np.setdiff1d(INSTANTS, [*OUTAGE, *B_MISSES]) - 20,
}
SAMPLES = "".join(f'load{{host="{host}"}} {at % 10**6} {at}\n' for host, times in SCRAPES.items() for at in times)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    need("prometheus", "promtool")
    with closing(stored_prometheus(tmp_path_factory.mktemp("real") / "prometheus", SAMPLES)) as server:
        yield server


@pytest.fixture(scope="module")
def victoria(tmp_path_factory):
    need("victoria-metrics")
    with closing(victoria_metrics(tmp_path_factory.mktemp("real"), SAMPLES)) as server:
        wait_for(lambda: len(server.get("/api/v1/query", query="load", time=LAST, nocache=1)["data"]["result"]) == 2)
        yield server


@pytest.fixture(params=["prometheus", "victoria"])
def server(request):
    return request.getfixturevalue(request.param)


def source_of(server, expression, **access):
    return QuerySource(Server(Access(url=server.url, **access), Clock()), Query(expression, "q"))


def instants_in(pages, host):
    chunks = [samples.chunk() for samples in pages]
    return [at for chunk in chunks for key, at in zip(chunk.keys, chunk.times, strict=True) if f'"{host}"' in key]


def both_ways(source):
    """The last half hour as one range, and as single polls."""
    recent = (1000 * INSTANTS[-30:]).tolist()
    return [source.fetch(recent[0], recent[-1], 60_000)], [source.fetch(at, at, 60_000) for at in recent]


def recent_without(*missing):
    return np.setdiff1d(INSTANTS[-30:], missing).tolist()


@pytest.mark.parametrize("expression", ["load", "load{host=~`[ab]`}"])
def test_each_sample_of_a_selector_comes_once(server, expression):
    for pages in both_ways(source_of(server, expression)):
        assert instants_in(pages, "a") == recent_without(*OUTAGE)
        assert instants_in(pages, "b") == recent_without(*OUTAGE, *B_MISSES)
        assert not any(page.warnings for page in pages)


@pytest.mark.parametrize(
    "expression", ["2 * load", "rate(load[5m])", "sum by (host) (load{host=~`a|b`})", "holt_winters(load[9m], .5, .5)"]
)
def test_an_expression_has_no_value_while_nothing_is_scraped(server, expression):
    for pages in both_ways(source_of(server, expression)):
        assert instants_in(pages, "a") == recent_without(*OUTAGE)
        assert not any(page.warnings for page in pages)


def test_repeats_are_counted(prometheus):
    _, polls = both_ways(source_of(prometheus, "load"))
    assert sum(poll.repeats for poll in polls) == 2 * len(OUTAGE) + len(B_MISSES)


def test_a_value_that_stands_for_no_series_is_no_repeat(server):
    for pages in both_ways(source_of(server, "sum(errors_total) or vector(0)")):
        assert sum(len(page.values) for page in pages) == 30


def test_a_dialect_is_taken_with_a_warning(victoria):
    samples = source_of(victoria, "load default 0").fetch(1000 * LAST, 1000 * LAST, 60_000)
    assert len(samples.values) == 2 and "repeats through a gap in scraping are taken as new" in samples.warnings[0]


def test_a_window_that_is_too_short_for_the_scrapes_is_named(prometheus, tmp_path):
    query = "--query", 'q=sum(rate(load{host="b"}[1m]))'
    result = run("fit", "--prometheus", prometheus.url, *query, "--until", LAST, "-o", tmp_path / "spec.toml")
    assert result.returncode == 2 and "window of 60 s needs two samples" in result.stderr


def test_a_limit_on_samples_is_met_once(keep, tmp_path):
    need("prometheus", "promtool")
    server = keep(stored_prometheus(tmp_path / "limited", SAMPLES, "--query.max-samples=200"))
    told = []
    pager = Pager(source_of(server, "load"), Grid.of(60), Clock(), told.append)
    pages = [page.samples for page in pager.pages(1000 * int(INSTANTS[0]), 1000 * LAST)]
    assert instants_in(pages, "a") == SCRAPES["a"].tolist() and told == []
    assert 1 <= server.count('prometheus_http_requests_total{code="422",handler="/api/v1/query_range"}') <= 2


def test_an_answer_without_a_remote_store_is_partial(keep, tmp_path):
    need("prometheus", "promtool")
    store = keep(Web(lambda *request: (503, "the store is down")))
    config = json.dumps({"remote_read": [{"url": store.url, "read_recent": True}]})
    server = keep(stored_prometheus(tmp_path / "partial", SAMPLES, config=config))
    asked = 1000 * LAST, 1000 * LAST, 60_000
    with pytest.raises(Failed, match=r"partial answer.*the store is down"):
        source_of(server, "sum(load)").fetch(*asked)
    assert len(source_of(server, "sum(load)", accept_partial=True).fetch(*asked).values) == 1

"""`stopwise canary` on queries: of a stand-in that fails, and of a real Prometheus."""

import json
import time
from contextlib import closing

import numpy as np
import pytest

from running import wait_for
from servers import FakePrometheus, Web, failure, noise, stored_prometheus
from stopwise import InputError
from stopwise.clock import Clock
from stopwise.polling.source import Failed
from stopwise_design.canary import queries as module
from stopwise_design.canary.config import load_config
from stopwise_design.canary.queries import Queries
from support import need, run


@pytest.fixture
def source():
    with closing(FakePrometheus(hosts="a")) as server:
        yield server


def queries_of(url, warn=lambda message: None, access=None, **flags):
    flags = {"canary": "new", "baseline": "old", "every": 0.05, "offset": 0.0} | flags
    return Queries(load_config(None, {"url": url} | (access or {}), flags, False), Clock(), warn)


@pytest.mark.slow
def test_each_instant_comes_once_through_an_outage(source, tmp_path):
    (tmp_path / "token").write_text("hunter22")
    told, began = [], time.time()
    queries = queries_of(source.url, told.append, {"bearer_token_file": str(tmp_path / "token")})
    queries.probe()
    time.sleep(0.5)  # as while the test is designed
    source.trouble = lambda instants: failure(503, "restarting") if time.time() < began + 1 else None
    arrivals = list(queries.coming(20))
    times, values = (
        np.concatenate(each) for each in zip(*((a.times, a.columns["new"]) for a in arrivals), strict=True)
    )
    assert times[0] == pytest.approx(began, abs=0.3) and np.diff(times) == pytest.approx([0.05] * 19, abs=1e-4)
    assert values.tolist() == source.calm("a", times).tolist()
    assert "restarting" in told[0] and {each["Authorization"] for each in source.headers} == {"Bearer hunter22"}


@pytest.mark.slow
def test_a_server_that_stays_down_ends_the_polling_at_the_deadline(source, monkeypatch):
    monkeypatch.setattr(module, "_GRACE", 0.2)
    source.trouble = lambda instants: failure(503, "down")
    assert list(queries_of(source.url).coming(5)) == []
    asked = len(source.asked)
    time.sleep(0.5)
    assert len(source.asked) <= asked + 4  # those under way


def test_a_server_must_answer_soon_at_the_start(source, monkeypatch):
    monkeypatch.setattr(module, "_BETWEEN_TRIES", 0)
    source.trouble = lambda instants: (404, "not found") if len(source.asked) < 10 else None
    queries_of(source.url).probe()
    source.trouble = lambda instants: (404, "not found")
    with pytest.raises(Failed, match="does not answer like Prometheus"):
        queries_of(source.url).probe()


def test_a_second_series_is_refused_whenever_it_comes(source):
    queries = queries_of(source.url)
    queries.probe()
    source.hosts.append("b")
    for action in queries.probe, lambda: list(queries.coming(5)), lambda: queries.past(time.time() - 2, time.time()):
        with pytest.raises(InputError, match=r'gives 2 series, such as \{host="a"\}.* sum\(\)'):
            action()


@pytest.mark.parametrize(
    ("flags", "every", "warning"),
    [
        ({"canary": "rate(a[30s])"}, 60, None),
        ({"canary": "rate(a[5m])"}, 300, None),
        ({"baseline": "max_over_time(a[10m:])"}, 600, None),
        ({"canary": "rate(a[5m])", "every": 60.0}, 60, "Give --every 300s"),
        ({"canary": "new or vector(0)", "counts": True}, 60, "absent may pass"),
        ({"canary": "old"}, 60, "the same query"),
        ({"canary": "sum(errors_total)"}, 60, "a counter's total"),
        ({"canary": "rate(a[1m])", "counts": True}, 60, "Use increase()"),
        ({"canary": "60 * rate(a[1m])", "counts": True}, 60, None),
    ],
)
def test_intervals_follow_the_windows_and_likely_mistakes_are_named(flags, every, warning):
    told = []
    assert queries_of("http://prometheus.invalid", told.append, **{"every": None} | flags).every == every
    assert [warning in each for each in told] == [True] * bool(warning)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    """It has two days of the past, and scrapes the present."""
    need("prometheus", "promtool")
    levels = {"stable": 0.1, "equal": 0.1, "slow": 0.2}
    began = time.time()

    def latencies(instants, stamp=str):
        return "".join(
            f'latency{{track="{track}"}} {level * np.exp(0.05 * noise([at], seed)[0])} {stamp(at)}'.rstrip() + "\n"
            for seed, (track, level) in enumerate(levels.items())
            for at in instants
        )

    def scrape(*request):
        rates = {"stable": (9000, 90), "equal": (1000, 10), "slow": (1000, 200)}
        counters = "".join(
            f"# TYPE {name} counter\n"
            + "".join(
                f'{name}{{track="{track}"}} {int(own[at] * (time.time() - began))}\n' for track, own in rates.items()
            )
            for at, name in enumerate(("requests_total", "errors_total"))
        )
        return 200, latencies([time.time()], lambda at: "") + counters

    with closing(Web(scrape)) as exporter:
        job = {"job_name": "shop", "scrape_interval": "200ms", "static_configs": [{"targets": [exporter.address]}]}
        past = latencies(int(began) - 600 - np.arange(2 * 86400, 0, -60))
        folder = tmp_path_factory.mktemp("canary") / "prometheus"
        with closing(stored_prometheus(folder, past, config=json.dumps({"scrape_configs": [job]}))) as server:
            wait_for(lambda: server.query("count_over_time(errors_total[1m]) > 20"), 60)
            yield server


def gated(prometheus, canary, baseline, *flags):
    result = run("canary", "--prometheus", prometheus.url, "--canary", canary, "--baseline", baseline, "--json", *flags)
    return result, json.loads(result.stdout or "{}")


@pytest.mark.slow
@pytest.mark.parametrize(("track", "status", "ratio"), [("equal", 0, 1), ("slow", 3, 2), ("absent", 4, None)])
def test_real_latencies(prometheus, track, status, ratio):
    result, outcome = gated(prometheus, f'latency{{track="{track}"}}', 'latency{track="stable"}', "--every", "1s")
    assert result.returncode == status, result.stderr
    assert outcome["ratio"] == (ratio and pytest.approx(ratio, rel=0.15))
    assert ("matches no series" in result.stderr) == (track == "absent")


@pytest.mark.slow
@pytest.mark.parametrize(("track", "status", "ratio"), [("equal", 0, 1), ("slow", 3, 20)])
def test_real_counts_in_groups_of_other_sizes(prometheus, track, status, ratio):
    def counted(name):
        return [f'increase({name}_total{{track="{each}"}}[1s])' for each in (track, "stable")]

    canary, baseline = counted("requests")
    flags = "--counts", "--canary-requests", canary, "--baseline-requests", baseline, "--worse-by", "200%"
    result, outcome = gated(prometheus, *counted("errors"), *flags, "--every", "1s")
    assert result.returncode == status and outcome["ratio"] == pytest.approx(ratio, rel=0.15), result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("canary", "status", "message"),
    [
        ("latency", 2, "gives 3 series"),
        ("sum(errors_total)", 2, "it is a counter"),
        ("latency{track=}", 2, "latency{track=}: Prometheus answered with an error"),
        ('0 * latency{track="equal"} / 0', 4, "the canary has no data"),
    ],
)
def test_real_queries_that_cannot_pass(prometheus, canary, status, message):
    result, _ = gated(prometheus, canary, 'latency{track="stable"}', "--every", "0.5s")
    assert result.returncode == status and message in result.stderr


@pytest.mark.slow
def test_a_backtest_of_a_real_past(prometheus):
    until = "--until", int(time.time()) - 3600
    _, found = gated(prometheus, 'latency{track="equal"}', 'latency{track="stable"}', "--backtest", *until)
    assert found["runs"] == found["pass"] == pytest.approx(47 * 60 / 9, rel=0.03) and found["least_worse_by"] == 0.05

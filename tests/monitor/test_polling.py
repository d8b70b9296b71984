"""The poller that `monitor` and `send --prometheus` share, and the commands that read a query."""

import signal
import subprocess
import time
from email.utils import formatdate

import numpy as np
import pytest

from running import wait_for
from servers import failure
from simulated import Fleet, Time
from stopwise.polling.grid import Grid
from stopwise.polling.pages import Pager
from stopwise.polling.poller import Poller
from stopwise.polling.source import TooMuch
from stopwise.prometheus import server
from stopwise.prometheus.access import Access
from stopwise.prometheus.queries import Query
from stopwise.prometheus.series import QuerySource
from stopwise.prometheus.server import Server
from stopwise.series_keys import braced, labels_of
from support import STOPWISE, call, json_lines

MINUTES = Grid.of(60)
LATEST = MINUTES.latest(time.time())
NOW = LATEST / 1000
PARTIAL = {"Thanos": {"warnings": ["receive series from a store: unavailable"]}, "VictoriaMetrics": {"isPartial": True}}


class Polling:
    """The stand-in through a pager, whose time passes only when it is waited for."""

    def __init__(self, source, **access):
        self.time, self.told = Time(NOW + 59), []
        load = QuerySource(Server(Access(url=source.url, **access), self.time), Query("load"))
        self.pager = Pager(load, MINUTES, self.time, self.told.append)

    def history(self, minutes):
        return instants_of(self.pager.pages(LATEST - 60_000 * minutes, LATEST))

    def follow(self, minutes):
        """From the latest instant on."""
        pages = []
        poller = Poller(self.pager, LATEST - 60_000, 86400, lambda: pages.append(poller.take()))
        self.time.run(60 * minutes, 1)
        return instants_of(pages)


def instants_of(pages):
    """Those of the first series."""
    return [instant / 1000 for page in pages for instant in page.samples.instants[page.samples.owners == 0].tolist()]


def last_minutes(minutes):
    return (NOW - 60 * np.arange(minutes, -1, -1)).tolist()


def next_minutes(minutes):
    return (NOW + 60 * np.arange(minutes + 1)).tolist()


def test_a_history_past_11000_points_comes_whole(source):
    polling = Polling(source)
    assert polling.history(14 * 1440) == last_minutes(14 * 1440) and polling.told == []


@pytest.mark.parametrize("answer", [failure(503, "down"), failure(422, "many-to-many"), (200, "<html>Sign in</html>")])
def test_an_instant_that_always_fails_blocks_no_other(source, answer):
    source.trouble = lambda instants: NOW - 600 in instants and answer
    polling = Polling(source)
    assert polling.history(100) == [at for at in last_minutes(100) if at != NOW - 600]
    assert len(polling.told) == 1 and "skipped" in polling.told[0]


def test_a_long_stretch_that_fails_costs_few_requests(source):
    source.trouble = lambda instants: instants[0] < NOW - 86400 and failure(503, "the store of old data is down")
    assert Polling(source).history(3 * 1440)[-1100:] == last_minutes(1099)
    assert len(source.asked) < 500


@pytest.mark.parametrize("answer", [failure(503, "down"), failure(422, "too much"), (502, "<html>Bad Gateway</html>")])
def test_an_outage_loses_nothing(source, answer):
    polling = Polling(source)
    source.trouble = lambda instants: polling.time.now() < NOW + 200 and answer
    assert polling.follow(10) == next_minutes(10)
    assert len(polling.told) == 1 and "Trying again" in polling.told[0]


def test_pages_stay_small_where_retention_is_shorter_than_the_history():
    clock = Time(NOW + 59)
    fleet = Fleet(clock, range(300))
    fleet.born = NOW - 3 * 86400
    pages = list(Pager(fleet, MINUTES, clock, print, 30_000).pages(LATEST - 14 * 86_400_000, LATEST))
    assert instants_of(pages) == last_minutes(3 * 1440)
    assert max(len(page.samples.values) for page in pages) == 30_000


def test_pages_do_not_grow_back_to_a_size_that_was_refused():
    clock = Time(NOW + 59)
    fleet = Fleet(clock, "a")
    fleet.trouble = lambda instants: len(instants) > 200 and TooMuch("too many samples")
    assert instants_of(Pager(fleet, MINUTES, clock, print).pages(LATEST - 86_400_000 * 7, LATEST)) == last_minutes(
        10080
    )
    assert sum(len(instants) > 200 for instants in fleet.asked) == 1


def test_a_reply_past_its_bound_is_not_read_but_asked_for_in_parts(source, monkeypatch):
    monkeypatch.setattr(server, "MOST_OF_A_RANGE", 20_000)
    polling = Polling(source)
    pages = list(polling.pager.pages(LATEST - 60_000 * 2000, LATEST))
    assert instants_of(pages) == last_minutes(2000) and polling.told == []
    assert max(len(page.samples.values) for page in pages) < 20_000 / len('[1766188800.0, "100.5"]')


def test_a_range_that_is_refused_as_too_long_is_no_bad_query(source):
    too_long = failure(400, "the query time range exceeds the limit (query length: 16h40m0s, limit: 6h0m0s)")
    source.trouble = lambda instants: len(instants) > 360 and too_long
    polling = Polling(source)
    assert polling.history(2000) == last_minutes(2000) and polling.told == []


@pytest.mark.parametrize("mark", PARTIAL.values(), ids=PARTIAL)
def test_a_partial_answer_is_asked_for_again(source, mark):
    polling = Polling(source)
    source.marks = lambda instants: mark if polling.time.now() < NOW + 200 else {}
    source.values = lambda host, instants: np.full(len(instants), 1.0 if source.marks(instants) else np.nan)
    assert polling.follow(5) == [] and "partial answer" in polling.told[0]
    assert polling.pager.counts["skipped_instants"] == 0
    assert {(asked["partial_response"], asked["deny_partial_response"]) for asked in source.asked} == {("false", "1")}


def test_partial_answers_can_be_accepted(source):
    source.marks = lambda instants: PARTIAL["Thanos"]
    polling = Polling(source, accept_partial=True)
    assert polling.follow(3) == next_minutes(3) and polling.told == PARTIAL["Thanos"]["warnings"]
    assert not any("partial_response" in asked for asked in source.asked)


@pytest.mark.parametrize(
    ("status", "retry_after"), [(429, "120"), (503, "120"), (429, formatdate(NOW + 179, usegmt=True))]
)
@pytest.mark.parametrize("live", [True, False])
def test_a_server_is_left_alone_for_as_long_as_it_asks(source, status, retry_after, live):
    polling, times = Polling(source), []

    def busy_once(instants):
        times.append(polling.time.now())
        return len(times) == 1 and failure(status, "slow down", ("Retry-After", retry_after))

    source.trouble = busy_once
    assert polling.follow(5) == next_minutes(5) if live else polling.history(5) == last_minutes(5)
    assert 120 <= times[1] - times[0] <= 122 and f"fewer requests (HTTP {status})" in polling.told[0]


def test_a_429_without_a_time_is_waited_for_longer_and_longer(source):
    polling, times = Polling(source), []
    source.trouble = lambda instants: times.append(polling.time.now()) or (len(times) < 9 and (429, "slow down"))
    assert polling.history(5) == last_minutes(5)
    assert np.diff(times[:9]).tolist() == [1, 2, 4, 8, 16, 32, 60, 60]


def test_histograms_are_skipped_and_warnings_are_told_once(source):
    source.extra = [{"metric": {"host": "h"}, "histograms": [[NOW, {"count": "1", "sum": "1"}]]}]
    harmless = 'PromQL warning: bucket label "le" is missing'
    source.marks = lambda instants: {"warnings": [harmless]}
    polling = Polling(source)
    assert polling.history(500) == last_minutes(500)
    assert len(polling.told) == 2 and polling.told[0] == harmless and "native histograms" in polling.told[1]


def test_labels_come_back_from_a_key():
    labels = {"a": 'x",b="y', "dotted.name": "\\ \n} ü", "empty": ""}
    assert labels_of(f"q{braced(labels)}", "q") == labels
    assert labels_of('q{a="1" junk}', "q") is None


def sending(source, daemon, *arguments):
    return ["send", "--to", daemon.router, "--prometheus", source.url, "--every", "0.1s", "--offset", "0s", *arguments]


@pytest.mark.slow
def test_queries_without_a_metrics_name_stay_apart(serve, policy_file, source):
    daemon = serve(policy_file("rds_cpu"))
    both = ["--query", "rate(reads[5m])", "--query", "rate(writes[5m])"]
    assert call(*sending(source, daemon, "--polls", 3, *both)).returncode == 0
    assert call(*sending(source, daemon, "--polls", 3, *both[:2], "--key", "named")).returncode == 0
    for name in ("rate(reads[5m])", "rate(writes[5m])", "named"):
        assert daemon.dealer()(op="status", key=name + '{host="a"}')["position"] >= 3
    assert daemon.metric("keys") == 9


@pytest.mark.slow
def test_send_outlasts_its_own_restart_and_a_long_outage_of_the_daemon(serve, policy_file, source):
    daemon = serve(policy_file("rds_cpu"), "--publish", "all")
    source.values = lambda host, instants: np.full(len(instants), 6.0)
    command = [*STOPWISE, *sending(source, daemon, "--query", "load", "--timeout", "0.5s")]

    def wait_until_now():
        now, ask = time.time(), daemon.dealer()
        return wait_for(lambda: (status := ask(op="status", key='load{host="a"}')).get("time", 0) > now and status)

    statuses = []
    for _ in range(2):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as sender:
            try:
                statuses.append(wait_until_now())
                if len(statuses) == 1:
                    daemon.stop(signal.SIGKILL)
                    time.sleep(1)
                    daemon.start()
                    statuses.append(wait_until_now())
            finally:
                sender.kill()
    # Each instant of the grid has counted once if time and position have moved together.
    assert len({round(10 * status["time"]) - status["position"] for status in statuses}) == 1


@pytest.mark.slow
def test_a_backtest_reads_a_query(source, tmp_path):
    source.values = lambda host, at: source.calm(host, at) + 30 * ((host == "b") & (at > NOW - 3600))
    query = ["--prometheus", source.url, "--query", "load=node_load1", "--every", "5m"]
    spec, policy, page = (tmp_path / name for name in ("load.toml", "load.npz", "load.html"))
    assert call("fit", *query, "--history", "3d", "--until", NOW - 86400, "-o", spec).returncode == 0
    assert call("design", spec, "-o", policy).returncode == 0
    decisions = json_lines(call("replay", policy, *query, "--from", NOW - 86400, "--json"))
    assert [(d["key"], d["decision"]) for d in decisions] == [('load{host="b"}', "high")]
    assert call("report", policy, *query, "--history", "1d", "-o", page).returncode == 0
    assert "load{host=&#34;b&#34;}" in page.read_text()

"""The poller that `monitor` and `send --prometheus` share, and the commands that read a query."""

import signal
import ssl
import subprocess
import time

import numpy as np
import pytest

from running import wait_for
from servers import FakePrometheus, failure
from stopwise.errors import InputError, StopwiseError
from stopwise.polling.pages import Grid, Poller, history
from stopwise.prometheus.access import Access
from stopwise.prometheus.queries import Query
from stopwise.prometheus.server import Server
from stopwise.series_keys import braced, labels_of
from support import STOPWISE, json_lines, need, run

MINUTES = Grid.of(60)
NOW = MINUTES.latest() / 1000


def fetched(source, minutes, expression="load"):
    """The instants of host a, and the warnings."""
    told = []
    pages = history(Server(Access(url=source.url)), Query(expression), MINUTES, NOW - 60 * minutes, NOW, told.append)
    own = [each.instants for page in pages for each in page.series if each.labels["host"] == "a"]
    return (np.concatenate(own) / 1000).tolist(), told


def last_minutes(minutes):
    return (NOW - 60 * np.arange(minutes, -1, -1)).tolist()


def test_a_history_past_11000_points_comes_whole(source):
    assert fetched(source, 14 * 1440) == (last_minutes(14 * 1440), [])


@pytest.mark.parametrize("expression", ["load", "rate(load[5m])"])
def test_a_sample_that_is_repeated_through_an_outage_counts_once(source, expression):
    source.stamps = lambda instants: np.where((instants > NOW - 600) & (instants < NOW - 300), NOW - 600, instants)
    assert fetched(source, 20, expression)[0] == [at for at in last_minutes(20) if not NOW - 600 < at < NOW - 300]


@pytest.mark.parametrize("answer", [failure(503, "down"), failure(422, "many-to-many"), (200, "<html>Sign in</html>")])
def test_an_instant_that_always_fails_blocks_no_other(source, answer):
    source.trouble = lambda instants: NOW - 600 in instants and answer
    instants, told = fetched(source, 100)
    assert instants == [at for at in last_minutes(100) if at != NOW - 600]
    assert len(told) == 1 and "skipped" in told[0]


@pytest.mark.parametrize("answer", [failure(503, "down"), failure(422, "too much"), (502, "<html>Bad Gateway</html>")])
def test_an_outage_loses_nothing(source, answer):
    grid, told = Grid.of(0.05, 0), []
    first, back = grid.latest(), time.time() + 0.4
    source.trouble = lambda instants: time.time() < back and answer
    poller = Poller(Server(Access(url=source.url)), Query("load"), grid, first, told.append)
    pages = list(poller.follow(60, until=first + 600))
    assert np.concatenate([page.series[0].instants for page in pages]).tolist() == [*range(first + 50, first + 601, 50)]
    assert len(told) == 1 and "Trying again" in told[0]


def test_histograms_are_skipped_and_warnings_are_told_once(source):
    source.extra = [{"metric": {"host": "h"}, "histograms": [[NOW, {"count": "1", "sum": "1"}]]}]
    source.warnings = ["a store did not answer"]
    instants, told = fetched(source, 500)
    assert instants == last_minutes(500)
    assert len(told) == 2 and told[0] == "a store did not answer" and "native histograms" in told[1]


def test_labels_come_back_from_a_key():
    labels = {"a": 'x",b="y', "dotted.name": "\\ \n} ü", "empty": ""}
    assert labels_of(f"q{braced(labels)}", "q") == labels
    assert labels_of('q{a="1" junk}', "q") is None


def sending(source, daemon, *arguments):
    return ["send", "--to", daemon.router, "--prometheus", source.url, "--every", "0.1s", "--offset", "0s", *arguments]


def test_queries_without_a_metrics_name_stay_apart(serve, policy_file, source):
    daemon = serve(policy_file("rds_cpu"))
    both = ["--query", "rate(reads[1m])", "--query", "rate(writes[1m])"]
    assert run(*sending(source, daemon, "--polls", 3, *both)).returncode == 0
    assert run(*sending(source, daemon, "--polls", 3, *both[:2], "--key", "named")).returncode == 0
    for name in ("rate(reads[1m])", "rate(writes[1m])", "named"):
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
    assert run("fit", *query, "--history", "3d", "--until", NOW - 86400, "-o", spec).returncode == 0
    assert run("design", spec, "-o", policy).returncode == 0
    decisions = json_lines(run("replay", policy, *query, "--from", NOW - 86400, "--json"))
    assert [(d["key"], d["decision"]) for d in decisions] == [('load{host="b"}', "high")]
    assert run("report", policy, *query, "--history", "1d", "-o", page).returncode == 0
    assert "load{host=&#34;b&#34;}" in page.read_text()


def test_credentials_are_sent_and_never_shown(source, tmp_path, monkeypatch):
    (tmp_path / "secret").write_text("\ufeffhunter22\r\n")
    secret = str(tmp_path / "secret")
    source.trouble = lambda instants: failure(422, f"you sent {source.headers[-1]}")
    monkeypatch.setenv("STOPWISE_PROMETHEUS_TOKEN", "from-the-environment")
    for fields, header, value in (
        ({"bearer_token_file": secret}, "Authorization", "Bearer hunter22"),
        ({"username": "ada", "password_file": secret}, "Authorization", "Basic YWRhOmh1bnRlcjIy"),
        ({"header_files": {"X-Scope-OrgID": secret}}, "X-Scope-OrgID", "hunter22"),
        ({}, "Authorization", "Bearer from-the-environment"),
    ):
        with pytest.raises(StopwiseError, match="<secret>") as caught:
            Server(Access(url=source.url, **fields)).ask("load", 1000, 1000, 1000)
        assert source.headers[-1][header] == value and value.split()[-1] not in str(caught.value)
    with pytest.raises(InputError, match="holds a password") as caught:
        Server(Access(url=f"http://ada:hunter22@{source.address}"))
    assert "hunter22" not in str(caught.value)


def test_a_certificate_is_trusted_only_with_its_file(keep, tmp_path):
    need("openssl")
    certificate, key = tmp_path / "ca.pem", tmp_path / "key.pem"
    making = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*making.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    source = keep(FakePrometheus(tls=tls))
    assert len(Server(Access(url=source.url, ca_file=str(certificate))).ask("load", 1000, 1000, 1000).series) == 3
    with pytest.raises(StopwiseError, match="certificate"):
        Server(Access(url=source.url)).ask("load", 1000, 1000, 1000)

"""`POST /key` and `stopwise key`, over a real socket."""

import json

import pytest

from running import http
from simulated import HOUR
from stopwise.daemon.state.store import StorageFailure
from stopwise.monitor.page import desk
from support import run

TOKEN = "a token of enough letters"
SIGNED = {"X-Stopwise-Token": TOKEN}
KEY = 'load{host="a"}'


@pytest.fixture
def token_file(tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", "utf-8-sig")
    return tmp_path / "token"


@pytest.fixture
def alarmed(simulate, token_file):
    """Gives a simulation in which two hosts are in alarm, with `url` and `post`."""

    def start(**settings):
        simulation = simulate(**{"page_token_file": str(token_file), "incidents_by": "query"} | settings).start()
        for host in "ab":
            simulation.fleet.fault(host, 40)
        simulation.url = simulation.run(HOUR).serve()

        def post(headers=SIGNED, body=None, **request):
            status, text = simulation.answering(
                http, f"{simulation.url}/key", body or json.dumps(request).encode(), headers
            )
            return status, json.loads(text)

        simulation.post = post
        return simulation

    return start


def logged(capsys, event):
    return [entry for line in capsys.readouterr().err.splitlines() if (entry := json.loads(line))["event"] == event]


def test_actions_are_stored_published_and_logged(alarmed, capsys):
    simulation = alarmed()
    assert simulation.post(op="mark", key=KEY, real=False)[1]["mark_factor"] == 1.2214
    assert simulation.post(op="accept", key=KEY)[0] == 200
    assert simulation.post(op="forget", key='load{host="b"}')[1]["forgotten"]
    assert [(each["by"], each["id"]) for each in simulation.decisions[2:]] == [("accept", 3), ("forget", 4)]
    assert [(each["request"]["op"], each["client"], each["outcome"]) for each in logged(capsys, "action")] == [
        (op, "127.0.0.1", "done") for op in ("mark", "accept", "forget")
    ]
    simulation.fleet.fault("b", -40)
    assert not simulation.start().run(2 * HOUR).alerts.firing() and not simulation.alerts.firing("StopwiseIncident")
    assert "1.22 times as wide" in simulation.page(f"?key={KEY}")


def test_a_whole_incident(alarmed):
    simulation = alarmed()
    for wrong in ({"op": "forget"}, {"incident": 2}, {"incident": True}, {"level": 140}):
        assert simulation.post(**{"op": "accept", "incident": 1} | wrong)[0] == 400
    assert "all 2 series" in simulation.page("?incident=1") and "data-request" not in simulation.page("?incident=1&q=a")
    assert simulation.post(op="mark", incident=1, real=True) == (200, {"incident": 1, "series": 2})
    assert [simulation.post(op="status", key=simulation.fleet.key(host))[1]["mark_factor"] for host in "bc"] == [
        0.9512,
        1,
    ]
    assert simulation.post(op="accept", incident=1)[1]["series"] == 2
    assert not simulation.run(HOUR).alerts.firing("StopwiseIncident")


def test_without_the_token_or_from_another_site_nothing_changes(alarmed, capsys):
    simulation = alarmed(external_url="https://stopwise.example.org/monitor")
    for status, headers in (
        (401, {}),
        (401, {"X-Stopwise-Token": TOKEN[:-1]}),
        (401, {"X-Stopwise-Token": "\xff"}),
        (403, SIGNED | {"Origin": "http://127.0.0.1:1"}),
        (403, SIGNED | {"Origin": "null"}),
        (403, SIGNED | {"Sec-Fetch-Site": "same-site"}),
    ):
        for op in ("accept", "mark", "unmark", "reset", "forget"):
            assert simulation.post(headers, op=op, key=KEY, real=False)[0] == status
    assert http(f"{simulation.url}/key?op=forget&key=x", headers=SIGNED)[0] == http(simulation.url, b"x")[0] == 405
    assert [each["reason"] for each in logged(capsys, "refused action")] == ["token", "other_site"]
    status = simulation.post({}, op="status", key=KEY)[1]
    assert (status["last_decision"], status["mark_factor"]) == ("high", 1)
    for origin in (simulation.url, "https://stopwise.example.org"):
        assert simulation.post(SIGNED | {"Origin": origin}, op="mark", key=KEY, real=True)[0] == 200


def test_a_monitor_without_a_token_is_read_only(alarmed):
    simulation = alarmed(page_token_file=None)
    for headers in (SIGNED, {"X-Stopwise-Token": ""}):
        assert simulation.post(headers, op="accept", key=KEY)[0] == 403
    assert "<button" not in simulation.page(f"?key={KEY}") and len(simulation.run(HOUR).alerts.firing()) == 2


def test_the_token_can_be_rotated_and_an_empty_file_lets_nobody_in(alarmed, token_file):
    simulation = alarmed()
    token_file.write_text("")
    assert simulation.post({}, op="accept", key=KEY)[0] == 503
    token_file.write_text(TOKEN.upper())
    assert simulation.post(op="accept", key=KEY)[0] == 401
    assert simulation.post({"X-Stopwise-Token": TOKEN.upper()}, op="accept", key=KEY)[0] == 200


def test_bad_requests(alarmed):
    simulation = alarmed()
    bodies = [
        b"[1]",
        b"\xff",
        b"[" * 50_000,
        b'{"op": "resume"}',
        b'{"op": ["status"]}',
        rb'{"op": "status", "key": "\ud800"}',
    ]
    requests = [{"op": "accept", "level": level} for level in ("high", 10**400, float("nan"))] + [{"op": "mark"}]
    for body in [*bodies, *(json.dumps(request | {"key": KEY}).encode() for request in requests)]:
        assert simulation.post(body=body)[0] == 400, body
    assert http(f"{simulation.url}/key", b"x", {"Content-Length": "100000"})[0] == 413
    assert len(simulation.run(HOUR).alerts.firing()) == 2


def test_an_action_that_cannot_be_stored_is_not_called_done(alarmed, monkeypatch):
    def fail(*arguments):
        raise StorageFailure("the disk is full.")

    simulation = alarmed()
    monkeypatch.setattr(simulation.monitor.service.ledger.store, "commit", fail)
    assert simulation.post(op="accept", key=KEY) == (503, {"error": "the disk is full.", "retry": True})


def test_a_request_that_was_called_not_done_is_not_done_later(alarmed, monkeypatch):
    monkeypatch.setattr(desk, "_PATIENCE", 0.01)
    simulation = alarmed()
    body = json.dumps({"op": "accept", "key": KEY}).encode()
    assert http(f"{simulation.url}/key", body, SIGNED)[0] == 503  # since the loop does not turn
    assert len(simulation.run(HOUR).alerts.firing()) == 2


@pytest.mark.slow
def test_the_command(alarmed, token_file):
    simulation = alarmed()

    def key(*arguments):
        return simulation.answering(run, "key", *arguments, "--metrics", simulation.url.removeprefix("http://"))

    refused = key("accept", KEY)
    assert refused.returncode == 2 and "--token-file" in refused.stderr
    assert json.loads(key("status", KEY, "--json").stdout)["last_decision"] == "high"
    assert key("accept", KEY, "--level", 140, "--token-file", token_file).returncode == 0
    assert [alert["labels"]["host"] for alert in simulation.run(HOUR).alerts.firing()] == ["b"]


@pytest.mark.slow
def test_a_short_token_is_refused_at_the_start(token_file, tmp_path):
    token_file.write_text("secret")
    (tmp_path / "monitor.toml").write_text('page_token_file = "token"\nstate = "state"\nqueries.up = "up"')
    refused = run(
        "monitor", "--config", tmp_path / "monitor.toml", "--prometheus", "http://prometheus.invalid", "--check"
    )
    assert refused.returncode == 2 and "at least 16" in refused.stderr and "secret" not in refused.stderr

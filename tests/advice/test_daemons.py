"""The advice of running daemons and monitors, and of the commands that talk to them."""

import json
import shlex
import socket
import subprocess
import threading
from contextlib import closing
from pathlib import Path

import msgpack
import pytest
import zmq

from advising import advice, refused, typed, warned, works, write_columns
from running import Daemon, wait_for
from servers import Hook
from support import STOPWISE, run, walk_policy

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("walk")]

ANY_PORT = "tcp://127.0.0.1:*"
TOKEN = "0123456789abcdef"


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """It has made three decisions on the key k."""
    folder = tmp_path_factory.mktemp("daemon")
    walk_policy().save(folder / "walk.npz")
    write_columns(folder / "data.csv", k=[1] * 9)
    with closing(Daemon(folder, [folder / "walk.npz", "--publish", "all"], folder / "state")) as running:
        works(f"send {folder / 'data.csv'} --to {running.start().router}")
        yield running


@pytest.fixture(scope="module")
def adaptive(tmp_path_factory):
    """Its key k is in alarm."""
    folder = tmp_path_factory.mktemp("adaptive")
    calm = [100 + step * 7 % 5 for step in range(200)]
    write_columns(folder / "calm.csv", k=calm)
    write_columns(folder / "data.csv", k=calm + [500] * 20)
    works(f"fit {folder / 'calm.csv'} -o {folder / 'spec.toml'}")
    works(f"design {folder / 'spec.toml'} -o {folder / 'policy.npz'}")
    with closing(Daemon(folder, [folder / "policy.npz"], folder / "state")) as running:
        works(f"send {folder / 'data.csv'} --to {running.start().router}")
        yield running


@pytest.mark.parametrize(
    ("mistake", "words", "remedies"),
    [
        ("mark k", advice("mark takes one of --real"), ["mark k --real", "mark k --undo", "mark k --false"]),
        ("status k --real", "and no other action takes them", ["status k"]),
        ("status", advice("every action but silent takes a KEY"), ["status k", "silent"]),
        ("status k --level 3", "only accept takes --level", ["status k", "accept k --level 3"]),
    ],
)
def test_each_remedy_for_an_action_works(adaptive, mistake, words, remedies):
    refused(f"key {mistake} --to {adaptive.router}", words)
    for remedy in remedies:
        works(f"key {remedy} --to {adaptive.router}")


@pytest.mark.parametrize("command", ["alarms", "key status k"])
def test_a_daemon_is_not_asked_as_a_monitor(daemon, command):
    refused(f"{command} --metrics {daemon.addresses['metrics']}", advice("For `serve`, give --to ENDPOINT"))
    works(f"{command} --to {daemon.router}")


@pytest.mark.parametrize("command", ["alarms --to", "key status k --to", "send data.csv --to", "tail"])
def test_a_client_that_gave_up_is_answered_at_the_router(daemon, command):
    write_columns("data.csv", other=[0])
    line = f"tail {daemon.addresses['pub']} --after 0 --count 1 --router" if command == "tail" else command
    words = advice("that this is its --router endpoint")
    refused(f"{line} {daemon.addresses['pull']} --timeout 0.2", words, status=1)
    works(f"{line} {daemon.router}")


def test_stored_decisions_are_found(daemon):
    refused("decisions --state .", advice("holds no stored state"))
    assert "#1 " in works(f"decisions --state {daemon.state}").out
    line = f"tail {daemon.addresses['pub']} --after 0 --count 1"
    refused(line, advice("--after needs --router"))
    assert "#1 " in works(f"{line} --router {daemon.router}").out


def test_missed_decisions_are_fetched(daemon):
    first, missed, third = daemon.decisions()[:3]
    with daemon.context.socket(zmq.XPUB) as lossy:
        lossy.linger, lossy.rcvtimeo = 0, 20_000
        port = lossy.bind_to_random_port("tcp://127.0.0.1")

        def publish():
            lossy.recv()  # the subscription
            lossy.send(msgpack.packb([first, third]))

        publisher = threading.Thread(target=publish)
        publisher.start()
        outcome = warned(f"tail tcp://127.0.0.1:{port} --count 2", advice("--router would fetch them"))
        publisher.join()
    after = outcome.value(r"with (--after \d+)")
    fetched = works(f"tail {daemon.addresses['pub']} --router {daemon.router} {after} --count 1 --json")
    assert json.loads(fetched.out) == missed


def test_send_takes_either_source(daemon, source):
    write_columns("data.csv", other=[0])
    line = f"send --to {daemon.router}"
    query = f"--prometheus {source.url} --query a=up --polls 1"
    refused(line, "give either DATA, or --prometheus with --query")
    works(f"{line} data.csv")
    works(f"{line} {query}")


def test_series_that_go_by_their_labels_alone_get_a_name(daemon, source):
    Path("old.jsonl").write_text(json.dumps({"key": '{host="a"}', "value": 1}))
    works(f"send old.jsonl --to {daemon.router}")
    line = f"send --to {daemon.router} --prometheus {source.url} --polls 1"
    words = advice("knows these series by their labels alone")
    warned(f"{line} --query 'abs(x)' --query 'abs(y)'", words)
    works(f"{line} --query 'abs(x)' --key x", without=words)
    works(f"{line} --query 'a=abs(x)' --query 'b=abs(y)'", without=words)
    for name in "xab":
        works(f"""key status '{name}{{host="a"}}' --to {daemon.router}""")


def test_a_daemon_starts_on_the_folder_and_addresses_that_are_chosen_next(daemon, serve):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for flags, words in (
            (["--state", "walk.npz/state"], advice("cannot be the state folder (")),
            (["--state", daemon.state], advice("is in use by another daemon")),
            (["--metrics", address], advice("cannot bind --metrics to")),
            (["--pub", f"tcp://{address}"], advice("). Choose another endpoint")),
        ):
            failed = run("serve", "walk.npz", "--router", ANY_PORT, *flags)
            assert failed.returncode and words in failed.stderr
    assert "cannot bind --pub" in failed.stderr
    assert serve("walk.npz").get("/readyz")[0] == 200


def test_a_daemon_with_a_folder_remembers(serve):
    write_columns("data.csv", k=[1])
    command = [*STOPWISE, "serve", "walk.npz", "--router", ANY_PORT]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as forgetful:
        try:
            assert advice("Everything is forgotten on exit") in forgetful.stderr.readline()
        finally:
            forgetful.kill()
    first = serve("walk.npz")
    assert not first.logged("no state folder")
    works(f"send data.csv --to {first.router}")
    first.stop()
    works(f"key status k --to {serve('walk.npz').router}")


def test_a_monitor_is_given_a_receiver_and_a_token(serve, source, keep, daemon):
    key = shlex.quote('a{host="a"}')

    def monitor(*flags):
        query = "--prometheus", source.url, "--query", "a=up", "--every", "0.1s", "--offset", "0s", "--history", "1m"
        return serve(*query, "--policy", "walk.npz", *flags, command="monitor", sockets=())

    def ask(running):
        where = f"{key} --metrics {running.addresses['metrics']}"
        wait_for(lambda: typed(f"key status {where}").status == 0)
        return f"key reset {where}"

    bare = monitor()
    assert advice("Alarms show only on the page") in bare.logged("no receiver")[0]["explanation"]
    refused(ask(bare), advice("this monitor is read-only"))
    bare.stop()

    Path("token").write_text(TOKEN)
    for flag in ("--alertmanager", "--webhook"):
        hook = keep(Hook())
        told = monitor(flag, hook.url, "--page-token-file", "token")
        assert not told.logged("no receiver")
        wait_for(lambda hook=hook: hook.headers)
        if flag == "--alertmanager":
            told.stop()

    refused(ask(told), advice("Give its file as --token-file"))
    works(f"{ask(told)} --token-file token")
    refused(f"{ask(told)} --token-file token --to {daemon.router}", advice("give either --to, or --metrics and"))
    works(f"key reset k --to {daemon.router}")

    alarms = f"alarms --metrics {told.addresses['metrics']}"
    refused(f"{alarms} --to {daemon.router}", advice("give either --to or --metrics"))
    works(alarms)
    works(f"alarms --to {daemon.router}")

    Path("token").rename("moved")
    refused(f"{ask(told)} --token-file moved", advice("cannot use its --page-token-file"), status=1)
    Path("moved").rename("token")
    works(f"{ask(told)} --token-file token")

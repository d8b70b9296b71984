"""The advice of `serve` and `monitor` about their settings. With --check they bind nothing and ask no server."""

from pathlib import Path

import pytest

from advising import advice, refused, warned, works

SERVE = "serve --check"
MONITOR = "monitor --check --policy walk.npz"
NEEDS = {"prometheus": "--prometheus http://127.0.0.1:1", "queries": "--query a=up", "state": "--state state"}
WHOLE = f"{MONITOR} {' '.join(NEEDS.values())}"

pytestmark = pytest.mark.usefixtures("walk")


def test_a_policy_is_given_either_way():
    refused(SERVE, advice("there is no policy to serve"))
    works(f"{SERVE} walk.npz")
    Path("config.toml").write_text('[[policies]]\nfile = "walk.npz"')
    works(f"{SERVE} --config config.toml")


@pytest.mark.parametrize("command", [f"{SERVE} walk.npz", WHOLE])
@pytest.mark.parametrize("flag", ["--router", "--pull", "--pub"])
def test_each_remedy_for_an_open_endpoint_works(command, flag):
    line = f"{command} {flag} tcp://0.0.0.0:5555"
    host = refused(line, advice("or accept the risk with --insecure")).value(r"bind (\S+),")
    works(line.replace("0.0.0.0", host))
    works(f"{line} --insecure")
    Path("clients").mkdir()
    works("keygen daemon")
    works("keygen clients/one")
    Path("config.toml").write_text('[security]\nsecret_key = "daemon.key_secret"\nclients = "clients"')
    works(f"{line} --config config.toml")


@pytest.mark.parametrize("command", [f"{SERVE} walk.npz", WHOLE])
def test_each_remedy_for_open_metrics_works(command):
    line = f"{command} --metrics 0.0.0.0:9108"
    host = refused(line, advice("or allow it with --public-metrics")).value(r"Bind (\S+),")
    works(line.replace("0.0.0.0", host))
    works(f"{line} --public-metrics")


@pytest.mark.parametrize(
    ("field", "words", "setting"),
    [
        ("prometheus", advice("--prometheus URL"), 'prometheus = "http://127.0.0.1:1"'),
        ("queries", advice("--query NAME=PROMQL"), 'queries = { a = "up" }'),
        ("state", "--state DIR", 'state = "state"'),
    ],
)
def test_what_a_monitor_needs_is_given_either_way(field, words, setting):
    line = WHOLE.replace(NEEDS[field], "")
    assert f"{words}, or {field} in a --config file" in refused(line, advice("monitor needs ")).err
    works(f"{line} {NEEDS[field]}")
    Path("config.toml").write_text(setting)
    works(f"{line} --config config.toml")


@pytest.mark.parametrize(
    ("mistake", "words", "remedy"),
    [
        ("--external-label replica", advice("needs a name and a value"), "--external-label replica=0"),
        ("--query 'vector(1)'", advice("needs a name of its own"), "--query 'one=vector(1)'"),
        ("--query a=down", "needs a name of its own", "--query b=down"),
        ("--query b=", "has no expression", "--query b=down"),
        ("--state walk.npz/state", advice("is a file. Choose another --state"), "--state other"),
    ],
)
def test_the_remedy_for_a_monitor_works(mistake, words, remedy):
    refused(f"{WHOLE} {mistake}", words)
    works(f"{WHOLE} {remedy}")


@pytest.mark.parametrize("flag", ["--alertmanager", "--webhook"])
def test_a_receiver_settles_the_doubt(flag):
    words = advice("alarms will show only on the page")
    warned(WHOLE, words)
    works(f"{WHOLE} {flag} http://127.0.0.1:1", without=words)


@pytest.mark.slow
def test_a_monitor_has_the_flag_that_its_fit_names():
    line = WHOLE.replace("--policy walk.npz", "")
    refused(f"{line} --false-alarm-every 1s", "--false-alarm-every: comes to")
    works(f"{line} --false-alarm-every 1e10")


@pytest.mark.parametrize("line", ["seed\u00a0= 1", "seed =\u00a01", "seed = 1\u00a0", "\u00a0seed = 1", "\u00a0"])
@pytest.mark.parametrize("command", [f"{SERVE} walk.npz --config", "design -o policy.npz"])
def test_a_no_break_space_is_named_with_its_line(command, line):
    Path("file.toml").write_text(f"# pasted\u00a0text\n{line}\n", "utf-8")
    refused(f"{command} file.toml", "line 2 has the character no-break space (U+00A0)")
    Path("file.toml").write_text(line.replace("\u00a0", " "))
    works(f"{SERVE} walk.npz --config file.toml")


def test_a_no_break_space_in_a_string_is_not_blamed_for_another_mistake():
    Path("file.toml").write_text('state = "my\u00a0state" oops', "utf-8")
    assert "no-break" not in refused(f"{SERVE} walk.npz --config file.toml", "Correct that line").err

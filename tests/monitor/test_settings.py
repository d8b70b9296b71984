"""What `monitor --check` catches, and what a start refuses."""

import pytest

from servers import failure
from stopwise.errors import InputError
from stopwise.monitor.config import load_config
from stopwise.monitor.doubts import doubts
from stopwise.prometheus.queries import Query
from support import run

HEAD = 'state = "state"\nqueries = { load = "node_load1" }\n'
SERVER = 'prometheus = "http://127.0.0.1:9"\n'


def check(source, tmp_path, *arguments):
    result = run("monitor", "--prometheus", source.url, "--state", tmp_path, "--check", *arguments)
    assert not source.asked and "Traceback" not in result.stderr
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--query", "a=up", "--query", "a=down"], "needs a name of its own"),
        (["--query", "other=up"], "cannot be a name"),
        (["--query", "a=up", "--history", "6M"], "6mo"),
        (["--query", "a=up", "--every", "1s", "--history", "1y"], "instants"),
        (["--query", "a=up", "--bearer-token-file", "absent"], "cannot be read"),
        (["--query", "a=up", "--graph-url", "prometheus:9090"], "graph_url: is not a whole HTTP address"),
        (["--query", "a=up", "--alertmanager", "http://127.0.0.1:9/api/v2/alerts"], "ends in /api/v2/alerts"),
        (["--query", "a=up", "--external-label", "replica"], "replica=0"),
        (["--query", "a=up", "--stopped-after", "seldom"], "--stopped-after"),
        (["--query", "a=up", "--timezone", "Europe/Atlantis"], "Europe/Atlantis"),
        pytest.param(["--query", "a=up", "--accept-after", "soon"], "soon", marks=pytest.mark.slow),
        pytest.param(["--query", "a=up", "--false-alarm-every", "14 dais"], "dais", marks=pytest.mark.slow),
        pytest.param(["--query", "a=up", "--days-off", "caturday"], "caturday", marks=pytest.mark.slow),
        pytest.param(["--query", "a=up", "--min-change", "lots"], "lots", marks=pytest.mark.slow),
        pytest.param(["--query", "a=sum(up"], "a ( is not closed", marks=pytest.mark.slow),
        pytest.param(["--query", "a=up[5m]"], "one number for each series", marks=pytest.mark.slow),
        pytest.param(["--query", "a=up", "--state", __file__], "test_settings.py", marks=pytest.mark.slow),
        ([], "--query"),
    ],
)
def test_bad_flags_are_named(source, tmp_path, arguments, message):
    result = check(source, tmp_path, *arguments)
    assert result.returncode == 2 and message in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('prometheus = { url = "http://127.0.0.1:9", timeout = 1e18 }', "timeout"),
        ('prometheus = { url = "http://127.0.0.1:9", key_file = "key.pem" }', "no cert_file"),
        (SERVER + 'external_url = "stopwise.example.org"', "external_url"),
        (SERVER + 'stoped_after = "5m"', "Did you mean 'stopped_after'"),
        (SERVER + 'alertmanger = "http://127.0.0.1:9"', "Did you mean 'alertmanager'"),
        (SERVER + "every = 1e18", "every"),
        (SERVER + "offset = 1e18", "offset"),
        (SERVER + 'stopped_after = "seldom"', "stopped_after"),
        (SERVER + 'annotations = { "run book" = "x" }', "run book"),
        (SERVER + 'annotations = { text = "{{ $value | humanize }}" }', "humanize"),
        (SERVER + 'annotations = { text = "{{ $labels.host" }', "is not known"),
    ],
)
def test_bad_settings_in_a_file_are_named(tmp_path, text, message):
    (tmp_path / "monitor.toml").write_text(HEAD + text)
    with pytest.raises(InputError, match=message):
        load_config(str(tmp_path / "monitor.toml"), {}, {})


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ('every = "5m"', "every: it is taken as a query"),
        ("""a = 'up{job=~"$job"}' """, "variable of Grafana"),
        ('a = { expr = "up", false_alarm_every = 30 }', "30 observations"),
        ('a = { expr = "up", labels = { team = "{{ $labels.job }}" } }', "Only annotations"),
    ],
)
def test_what_is_seldom_meant_is_doubted(tmp_path, text, doubt):
    sound = """sound = 'label_replace(up{job=~"a$"}, "b", "$name", "job", "(?P<name>.*)")'"""
    (tmp_path / "monitor.toml").write_text(f'{SERVER}state = "state"\n[queries]\n{sound}\n{text}')
    no_receiver, found = doubts(load_config(str(tmp_path / "monitor.toml"), {}, {}))
    assert "only on the page" in no_receiver and doubt in found


@pytest.mark.slow
def test_what_only_some_servers_take_is_a_warning(source, tmp_path):
    queries = "--query", "short=rate(errors_total[1m])", "--query", "dialect=rate(errors_total) default 0"
    result = check(source, tmp_path, *queries, "--stopped-after", "never", "--webhook", source.url)
    short, dialect = result.stderr.splitlines()
    assert result.returncode == 0 and "Use [5m]" in short and "dialect: the query is not understood" in dialect


@pytest.mark.parametrize(
    ("expression", "selectors"),
    [
        ("load{path=`C:\\dir`} > 1_000", ["load{path=`C:\\dir`}"]),
        ("holt_winters(load[10m], 0.5, 0.5)", ["load"]),
        ('sum(a{re=~"\\\\Q(\\\\E|x{"}) # b{ )\n / sum(c)', ['a{re=~"\\\\Q(\\\\E|x{"}', "c"]),
        ("now / (then offset 1w)", ["now"]),
    ],
)
def test_valid_promql_is_understood(expression, selectors):
    query = Query(expression, "q")
    query.check()
    assert query.objection is None and query.selectors == selectors


@pytest.mark.parametrize(
    ("expression", "mistake"),
    [
        ("sum\u00a0by (job) (up)", "no-break space"),
        ("up{job=\u201capi\u201d}", "left double quotation mark"),
        ('up{job="api}', "is not closed"),
        ("sum(up))", "has no"),
        ("up /", "ends in the middle"),
    ],
)
def test_what_no_dialect_takes_is_named(expression, mistake):
    with pytest.raises(InputError, match=mistake):
        Query(expression, "q").check()


@pytest.mark.slow
def test_a_wrong_query_ends_the_first_start(source, tmp_path):
    source.trouble = lambda instants: failure(400, "parse error")
    flags = ["--prometheus", source.url, "--query", "a=up{", "--state", tmp_path, "--metrics", "127.0.0.1:0"]
    result = run("monitor", *flags)
    assert result.returncode == 2 and "parse error" in result.stderr.splitlines()[-1]

"""The advice of the readers of data files works when it is followed."""

import json
import shlex
import uuid

import pyarrow.parquet
import pytest

from advising import advice, stopwise
from support import walk_policy

T = 1773446400  # 2026-03-14 00:00 UTC
JMETER = "timeStamp,elapsed,label,responseCode,responseMessage,threadName,success,failureMessage,URL\n" + "".join(
    f"{1000 * T + 250 * n},{90 + n % 7},GET /{'ab'[n % 2]},200,OK,Users 1-{n % 3},true,,http://shop/{'ab'[n % 2]}\n"
    for n in range(200)
)


def lines(header, row, count=30):
    return f"{header}\n" + "".join(f"{row(n)}\n" for n in range(count))


@pytest.fixture
def replay(tmp_path):
    """Gives the outcome, and the keys that were read. The policy decides after each value."""
    walk_policy(1, 1).save(tmp_path / "policy.npz")

    def replaying(content, flags=""):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        outcome = stopwise("replay", tmp_path / "policy.npz", tmp_path / "data", "--json", *shlex.split(flags))
        return outcome, {json.loads(line)["key"] for line in outcome.out.splitlines()}

    return replaying


# A message, the file and the flags that provoke it, and for each remedy the flags and the keys that result.
CASES = [
    (
        advice("or --key-column none if no column does"),
        lines("time,zone,rack,x", lambda n: f"{T + n},z{n % 2},r,5"),
        "",
        {"--key-column zone": {"z0", "z1"}, "--key-column rack": {"r"}, "--key-column none": {"x"}},
    ),
    (
        advice("is taken to name the series"),
        lines("time,shift,a,b", lambda n: f"{T + n},s{n % 2},5,6"),
        "",
        {"--key-column none": {"a", "b"}},
    ),
    (
        advice("is ignored. If it tells series apart"),
        lines("time,host,pump id,value", lambda n: f"{T + n},h,{n % 2},5"),
        "",
        {"--key-column host --key-column 'pump id'": {"h/0", "h/1"}},
    ),
    (
        advice("so it is not taken for a key"),
        lines("time,id,value", lambda n: f"{T + n},r{n},5", 5),
        "",
        {"--key-column id": {f"r{n}" for n in range(5)}},
    ),
    (
        advice("holds values. Name one with --value-column"),
        lines("time,x", lambda n: f"{T + n},{'off' if n % 3 else 5}"),
        "",
        {"--value-column x": {"x"}},
    ),
    (
        advice("has several columns of numbers and no header"),
        "5,7\n3,9\n",
        "",
        {"--value-column 1": {"value"}, "--separator ';'": {"value"}},
    ),
    (
        advice("has several columns of values, so --key"),
        f"time,a,b\n{T},5,6\n",
        "--key k",
        {"": {"a", "b"}, "--key k --value-column a": {"k"}},
    ),
    (advice("holds several series, so --key cannot"), f"time,host,x\n{T},a,5\n{T},b,6\n", "--key k", {"": {"a", "b"}}),
    (
        advice("Write times as in 2026-01-31 14:30:00, or set"),
        f"time,seen,x\n{T},soon,5\n",
        "--time-column seen --value-column x",
        {"--time-column time --key k": {"k"}},
    ),
    (advice("Check the file, or set --separator"), f"time~x\n{T}~5\n", "", {"--separator '~'": {"x"}}),
    (
        advice("Put quotes around cells that hold the separator"),
        f"time, x\n{T}, 5\n{T + 1}, 6\n{T + 2}, 7 s\n",
        "--separator space",
        {"--separator ,": {"x"}},
    ),
    (
        advice("read a field beside it with --value-column"),
        '[{"size": 5, "points": [1, 2, 3]}]',
        "",
        {"--value-column size": {"size"}},
    ),
    (
        advice("times repeat or start over within one key"),
        lines("time,p,q,value", lambda n: f"{T + n // 4},{n % 2},{n // 2 % 2},5"),
        "",
        {"--key-column p --key-column q": {"0/0", "0/1", "1/0", "1/1"}},
    ),
    (
        advice("If series share a key, give each column"),
        lines("time,p,value", lambda n: f"{T + n * n - 900 * (n % 2)},{n % 2},5"),
        "",
        {"--key-column p": {"0", "1"}},
    ),
    (
        advice("so --sort has nothing to go by"),
        "nr,x\n7,5\n3,6\n",
        "--sort",
        {"": {"nr", "x"}, "--sort --time-column nr --dates seconds": {"x"}},
    ),
    (advice("has its newest rows first"), lines("time,x", lambda n: f"{T - n},5"), "", {"--sort": {"x"}}),
    (advice("its times are read as seconds since 1970"), "time,x\n0,5\n", "", {"--dates seconds": {"x"}}),
    (advice("is taken for a spreadsheet's dates"), "time,x\n46000,5\n46001,5\n", "", {"--dates seconds": {"x"}}),
    (
        advice("may have the day or the month first"),
        "time,x\n01/02/2026,5\n",
        "",
        {"--dates dmy": {"x"}, "--dates mdy": {"x"}},
    ),
    (
        advice("may have the year first or last"),
        "time,x\n11/03/10,5\n11/03/11,5\n",
        "",
        {f"--dates {order}": {"x"} for order in ("ymd", "dmy", "mdy")},
    ),
    (
        advice("which is unknown or stands for several"),
        "time,x\n2026-03-14 08:00 CST,5\n",
        "",
        {"--timezone America/Chicago": {"x"}},
    ),
    (
        advice("may have a decimal mark or grouped digits"),
        f"time\tx\n{T}\t1,234\n",
        "",
        {"--decimal .": {"x"}, "--decimal ,": {"x"}},
    ),
    (
        advice("If that mark only groups digits"),
        lines("time;x", lambda n: f"{T + n};{'2,5' if n == 32_000 else '1.234'}", 32_001),
        "",
        {"--decimal ,": {"x"}},
    ),
    (
        advice("To keep the prefix, give --unit"),
        f"time,wait,load\n{T},20 ms,5 %\n",
        "",
        {"--unit ms": {"wait", "load"}},
    ),
    (
        advice("is not UTF-8, and its encoding cannot"),
        f"time,caf\u00e9\n{T},5\n".encode("cp1252"),
        "",
        {"--encoding cp1252": {"caf\u00e9"}},
    ),
    (
        advice("Name its encoding with --encoding"),
        f"time,caf\u00e9\n{T},5\n".encode("cp1252"),
        "--encoding utf-8",
        {"--encoding cp1252": {"caf\u00e9"}},
    ),
    (
        advice("is not text. Give a CSV or JSON file"),
        f"time,x\n{T},5\n".encode("utf-32-le"),
        "",
        {"--encoding utf-32-le": {"x"}},
    ),
]


@pytest.mark.parametrize(("message", "content", "flags", "remedies"), CASES, ids=[case[0] for case in CASES])
def test_following_the_advice_reads_the_file(replay, message, content, flags, remedies):
    assert message in replay(content, flags)[0].err
    for remedy, keys in remedies.items():
        outcome, found = replay(content, remedy)
        assert (outcome.status, found) == (0, keys), outcome.err
        assert "--" not in outcome.err


def test_the_name_that_is_offered_for_a_column_is_one(replay):
    content = f"time,latency,size\n{T},5,6\n"
    refused, _ = replay(content, "--value-column latncy")
    assert advice("has no column ") in refused.err
    offered = refused.value(r"for --value-column. Did you mean '(\w+)'")
    assert replay(content, f"--value-column {offered}")[1] == {"latency"}


def test_jmeter_results_are_offered_their_label(replay, tmp_path):
    flags = replay(JMETER)[0].value(r"Give (--key-column \w+),")
    assert flags == "--key-column label"
    assert {"GET /a/elapsed", "GET /b/elapsed"} <= replay(JMETER, flags)[1]
    assert replay(JMETER, f"{flags} --value-column elapsed")[1] == {"GET /a", "GET /b"}
    assert stopwise("fit", tmp_path / "data", *flags.split(), "-o", tmp_path / "spec.toml").status == 0


def test_jmeter_results_with_no_other_text_go_by_their_label(replay):
    brief = "".join(",".join(line.split(",")[:3]) + "\n" for line in JMETER.splitlines())
    assert replay(brief)[1] == {"GET /a", "GET /b"}


def test_uuids_that_name_series(replay, tmp_path):
    tenants = [uuid.UUID(int=2**127 + n % 2) for n in range(8)]
    table = pyarrow.table({"time": range(T, T + 8), "tenant": [each.bytes for each in tenants], "x": 8 * [5]})
    pyarrow.parquet.write_table(table, tmp_path / "table")
    content = (tmp_path / "table").read_bytes()
    assert advice("If they name series, add them") in replay(content)[0].err
    assert replay(content, "--key-column tenant")[1] == set(map(str, tenants))

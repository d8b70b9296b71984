"""Files as people save them give the clean file's observations, or a message with the flag that settles it."""

import gzip
import json
import select
import subprocess

import numpy as np
import pytest

from stopwise import InputError
from stopwise.prometheus.replies import labels_in
from stopwise.readers.files import joined, read
from stopwise.readers.reading import Options, Remarks
from stopwise.resuming import producer_name
from stopwise.series_keys import plain_key
from support import STOPWISE

T = 1771079400  # 2026-02-14 14:30:00 UTC
CLEAN = "time,value\n2026-02-14 14:30:00,6.5\n2026-02-14 14:35:00,1250.25\n2026-02-14 14:40:00,-3\n"
ROWS = [("value", 6.5, T), ("value", 1250.25, T + 300), ("value", -3, T + 600)]


@pytest.fixture
def rows(tmp_path):
    def reading(content, remarks=None, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        keys, values, times = joined(read(str(tmp_path / "data"), Options(**options), remarks or Remarks()))
        values = [None if value != value else value for value in values]
        return list(zip(keys, values, [None] * len(keys) if times is None else times, strict=True))

    return reading


def dated(spell, separator=","):
    stamps = [np.datetime64(int(time), "s").item() for _, _, time in ROWS]
    return f"time{separator}value\n" + "".join(
        f"{spell(t)}{separator}{row[1]}\n" for t, row in zip(stamps, ROWS, strict=True)
    )


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped digits": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "grouped and quoted": CLEAN.replace("1250.25", '"1,250.25"'),
    "full-width digits": CLEAN.replace("6.5", "\uff16\uff0e\uff15"),
    "pipes and spaces": CLEAN.replace(",", " | "),
    "title and empty rows": "Export of 2026-02-15,\n\n,\n" + CLEAN.replace("6.5\n", "6.5\n\n,\n"),
    "title in a code page": ("Temp\u00e9rature\n" + CLEAN).encode("cp1252"),
    "comments": "# made by a script, version 2\n" + CLEAN + "# end\n",
    "units row": CLEAN.replace("value\n", "value\nUTC,percent\n"),
    "repeated header": CLEAN.replace("6.5\n", "6.5\ntime,value\n"),
    "total row": CLEAN + "Total,1253.75\n",
    "no header": CLEAN.partition("\n")[2],
    "index column": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "notes column": "".join(f"{line},{'fine' if i else 'note'}\n" for i, line in enumerate(CLEAN.splitlines())),
    "date and time apart": "date," + CLEAN.replace(" ", ","),
    "grafana": 'sep=,\r\n"Time","value"\r\n' + "\r\n".join(f"{t * 1000},{v} \u00b0C" for _, v, t in ROWS),
    "grafana by rows": "Series;Time;Value\n" + "".join(f'"value";{t};{v}\n' for _, v, t in ROWS),
    "changing prefixes": CLEAN.replace("6.5", "6500 ms")
    .replace("1250.25", "1.25025 ks")
    .replace("-3\n", "-0.05 min\n"),
    "nanoseconds": "ts,value\n" + "".join(f"{t * 10**9},{v}\n" for _, v, t in ROWS),
    "iso with an offset": dated(lambda t: f"{t:%Y-%m-%d}T{t.hour + 5}:{t:%M}:00.000+05:00"),
    "iso with z": dated(lambda t: f"{t:%Y-%m-%dT%H:%M:%S}Z"),
    "german": dated(lambda t: f"{t:%d.%m.%Y %H:%M}"),
    "american": dated(lambda t: f"2/14/2026 2:{t:%M} PM"),
    "day first": dated(lambda t: f"{t:%d/%m/%y %H:%M}"),
    "month by name": dated(lambda t: f"Sat, 14 Feb 2026 {t:%H:%M:%S} GMT", ";"),
    "compact": dated(lambda t: f"{t:%Y%m%d%H%M%S}"),
    "spreadsheet serial": dated(lambda t: 46067 + (t.hour * 60 + t.minute) / 1440),
    "json lines": "// a comment\n" + "".join(json.dumps({"key": k, "value": v, "time": t}) + "\n" for k, v, t in ROWS),
    "json array": json.dumps([{"timestamp": t, "value": v} for _, v, t in ROWS], indent=1),
    "json batch": json.dumps(dict(zip(("keys", "values", "times"), zip(*ROWS, strict=True), strict=True))),
    "prometheus": json.dumps(
        {"status": "success", "data": {"result": [{"metric": {}, "values": [[t, str(v)] for _, v, t in ROWS]}]}}
    ),
    "aws data": json.dumps(
        {
            "MetricDataResults": [
                {
                    "Id": "m1",
                    "Label": "value",
                    "Timestamps": [t for *_, t in ROWS[::-1]],
                    "Values": [v for _, v, _ in ROWS[::-1]],
                }
            ]
        },
        indent=2,
    ),
    "aws statistics": json.dumps(
        {
            "Label": "value",
            "Datapoints": [
                {"Timestamp": f"2026-02-14T14:{30 + 5 * i}:00+00:00", "Average": ROWS[i][1], "Unit": "Percent"}
                for i in (1, 2, 0)
            ],
        }
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_the_clean_files_result(rows, name):
    assert rows(SAME[name]) == ROWS


def test_long_and_wide_forms_agree(rows):
    expected = [("a", 1, T), ("b", None, T), ("a", 3, T + 1), ("b", 4, T + 1)]
    assert rows(f"time,a,b\n{T},1,\n{T + 1},3,4") == expected
    assert rows(f"host,value,time\na,1,{T}\nb,n/a,{T}\na,3,{T + 1}\n b ,4,{T + 1}\n") == expected
    assert [key for key, *_ in rows("time,200,404\n2026-02-14,5,1\n2026-02-15,6,0\n")] == ["200", "404"] * 2


def test_influx_tables_with_headers_of_their_own(rows):
    def table(number, tags, cells):
        notes = "#group,false,false,true\n#datatype,string,long,dateTime:RFC3339\n#default,_result,,\n"
        header = f",result,table,_start,_time,_value,_field,_measurement,{tags}\n"
        return f"{notes}{header},,{number},2026-01-01T00:00:00Z,2026-02-14T14:30:00Z,{cells}\n\n"

    text = table(0, "host", "1.5,used,cpu,a") + table(1, "host,disk", "2,free,disk,b,7")
    assert rows(text.replace("\n", "\r\n")) == [("used/cpu/a", 1.5, T), ("free/disk/b/7", 2, T)]


def test_prometheus_labels_and_special_values(rows):
    series = {"metric": {"job": 'a"b', "__name__": "up"}, "values": [[T, "NaN"], [T + 1, "+Inf"]]}
    found = rows(json.dumps({"status": "success", "data": {"result": [series]}}))
    assert found == [('up{job="a\\"b"}', None, T), ('up{job="a\\"b"}', np.inf, T + 1)]


@pytest.mark.parametrize(
    ("labels", "key"),
    [({"__name__": None}, "value"), ({"__name__": None, "a": "b", "c": None}, '{a="b"}'), (None, "value")],
)
def test_a_null_label_is_no_label(rows, labels, key):
    series = {"metric": labels, "values": [[T, "1"]]}
    assert rows(json.dumps({"status": "success", "data": {"result": [series]}})) == [(key, 1, T)]
    assert plain_key(labels_in(json.dumps(labels).encode())) == key


@pytest.mark.parametrize(
    ("content", "expected"),
    [("1\n2.5\n", [1, 2.5]), ("load\n1,5\n2,25\n", [1.5, 2.25]), ("size\n512 B\n1.5 KiB\n2 kB\n", [512, 1536, 2000])],
)
def test_one_column(rows, content, expected):
    assert [value for _, value, _ in rows(content)] == expected


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"),
    [
        ("time,value\n01/02/2026 00:00,1\n", "--dates", {"dates": "dmy"}, ("value", 1, 1769904000)),
        ("time\tvalue\n1\t1,234\n2\t2,500\n", "--decimal", {"decimal": ","}, ("value", 1.234, 1)),
        ("t,caf\u00e9\n1,2\n".encode("cp1252"), "--encoding", {"encoding": "cp1252"}, ("caf\u00e9", 2, 1)),
        ("t,value\n" + "".join(f"{9 - i},{i}\n" for i in range(8)), "--sort", {"sort": True}, ("value", 7, 2)),
        ("t,x,y,value\n1,a,b,5\n2,a,b,6\n", "--key-column", {"key_column": ("y",)}, ("b", 5, 1)),
        ("5,7\n3,9\n", "--separator", {"separator": ";"}, ("value", 5.7, None)),
    ],
)
def test_what_is_ambiguous_names_its_flag(rows, content, flag, options, first):
    with pytest.raises(InputError, match=flag):
        rows(content)
    assert rows(content, **options)[0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,value\n", "no numbers"),
        (b"PK\x03\x04", "Save it as CSV"),
        (bytes(300), "not text|no numbers"),
        ("t,value\n1,2\n2,3,4\n", "line 3 has 3 cells"),
        ("t;value\n1;2,5\n2;3.75\n", "line 3.*decimal mark"),
        ("t,value\n1,2 kB\n2,3 ms\n", "line 3.*unit"),
        ('{"status": "error", "error": "parse error"}', "parse error"),
        ('{"status": "success", "data": {"result": []}}', "no series"),
        ('{"MetricDataResults": [{"Id": "a", "Timestamps": [], "Values": []}]}', "no observations"),
        ('{"status": "success",\n "data": {"resu', "not valid JSON"),
    ],
)
def test_refusals(rows, content, message):
    with pytest.raises(InputError, match=message):
        rows(content)


def test_flags_for_zones_units_and_categories(rows):
    assert rows(CLEAN, timezone="Europe/Paris")[0][2] == T - 3600
    assert [value for _, value, _ in rows("x\n1.5 s\n20 ms\n", unit="ms")] == [1500, 20]
    assert rows("key,status\na,ok\nb,\na,odd\n", categories=("ok", "bad")) == [
        ("a", "ok", None),
        ("b", None, None),
        ("a", "odd", None),
    ]


def test_what_is_skipped_is_told_once_and_counted(rows):
    told = []
    remarks = Remarks(told.append)
    assert len(rows(CLEAN + "never,1\n2026-02-14 14:45:00,abc\nnever,2\n", remarks)) == 4
    assert remarks.counts == {"unreadable_rows": 2, "unreadable_values": 1} and len(told) == 2


def test_a_file_of_many_blocks_loses_no_row(rows):
    found = rows("key,time,value\n" + "".join(f'"k\n{i % 3}",{T + i},{i}\n' for i in range(60_000)))
    assert found == [(f"k\n{i % 3}", i, T + i) for i in range(60_000)]


def test_a_live_pipe_is_not_kept_waiting(policy_file):
    command = [*STOPWISE, "replay", policy_file("rds_cpu"), "-", "--json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        for expected, value in (("normal", 6), ("high", 9)):
            process.stdin.write(f"{value}\n" * (2 if expected == "normal" else 8))
            process.stdin.flush()
            assert select.select([process.stdout], [], [], 60)[0]
            assert json.loads(process.stdout.readline())["decision"] == expected
        process.stdin.close()
    assert process.returncode == 0


def test_a_file_is_resumed_under_the_name_that_the_releases_gave_it():
    assert producer_name("file", "/data/today.csv", Options()) == "file-03cad332ce041b64"

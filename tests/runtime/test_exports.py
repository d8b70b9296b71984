"""Exports of other tools, the signs of a misreading, and the fast way through plain CSV."""

import json
import re

import numpy as np
import pytest

from stopwise import Detector, InputError
from stopwise.engine.keys import KeyIndex
from stopwise.readers import delimited, text
from stopwise.readers.cells import Cells
from stopwise.readers.files import joined, read
from stopwise.readers.reading import Options, Remarks
from stopwise_design import design, load_spec
from support import ROOT

EXPORTS = ROOT / "tests" / "cases" / "exports"
T = 1773446400  # 2026-03-14 00:00 UTC


@pytest.fixture(scope="module")
def level50():
    return design(load_spec(EXPORTS / "level50.toml"))


@pytest.mark.parametrize(
    ("name", "key", "series"),
    [
        ("datadog.json", "system.cpu.user{host:web1}", 2),
        ("zabbix-history.csv", "23296", 2),
        ("zabbix-export.ndjson", "web1/3/CPU utilization", 2),
        ("sadf.csv", "web1/0/%user", 4),
        ("sar.txt", "web1/all/%user", 2),
        ("cloudwatch-console.csv", "web1", 2),
    ],
)
def test_exports(level50, name, key, series):
    chunk = joined(read(str(EXPORTS / name), Options(), Remarks()))
    decisions = Detector(level50).update_many(*chunk)
    assert [(d.key, d.decision, d.time) for d in decisions] == [(key, "high", T + 2.75 * 3600)]
    assert (len(set(chunk.keys)), len(chunk.keys)) == (series, 60 * series)


@pytest.mark.parametrize(
    ("name", "key", "series", "step"),
    [
        ("vmstat.txt", "us", 17, None),
        ("vmstat-t.txt", "us", 17, "2026-03-14T02:40"),
        ("serial-days.csv", "Orders", 1, "2026-02-14"),
        ("commits.csv", "build_seconds", 2, "2026-02-14T09:00"),
        ("perfmon.csv", r"\\WEB1\Processor(_Total)\% Processor Time", 1, "2026-03-14T02:40"),
    ],
)
def test_a_step_at_the_41st_row_is_found_with_no_flag(rows, level50, name, key, series, step):
    found, warned = rows((EXPORTS / name).read_text())
    own = [(value, time) for each, value, time in found if each == key]
    assert (len(found), len(own), warned) == (60 * series, 60, set())
    assert own[40][1] == (step and np.datetime64(step, "s").astype(float))
    (alarm,) = Detector(level50).update_many([key] * 60, [value for value, _ in own])
    assert alarm.decision == "high" and 41 <= alarm.position <= 46


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("zabbix-history.csv", lambda text: re.sub(r"\b\d{10}\b", lambda epoch: f'"{int(epoch[0]):,}"', text)),
        ("perfmon.csv", lambda text: text.replace("\n", '\n"","%"\n', 1)),
        ("vmstat-t.txt", lambda text: re.sub(r"free|UTC", "\x1b[1;32m\\g<0>\x1b[0m", text)),
        ("sadf.csv", lambda text: text.replace("hostname;interval;timestamp", "Hostname;Interval;Timestamp")),
        ("cloudwatch-console.csv", lambda text: text.replace("\n", ",\n")),
        ("cloudwatch-console.csv", lambda text: text.replace("Id,", "ID , ")),
    ],
)
def test_exports_that_went_through_a_spreadsheet(rows, name, saved):
    clean = (EXPORTS / name).read_text()
    assert saved(clean) != clean and rows(saved(clean)) == rows(clean)


@pytest.mark.parametrize("order", [lambda pair: pair, lambda pair: pair[::-1]])
def test_times_that_repeat_or_start_over_find_their_column_or_warn(rows, order):
    pairs = sorted(((step, core) for step in range(20) for core in (7, 9)), key=order)
    found, warned = rows("time,core,load\n" + "".join(f"{T + step},{core},1.5\n" for step, core in pairs))
    assert found == [(str(core), 1.5, T + step) for step, core in pairs] and warned == {"guessed_keys"}
    assert rows("time,load\n" + "".join(f"{T + step},1.5\n" for step, _ in pairs))[1] == {"merged_series"}


def test_ignored_columns_that_may_matter_are_named(rows):
    found, warned = rows("value,taken\n" + "".join(f"1.5,{T + step}\n" for step in range(9)))
    assert found[-1] == ("value", 1.5, T + 8) and warned == {"guessed_time"}
    assert rows("time,pump_id,value\n" + "".join(f"{T + n},{n % 2},1.5\n" for n in range(9)))[1] == {"ignored_id"}


def test_a_document_whose_numbers_go_unread_is_refused(rows):
    with pytest.raises(InputError, match="most of its numbers are in the list 'datapoints'"):
        rows(json.dumps([{"target": "a", "step": 60, "datapoints": [[1.5, T], [2.5, T + 60]]}]))


def test_a_record_without_a_key_is_skipped_aloud(rows):
    assert rows('{"key": "a", "value": 1}\n{"value": 2}\n') == ([("a", 1, None)], {"keyless_rows"})


def test_sar_runs_past_midnight_and_through_several_tables(rows):
    tables = "23:50:00 CPU %user\n23:55:00 all 1,50\n00:00:00 all 2,50\nAverage: all 2,00\n\n"
    tables += "23:50:00 IFACE rxkB/s\n23:55:00 eth0 3,50\n"
    assert rows(f"Linux 6.1.0 (web1) \t2026-03-13 \t_x86_64_\t(2 CPU)\n\n{tables}")[0] == [
        ("web1/all/%user", 1.5, T - 300),
        ("web1/all/%user", 2.5, T),
        ("web1/eth0/rxkB/s", 3.5, T - 300),
    ]


def test_sar_stays_in_its_day_when_summer_time_ends(rows):
    table = "02:50:00 %user\n02:55:00 1.5\n02:00:00 2.5\n"
    found, _ = rows(f"Linux 6.1.0 (web1) \t2026-03-14 \t_x86_64_\t(2 CPU)\n\n{table}")
    assert found[-1] == ("web1/%user", 2.5, T + 7200)


def test_line_protocol(rows):
    lines = (
        f'# DML\ncpu,zone=a\\ b,host=x load=1.5,n=2i,up=t,note="a, b=1 c" {T}000000000\ndisk\\,0 free=-1e3 {T + 1}000\n'
    )
    assert rows(lines) == (
        [("load/cpu/x/a b", 1.5, T), ("n/cpu/x/a b", 2, T), ("up/cpu/x/a b", 1, T), ("free/disk,0", -1000, T + 1)],
        {"text_fields"},
    )


ODD_CELLS = ["", "n/a", "1e3", "0.1234567890123456789", "5 ms", "-", ".5", "7.", "-0.0", "1.2.3", " 4", '"2.5"', "+1"]


@pytest.mark.parametrize("header", ["time,key,value", "time,host,name,value", "time,a,b", "date,time,ü", "value"])
def test_plain_blocks_give_what_careful_reading_gives(rows, monkeypatch, header):
    random = np.random.default_rng(0)

    def cell(name, row):
        moment = str(np.datetime64(T + 977 * row, "s"))
        if name in ("date", "time"):
            return moment.split("T")[name == "time"] if "date" in header else moment
        if name in ("key", "host", "name"):
            return random.choice(["a", "ü b", "a rather longer name ", ""], p=[0.4, 0.3, 0.297, 0.003])
        return random.choice(ODD_CELLS) if random.random() < 0.02 else f"{random.normal(0, 99):.{random.integers(9)}f}"

    lines = [",".join(cell(name, row) for name in header.split(",")) + "\n" for row in range(3000)]
    for odd in ("\n", "# a comment\n", header + "\n"):
        lines.insert(random.integers(1000, 3000), odd)
    plain, split = [], Cells.of
    monkeypatch.setattr(text, "BLOCK", 1500)
    monkeypatch.setattr(Cells, "of", lambda *arguments: plain.append(split(*arguments)) or plain[-1])
    careful = rows(header + "\n" + "".join(lines))
    monkeypatch.setattr(delimited, "_LEAST_PLAIN", 0)
    assert not plain and repr(rows()) == repr(careful)
    assert sum(cells is not None for cells in plain) > len(plain) / 3


@pytest.mark.slow
def test_the_index_of_keys_agrees_with_a_dictionary():
    random, index, slots = np.random.default_rng(0), KeyIndex(), {}
    for size in (1, 2, 5, 300, 20_000, 1):
        keys = [
            "x" * random.integers(18) + "".join(random.choice(["a", "ÿ", "\0"], random.integers(5)))
            for _ in range(size)
        ]
        assert index.add(keys).tolist() == [slots.setdefault(key, len(slots)) for key in keys]
    many = [f"host-{number}" for number in range(400_000)]
    for first in range(0, len(many), 50_000):
        index.add(many[first : first + 50_000])
    assert index.names(np.arange(len(index))) == [*slots, *many]

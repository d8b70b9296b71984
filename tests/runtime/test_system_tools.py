"""What vmstat and iostat print, from files and from live pipes."""

import json
import os
import select
import subprocess
import time

import pytest

from stopwise import InputError
from support import ROOT, STOPWISE, need

EXPORTS = ROOT / "tests" / "cases" / "exports"
T = 1773446400  # 2026-03-14 00:00 UTC
VMSTAT = (EXPORTS / "vmstat.txt").read_text()
TIMED = (EXPORTS / "vmstat-t.txt").read_text()
BANNER = "Linux 6.1.0 (web1) \t03/14/26 \t_x86_64_\t(2 CPU)\n\n"
CPU = "avg-cpu:  %user   %idle\n          50.50   49.50\n\n"
DISKS = "Device     tps  kB_read/s\nsda       2.00    1536.00\n\n\n"
REPORT = [("web1/all/%user", 50.5), ("web1/all/%idle", 49.5), ("web1/sda/tps", 2), ("web1/sda/kB_read/s", 1536)]


@pytest.mark.parametrize("clean", [VMSTAT, TIMED], ids=["plain", "timed"])
@pytest.mark.parametrize("separator", [",", ";", "\t", '","'])
def test_vmstat_that_went_through_a_spreadsheet(rows, clean, separator):
    assert rows("".join(separator.join(line.split()) + "\n" for line in clean.splitlines())) == rows(clean)


def test_vmstat_without_its_groups_or_with_a_cut_row(rows):
    clean, warned = rows(VMSTAT)
    assert not warned and rows(VMSTAT.partition("\n")[2]) == (clean, set())
    assert rows(VMSTAT.splitlines()[2] + "\n" + VMSTAT) == (clean, {"unreadable_rows"})
    assert rows(VMSTAT + 17 * " word") == (clean, {"unreadable_rows"})
    assert rows(VMSTAT + " 1  0  0 8114") == (clean, {"unreadable_rows"})


def test_vmstat_follows_the_zone_of_each_header(rows):
    groups, names, row, *_ = TIMED.splitlines(keepends=True)
    content = "".join(groups + names.replace("UTC", zone) + row for zone in ("CET", "+0545", "-03"))
    times = [time - T for _, _, time in rows(content, value_column=("us",))[0]]
    assert times == [3600, -3.75 * 3600, 5 * 3600]


def test_vmstat_with_a_time_before_each_line(rows):
    found, _ = rows("".join(f"14 Mar 2026 00:00:00 {line}\n" for line in VMSTAT.splitlines()))
    assert found == [(key, value, T) for key, value, _ in rows(VMSTAT)[0]]


def test_vmstat_of_disks(rows):
    header = "disk- ---reads--- ---writes--- --IO--\n total merged sectors ms total merged sectors ms cur sec\n"
    found = {key: value for key, value, _ in rows(header + "sda 0 1 2 3 4 5 6 7 8 9\n")[0]}
    assert (len(found), found["sda/reads/ms"], found["sda/writes/total"], found["sda/IO/sec"]) == (10, 3, 4, 9)


def test_a_column_that_vmstat_lacks_is_named(rows):
    with pytest.raises(InputError, match=r"no column 'idle' for --value-column. Did you mean 'id'"):
        rows(VMSTAT, value_column=("idle",))


@pytest.mark.parametrize(
    "report",
    [
        CPU + DISKS,
        (CPU + DISKS).replace(".", ","),
        CPU + DISKS.replace("Device ", "Device:").replace("sda ", "sda\n"),
        CPU.replace("50\n", "50%\n") + "  tps  kB_read/s Device\n 2.00       1.5M sda\n\n",
    ],
    ids=["plain", "decimal commas", "older", "for people"],
)
def test_iostat(rows, report):
    assert rows(BANNER + 2 * report) == ([(*pair, None) for pair in 2 * REPORT], set())


@pytest.mark.parametrize("spelt", ["03/14/26 00:0{}:00", "03/14/2026 12:0{}:00 AM", "2026-03-14T01:0{}:00+0100"])
def test_iostat_with_times(rows, spelt):
    content = BANNER + "".join(f"{spelt.format(minute)}\n{CPU}{DISKS}" for minute in (0, 1))
    assert rows(content) == ([(*pair, T + 60 * minute) for minute in (0, 1) for pair in REPORT], set())


def test_iostat_without_its_first_line(rows):
    assert rows(DISKS) == ([("sda/tps", 2, None), ("sda/kB_read/s", 1536, None)], set())


def test_a_date_that_may_be_read_two_ways_is_todays_or_asked_for(rows, monkeypatch):
    content = BANNER.replace("03/14", "04/03") + f"04/03/26 00:00:00\n{CPU}"
    monkeypatch.setattr(time, "time", lambda: T - 10 * 86400 + 5)
    assert rows(content)[0][0][2] == T - 10 * 86400
    monkeypatch.setattr(time, "time", lambda: T)
    with pytest.raises(InputError, match="--dates"):
        rows(content)
    assert len(rows(BANNER.replace("03/14", "04/03") + CPU)[0]) == 2


@pytest.mark.parametrize(
    ("command", "key"),
    [
        ("vmstat", "id"),
        ("vmstat -t -w -a", "id"),
        ("iostat -c", "/all/%idle"),
        ("iostat -t -x", "/all/%idle"),
        ("iostat -t -x -h", "/all/%idle"),
        ("iostat -t -o JSON", "/all/%idle"),
    ],
)
def test_the_real_programs(rows, command, key):
    need(command.split()[0])
    environment = os.environ | {"TZ": "UTC", "LC_ALL": "C", "S_TIME_FORMAT": "ISO"}
    found, warned = rows(subprocess.check_output(command.split(), text=True, env=environment))
    ((idle, moment),) = [(value, moment) for name, value, moment in found if name.endswith(key)]
    assert 0 <= idle <= 100 and not warned
    assert moment == pytest.approx(time.time(), abs=600) if "-t" in command else moment is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first_line", "rest", "key"),
    [
        (*TIMED.split("\n", 1), "us"),
        (BANNER.strip(), 10 * CPU.replace("50.50", "70.00"), "web1/all/%user"),
    ],
    ids=["vmstat", "iostat"],
)
def test_a_live_pipe_is_answered_while_it_is_open(policy_file, first_line, rest, key):
    command = [*STOPWISE, "replay", policy_file("rds_cpu"), "-", "--json", "--value-column", key.split("/")[-1]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1) as process:
        process.stdin.write(f"{first_line}\n{rest}")
        assert select.select([process.stdout], [], [], 60)[0]
        assert json.loads(process.stdout.readline())["key"] == key
        process.communicate()
    assert process.returncode == 0


@pytest.mark.parametrize("content", [VMSTAT, TIMED, BANNER + 3 * f"03/14/26 00:00:00\n{CPU}{DISKS}"], ids=range(3))
def test_lines_that_come_one_by_one_give_the_files_result(rows, monkeypatch, content):
    whole, _ = rows(content)
    monkeypatch.setattr("stopwise.readers.files.text_blocks", lambda *_: iter(content.splitlines(keepends=True)))
    assert rows()[0] == whole

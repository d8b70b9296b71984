"""The reports of sysstat: a line with the host and the date, and then tables.

The rows of `sar` begin with a clock. Those of `iostat` do not, and with -t a line with the time heads each report.
"""

import math
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from stopwise.errors import InputError
from stopwise.readers.columns import Columns
from stopwise.readers.converter import Converter
from stopwise.readers.numbers import is_number
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.sample import Row
from stopwise.readers.times import Times, is_time

_BANNER = re.compile(r"Linux \S+ \((?P<host>[^)]*)\)\s+(?P<date>\S.*?)\s*(?:\t|\s_|$)", re.MULTILINE)
_ROW = re.compile(r"(?P<clock>\d\d:\d\d:\d\d(?: [AP]M)?)\s+(?P<cells>\S.*)")
_IOSTAT_HEADER = re.compile(r"avg-cpu:\s|Device:?\s.*\w/s\b|.*\w/s\b.*\sDevice$")
_DEVICE, _ALL_CPUS = "Device", "all"
_SIZE = re.compile(r"([\d.,]+)([BkMGTP])")  # with -h
_KILOBYTES = {unit: 1024.0**power for power, unit in enumerate("BkMGTP", -1)}
_DAY, _SUMMER_TIME = 86400.0, 3600.0  # seconds
_TIMED = Columns(["time", "key", "value"], [0], [1], [2])
_UNTIMED = replace(_TIMED, time=[])


def is_sysstat(start: str) -> bool:
    lines = [line.strip() for line in start.split("\n", 2)[:2]]
    return bool(_BANNER.match(lines[0])) or any(map(_IOSTAT_HEADER.match, lines))


def read_sysstat(blocks: Iterator[str], options: Options, remarks: Remarks) -> Iterator[Chunk]:
    """Keys are the host, any CPU, interface or device, and the column, joined by `/`."""
    report = _Report(options, remarks)
    converter = None
    try:
        for block in blocks:
            if rows := [row for line in block.split("\n") for row in report.rows(line.strip())]:
                converter = converter or Converter(report.options, " ", remarks)
                yield converter.chunk(_TIMED if rows[-1][0] else _UNTIMED, rows)
    except BadCell as bad:
        raise InputError(bad.args[1]) from None


def iostat_records(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Those of `iostat -o JSON`, with the keys of its plain report."""
    for host in document["sysstat"]["hosts"]:
        for report in host["statistics"]:
            tables = {disk["disk_device"]: disk for disk in report.get("disk", [])}
            shares = {f"%{name}": share for name, share in report.get("avg-cpu", {}).items()}
            when = {"time": report["timestamp"]} if "timestamp" in report else {}
            for item, table in ({_ALL_CPUS: shares} | tables).items():
                for name, value in table.items():
                    if name != "disk_device":
                        yield {"key": f"{host['nodename']}/{item}/{name}", "value": value} | when


class _Report:
    def __init__(self, options: Options, remarks: Remarks) -> None:
        self.options = options
        self._remarks = remarks
        self._clocks = Times(Options(dates=options.dates))
        self._host: list[str] = []  # none, if the first line has been cut off
        self._date = ""
        self._header = list[str]()
        self._last: dict[tuple[str, ...], float] = {}  # sar's, by header: the last time in its table
        self._moment = ""  # of iostat's report
        self._wrapped = list[str]()  # a device whose long name has a line of its own

    def rows(self, line: str) -> Iterator[Row]:
        """A line's observations, as time, key and value."""
        if banner := _BANNER.match(line):
            self._begin(banner["host"], banner["date"])
        elif row := _ROW.match(line):
            yield from self._of_sar(row["clock"], row["cells"].split(), line)
        elif _IOSTAT_HEADER.match(line):
            self._header = [name.removesuffix(":") for name in line.split()]
        elif line[:1].isdigit() and ":" in line and is_time(line):
            self._moment = line
        elif line and not self._last and self._header:  # what is left of sar's are titles and averages
            yield from self._of_iostat(line.split(), line)

    def _begin(self, host: str, date: str) -> None:
        self._host = [host]
        self._date = date
        self._header = []
        self._last = {}
        if self.options.dates is None and (order := _order_if_today(date)):
            self.options = replace(self.options, dates=order)
            self._clocks = Times(Options(dates=order))

    def _of_sar(self, clock: str, cells: list[str], line: str) -> Iterator[Row]:
        if "LINUX RESTART" in line:
            return
        if not any(map(is_number, cells)):
            self._header = cells
            self._time(clock)
        elif self._fits(cells, line):
            named = dict(zip(self._header, cells, strict=True))
            items = [named.pop(name) for name in self._header if name.isalpha() and name.isupper()]
            yield from self._observations(self._time(clock), items, named)

    def _of_iostat(self, cells: list[str], line: str) -> Iterator[Row]:
        of_devices = _DEVICE in self._header
        if of_devices and len(cells) == 1:
            self._wrapped = cells
            return
        cells = (self._wrapped if of_devices else [_ALL_CPUS]) + cells
        self._wrapped = []
        if self._fits(cells, line):
            named = dict(zip(self._header, cells, strict=True))
            item = named.pop(_DEVICE if of_devices else self._header[0])
            yield from self._observations(self._moment, [item], {name: _plain(cell) for name, cell in named.items()})

    def _fits(self, cells: list[str], line: str) -> bool:
        if len(cells) != len(self._header):
            self._remarks.add("unreadable_rows", f"{shown(line)} does not fit its header. Such rows are skipped.")
        return len(cells) == len(self._header)

    def _observations(self, moment: str, items: list[str], named: dict[str, str]) -> Iterator[Row]:
        for name, cell in named.items():
            if name in (self.options.value_column or named):
                yield [moment, "/".join([*self._host, *items, name]), cell]

    def _time(self, clock: str) -> str:
        """A clock that goes back within a table has passed midnight."""
        (wall,) = self._clocks.read([f"{self._date} {clock}"])
        if not math.isfinite(wall):
            raise InputError("has a first line whose date cannot be read. Run sar with S_TIME_FORMAT=ISO.")
        while wall < self._last.get(tuple(self._header), wall) - _SUMMER_TIME:
            wall += _DAY
        self._last[tuple(self._header)] = wall
        return (datetime(1970, 1, 1) + timedelta(seconds=wall)).isoformat()


def _order_if_today(date: str) -> str | None:
    """The order of day and month by which a report is of today, as one from a live pipe is."""
    for order in ("mdy", "dmy"):
        (midnight,) = Times(Options(dates=order)).read([date])
        if abs(time.time() - midnight) < 2 * _DAY and not re.fullmatch(r"(\d+)\D\1\D\d+", date):
            return order
    return None


def _plain(cell: str) -> str:
    """With -h, shares have a percent sign, and sizes a unit where their column counts kilobytes."""
    if size := _SIZE.fullmatch(cell):
        kilobytes = f"{float(size[1].replace(',', '.')) * _KILOBYTES[size[2]]:.2f}"
        return kilobytes.replace(".", ",") if "," in cell else kilobytes
    return cell.removesuffix("%")

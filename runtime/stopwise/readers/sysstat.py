"""The reports of sysstat's `sar`: a line with the host and the date, and then tables whose rows have only a clock."""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta

from stopwise.errors import InputError
from stopwise.readers.columns import Columns
from stopwise.readers.converter import Converter
from stopwise.readers.numbers import is_number
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks
from stopwise.readers.sample import Row
from stopwise.readers.times import Times

_BANNER = re.compile(r"Linux \S+ \((?P<host>[^)]*)\)\s+(?P<date>[\d./-]{8,10})\s")
_ROW = re.compile(r"(?P<clock>\d\d:\d\d:\d\d(?: [AP]M)?)\s+(?P<cells>\S.*)")
_DAY, _SUMMER_TIME = 86400.0, 3600.0  # seconds
_LONG = Columns(["time", "key", "value"], [0], [1], [2])


def is_sar(start: str) -> bool:
    return bool(_BANNER.match(start))


def read_sar(blocks: Iterator[str], options: Options, remarks: Remarks) -> Iterator[Chunk]:
    """Keys are the host, any CPU, interface or device, and the column, joined by `/`."""
    report = _Report(options, remarks)
    converter = Converter(options, " ", remarks)
    try:
        for block in blocks:
            if rows := [row for line in block.split("\n") for row in report.rows(line.strip() + " ")]:
                yield converter.chunk(_LONG, rows)
    except BadCell as bad:
        raise InputError(bad.args[1]) from None


class _Report:
    def __init__(self, options: Options, remarks: Remarks) -> None:
        self._options = options
        self._remarks = remarks
        self._clocks = Times(Options(dates=options.dates))
        self._host = ""
        self._header = list[str]()
        self._midnight = 0.0  # of the banner's day, on a clock without a zone
        self._last: dict[tuple[str, ...], float] = {}  # by header: the last time in its table

    def rows(self, line: str) -> Iterator[Row]:
        """A line's observations, as time, key and value."""
        if banner := _BANNER.match(line):
            self._host = banner["host"]
            self._last = {}
            (self._midnight,) = self._clocks.read([banner["date"]])
        if not (row := _ROW.match(line)) or "LINUX RESTART" in line:  # titles, averages and marks of reboots
            return
        cells = row["cells"].split()
        if not any(map(is_number, cells)):
            self._header = cells
            self._time(row["clock"])
        elif len(cells) != len(self._header):
            self._remarks.add("unreadable_rows", f"{line[:50]!r} does not fit its header. Such rows are skipped.")
        else:
            time = self._time(row["clock"])
            named = dict(zip(self._header, cells, strict=True))
            items = [named.pop(name) for name in self._header if name.isalpha() and name.isupper()]
            for name, cell in named.items():
                if name in (self._options.value_column or named):
                    yield [time, "/".join([self._host, *items, name]), cell]

    def _time(self, clock: str) -> str:
        """A clock that goes back within a table has passed midnight."""
        wall = self._midnight + self._clocks.read([clock])[0]
        if not math.isfinite(wall):
            raise InputError("has a first line whose date cannot be read. Run sar with S_TIME_FORMAT=ISO.")
        while wall < self._last.get(tuple(self._header), wall) - _SUMMER_TIME:
            wall += _DAY
        self._last[tuple(self._header)] = wall
        return (datetime(1970, 1, 1) + timedelta(seconds=wall)).isoformat()

"""What `vmstat` prints: a line of groups, a line of names, and rows of numbers, with the headers again now and then."""

import re
from collections.abc import Iterator

from stopwise.errors import InputError
from stopwise.readers.columns import Columns, flagged_columns
from stopwise.readers.converter import Converter
from stopwise.readers.numbers import is_number
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.sample import Row
from stopwise.readers.zones import UNSTATED, stated

_GROUPS = re.compile(r"\b(?:procs|kthr)\W+memory\b|\bdisk\W+reads\W+writes\b", re.IGNORECASE)
_NAMES = re.compile(r"\br\W+b\W+(?:swpd|avm|w)\b|\btotal\W+merged\W+sectors\b", re.IGNORECASE)
_WITHOUT_GROUPS = re.compile(r'"?r\W+b\W+swpd\b', re.IGNORECASE)
_NAME = re.compile(r"[\w+-]+")
_ZONE = re.compile(r"[A-Z]{3,5}|[-+]\d{2,4}")  # the last name, with -t
_DISK_NAMES = [f"{group}/{name}" for group in ("reads", "writes") for name in ("total", "merged", "sectors", "ms")]
_DISK_NAMES += ["IO/cur", "IO/sec"]
_BETWEEN = r'[\s,;|"]+'  # a spreadsheet may have put any of these between the cells
_LOOKED_AT = 5  # lines


def is_vmstat(start: str) -> bool:
    lines = start.split("\n", _LOOKED_AT)[:_LOOKED_AT]
    return bool(_WITHOUT_GROUPS.match(start)) or any(map(_GROUPS.search, lines))


def read_vmstat(blocks: Iterator[str], options: Options, remarks: Remarks) -> Iterator[Chunk]:
    """Keys are the columns' names. With -d they are the disk, the group and the name, joined by `/`."""
    table = None
    try:
        for block in blocks:
            for line in block.split("\n"):
                if found := _NAMES.search(line):
                    header = _NAME.findall(line, found.start())
                    if table is None or table.header != header:
                        yield from table.chunks() if table else ()
                        table = _Table(header, line[: found.start()], options, remarks)
                elif _GROUPS.search(line):
                    continue
                elif table:
                    table.add(line)
                elif line.strip()[:1].isdigit():
                    remarks.add("unreadable_rows", f"{shown(line)} comes before any header. Such rows are skipped.")
            yield from table.chunks() if table else ()
    except BadCell as bad:
        raise InputError(bad.args[1]) from None


class _Table:
    """The rows under one kind of header. With -t their times come last, and a tool such as `ts` puts them first."""

    def __init__(self, header: Row, before_header: str, options: Options, remarks: Remarks) -> None:
        self.header = header
        names = list(header)
        zone = names.pop() if _ZONE.fullmatch(names[-1]) else None
        self._of_disks = names[0].lower() == "total"
        names = _DISK_NAMES if self._of_disks else _distinct(names)
        self._width = self._of_disks + len(names)
        self._time_last = zone is not None
        self._time_first = not self._time_last and any(map(str.isdigit, before_header))
        self._remarks = remarks
        self._converter = Converter(options, " ", remarks)
        self._rows: list[Row] = []
        self._columns = Columns(
            names=["disk"] * self._of_disks + names + ["time"],
            time=[self._width] if self._time_first or self._time_last else [],
            keys=[0] if self._of_disks else [],
            values=[
                self._of_disks + i for i in flagged_columns("--value-column", options.value_column or names, names)
            ],
            stated=stated(zone, options.timezone) if zone else UNSTATED,
        )

    def add(self, line: str) -> None:
        if not (text := re.sub(f"^{_BETWEEN}|{_BETWEEN}$", "", line)):
            return
        row = self._cells(text)
        fits = len(row) == self._width + len(self._columns.time)
        if fits and any(map(is_number, row[self._of_disks : self._width])):
            self._rows.append(row)
        else:
            self._remarks.add("unreadable_rows", f"{shown(text)} does not fit its header. Such rows are skipped.")

    def chunks(self) -> Iterator[Chunk]:
        rows, self._rows = self._rows, []
        if rows:
            yield self._converter.chunk(self._columns, rows)

    def _cells(self, text: str) -> Row:
        """With the time last, and in one piece."""
        if self._time_first:
            *cells, time = (cell[::-1] for cell in re.split(_BETWEEN, text[::-1], maxsplit=self._width))
            return [*reversed(cells), time]
        if not self._time_last:
            return re.split(_BETWEEN, text)
        *cells, time = re.split(_BETWEEN, text, maxsplit=self._width)
        return [*cells, re.sub(r'[;|"\t]+|,(?=\d\d?:)', " ", time)]


def _distinct(names: list[str]) -> list[str]:
    """BSD and AIX have `sy` for system calls, and again for the system's time."""
    return ["calls" if name == "sy" and name in names[i + 1 :] else name for i, name in enumerate(names)]

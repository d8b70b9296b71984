"""Which columns of a table hold the time, the key and the values, and turning its rows into chunks."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stopwise.errors import InputError
from stopwise.readers.numbers import Numbers, is_missing, is_number
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.text import require_decoded
from stopwise.readers.times import UNREADABLE, Times, is_time
from stopwise.settings import suggestion

Row = list[str]
SAMPLE = 300
_TIME = (
    "time",
    "timestamp",
    "datetime",
    "date",
    "ts",
    "t",
    "epoch",
    "unixtime",
    "timems",
    "timestampms",
    "ds",
    "elapsed",
    "zeit",
    "datum",
)
_KEY = ("key", "series")
_KEY_PARTS = (
    "host",
    "hostname",
    "instance",
    "metric",
    "name",
    "sensor",
    "device",
    "service",
    "id",
    "sensorid",
    "deviceid",
    "hostid",
)
_VALUE = ("value", "val")
_INDEX = ("", "index", "row", "id", "no", "n", "unnamed0")
_NOTES = (
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
    "description",
    "status",
    "unit",
    "units",
    "label",
)
_INFLUX_OWN = ("", "result", "table", "_start", "_stop", "_time", "_value")


def _bare(name: str) -> str:
    """A column's name without case, punctuation, or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower())


def known_names(row: Row) -> int:
    return sum(_bare(cell) in _TIME + _KEY + _KEY_PARTS + _VALUE for cell in row)


def is_value(cell: str, options: Options) -> bool:
    return cell.strip() in (options.categories or ()) or is_number(cell)


@dataclass(frozen=True)
class Columns:
    names: Row
    time: list[int]  # none, one, or a date and a time of day
    keys: list[int]
    values: list[int]


def find_columns(header: Row | None, rows: list[Row], options: Options, remarks: Remarks) -> Columns:
    """From the flags first, then from the names, then from what the first rows hold."""
    width = len(header or rows[0])
    names = [name.strip() for name in header] if header else [str(i + 1) for i in range(width)]
    bare = [_bare(name) if header else "?" for name in names]
    cells = [[cell for row in rows[:SAMPLE] if not is_missing(cell := row[i])] for i in range(width)]

    def flagged(flag: str, wanted: Sequence[str]) -> list[int]:
        for name in wanted:
            if name not in names:
                raise InputError(f"has no column {name!r} for {flag}. {suggestion(name, names)}")
        return [names.index(name) for name in wanted]

    time = flagged("--time-column", [options.time_column] if options.time_column else [])
    keys, values = (
        flagged("--key-column", options.key_column),
        flagged("--value-column", options.value_column),
    )
    influx = "_time" in names and "_measurement" in names

    def free(test: Callable[[int], object]) -> list[int]:
        return [i for i in range(width) if i not in time + keys + values and test(i)]

    def mostly(i: int, test: Callable[[str], bool]) -> bool:
        return 2 * sum(map(test, cells[i])) > len(cells[i])

    def numeric(i: int) -> bool:
        known = any(cell.strip() in (options.categories or ()) for cell in cells[i])
        return known or (mostly(i, is_number) and not mostly(i, is_time))

    def counting(i: int) -> bool:
        return len(cells[i]) > 2 and all(
            a.strip().isdigit() and b.strip() == str(int(a) + 1) for a, b in pairwise(cells[i])
        )

    if not time:
        dated = [names.index("_time")] if influx else free(lambda i: mostly(i, is_time))
        named = sorted(
            free(lambda i: bare[i] in _TIME and (i in dated or mostly(i, is_number))),
            key=lambda i: _TIME.index(bare[i]),
        )
        epochs = free(lambda i: width > 1 and (i == 0 or "time" in bare[i]) and mostly(i, _is_epoch))
        days, clocks = ([i for i in dated if (":" in cells[i][0]) == has_clock] for has_clock in (False, True))
        if not influx and days and clocks and len(cells[clocks[0]][0]) < 16:
            time = [days[0], clocks[0]]
        else:
            time = ([i for i in named if i in dated] or dated or named or epochs)[:1]
    indexes = free(lambda i: i == 0 < width - 1 and (bare[i] in (*_INDEX, "?") or len(cells[i]) >= 20) and counting(i))
    values = values or free(lambda i: bare[i] in _VALUE)[:1]
    if influx:
        keys = keys or free(lambda i: names[i] not in _INFLUX_OWN and (values or not numeric(i)))
        indexes = free(lambda i: names[i] in _INFLUX_OWN)
    keys = (
        keys
        or free(lambda i: bare[i] in _KEY)[:1]
        or free(lambda i: bare[i] in _KEY_PARTS and i not in indexes and cells[i])
    )
    values = values or free(lambda i: i not in indexes and (numeric(i) or (not cells[i] and bare[i] not in ("", "?"))))
    if not keys and not options.key and not (options.value_column and len(values) > 1):
        # A column of text names series if it is always filled and its entries come back.
        filled = free(
            lambda i: len(cells[i]) == len(rows[:SAMPLE]) and not mostly(i, is_number) and not mostly(i, is_time)
        )
        filled = [i for i in filled if bare[i] not in _NOTES]
        keys = [i for i in filled if len(set(cells[i])) < len(cells[i]) or len(filled) == 1]
        if len(keys) > 1 or (
            keys and len(set(cells[keys[0]])) == len(cells[keys[0]]) > 20 and not _repeats(cells, time)
        ):
            listed = ", ".join(shown(names[i]) for i in keys)
            raise InputError(
                f"it is not clear whether {listed} names the series. Say so with --key-column, or give one --key."
            )
        for i in keys:
            remarks.add(
                "guessed_keys",
                f"the column {shown(names[i])} is taken to name the series. If it does not, give --key.",
            )
    if not values:
        raise InputError(
            f"none of the columns {', '.join(map(shown, names[:12]))} holds values. Name one with --value-column, "
            "or set --separator."
        )
    if not header and not time and len(values) > 1 and not options.value_column:
        raise InputError(
            "has several columns of numbers and no header. Add one, give --value-column 1, or for decimal commas "
            "--separator ';'."
        )
    if options.key and (len(values) > 1 or keys):
        raise InputError(
            "holds several series, so --key cannot name it. Leave --key out, or choose one --value-column."
        )
    if len({names[i] for i in values}) < len(values):
        raise InputError("has two columns of the same name, which would merge their series. Rename one.")
    if not header and len(values) == 1:
        names[values[0]] = "value"
    return Columns(names, time, keys, values)


def _is_epoch(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[12]\d{9}(\d{3}){0,3}([.,]\d+)?\s*", cell))


def _repeats(cells: list[list[str]], time: list[int]) -> bool:
    return bool(time) and len(set(cells[time[-1]])) < len(cells[time[-1]])


class Converter:
    """Turns a file's rows into chunks, remembering how its numbers and dates are written."""

    def __init__(self, options: Options, separator: str, remarks: Remarks) -> None:
        self._options, self._remarks = options, remarks
        self._numbers, self._times = Numbers(options, separator, remarks), Times(options)
        self._timed = False

    def chunk(self, columns: Columns, rows: list[Row]) -> Chunk:
        """May raise `BadCell`. In a table of several series, each row gives one observation of each."""

        def column(i: int) -> list[str]:
            return [row[i] for row in rows]

        times = None
        if columns.time:
            cells = (
                column(columns.time[0])
                if len(columns.time) == 1
                else [" ".join(row[i] for i in columns.time) for row in rows]
            )
            times = self._times.read(cells)
            unreadable = np.flatnonzero(times == UNREADABLE).tolist()
            self._timed |= bool(np.isfinite(times).any())
            for row in unreadable:
                if not self._timed:
                    raise BadCell(
                        row,
                        f"{shown(cells[row])} is not a time. Write times as in 2026-01-31 14:30:00, or set "
                        "--time-column.",
                    )
                self._remarks.add("unreadable_rows", f"{shown(cells[row])} is not a time. Such rows are skipped.")
            if unreadable:
                rows = [row for row, time in zip(rows, times.tolist(), strict=True) if time != UNREADABLE]
                times = times[times != UNREADABLE]
        width = len(columns.values)
        keys = self._keys(columns, rows)
        times = times.repeat(width) if times is not None else None
        if self._options.categories and self._holds_text(columns, rows):
            texts = [row[i].strip() for row in rows for i in columns.values]
            for text in set(texts):
                require_decoded(text)
            return Chunk(
                keys,
                [t if t in self._options.categories or not is_missing(t) else None for t in texts],
                times,
            )
        if width > 1:
            try:
                self._numbers.settle([row[i] for row in rows for i in columns.values])
            except BadCell as bad:
                raise BadCell(bad.args[0] // width, bad.args[1]) from None
        values = np.column_stack([self._numbers.read(column(i), columns.names[i]) for i in columns.values])
        return Chunk(keys, values.ravel(), times)

    def _holds_text(self, columns: Columns, rows: list[Row]) -> bool:
        """A daemon may serve both kinds of policy, so a file of numbers stays one."""
        cells = {row[i].strip() for row in rows for i in columns.values}
        return not cells.isdisjoint(self._options.categories or ()) or not any(map(is_number, cells))

    def _keys(self, columns: Columns, rows: list[Row]) -> list[str]:
        names = [columns.names[i] for i in columns.values]
        if not columns.keys:
            return [require_decoded(self._options.key or name or "value") for name in names] * len(rows)
        if len(columns.keys) == 1:
            parts = [row[columns.keys[0]] for row in rows]
        else:
            parts = ["/".join(row[i].strip() for i in columns.keys) for row in rows]
        clean = {part: require_decoded(part.strip()) for part in set(parts)}
        if len(names) == 1:
            return [clean[part] for part in parts]
        return [f"{clean[part]}/{name}" for part in parts for name in map(require_decoded, names)]

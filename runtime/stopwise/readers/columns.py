"""Which columns of a table hold the time, the key and the values.

Each role is settled by the flags first, then by the columns' names, and then by what the first rows hold. A guess from
content is told as a warning, and a doubt is a question.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from stopwise.errors import InputError
from stopwise.readers.key_columns import KEY_NAMES, NO_COLUMN, VALUE_NAMES, KeyFinder
from stopwise.readers.numbers import is_number
from stopwise.readers.reading import Options, Remarks, shown
from stopwise.readers.sample import Row, Sample, bare, words
from stopwise.readers.text import key_text
from stopwise.readers.time_columns import (
    TIME_NAMES,
    dates_of,
    find_time,
    further_columns,
    ignored_epochs,
    stated_of,
    warn_of_unread,
)
from stopwise.readers.times import is_time
from stopwise.readers.zones import UNSTATED, Stated
from stopwise.settings import suggestion

SADF = ["hostname", "interval", "timestamp"]  # how its headers begin
_SADF_DEVICES = "CPU", "IFACE", "DEV", "FILESYSTEM"

_INDEX = ("", "?", *words("index row id no n unnamed0 indexlevel0"))
_INFLUX_OWN = ("", *words("result table _start _stop _time _value"))
_PERIODS = words("year month week day hour minute date dt ds batch batchid")
_LONG_COUNT = 20  # rows that count up, from which a first column is an index whatever its name


def simplified(name: str) -> str:
    """A column's name without case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]", "", name.casefold())


def known_names(row: Row) -> int:
    return sum(bare(cell) in TIME_NAMES + KEY_NAMES + VALUE_NAMES for cell in row)


def is_value(cell: str, options: Options) -> bool:
    return cell.strip() in (options.categories or ()) or is_number(cell)


def flagged_columns(flag: str, wanted: Sequence[str], names: Row) -> list[int]:
    wanted = list(map(key_text, wanted))
    for name in wanted:
        if name not in names:
            raise InputError(f"has no column {name!r} for {flag}. {suggestion(name, names)}")
    return [names.index(name) for name in wanted]


@dataclass(frozen=True)
class Columns:
    names: Row
    time: list[int]  # those whose cells, joined, are the time: a date, a time of day and a zone, or fewer
    keys: list[int]
    values: list[int]
    stated: Stated = UNSTATED
    dates: str | None = None  # in place of the flag

    def narrowed(self) -> "Columns":
        """For a table that has only the columns with a role."""
        used = list(dict.fromkeys(self.time + self.keys + self.values))
        time, keys, values = ([used.index(i) for i in role] for role in (self.time, self.keys, self.values))
        return replace(self, names=[self.names[i] for i in used], time=time, keys=keys, values=values)


def find_columns(
    header: Row | None,
    rows: list[Row],
    options: Options,
    remarks: Remarks,
    above: Sequence[Row] = (),
    folders: Sequence[str] = (),
) -> Columns:
    """`above` are the file's rows before these, such as titles and units.

    `folders` are the columns by which the table is split into folders. They hold no values.
    """
    return _Finder(Sample(header, rows, options), options, remarks).columns(above, folders)


class _Finder:
    def __init__(self, sample: Sample, options: Options, remarks: Remarks) -> None:
        self._sample = sample
        self._options = options
        self._remarks = remarks
        self._influx = "_time" in sample.names and "_measurement" in sample.names
        self._sadf = sample.bare[: len(SADF)] == SADF
        names = sample.names
        keyless = options.key_column == (NO_COLUMN,) and NO_COLUMN not in names
        self._time = flagged_columns("--time-column", [options.time_column] if options.time_column else [], names)
        self._keys = [] if keyless else flagged_columns("--key-column", options.key_column, names)
        self._values = flagged_columns("--value-column", options.value_column, names) or self._wanted()

    def columns(self, above: Sequence[Row], folders: Sequence[str]) -> Columns:
        sample = self._sample
        self._settle_time_and_value()
        options = replace(self._options, dates=dates_of(sample, self._time, self._options, self._remarks))
        splitting = self._free(lambda i: sample.names[i] in folders)
        by_calendar = [i for i in splitting if sample.bare[i] in _PERIODS or sample.mostly(i, is_time)]
        clutter = self._clutter() + by_calendar
        free = self._free(lambda i: i not in clutter)
        finder = KeyFinder(sample, self._time, self._values, free, options, self._remarks)
        if not options.key_column:
            self._keys = self._find_keys(finder, free, [i for i in splitting if i not in by_calendar])
        clutter += finder.row_ids() + splitting
        self._values = self._values or self._free(lambda i: i not in clutter and self._may_hold_values(i))
        self._check()
        if not (options.key or options.key_column):
            finder.warn_of_ignored(self._keys, self._values)
        if not self._time:
            warn_of_unread(sample, self._free(), self._remarks)
        if not sample.headed and len(self._values) == 1:
            sample.names[self._values[0]] = "value"
        stated = stated_of(sample, self._time, above, options)
        return Columns(sample.names, self._time, self._keys, self._values, stated, options.dates)

    def _settle_time_and_value(self) -> None:
        sample = self._sample
        if self._influx:
            self._time = self._time or [sample.names.index("_time")]
        self._time = self._time or find_time(sample, self._free(), self._options)
        self._values = self._values or self._free(lambda i: sample.bare[i] in VALUE_NAMES)[:1]
        if self._values:
            self._time = self._time or ignored_epochs(sample, self._free(), self._remarks)
        self._time += further_columns(sample, self._time, self._free())

    def _wanted(self) -> list[int]:
        wanted = set(map(simplified, self._options.wanted))
        return [i for i, name in enumerate(self._sample.names) if simplified(name) in wanted]

    def _free(self, test: Callable[[int], object] = lambda i: True) -> list[int]:
        """The columns that have no role yet, and pass the test."""
        return [i for i in self._sample.others(self._time + self._keys + self._values) if test(i)]

    def _may_hold_values(self, i: int) -> bool:
        sample = self._sample
        return sample.holds_values(i) or (not sample.cells[i] and sample.bare[i] not in ("", "?"))

    def _clutter(self) -> list[int]:
        """The columns that are neither keys nor values: a running index, and what an exporter adds."""
        sample = self._sample
        if self._influx:
            return self._free(lambda i: sample.names[i] in _INFLUX_OWN)
        if self._sadf:
            return [SADF.index("interval")]
        first = [cell.strip() for cell in sample.cells[0]]
        counts_up = len(first) > 2 and all(a.isdigit() and b == str(int(a) + 1) for a, b in pairwise(first))
        is_index = sample.width > 1 and counts_up and (sample.bare[0] in _INDEX or len(first) >= _LONG_COUNT)
        return [0] if is_index else []

    def _find_keys(self, finder: KeyFinder, free: list[int], splitting: list[int]) -> list[int]:
        options = self._options
        if self._influx:
            keys = [i for i in free if self._values or not self._sample.holds_values(i)]
        elif self._sadf:
            keys = [i for i in free if i == 0 or self._is_device(i)]
        else:
            keys = finder.named()
        if options.key:
            return keys
        keys = finder.guessed([i for i in splitting if i not in keys]) + keys
        if not keys and len(options.value_column or self._wanted()) < 2:
            keys = finder.of_text() or finder.of_ids()
        return keys + (finder.telling_apart(keys) or finder.evening_out(keys))

    def _is_device(self, i: int) -> bool:
        """sadf names CPU, IFACE, DEV and their like in capitals, unless the whole header has been put in one case."""
        names = self._sample.names
        return names[i].upper() in _SADF_DEVICES or (names[0].islower() and names[i].isalpha() and names[i].isupper())

    def _check(self) -> None:
        names = self._sample.names
        values = self._values
        options = self._options
        if not values:
            raise InputError(
                f"none of the columns {', '.join(map(shown, names[:12]))} holds values. Name one with --value-column, "
                "or set --separator."
            )
        if not self._sample.headed and not self._time and len(values) > 1 and not options.value_column:
            raise InputError(
                "has several columns of numbers and no header. Add one, give --value-column 1, or for decimal commas "
                "--separator ';'."
            )
        if options.key and len(values) > 1:
            raise InputError(
                "has several columns of values, so --key cannot name it. Leave --key out, or choose one --value-column."
            )
        if len({names[i] for i in values}) < len(values):
            raise InputError("has two columns of the same name, which would merge their series. Rename one.")

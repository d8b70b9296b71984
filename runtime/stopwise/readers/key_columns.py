"""Which columns of a table name its series.

A name such as `host` or `id` makes a column a candidate, and so does text in every row. What settles it is how the
column behaves: a key's entries come back, and are not measurements.
"""

import math
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from stopwise.errors import InputError
from stopwise.readers.numbers import is_missing, is_number
from stopwise.readers.reading import BadCell, Options, Remarks, shown
from stopwise.readers.sample import SAMPLE, Row, Sample, words
from stopwise.readers.times import Times, is_time
from stopwise.readers.zones import Stated

NO_COLUMN = "none"  # as the value of --key-column
_WHOLE_KEYS = words("key series")
_SOURCES = words("host hostname instance metric sensor device service sensorid deviceid hostid itemid")
_VAGUE = words("name id")  # of a series, or just as well of a row
KEY_NAMES = _WHOLE_KEYS + _SOURCES + _VAGUE
VALUE_NAMES = words("value val")
_NOTES = words("note notes comment comments remark remarks description status unit units label")
_JMETER, _JMETER_KEY = {"elapsed", "label"}, "label"
_BESIDE_IDLE = {"us", "sy"}  # vmstat's columns, among which `id` is the idle time

_LEAST_REPEATS, _REPEATED_SHARE = 5, 0.2  # more than the end of summer time or a stray double row gives
_RETURNING_SHARE = 0.1  # of a column's entries; fewer are accidents, such as a build that ran twice
_FEWEST_ROWS, _FEWEST_ROWS_OF_SOURCES = 5, 21  # to show that entries do not come back
_FLEET_GAP = 1.0  # seconds; rows that come faster may all be one round of a fleet's reports
_LARGE_FLEET = 2_000  # rows
_UNEVEN = 4  # a measurement takes its commonest value so many times as often as its rarest
_LIST_OF_NUMBERS = re.compile(r"\[[][\d\s,.eE+-]*\]")
_BUNCHED, _STEADY = 0.25, 0.1  # by what share the steps between rows vary
_IN_TURNS = 1.5  # series that take turns have steps at least so many times as long as the rows'
_DAY = 86400  # seconds; a column that comes round as slowly may be the weekday
_ID = re.compile(r"(?i:(?:^|[\W_])(?:uu)?id$)|[a-z]I[dD]$")
_FRACTION = re.compile(r"\d[.,]\d")


def often_repeated(stamps: Sequence[Hashable]) -> bool:
    """Whether so many rows have the time and key of another that several series seem to be merged."""
    return len(stamps) - len(set(stamps)) >= max(_LEAST_REPEATS, _REPEATED_SHARE * len(stamps))


class _Pace(NamedTuple):
    step: float  # the mean, in seconds
    variation: float  # the steps' standard deviation, as a share of that


def _pace(keys: Sequence[Hashable], times: list[float]) -> _Pace:
    """Of the steps within each key. NaN if most rows are the first of theirs."""
    series = defaultdict(list)
    for key, time in zip(keys, times, strict=True):
        series[key].append(time)
    steps = np.concatenate([np.diff(own) for own in series.values()] or [np.zeros(0)])
    if 2 * len(steps) <= len(keys) or not steps.mean() > 0:
        return _Pace(math.nan, math.nan)
    return _Pace(steps.mean(), steps.std() / steps.mean())


def _is_time_or_list(cell: str) -> bool:
    return is_time(cell) or bool(_LIST_OF_NUMBERS.fullmatch(cell))


class KeyFinder:
    def __init__(
        self, sample: Sample, time: list[int], values: list[int], free: list[int], options: Options, remarks: Remarks
    ) -> None:
        """`values` are the columns that are known to hold values, and `free` those that have no role yet."""
        self._sample = sample
        self._time = time
        self._values = values
        self._free = free
        self._options = options
        self._remarks = remarks

    def named(self) -> list[int]:
        """The columns that have the name of a key, and behave like one."""
        bare = self._sample.bare
        whole = [i for i in self._free if bare[i] in _WHOLE_KEYS][:1]
        parts = [i for i in self._free if bare[i] in KEY_NAMES and bare[i] not in _WHOLE_KEYS and self._sample.cells[i]]
        return self._behaving(whole) or self._behaving(parts)

    def of_text(self) -> list[int]:
        """The one column of text that is always filled, and whose entries come back."""
        sample = self._sample
        is_jmeter = _JMETER.issubset(sample.bare)
        notes = set(_NOTES + KEY_NAMES) - ({_JMETER_KEY} if is_jmeter else set())
        rows = min(len(sample.rows), SAMPLE)
        filled = [i for i in self._free if len(sample.cells[i]) == rows and sample.bare[i] not in notes]
        texts = [i for i in filled if not (sample.holds_values(i) or sample.mostly(i, _is_time_or_list))]
        keys = [i for i in texts if self._comes_back(i)]
        if len(texts) == 1 and self._may_yet_come_back(texts[0]):
            keys = texts
        if texts and not keys and not self._time and len(sample.rows) >= _LARGE_FLEET:
            self._tell_of_no_key(texts[0], "does not repeat in the first rows", [])
        keys.sort(key=lambda i: sample.bare[i] != _JMETER_KEY)
        if len(keys) > 1:
            raise InputError(
                f"it is not clear which of {', '.join(shown(sample.names[i]) for i in keys)} names the series. "
                f"Give {self._flags(keys[:1])}, or another, or --key-column none if no column does."
            )
        return self.guessed(keys)

    def of_ids(self) -> list[int]:
        """In a table of several measurements, a column such as `machine_id` whose few numbers come back."""
        ids = [i for i in self._free if self._is_id(i) and self._sample.bare[i] not in KEY_NAMES and self._has_few(i)]
        return [] if self._values else self.guessed([i for i in ids if not self._is_only_values(i, self._free)][:1])

    def row_ids(self) -> list[int]:
        """The columns that number the rows, and so hold no values."""
        single = [i for i in self._free if self._is_id(i) and self._never_repeats(i)]
        return [i for i in single if not self._is_only_values(i, self._free)]

    def evening_out(self, keys: list[int]) -> list[int]:
        """Where rows come in bunches, as when a fleet is asked in turn: the column with which they come steadily."""
        others = [i for i in self._free if i not in keys and self._has_few(i) and not self._has_fractions(i)]
        others = [i for i in others if not self._is_only_values(i, self._free)]
        if not (others and self._time):
            return []
        rows = self._timed_rows()[:_LARGE_FLEET]
        times = self._times(rows)

        def pace(columns: list[int]) -> _Pace:
            return _pace([tuple(row[i] for i in columns) for row in rows], times)

        def evens_out(i: int) -> bool:
            own = pace([*keys, i])
            return own.variation < _STEADY and _IN_TURNS * mixed.step < own.step < _DAY

        mixed = pace(keys)
        return self.guessed([i for i in others if evens_out(i)][:1]) if mixed.variation > _BUNCHED else []

    def telling_apart(self, keys: list[int]) -> list[int]:
        """Where times repeat within a key: the first column of names or whole numbers with which they do not."""
        rows = self._timed_rows()
        stamps = [tuple(row[i] for i in self._time + keys) for row in rows]
        if not often_repeated(stamps):
            return []
        series = {stamp[len(self._time) :] for stamp in stamps}
        most_series = max(Counter(stamps).values()) * len(series)

        def tells_apart(i: int) -> bool:
            entries = [row[i] for row in rows]
            few = len(set(entries)) <= min(most_series, len(entries) / 2)
            measured = any(is_number(entry) and not entry.strip().lstrip("-").isdigit() for entry in set(entries))
            return few and not measured and len(set(zip(stamps, entries, strict=True))) == len(rows)

        others = [i for i in self._free if i not in keys]
        return self.guessed([i for i in others if not self._is_only_values(i, others) and tells_apart(i)][:1])

    def guessed(self, keys: list[int]) -> list[int]:
        if keys:
            names = " and ".join(shown(self._sample.names[i]) for i in keys)
            self._remarks.add(
                "guessed_keys",
                f"the column {names} is taken to name the series. If it does not, give the columns that do as "
                "--key-column, or --key-column none.",
            )
        return keys

    def warn_of_ignored(self, keys: list[int], values: list[int]) -> None:
        """Of an id or a text that has a few entries within a key."""
        sample = self._sample
        series = {tuple(row[key] for key in keys) for row in sample.rows}
        for i in sorted(set(self._free).difference(keys, values)):
            is_text = sample.bare[i] not in _NOTES and not (sample.holds_values(i) or sample.mostly(i, is_time))
            may_be_key = (is_text or self._is_id(i)) and self._has_few(i)
            if may_be_key and len({tuple(row[each] for each in [*keys, i]) for row in sample.rows}) > len(series):
                self._remarks.add(
                    "ignored_id",
                    f"the column {shown(sample.names[i])} is ignored. If it tells series apart, give "
                    f"{self._flags([*keys, i])}.",
                )

    def _behaving(self, candidates: list[int]) -> list[int]:
        """Those that behave like keys. The user is told of the others."""
        single = [i for i in candidates if self._never_repeats(i)]
        measured = [i for i in candidates if i not in single and self._is_measurement(i, candidates)]
        keys = [i for i in candidates if i not in single + measured]
        for i in single + measured:
            if not (self._is_only_values(i, self._free) or self._options.key):
                self._tell_of_no_key(i, "never repeats" if i in single else "holds measurements", keys)
        return keys

    def _tell_of_no_key(self, i: int, cause: str, keys: list[int]) -> None:
        self._remarks.add(
            "no_key",
            f"the column {shown(self._sample.names[i])} {cause}, so it is not taken for a key. If it is one, give "
            f"{self._flags(sorted([*keys, i]))}.",
        )

    def _never_repeats(self, i: int) -> bool:
        return not (self._comes_back(i) or self._may_yet_come_back(i))

    def _comes_back(self, i: int) -> bool:
        entries = [row[i] for row in self._sample.rows if not is_missing(row[i])]
        return len(entries) - len(set(entries)) >= _RETURNING_SHARE * len(entries)

    def _may_yet_come_back(self, i: int) -> bool:
        """Whether the rows are too few to tell, or may be one round in which each series reports once."""
        sample = self._sample
        rows = len(sample.rows)
        if sample.bare[i] in _WHOLE_KEYS and self._values:
            return True
        is_source = sample.bare[i] in _SOURCES
        if rows < (_FEWEST_ROWS_OF_SOURCES if is_source else _FEWEST_ROWS):
            return True
        if not self._time:
            return is_source
        span = self._span()
        return span == 0 or (span < _FLEET_GAP * (rows - 1) and (is_source or rows >= _LARGE_FLEET))

    def _span(self) -> float:
        """The seconds between the first row and the last, or NaN."""
        rows = self._timed_rows() or self._sample.rows
        first, last = self._times([rows[0], rows[-1]])
        return abs(last - first)

    def _times(self, rows: list[Row]) -> list[float]:
        """Only their differences count. They are NaN where the user has yet to say how they are written."""
        try:
            times = Times(self._options, Stated(month_first=True)).read(
                [" ".join(row[i] for i in self._time) for row in rows]
            )
        except BadCell:
            return [math.nan] * len(rows)
        return [time if math.isfinite(time) else math.nan for time in times.tolist()]

    def _is_measurement(self, i: int, candidates: list[int]) -> bool:
        """Numbers name series if rows need them to differ. Otherwise they do if they are whole, and take turns."""
        sample = self._sample
        if not sample.holds_values(i):
            return False
        if self._is_only_values(i, self._free) or _BESIDE_IDLE.issubset(sample.bare):
            return True
        beside = self._time + [other for other in candidates if other != i]
        stamps = [tuple(row[other] for other in beside) for row in self._timed_rows()]
        if len(set(stamps)) <= len(stamps) * (1 - _REPEATED_SHARE) and stamps:
            return False
        if self._has_fractions(i):
            return True
        is_long_form = any(sample.bare[each] in VALUE_NAMES for each in self._values)
        if is_long_form or (sample.bare[i].endswith("id") and sample.bare[i] not in _VAGUE):
            return False
        counts = Counter(sample.cells[i]).values()
        return len(counts) > 2 and max(counts) >= _UNEVEN * min(counts)

    def _is_id(self, i: int) -> bool:
        return bool(_ID.search(self._sample.names[i])) and not self._has_fractions(i)

    def _has_few(self, i: int) -> bool:
        cells = self._sample.cells[i]
        return 1 < len(set(cells)) <= len(cells) / 2

    def _has_fractions(self, i: int) -> bool:
        return self._sample.holds_values(i) and any(map(_FRACTION.search, self._sample.cells[i]))

    def _is_only_values(self, i: int, among: list[int]) -> bool:
        """Whether there would be no values without this column."""
        holds_values = self._sample.holds_values
        return not self._values and holds_values(i) and not any(holds_values(other) for other in among if other != i)

    def _timed_rows(self) -> list[Row]:
        return [row for row in self._sample.rows if self._time and not is_missing(row[self._time[0]])]

    def _flags(self, keys: list[int]) -> str:
        """As they would be typed."""
        return " ".join(f"--key-column {shlex.quote(self._sample.names[i])}" for i in keys)

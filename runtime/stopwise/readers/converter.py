"""Turning a table's rows into chunks."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stopwise.arrays import Bools, Floats
from stopwise.readers.columns import Columns
from stopwise.readers.numbers import Numbers, is_missing, is_number
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.sample import Row
from stopwise.readers.text import key_text, require_decoded
from stopwise.readers.times import UNREADABLE, Times

if TYPE_CHECKING:
    from stopwise.readers.cells import Cells


class Converter:
    """Remembers how a file's numbers and dates are written. A row gives one observation for each column of values."""

    def __init__(self, options: Options, separator: str, remarks: Remarks) -> None:
        self._options = options
        self._remarks = remarks
        self._numbers = Numbers(options, separator, remarks)
        self._times: Times | None = None
        self._timed = self._keyed = False  # whether any row has had a time, and a key

    def chunk(self, columns: Columns, rows: list[Row]) -> Chunk:
        """May raise `BadCell`."""
        times = self._read_times(columns, rows) if columns.time else None
        kept = np.full(len(rows), True) if times is None else times != UNREADABLE
        kept &= self._have_keys(columns, rows)
        if not kept.all():
            rows = [row for row, keep in zip(rows, kept.tolist(), strict=True) if keep]
        try:
            values = self._values(columns, rows)
        except BadCell as bad:
            raise BadCell(int(np.flatnonzero(kept)[bad.args[0]]), bad.args[1]) from None
        keys = self._keys(columns, [[row[i] for i in columns.keys] for row in rows])
        return Chunk(keys, values, None if times is None else times[kept].repeat(len(columns.values)))

    def plain_chunk(self, columns: Columns, cells: "Cells") -> Chunk | None:
        """What `chunk` would give, many times faster. None if a row needs more care.

        Each distinct time and key is read once, and by the same code. So is each value that is no plain decimal.
        """
        if self._options.categories or self._numbers.decimal == ",":
            return None
        times = None
        if columns.time:
            stamps, which = cells.distinct(columns.time, " ")
            try:
                times = self._times_of(columns).read(stamps)
            except BadCell:
                return None
            if not np.isfinite(times).all():
                return None
            times = times[which].repeat(len(columns.values))
            self._timed = True
        joined, which = cells.distinct(columns.keys, "\0")
        parts = [each.split("\0") for each in joined]
        if columns.keys and not all("".join(each).strip() for each in parts):
            return None
        self._keyed = True
        names = np.array(self._keys(columns, parts), object).reshape(len(parts), -1)
        values = np.column_stack([cells.decimals(i, self._numbers.decimal == ".") for i in columns.values])
        for at in np.flatnonzero(np.isnan(values).any(axis=0)).tolist():
            if self._numbers.decimal is None:
                return None
            rows = np.flatnonzero(np.isnan(values[:, at]))
            column = columns.values[at]
            try:
                values[rows, at] = self._numbers.read(cells.texts(column, rows), columns.names[column])
            except BadCell:
                return None
        return Chunk(names[which].ravel().tolist(), values.ravel(), times)

    def _times_of(self, columns: Columns) -> Times:
        if self._times is None:
            options = replace(self._options, dates=columns.dates or self._options.dates)
            self._times = Times(options, columns.stated)
        return self._times

    def _read_times(self, columns: Columns, rows: list[Row]) -> Floats:
        first, *others = columns.time
        cells = [" ".join(row[i] for i in columns.time) for row in rows] if others else [row[first] for row in rows]
        times = self._times_of(columns).read(cells)
        self._timed |= bool(np.isfinite(times).any())
        for row in np.flatnonzero(times == UNREADABLE).tolist():
            complaint = f"{shown(cells[row])} is not a time."
            if not self._timed:
                raise BadCell(row, f"{complaint} Write times as in 2026-01-31 14:30:00, or set --time-column.")
            self._remarks.add("unreadable_rows", f"{complaint} Such rows are skipped.")
        return times

    def _have_keys(self, columns: Columns, rows: list[Row]) -> Bools:
        """A row without a key, among rows with one, could be of any series."""
        keyed = np.full(len(rows), False)
        for i in columns.keys:
            keyed |= np.array([bool(row[i].strip()) for row in rows], bool)
        self._keyed |= bool(keyed.any())
        if not (columns.keys and self._keyed):
            return ~keyed
        for _ in range(np.count_nonzero(~keyed)):
            self._remarks.add("keyless_rows", "a row has no key, while others have. Such rows are skipped.")
        return keyed

    def _values(self, columns: Columns, rows: list[Row]) -> Floats | list[str | None]:
        categories = self._options.categories
        width = len(columns.values)
        if categories and self._holds_text(columns, rows):
            texts = [row[i].strip() for row in rows for i in columns.values]
            for text in set(texts):
                require_decoded(text)
            return [text if text in categories or not is_missing(text) else None for text in texts]
        if width > 1:
            try:
                self._numbers.settle([row[i] for row in rows for i in columns.values])
            except BadCell as bad:
                raise BadCell(bad.args[0] // width, bad.args[1]) from None
        read = [self._numbers.read([row[i] for row in rows], columns.names[i]) for i in columns.values]
        return np.column_stack(read).ravel()

    def _holds_text(self, columns: Columns, rows: list[Row]) -> bool:
        """A daemon may serve both kinds of policy, so a file of numbers stays one."""
        cells = {row[i].strip() for row in rows for i in columns.values}
        return not cells.isdisjoint(self._options.categories or ()) or not any(map(is_number, cells))

    def _keys(self, columns: Columns, parts: list[Row]) -> list[str]:
        """`parts` are each row's cells in the columns of the key."""
        names = [columns.names[i] for i in columns.values]
        if not columns.keys:
            return [require_decoded(self._options.key or name or "value") for name in names] * len(parts)
        joined = ["/".join(map(key_text, each)) for each in parts]
        for key in set(joined):
            require_decoded(key)
        if len(names) == 1:
            return joined
        names = list(map(require_decoded, names))
        return [f"{key}/{name}" for key in joined for name in names]

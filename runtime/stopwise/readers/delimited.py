"""CSV and its kin: finding the separator and the header, and passing over what is not data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from stopwise.errors import InputError
from stopwise.readers.columns import SADF, Columns, find_columns, is_value, known_names
from stopwise.readers.converter import Converter
from stopwise.readers.numbers import is_number, is_unit
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.sample import SAMPLE, Row
from stopwise.readers.times import is_time

_ANNOTATIONS = ("#group", "#datatype", "#default")
# Loading the compiled reader takes about as long as reading so many blocks without it.
_SLOW_BLOCKS = 2
_LEAST_PLAIN = 10_000  # characters of a block


def _parse(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m) +$", "", text)
    try:
        return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"cannot be split into cells ({error}). Look for a quote that is never closed.") from None


def _is_data(row: Row, options: Options) -> bool:
    return not row[0].startswith(("# ", *_ANNOTATIONS)) and any(is_value(c, options) or is_time(c) for c in row)


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(cell.strip() for cell in row)]


def _separator(text: str, options: Options) -> str:
    """The first candidate that splits most lines, and the line above them, into the same number of cells."""
    lines = text.splitlines(keepends=True)[:SAMPLE]
    for separator in "\t;|, ":
        rows = _filled(_parse("".join(lines), separator))
        data = [row for row in rows if _is_data(row, options)]
        if not data or 2 * sum(len(row) > 1 for row in data) <= len(data):
            continue
        above = rows[: rows.index(next(row for row in data if len(row) > 1))]
        whole = all(is_value(cell, options) or is_time(cell) for cell in (separator.join(row) for row in data))
        # One column of decimal commas, or of numbers with units, splits too, but its header does not.
        if not (whole and (separator == " " or (above and len(above[-1]) == 1))):
            return separator
    return ";"


def _header(rows: list[Row], options: Options) -> tuple[Row | None, int] | None:
    """The header, if any, and the position of the first row of data; None if there is no data yet."""
    data = [i for i, row in enumerate(rows[: 10 * SAMPLE]) if row and _is_data(row, options)][:SAMPLE]
    if not data:
        return None

    def shape(row: Row) -> tuple[int, ...]:
        return (len(row), *(i for i, cell in enumerate(row[:8]) if is_time(cell)))

    usual = Counter(shape(rows[i]) for i in reversed(data)).most_common(1)[0][0]
    like = [i for i in data if shape(rows[i])[1:] == usual[1:] and len(rows[i]) >= min(usual[0], 2)]
    # A title can hold a date or a number, and so can a header; the data follow the clearest header near the top.
    wide = [i for i in range(like[min(len(like) - 1, 8)] + 1) if len(rows[i]) >= max(usual[0] - 1, min(usual[0], 2))]
    named = [i for i in wide if known_names(rows[i]) and i != like[-1] and not _is_like_next(rows, i, like)]
    top = max(named, key=lambda i: (known_names(rows[i]), -i), default=-1)
    first = next((i for i in like if i > top), None)
    if first is None:
        return None
    if top < 0:
        top = max((i for i in wide if i < first and sum(map(bool, rows[i])) >= min(usual[0] - 1, 2)), default=-1)
        if top - 1 in wide and _is_units_row(rows[top], rows[top - 1]):
            top -= 1
    if top < 0:
        return None, first
    if labels := _cloudwatch_labels(rows[:first]):
        return labels, first
    # What lies between the header and the first whole row is data if it has a time, and units or rules if not.
    first = next(i for i in range(top + 1, first + 1) if i in data or i == first)
    return [rows[top][0].lstrip("# "), *rows[top][1:]], first


def _is_units_row(row: Row, above: Row) -> bool:
    """Its first cell may be anything, such as the format of the times."""
    units = [cell for cell in row[1:] if cell.strip()]
    return bool(units) and all(map(is_unit, units)) and len(above) == len(row) and all(above[1:])


def _cloudwatch_labels(rows: list[Row]) -> Row | None:
    """CloudWatch's console puts several rows of names above the data. The first that tells all series apart serves."""
    named = {row[0].strip().lower(): [cell.strip() for cell in row[1:]] for row in rows if row}
    if not {"id", "statuscode", "label"} <= named.keys():
        return None
    series = sum(map(bool, named["id"]))
    choices = (named.get(kind, []) for kind in ("label", "full label", "id"))
    return next((["time", *names] for names in choices if len(set(names) - {""}) == series), None)


def _is_like_next(rows: list[Row], at: int, data: list[int]) -> bool:
    """Whether a row has numbers just where the next row of data has them."""
    following = next((rows[i] for i in data if i > at), [])
    return at in data and list(map(is_number, rows[at])) == list(map(is_number, following))


def read_delimited(blocks: Iterator[str], options: Options, remarks: Remarks) -> Iterator[Chunk]:
    head = ""
    line = 0
    separator = options.separator
    found = None
    for block in blocks:
        head += block
        if declared := re.match(r'\s*"?sep=(.)"?[^\w\n]*\n', head, re.IGNORECASE):
            separator = options.separator or declared[1]
            head = head[declared.end() :]
            line = declared[0].count("\n")
        chosen = separator or _separator(head, options)
        rows = _parse(head, chosen)
        if (found := _header(rows, options)) or len(rows) > 10 * SAMPLE:
            break
    if not found:
        first = head.strip().partition("\n")[0]
        raise InputError(
            f"holds no {'numbers' if options.categories is None else 'values of the policy'}"
            + (f"; it begins {shown(first)}. Check the file, or set --separator." if first else ": it is empty.")
        )
    header, first_row = found
    table = _Table(header, rows[:first_row], options, Converter(options, chosen, remarks), remarks, line + first_row)
    yield from table.chunks(rows[first_row:])
    for number, block in enumerate(blocks, 2):
        plain = table.plain_chunk(block, chosen) if number > _SLOW_BLOCKS and len(block) > _LEAST_PLAIN else None
        yield from [plain] if plain else table.chunks(_parse(block, chosen))


def _is_restart(row: Row) -> bool:
    """sadf's mark of a reboot."""
    return len(row) == len(SADF) + 1 and row[-1].startswith("LINUX-RESTART")


class _Table:
    """The rows under a header. Files of InfluxDB and sadf hold several tables, each with a header of its own."""

    def __init__(
        self, header: Row | None, above: list[Row], options: Options, converter: Converter, remarks: Remarks, line: int
    ) -> None:
        self._header = header
        self._above = above
        self._options = options
        self._converter = converter
        self._remarks = remarks
        self._columns: Columns | None = None
        self._width = len(header) if header else 0
        self._line = line

    def plain_chunk(self, block: str, separator: str) -> Chunk | None:
        """None unless every line is a row of plain cells."""
        from stopwise.readers.cells import Cells

        if self._columns is None or (self._header and separator.join(self._header) in block):
            return None
        cells = Cells.of(block, separator, self._width)
        chunk = cells and self._converter.plain_chunk(self._columns, cells)
        self._line += len(cells) if cells and chunk else 0
        return chunk or None

    def chunks(self, rows: list[Row]) -> Iterator[Chunk]:
        first = self._line + 1
        self._line = self._line + len(rows)
        if self._columns and set(map(len, rows)) == {self._width}:
            starts = {row[0][:1] for row in rows}
            if starts.isdisjoint(("#", "", " ")) and self._header not in rows:
                yield from self._convert(rows, list(range(first, first + len(rows))))
                return
        kept: list[Row] = []
        lines: list[int] = []
        for line, row in enumerate(rows, first):
            if row[1:3] == SADF[1:] and row[0].startswith("#"):
                row = [row[0].lstrip("# "), *row[1:]]
            if not "".join(row).strip() or row == self._header or self._is_comment(row) or _is_restart(row):
                continue
            if ("_time" in row and "table" in row) or row[:3] == SADF:
                yield from self._convert(kept, lines)
                kept = []
                lines = []
                self._header = row
                self._columns = None
                self._width = len(row)
                continue
            self._width = self._width or len(row)
            if "".join(row[self._width :]).strip():
                raise InputError(
                    f"line {line} has {len(row)} cells under a header of {self._width}. "
                    "Put quotes around cells that hold the separator, or set --separator."
                )
            kept.append(row if len(row) == self._width else (row + [""] * self._width)[: self._width])
            lines.append(line)
        yield from self._convert(kept, lines)

    def _is_comment(self, row: Row) -> bool:
        return row[0].startswith(_ANNOTATIONS) or (
            row[0].startswith("#") and not any(map(is_number, row[1:])) and row[0] != "#N/A"
        )

    def _convert(self, rows: list[Row], lines: list[int]) -> Iterator[Chunk]:
        if rows:
            if self._columns is None:
                self._columns = find_columns(self._header, rows, self._options, self._remarks, self._above)
            try:
                yield self._converter.chunk(self._columns, rows)
            except BadCell as bad:
                raise InputError(f"line {lines[bad.args[0]]}: {bad.args[1]}") from None

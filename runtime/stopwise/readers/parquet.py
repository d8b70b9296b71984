"""Parquet, as a file or a folder of parts. Its columns get their roles as those of a CSV file do.

A small file can stand for a huge table. So a batch is sized by the columns' width and by the bytes that they unpack to,
repeated texts stay one text, and after the first batch only the columns with a role are read.
"""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from stopwise.errors import InputError
from stopwise.readers.columns import Columns, find_columns
from stopwise.readers.converter import Converter
from stopwise.readers.key_columns import KEY_NAMES
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.sample import Row, bare
from stopwise.readers.text import key_text

_MARK = b"PAR1"
_MOST_ROWS, _MOST_CELLS, _MOST_BYTES = 20_000, 200_000, 8 << 20  # of a batch
_LONGEST_CELL = 4096  # bytes; a longer one is a document or a picture, and neither key nor value
_BUFFER = 1 << 16  # bytes, for each column
_UUID_BYTES = 16
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"
_TABLE_LOGS = "_delta_log", ".hoodie", "metadata/version-hint.text"
_TOO_LONG, _NO_TEXT = "\0long", "\0binary"  # in place of a cell


class _Uuid(str):
    """A cell of binary data that has the length of a UUID, written as one."""


def is_parquet(path: str) -> bool:
    if path != "-" and os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(len(_MARK)) == _MARK
    return False


def is_folder(path: str) -> bool:
    return path != "-" and os.path.isdir(path)


def read_parquet(path: str, options: Options, remarks: Remarks) -> Iterator[Chunk]:
    parts = _parts(Path(path)) if is_folder(path) else {Path(path): {}}
    try:
        import pyarrow
    except ImportError:
        raise InputError(
            "is Parquet, which needs an extra. In Stopwise's folder, run: pip install '.[parquet]'"
        ) from None
    converter = Converter(replace(options, decimal=options.decimal or "."), ",", remarks)
    try:
        if (columns := _find_columns(parts, options, remarks)) is None:
            return
        for part, folders in parts.items():
            for rows in _batches(part, folders, columns.names):
                yield converter.chunk(columns, _checked(rows, columns))
    except BadCell as bad:
        raise InputError(bad.args[1]) from None
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"cannot be read as Parquet ({error}). Export it again.") from None


def _parts(folder: Path) -> dict[Path, dict[str, str]]:
    """Its files, each with the columns that its path gives, as in `host=web1/part-0.parquet`."""
    if any((folder / log).exists() for log in _TABLE_LOGS):
        raise InputError(
            "is a table with a log of versions, whose files may hold deleted rows. Write it as plain Parquet."
        )
    parts = {}
    for path in sorted(folder.rglob("*"), key=_by_numbers):
        steps = path.relative_to(folder).parts
        is_hidden = any(step.startswith(".") or (step.startswith("_") and "=" not in step) for step in steps)
        if not is_hidden and (path.suffix == ".parquet" or is_parquet(str(path))) and path.is_file():
            pairs = (step.partition("=") for step in steps[:-1] if "=" in step)
            parts[path] = {unquote(name): unquote(value).replace(_NULL_FOLDER, "") for name, _, value in pairs}
    if not parts:
        raise InputError("is a folder with no Parquet files. Give one data file.")
    return parts


def _by_numbers(path: Path) -> list[str | int]:
    """So that `day=9` comes before `day=10`."""
    return [int(piece) if odd % 2 else piece for odd, piece in enumerate(re.split(r"([0-9]+)", str(path)))]


def _find_columns(parts: dict[Path, dict[str, str]], options: Options, remarks: Remarks) -> Columns | None:
    """Only those with a role. None if there are no rows."""
    folders = list(dict.fromkeys(name for own in parts.values() for name in own))
    names = list(dict.fromkeys([*(name for part in parts for name in _flat_names(part, remarks)), *folders]))
    rows = _first_rows(parts, names) if names else []
    if not rows:
        return None
    flagged = {key_text(name or "") for name in (options.time_column, *options.key_column, *options.value_column)}
    kept = [
        i
        for i, name in enumerate(names)
        if key_text(name) in flagged or _may_serve(name, [row[i] for row in rows], remarks)
    ]
    if not kept:
        raise InputError("has only columns of binary data or very long texts. Export the values as numbers.")
    sample = [[row[i] for i in kept] for row in rows]
    return find_columns([names[i] for i in kept], sample, options, remarks, folders=folders).narrowed()


def _first_rows(parts: dict[Path, dict[str, str]], names: Row) -> list[Row]:
    rows: list[Row] = []
    for part, folders in parts.items():
        for batch in _batches(part, folders, names):
            rows += batch
            if len(rows) >= min(_MOST_ROWS, _MOST_CELLS // len(names)):
                return rows
    return rows


def _may_serve(name: str, cells: list[str], remarks: Remarks) -> bool:
    """UUIDs do only under the name of a key."""
    if _TOO_LONG in cells or _NO_TEXT in cells:
        return False
    if bare(name) in KEY_NAMES or _Uuid not in map(type, cells):
        return True
    if 1 < len(set(cells)) <= len(cells) / 2:
        remarks.add(
            "unread_ids", f"the UUIDs in {shown(name)} are not read. If they name series, add them as a --key-column."
        )
    return False


def _flat_names(part: Path, remarks: Remarks) -> list[str]:
    import pyarrow.parquet

    with open(part, "rb") as source:
        schema = pyarrow.parquet.read_schema(source)
    if len(set(map(key_text, schema.names))) < len(schema.names):
        raise InputError("has two columns of the same name. Rename one.")
    names = []
    for field in schema:
        kind = getattr(field.type, "storage_type", field.type)
        if pyarrow.types.is_nested(kind):
            remarks.add("unread_lists", f"the column {shown(field.name)} is nested, and is not read.")
        elif not (pyarrow.types.is_fixed_size_binary(kind) and kind.byte_width > _LONGEST_CELL):
            names.append(field.name)
    return names


def _batches(part: Path, folders: dict[str, str], names: Row) -> Iterator[list[Row]]:
    """A column that this part lacks is empty."""
    import pyarrow.parquet

    with open(part, "rb") as source:
        metadata = pyarrow.parquet.read_metadata(source)
        stored = {key_text(column.path): (i, column) for i, column in enumerate(metadata.schema)}
        own = [stored[name] for name in map(key_text, names) if name in stored]
        for number in range(metadata.num_row_groups):
            group = metadata.row_group(number)
            packed = [group.column(i) for i, _ in own]
            shared = [
                each.path_in_schema
                for each in packed
                if each.physical_type == "BYTE_ARRAY" and each.has_dictionary_page
            ]
            file = pyarrow.parquet.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=shared,
                buffer_size=_BUFFER,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",
            )
            size = _batch_size(group.num_rows, packed, len(names))
            for batch in file.iter_batches(size, [number], [column.path for _, column in own], use_threads=False):
                cells = {name: [value] * len(batch) for name, value in folders.items()}
                for (_, column), array in zip(own, batch.columns, strict=True):
                    cells[column.path] = _cells(array, is_instant=column.physical_type == "INT96")
                cells = {key_text(name): each for name, each in cells.items()}
                empty = [""] * len(batch)
                yield list(map(list, zip(*(cells.get(key_text(name), empty) for name in names), strict=True)))


def _batch_size(rows: int, packed: list[Any], width: int) -> int:
    unpacked = sum(column.total_uncompressed_size for column in packed)
    # Texts that are stored as differences unpack to a size that nothing states.
    unpacked += sum(rows * _LONGEST_CELL for column in packed if "DELTA_BYTE_ARRAY" in column.encodings)
    return max(1, min(_MOST_ROWS, _MOST_CELLS // width, _MOST_BYTES * rows // max(unpacked, 1)))


def _cells(array: Any, is_instant: bool = False) -> list[str]:
    """Spark's timestamps are instants, although their type names no zone."""
    import pyarrow
    import pyarrow.compute

    if isinstance(array, pyarrow.ExtensionArray):
        array = array.storage
    if pyarrow.types.is_dictionary(array.type):
        used = pyarrow.compute.unique(array.indices).drop_null()
        texts = dict(zip(used.to_pylist(), _cells(array.dictionary.take(used)), strict=True))
        return [texts.get(index, "") for index in array.indices.to_pylist()]
    if "binary" in str(array.type):
        return [_text_of(cell or b"") for cell in array.to_pylist()]
    if is_instant or getattr(array.type, "tz", None):
        array = array.cast(pyarrow.timestamp(array.type.unit, "UTC"))
    cells = array.cast(pyarrow.string()).fill_null("").to_pylist()
    return cells if max(map(len, cells), default=0) <= _LONGEST_CELL else [_short(cell) for cell in cells]


def _short(cell: str) -> str:
    return cell if len(cell) <= _LONGEST_CELL else _TOO_LONG


def _text_of(cell: bytes) -> str:
    """Some writers store texts as binary."""
    with suppress(UnicodeError):
        if (text := cell.decode()).replace("\u00a0", " ").isprintable():
            return _short(text)
    return _Uuid(uuid.UUID(bytes=cell)) if len(cell) == _UUID_BYTES else _NO_TEXT


def _checked(rows: list[Row], columns: Columns) -> list[Row]:
    for name, cells in zip(columns.names, zip(*rows, strict=True), strict=False):
        if _TOO_LONG in cells or _NO_TEXT in cells:
            raise InputError(
                f"has binary data, or a text of over {_LONGEST_CELL} characters, in the column {shown(name)}. "
                "Export it as short texts or numbers."
            )
    return rows

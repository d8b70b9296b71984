"""Parquet, whose columns get their roles as those of a CSV file do."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from stopwise.errors import InputError
from stopwise.readers.columns import find_columns
from stopwise.readers.converter import Converter
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown

_MARK = b"PAR1"
_ROWS = 20_000  # at a time


def is_parquet(path: str) -> bool:
    if path != "-" and os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(len(_MARK)) == _MARK
    return False


def read_parquet(path: str, options: Options, remarks: Remarks) -> Iterator[Chunk]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("is Parquet, which needs an extra: pip install 'stopwise[parquet]'.") from None
    converter = Converter(replace(options, decimal=options.decimal or "."), ",", remarks)
    columns = None
    try:
        with open(path, "rb") as source, pyarrow.parquet.ParquetFile(source) as file:
            names = [field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
            for name in set(file.schema_arrow.names) - set(names):
                remarks.add("unread_lists", f"the column {shown(name)} is nested, and is not read.")
            for batch in file.iter_batches(_ROWS, columns=names):
                cells = [column.cast(pyarrow.string()).fill_null("").to_pylist() for column in batch.columns]
                if rows := list(map(list, zip(*cells, strict=True))):
                    columns = columns or find_columns(names, rows, options, remarks)
                    yield converter.chunk(columns, rows)
    except BadCell as bad:
        raise InputError(bad.args[1]) from None
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"cannot be read as Parquet ({error}). Export it again.") from None

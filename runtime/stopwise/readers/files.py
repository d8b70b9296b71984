"""The way in: from a path, or `-` for standard input, to chunks."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from stopwise.errors import InputError
from stopwise.readers.delimited import read_delimited
from stopwise.readers.documents import read_json
from stopwise.readers.key_columns import often_repeated
from stopwise.readers.line_protocol import is_line_protocol, read_line_protocol
from stopwise.readers.parquet import is_folder, is_parquet, read_parquet
from stopwise.readers.reading import Chunk, Options, Remarks
from stopwise.readers.sorting import by_time
from stopwise.readers.sysstat import is_sysstat, read_sysstat
from stopwise.readers.text import text_blocks, uncoloured, whole_lines
from stopwise.readers.times import SECONDS
from stopwise.readers.vmstat import is_vmstat, read_vmstat

_BY_FIRST_LINES = (is_sysstat, read_sysstat), (is_vmstat, read_vmstat), (is_line_protocol, read_line_protocol)
_EARLIEST_EPOCH = 1e8  # seconds, in 1973; a number below it is hardly meant as a date
_LEAST_SIGNS = 5  # steps in time, before anything is concluded from them


def read(path: str, options: Options, remarks: Remarks, any_order: bool = False) -> Iterator[Chunk]:
    """The file's observations, as they become available. Raises `InputError` if it has none.

    A caller that sorts them itself takes `any_order`.
    """
    try:
        chunks: Iterator[Chunk] = (chunk for chunk in _chunks(path, options, remarks) if chunk.keys)
        first, chunks = _peeked(chunks)
        if options.sort and first.times is None:
            raise InputError("has no times, so --sort has nothing to go by. Leave it out, or set --time-column.")
        if options.sort or (is_folder(path) and first.times is not None):  # a folder's parts have no order
            first, chunks = _peeked(by_time(chunks))
        elif not any_order:
            _refuse_newest_first(first)
        _warn_of_merged_series(first, remarks)
        if options.dates != SECONDS:
            _warn_of_1970(first, remarks)
        for chunk in chunks:
            yield _renamed(chunk, options.key, first.keys[0]) if options.key else chunk
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None


def joined(chunks: Iterable[Chunk]) -> Chunk:
    """All chunks as one."""
    parts = list(chunks)
    values = [value for part in parts for value in part.values] if isinstance(parts[0].values, list) else None
    times = [np.full(len(part.keys), np.nan) if part.times is None else part.times for part in parts]
    return Chunk(
        [key for part in parts for key in part.keys],
        values or np.concatenate([part.values for part in parts]),
        np.concatenate(times) if any(part.times is not None for part in parts) else None,
    )


def _chunks(path: str, options: Options, remarks: Remarks) -> Iterator[Chunk]:
    if is_parquet(path) or is_folder(path):
        return read_parquet(path, options, remarks)
    blocks = text_blocks(path, options.encoding)
    head = ""
    for block in blocks:
        head += block
        if head.strip() or len(head) > 1 << 24:
            break
    start = head.lstrip()
    if re.match(r'\{|\[(?![^\W\d])|(?:.*\n){1,5}\{"', start):
        return read_json(chain([head], blocks), options, remarks)
    start = uncoloured(start)
    for recognises, reader in _BY_FIRST_LINES:
        if recognises(start):
            return reader(map(uncoloured, whole_lines(chain([head], blocks), quoted=False)), options, remarks)
    return read_delimited(whole_lines(chain([head], blocks), quoted=True), options, remarks)


def _peeked(chunks: Iterator[Chunk]) -> tuple[Chunk, Iterator[Chunk]]:
    """The first chunk, and all of them."""
    first = next(chunks, None)
    if first is None:
        raise InputError("holds no observations. Check the export and its time range.")
    return first, chain([first], chunks)


def _renamed(chunk: Chunk, key: str, only: str) -> Chunk:
    if set(chunk.keys) != {only}:
        raise InputError("holds several series, so --key cannot name it. Leave --key out.")
    return chunk._replace(keys=[key] * len(chunk.keys))


def _warn_of_merged_series(chunk: Chunk, remarks: Remarks) -> None:
    if chunk.times is not None and often_repeated(list(zip(chunk.keys, chunk.times.tolist(), strict=True))):
        remarks.add(
            "merged_series",
            "times repeat or start over within one key. If it holds several series, they are mixed up: give every "
            "column that tells them apart as a --key-column.",
        )


def _warn_of_1970(chunk: Chunk, remarks: Remarks) -> None:
    known = np.zeros(0) if chunk.times is None else chunk.times[np.isfinite(chunk.times)]
    if len(known) and np.abs(known).max() < _EARLIEST_EPOCH:
        day = np.datetime64(int(known[0]), "s").astype("datetime64[D]")
        remarks.add(
            "times_of_1970",
            f"its times are read as seconds since 1970, so it begins on {day}. If they are seconds from some start, "
            "or times of day, say so with --dates seconds. Otherwise write them as in 2026-01-31 14:30:00.",
        )


def _refuse_newest_first(chunk: Chunk) -> None:
    if chunk.times is not None:
        steps = np.diff(chunk.times[[key == chunk.keys[0] for key in chunk.keys]])
        if (steps < 0).sum() >= _LEAST_SIGNS and not (steps > 0).any():
            raise InputError("has its newest rows first. Give --sort to read it in the order of time.")

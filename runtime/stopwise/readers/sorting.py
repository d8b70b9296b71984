"""Chunks in the order of time, in bounded memory: sorted runs go to a temporary file, and are merged."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from stopwise.errors import InputError
from stopwise.readers.reading import Chunk

_RUN = 500_000  # observations that are sorted in memory
_CHUNK = 50_000  # observations that are given out at a time
_LEAST_READ = 2_000  # observations of one run
_RECORD = np.dtype([("time", "f8"), ("value", "f8"), ("key", "i4"), ("category", "i4")])
_A_NUMBER = -1  # as a category

Records = NDArray[Any]


def by_time(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Rows of the same time keep their order, and those without a time come last."""
    texts = _Texts()
    try:
        with tempfile.TemporaryFile() as file:
            ends = [0]
            for run in _runs(map(texts.records, chunks)):
                file.write(_sorted(run).data)
                ends.append(ends[-1] + len(run))
            for records in _merged(file, ends):
                for first in range(0, len(records), _CHUNK):
                    yield texts.chunk(records[first : first + _CHUNK])
    except OSError as error:
        raise InputError(
            f"cannot be sorted in a temporary file ({error.strerror}). Set TMPDIR to a folder with room."
        ) from None


class _Texts:
    """Keys and categories as numbers, and back."""

    def __init__(self) -> None:
        self._numbers: dict[Any, int] = {}
        self._texts = np.empty(0, object)

    def records(self, chunk: Chunk) -> Records:
        records = np.zeros(len(chunk.keys), _RECORD)
        records["time"] = np.inf if chunk.times is None else np.where(np.isnan(chunk.times), np.inf, chunk.times)
        records["key"] = self._numbered(chunk.keys)
        if isinstance(chunk.values, list):
            records["category"] = self._numbered(chunk.values)
        else:
            records["category"] = _A_NUMBER
            records["value"] = chunk.values
        return records

    def chunk(self, records: Records) -> Chunk:
        if len(self._texts) < len(self._numbers):
            self._texts = np.array(list(self._numbers), object)
        is_number = records["category"] == _A_NUMBER
        values = records["value"].copy()
        mixed = None if is_number.all() else np.where(is_number, values, self._texts[records["category"]]).tolist()
        times = np.where(records["time"] == np.inf, np.nan, records["time"])
        return Chunk(self._texts[records["key"]].tolist(), mixed or values, times)

    def _numbered(self, texts: Iterable[str | None]) -> list[int]:
        return [self._numbers.setdefault(text, len(self._numbers)) for text in texts]


def _runs(parts: Iterable[Records]) -> Iterator[Records]:
    waiting: list[Records] = []
    count = 0
    for part in parts:
        waiting.append(part)
        count += len(part)
        if count >= _RUN:
            yield np.concatenate(waiting)
            waiting = []
            count = 0
    if count:
        yield np.concatenate(waiting)


def _sorted(records: Records) -> Records:
    return records[np.argsort(records["time"], kind="stable")]


def _merged(file: IO[bytes], ends: list[int]) -> Iterator[Records]:
    """Each round takes the rest of the buffer that ends earliest, and what comes before that from the other buffers."""
    size = max(_RUN // len(ends), _LEAST_READ)
    unread = dict(enumerate(ends[:-1]))  # by run: its next record in the file
    buffers = dict.fromkeys(unread, np.zeros(0, _RECORD))
    while True:
        for run in [run for run, buffer in buffers.items() if not len(buffer)]:
            count = min(size, ends[run + 1] - unread[run])
            file.seek(unread[run] * _RECORD.itemsize)
            buffers[run] = np.frombuffer(file.read(count * _RECORD.itemsize), _RECORD)
            unread[run] += count
        buffers = {run: buffer for run, buffer in buffers.items() if len(buffer)}
        if not buffers:
            return
        horizon, earliest = min((buffer["time"][-1], run) for run, buffer in buffers.items())
        taken = []
        for run, buffer in buffers.items():
            count = int(np.searchsorted(buffer["time"], horizon, "right" if run <= earliest else "left"))
            taken.append(buffer[:count])
            buffers[run] = buffer[count:]
        yield _sorted(np.concatenate(taken))

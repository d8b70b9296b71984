"""Sending a file so that a second run goes on where the first one ended.

Each message carries a mark of how far it reaches. The daemon stores the mark in the same commit as the message's
observations, and gives the last one back when the producer is resumed.
"""

import hashlib
import json
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from stopwise.client import Client
from stopwise.errors import InputError
from stopwise.readers.reading import Chunk


def producer_name(kind: str, *identity: object) -> str:
    return f"{kind}-{hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]}"


class Progress(NamedTuple):
    """How many rows of a file have been sent, with checksums that do not depend on how it was cut into chunks."""

    rows: int = 0
    first: int = 0  # of the first row
    keys: int = 0
    values: int = 0
    times: int = 0
    done: bool = False

    def after(self, chunk: Chunk, start: int, end: int) -> "Progress":
        if start == end:
            return self
        rows = slice(start, end)
        values = chunk.values[rows]
        first = (
            self.first if self.rows else zlib.crc32(ascii([part[start] for part in chunk if part is not None]).encode())
        )
        return Progress(
            self.rows + end - start,
            first,
            zlib.crc32("\n".join([*chunk.keys[rows], ""]).encode(), self.keys),
            zlib.crc32(
                "".join(map(ascii, values)).encode() if isinstance(values, list) else values.tobytes(), self.values
            ),
            self.times if chunk.times is None else zlib.crc32(chunk.times[rows].tobytes(), self.times),
        )


class OtherData(InputError):
    """The rows are not those that the producer's mark speaks of."""


def last_progress(client: Client) -> Progress:
    try:
        return Progress(*json.loads(client._resume() or "[]"))
    except (ValueError, TypeError):
        return Progress()


def unsent(chunks: Iterator[Chunk], stored: Progress) -> Iterator[tuple[Chunk, Progress]]:
    """The chunks past the stored rows, each with the progress before it. All of them, if the first row differs."""
    progress = Progress()
    for chunk in chunks:
        if not progress.rows and progress.after(chunk, 0, 1).first != stored.first:
            stored = Progress()
        skipped = min(max(stored.rows - progress.rows, 0), len(chunk.keys))
        progress = progress.after(chunk, 0, skipped)
        if skipped and progress.rows == stored.rows and progress != stored._replace(done=False):
            raise OtherData
        if skipped < len(chunk.keys):
            rest = Chunk(
                chunk.keys[skipped:], chunk.values[skipped:], None if chunk.times is None else chunk.times[skipped:]
            )
            yield rest, progress
            progress = progress.after(rest, 0, len(rest.keys))
    if progress.rows < stored.rows:
        raise OtherData


def send_chunk(client: Client, chunk: Chunk, before: Progress) -> Progress:
    reached = {0: before}  # by row, so that each is summed once

    def progress(end: int) -> Progress:
        start = max(row for row in reached if row <= end)
        reached[end] = reached[start].after(chunk, start, end)
        return reached[end]

    client._send_marked(*chunk, lambda end: json.dumps(progress(end)))
    client.flush()
    return progress(len(chunk.keys))


def finish(client: Client, progress: Progress) -> None:
    client._send_marked([], [], [], lambda _: json.dumps(progress._replace(done=True)))

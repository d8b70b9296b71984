"""The latest points of each series with their expected ranges, for the metrics and the page.

They are no part of detection. They are saved now and then, so that pictures outlast a restart, and may be lost.
"""

import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from stopwise.arrays import Floats, Ints, Records, grown
from stopwise.atomic import atomic_write
from stopwise.engine.keys import KeyIndex
from stopwise.errors import InputError

POINTS = 180
MOST_SERIES = 100_000
# Values are offsets from the expected one, which keeps their digits in single precision.
POINT = np.dtype([("time", "<f8"), ("expected", "<f8"), ("excess", "<f4"), ("above", "<f4"), ("below", "<f4")])


class Bands:
    def __init__(self) -> None:
        self._index = KeyIndex()
        self._points = np.zeros((0, POINTS), POINT)  # a ring for each series
        self._counts = np.zeros(0, np.int64)  # of the points that each has ever had

    def add(self, index: KeyIndex, slots: Ints, times: Floats, trace: Records) -> None:
        """Rows of an engine's step, with the `kernel.TRACE` of each."""
        known = np.flatnonzero(np.isfinite(trace["expected"]))
        if not len(known):
            return
        rows = known[np.argsort(slots[known], kind="stable")]
        distinct, firsts, counts = np.unique(slots[rows], return_index=True, return_counts=True)
        own = self._index.add_within(index.names(distinct), MOST_SERIES)
        if len(self._index) > len(self._counts):
            used = len(self._counts)
            self._points, self._counts = (grown(part, used, len(self._index)) for part in (self._points, self._counts))
        ranks = np.arange(len(rows)) - firsts.repeat(counts)
        rings = own.repeat(counts)
        kept = (rings >= 0) & (ranks >= counts.repeat(counts) - POINTS)
        rows = rows[kept]
        rings = rings[kept]
        points = np.empty(len(rows), POINT)
        points["time"] = times[rows]
        points["expected"] = trace["expected"][rows]
        with np.errstate(over="ignore"):
            points["excess"] = trace["value"][rows] - points["expected"]
            points["above"] = trace["scale"][rows]
            points["below"] = trace["below"][rows]
        self._points[rings, (self._counts[rings] + ranks[kept]) % POINTS] = points
        self._counts[own[own >= 0]] += counts[own >= 0]

    def of(self, key: str) -> Records:
        """Oldest first."""
        ring = self._index.find(key)
        if ring < 0:
            return np.zeros(0, POINT)
        count = int(self._counts[ring])
        return np.asarray(self._points[ring, np.arange(max(count - POINTS, 0), count) % POINTS])

    def latest(self, keys: list[str]) -> Records:
        """The last point of each key; one whose time is 0 where there is none."""
        rings = self._index.add_within(keys, 0)
        points = np.zeros(len(keys), POINT)
        known = rings[rings >= 0]
        points[rings >= 0] = self._points[known, (self._counts[known] - 1) % POINTS]
        return points

    def keep_to(self, keys: list[str]) -> None:
        rings = self._index.add_within(keys, 0)
        keep = np.zeros(len(self._index), bool)
        keep[rings[rings >= 0]] = True
        if not keep.all():
            self._points = self._points[: len(keep)][keep]
            self._counts = self._counts[: len(keep)][keep]
            self._index = self._index.kept(keep)

    def __len__(self) -> int:
        return len(self._index)

    def save(self, path: Path) -> None:
        size = len(self._index)
        with suppress(OSError, InputError), atomic_write(path, 0o600) as file:
            np.savez(file, keys=self._index.text(), points=self._points[:size], counts=self._counts[:size])

    def load(self, path: Path) -> None:
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), np.load(path) as saved:
            index = KeyIndex()
            points = _with_sides(saved["points"])
            counts = saved["counts"]
            index.extend(saved["keys"])
            if points.dtype == POINT and points.shape == (len(index), POINTS) and counts.shape == (len(index),):
                self._index = index
                self._points = points
                self._counts = counts


def _with_sides(points: Records) -> Records:
    """Up to state of version 4, a range had one width."""
    if "width" not in (points.dtype.names or ()):
        return points
    sided = np.zeros(points.shape, POINT)
    for name in POINT.names or ():
        sided[name] = points["width" if name in ("above", "below") else name]
    return sided

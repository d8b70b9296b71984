"""The keys of one hash bucket, from one micro-batch to the next. Nothing here needs Spark.

A group costs Spark far more than a row does, so keys are grouped in buckets, each with one value of state.
"""

import logging
from dataclasses import dataclass
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.engine.engine import Engine, upgraded
from stopwise.engine.values import Values
from stopwise.errors import InputError
from stopwise.tracker.families import NOBODY
from stopwise.wire import packb

# Version 2 adds the parts of the adaptive model to the rows, and 3 those of a key that learns.
FORMAT_VERSION = 4
_STAGED_VERSION = 4  # from which on the tracker's state is in stages


@dataclass(frozen=True)
class Settings:
    seed: int
    buckets: int
    changes: bool
    lateness: float  # seconds
    idle: float | None


class Bucket:
    """Takes over an engine, whose earlier keys it forgets."""

    def __init__(self, engine: Engine, settings: Settings, state: bytes | None) -> None:
        self._engine = engine
        self._settings = settings
        self.newest = -np.inf  # of all buckets' rows in this micro-batch, if it is told
        self._identity = {"policy": engine.policy.hash, "seed": settings.seed, "buckets": settings.buckets}
        self._held: list[NDArray[Any]] = [
            np.zeros(0, np.int32),
            np.zeros(0),
            np.zeros(0),
        ]  # slots, times, numbers
        engine.keep_only(np.zeros(len(engine.index), bool))
        if state is not None:
            self._restore(msgpack.unpackb(state))

    def _restore(self, saved: dict[str, Any]) -> None:
        if saved["version"] > FORMAT_VERSION:
            raise InputError(
                f"the checkpoint has the format version {saved['version']}, which is newer than this Stopwise. "
                "Upgrade it."
            )
        for name, value in self._identity.items():
            if saved[name] != value:
                raise InputError(
                    f"the checkpoint was made with {name} {saved[name]}, and this query has {value}. Go back to "
                    f"{saved[name]}, or use a new checkpointLocation, where every key starts a new test."
                )
        rows = saved["rows"] if saved["version"] >= _STAGED_VERSION else upgraded(saved["rows"])
        self._engine.put(saved["keys"], np.arange(saved["keys"].count(b"\xff")), rows)
        self._held = [np.frombuffer(part, like.dtype) for part, like in zip(saved["held"], self._held, strict=True)]

    def state(self) -> bytes | None:
        """None if there is nothing to remember."""
        engine = self._engine
        keys = {"keys": engine.index.text().tobytes(), "rows": engine.rows(np.arange(len(engine.index)))}
        saved = {
            "version": FORMAT_VERSION,
            **self._identity,
            **keys,
            "held": [part.tobytes() for part in self._held],
        }
        return packb(saved) if len(engine.index) else None

    def add(self, keys: NDArray[Any], times: Floats, values: Values) -> None:
        """Hold rows, in any order, until `release`."""
        numbers = self._engine.numbers(values)
        usable = np.isfinite(numbers) & np.isfinite(times)
        rows: list[NDArray[Any]] = [self._engine.index.add(keys[usable]), times[usable], numbers[usable]]
        self._engine.admit()
        self._held = [np.concatenate(parts) for parts in zip(self._held, rows, strict=True)]

    def release(self, newest: float) -> list[dict[str, Any]]:
        """Step, in the order of time, the rows that are `lateness` older than `newest` or than their key's newest."""
        order = np.lexsort(self._held[::-1])
        slots, times, numbers = (part[order] for part in self._held)
        fresh = ~(times <= self._engine.fleet.keys["time"][slots, 0])
        fresh[1:] &= (slots[1:] != slots[:-1]) | (times[1:] != times[:-1])
        if dropped := int((~fresh).sum()):
            logging.getLogger("stopwise").warning("dropped %d late or repeated rows", dropped)
        latest = times[np.searchsorted(slots, slots, "right") - 1]
        due = times <= np.maximum(latest, newest) - self._settings.lateness
        self._held = [part[fresh & ~due] for part in (slots, times, numbers)]
        rows = self._in_family_order(np.flatnonzero(fresh & due), slots, times)
        decisions = self._engine.step(slots[rows], numbers[rows], times[rows])
        return (decisions.changes() if self._settings.changes else decisions).as_dicts()

    def _in_family_order(self, rows: Ints, slots: Ints, times: Floats) -> Ints:
        """Newcomers start from their families, whose rows must therefore go by time, and then by key."""
        if (self._engine.families.of(slots[rows]) == NOBODY).all():
            return rows
        ranks = np.argsort(np.argsort(np.array(self._engine.index.names(np.arange(len(self._engine.index))), object)))
        return rows[np.lexsort((ranks[slots[rows]], times[rows]))]

    def expire(self, before: float) -> None:
        """Forget the keys that have no row from `before` on."""
        keep = ~(self._engine.fleet.keys["time"][:, 0] < before)
        keep[self._held[0]] = True
        if not keep.all():
            self._held[0] = (np.cumsum(keep, dtype=np.int32) - 1)[self._held[0]]
            self._engine.keep_only(keep)

    def next_due(self, idle: float) -> float:
        """The watermark, which lags `idle` behind the newest row, at which there is work even without new rows."""
        released = self._held[1].min(initial=np.inf) + self._settings.lateness - idle
        return float(np.fmin.reduce(self._engine.fleet.keys["time"][:, 0], initial=released))

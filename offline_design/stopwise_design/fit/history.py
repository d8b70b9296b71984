"""A data file in memory, series by series."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stopwise.arrays import Floats
from stopwise.engine.decisions import Decisions
from stopwise.engine.engine import NO_TIMES, Engine
from stopwise.engine.kernel import GAP_FACTOR
from stopwise.engine.values import as_floats
from stopwise.errors import InputError
from stopwise.readers.reading import Chunk

FEWEST = 50  # values in the longest series
GREATEST_FIXED = 1e150  # of the values that the fixed model takes


def usual_step(times: Floats) -> float | None:
    """None if they never move forward."""
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


@dataclass(frozen=True, eq=False)
class Series:
    values: Floats
    times: Floats | None
    kind: str = "auto"  # or "gauge" or "counter", where its source knows

    @cached_property
    def interval(self) -> float | None:
        return None if self.times is None else usual_step(self.times)

    def irregularities(self) -> dict[str, int]:
        """The steps in time that a detector would count."""
        steps = np.diff(self.times) if self.times is not None else np.empty(0)
        forward = steps[steps > 0]
        gaps = forward[1:] > GAP_FACTOR * forward[:-1]
        return {
            "gaps": int(gaps.sum()),
            "repeated_times": int((steps == 0).sum()),
            "steps_back": int((steps < 0).sum()),
        }

    def first(self, count: int) -> "Series":
        return replace(self, values=self.values[:count], times=None if self.times is None else self.times[:count])

    def in_order(self) -> "Series":
        if self.times is None:
            return self
        order = np.argsort(self.times, kind="stable")
        return replace(self, values=self.values[order], times=self.times[order])

    def without(self, stretches: Sequence[tuple[float, float]]) -> "Series":
        """Each stretch is a first and a last time."""
        if not stretches or not len(self.values):
            return self
        if self.times is None:
            raise InputError(
                "has a series without times, so --exclude has nothing to go by. "
                "Set --time-column, or leave --exclude out."
            )
        kept = np.all([(self.times < first) | (self.times > last) for first, last in stretches], axis=0)
        return replace(self, values=self.values[kept], times=self.times[kept])


def long_enough(history: dict[str, Series]) -> dict[str, Series]:
    """The series with at least FEWEST values. Raises `InputError` if there is none."""
    long = {key: series for key, series in history.items() if len(series.values) >= FEWEST}
    if not long:
        most = max(len(series.values) for series in history.values())
        raise InputError(f"the longest series has {most} usable values, and a fit needs {FEWEST}. Export more history.")
    return long


def _completed(times: Floats) -> Floats | None:
    """The times, with each missing one placed between its neighbours; None if most are missing."""
    known = np.isfinite(times)
    if 2 * known.sum() < len(times):
        return None
    rows = np.arange(len(times))
    return times.copy() if known.all() else np.interp(rows, rows[known], times[known])


def gather(chunks: Iterable[Chunk]) -> tuple[dict[str, Series], int]:
    """Each key's finite values, and how many others there were."""
    numbers: dict[str, int] = {}
    parts = []
    for keys, values, times in chunks:
        owners = [numbers.setdefault(key, len(numbers)) for key in keys]
        parts.append(
            np.column_stack(
                [np.array(owners), as_floats(values), np.full(len(keys), np.nan) if times is None else times]
            )
        )
    rows = np.concatenate(parts)
    usable = rows[np.isfinite(rows[:, 1])]
    usable = usable[np.argsort(usable[:, 0], kind="stable")]
    history = {}
    for key, own in zip(
        numbers, np.split(usable, np.searchsorted(usable[:, 0], np.arange(1, len(numbers)))), strict=True
    ):
        history[key] = Series(own[:, 1].copy(), _completed(own[:, 2]))
    return history, len(rows) - len(usable)


def stepped(engine: Engine, history: dict[str, Series]) -> Decisions:
    """Feed series together, in the order of time if all have times. Each one's own rows keep their order."""
    each = history.values()
    slots = engine.index.add(list(history)).repeat([len(series.values) for series in each])
    values = np.concatenate([np.zeros(0), *(series.values for series in each)])
    stamps = [series.times for series in each if series.times is not None]
    if len(stamps) < max(len(history), 1):
        return engine.step(slots, values, NO_TIMES)
    order = np.argsort(np.concatenate([np.maximum.accumulate(times) for times in stamps]), kind="stable")
    return engine.step(slots[order], values[order], np.concatenate(stamps)[order])

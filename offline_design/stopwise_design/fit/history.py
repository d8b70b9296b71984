"""A data file in memory, series by series."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Floats
from stopwise.engine.kernel import GAP_FACTOR
from stopwise.engine.values import as_floats
from stopwise.readers.reading import Chunk


@dataclass(frozen=True, eq=False)
class Series:
    values: Floats
    times: Floats | None

    @property
    def interval(self) -> float | None:
        """The usual step in time."""
        steps = np.diff(self.times) if self.times is not None else np.empty(0)
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else None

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
        return Series(self.values[:count], None if self.times is None else self.times[:count])


def gather(chunks: Iterable[Chunk]) -> tuple[dict[str, Series], int]:
    """Each key's finite values, and how many others there were. A key with any missing time has no times."""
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
        history[key] = Series(own[:, 1].copy(), own[:, 2].copy() if np.isfinite(own[:, 2]).all() else None)
    return history, len(rows) - len(usable)

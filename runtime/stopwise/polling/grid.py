"""The instants that are asked for: the multiples of the step since 1970, so that every run asks for the same ones."""

import math
from dataclasses import dataclass

from stopwise.errors import InputError

MOST_INSTANTS = 2_000_000  # in a history
_OFFSET = 30.0  # seconds; the default is two steps if that is less
_SHORTEST, _LONGEST = 0.001, 366 * 86400.0  # seconds


@dataclass(frozen=True)
class Grid:
    """In milliseconds. An instant is asked for `offset` after it, when its samples have been ingested."""

    step: int
    offset: int

    @staticmethod
    def of(every: float, offset: float | None = None) -> "Grid":
        offset = min(2 * every, _OFFSET) if offset is None else offset
        if not _SHORTEST <= every <= _LONGEST:
            raise InputError("every, the time between polls, must be at least 1 ms and at most a year.")
        if offset > _LONGEST:
            raise InputError("offset must be at most a year.")
        return Grid(round(1000 * every), round(1000 * offset))

    def at_or_before(self, seconds: float) -> int:
        return math.floor(1000 * seconds) // self.step * self.step

    def at_or_after(self, seconds: float) -> int:
        return self.at_or_before(seconds - _SHORTEST) + self.step

    def latest(self, now: float) -> int:
        """The last instant that is due."""
        return self.at_or_before(now - self.offset / 1000)

    def due(self, instant: int) -> float:
        """The Unix time from which it may be asked for."""
        return (instant + self.offset) / 1000

    def count(self, first: int, last: int) -> int:
        return (last - first) // self.step + 1

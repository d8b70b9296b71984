"""All that polling knows of where samples come from. Instants are whole milliseconds, so that a grid is exact."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from stopwise.arrays import Bools, Floats, Ints
from stopwise.errors import InputError, StopwiseError
from stopwise.readers.reading import Chunk


class Rejected(InputError):
    """The request or its credentials are refused, so asking the same again will not help."""


class Unreachable(StopwiseError):
    """No answer came."""


class Failed(StopwiseError):
    """An answer came, but no whole result. One may come for another instant, a shorter range, or later."""


class TooMuch(Failed):
    """It failed as a range does that holds too many samples."""


class Busy(StopwiseError):
    """The server wants to be left alone for `seconds`."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


@dataclass(frozen=True, eq=False)
class Samples:
    """One row for each sample, series after series, and within a series in the order of time."""

    keys: list[str] = field(default_factory=list)
    owners: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # places in `keys`
    instants: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    warnings: tuple[str, ...] = ()
    repeats: int = 0  # samples that the server would only have repeated, and that are left out

    def only(self, rows: Bools) -> "Samples":
        return replace(self, owners=self.owners[rows], instants=self.instants[rows], values=self.values[rows])

    def chunk(self) -> Chunk:
        """In the order of time, and then of keys."""
        keys = np.array(self.keys, object)
        ranks = np.argsort(np.argsort(keys))
        order = np.lexsort((ranks[self.owners], self.instants))
        return Chunk(keys[self.owners[order]].tolist(), self.values[order], self.instants[order] / 1000)


class Source(Protocol):
    """The series of one query."""

    def fetch(self, first: int, last: int, step: int) -> Samples:
        """Those at the instants from `first` to `last`. Raises one of the errors above."""

    def why_empty(self, instant: int) -> str:
        """A sentence for the user, about an instant that has no series."""

    def kind(self) -> str:
        """What its series are: "gauge", "counter", or "auto" if it cannot tell. Raises as `fetch` does."""

"""What a user can say about a file, and what reading it gives."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from stopwise.arrays import Floats


@dataclass(frozen=True)
class Options:
    """Each field but the last two is a flag of the same name. None leaves it to the file's content."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    timezone: str | None = None
    unit: str | None = None
    time_column: str | None = None
    key_column: tuple[str, ...] = ()
    value_column: tuple[str, ...] = ()
    key: str | None = None
    sort: bool = False
    categories: tuple[str, ...] | None = None  # values are strings; these are the expected ones
    # `send` resumes a file under a hash of this class's repr, so any further field stays out of it.
    # The columns of values, as far as the file has them, however it spells them:
    wanted: tuple[str, ...] = field(default=(), repr=False)


class Chunk(NamedTuple):
    """Observations in file order. A missing value or time is NaN, and a missing category None."""

    keys: list[str]
    values: Floats | list[str | None]
    times: Floats | None


@dataclass
class Remarks:
    """What was passed over or converted. Each kind is told once, where it first occurs, and counted."""

    tell: Callable[[str], None] = lambda message: None
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, kind: str, message: str) -> None:
        if not self.counts[kind]:
            self.tell(message)
        self.counts[kind] += 1


class BadCell(Exception):
    """A cell that cannot be read without the user's word. Its arguments are its row in the block and the cause."""


def shown(text: str) -> str:
    return repr(text if len(text) <= 50 else text[:47] + "...")

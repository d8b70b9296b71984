"""A table's first rows, column by column: what the roles of its columns are judged by."""

import re
from collections.abc import Callable, Iterable

from stopwise.readers.numbers import is_missing, is_number
from stopwise.readers.reading import Options
from stopwise.readers.text import key_text
from stopwise.readers.times import is_time

Row = list[str]
SAMPLE = 300  # rows


def words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def bare(name: str) -> str:
    """A column's name without case, punctuation, or a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name.lower())


class Sample:
    def __init__(self, header: Row | None, rows: list[Row], options: Options) -> None:
        self.rows = rows
        self.headed = bool(header)
        self.width = len(header or rows[0])
        self.names = list(map(key_text, header)) if header else [str(i + 1) for i in range(self.width)]
        self.bare = [bare(name) if header else "?" for name in self.names]
        self.cells = [[cell for row in rows[:SAMPLE] if not is_missing(cell := row[i])] for i in range(self.width)]
        self._categories = options.categories or ()
        self._holds_values: dict[int, bool] = {}

    def others(self, taken: Iterable[int]) -> list[int]:
        return sorted(set(range(self.width)).difference(taken))

    def mostly(self, i: int, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.cells[i]) > len(self.cells[i])

    def holds_values(self, i: int) -> bool:
        """Numbers, or the policy's categories."""
        if i not in self._holds_values:
            known = any(cell.strip() in self._categories for cell in self.cells[i])
            self._holds_values[i] = known or (self.mostly(i, is_number) and not self.mostly(i, is_time))
        return self._holds_values[i]

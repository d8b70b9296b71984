"""A block of plain CSV as positions in its bytes, so that no Python object is made for each cell."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise.engine.keys import END, Bytes, KeyIndex

_NEWLINE, _SPACE, _HASH, _MINUS, _POINT, _ZERO = b"\n #-.0"
# A whole number of so many digits and a power of ten are exact as floats, so their quotient is rounded correctly.
_EXACT_DIGITS = 15
_POWERS = 10.0 ** np.arange(_EXACT_DIGITS + 1)
Starts = NDArray[np.int32]


@dataclass(frozen=True)
class Cells:
    text: Bytes
    starts: Starts  # of each cell, row after row, and of one more; a separator or a newline ends each
    width: int

    @staticmethod
    def of(block: str, separator: str, width: int) -> "Cells | None":
        """None if there are quotes, comments, spaces before cells, or lines of another width."""
        if '"' in block or "\0" in block or separator == " " or not separator.isascii():
            return None
        try:
            text = np.frombuffer(bytearray(block, "utf-8"), np.uint8)
        except UnicodeError:
            return None
        starts = np.empty(len(text) + 1, np.int32)
        count = _split(text, ord(separator), width, starts)
        return Cells(text, starts[: count + 1], width) if count else None

    def __len__(self) -> int:
        return len(self.starts) // self.width - (self.width == 1)

    def decimals(self, column: int, fractions: bool) -> Floats:
        """NaN for each cell that is not a short number such as -12, or with `fractions` -12.5."""
        values = np.empty(len(self))
        _decimals(self.text, self.starts[column:], self.width, fractions, values)
        return values

    def texts(self, column: int, rows: Ints) -> list[str]:
        return _strings(self._packed([column], rows, " "))

    def distinct(self, columns: list[int], glue: str) -> tuple[list[str], Ints]:
        """The different entries of these columns, joined, and which of them each row has."""
        index = KeyIndex()
        which = index.add_packed(self._packed(columns, np.arange(len(self)), glue), len(self))
        return _strings(index.text()), which

    def _packed(self, columns: list[int], rows: Ints, glue: str) -> Bytes:
        out = np.empty(len(self.text), np.uint8)
        return out[: _pack(self.text, self.starts, self.width * rows, np.array(columns, np.int64), ord(glue), out)]


def _strings(packed: Bytes) -> list[str]:
    return packed.tobytes().replace(bytes([END]), b"\n").decode().split("\n")[:-1]


@compiled(allocates=False)
def _split(text: Bytes, separator: int, width: int, starts: Starts) -> int:
    """Returns the number of cells, or 0 if the block is not plain."""
    count = 0
    starts[0] = 0
    for at in range(len(text)):
        starts[np.uint64(count + 1)] = at + 1
        count += (text[at] == separator) | (text[at] == _NEWLINE)
    if count % width:
        return 0
    for first in range(0, count, width):
        opening = text[starts[first]]
        if opening in (_HASH, separator, _NEWLINE):
            return 0
        for cell in range(first, first + width):
            ends_line = text[starts[cell + 1] - 1] == _NEWLINE
            if text[starts[cell]] == _SPACE or ends_line != (cell == first + width - 1):
                return 0
    return count


@compiled(allocates=False)
def _decimals(text: Bytes, starts: Starts, width: int, fractions: bool, values: Floats) -> None:
    for row in range(len(values)):
        start, end = starts[row * width], starts[row * width + 1] - 1
        negative = text[start] == _MINUS
        whole = 0
        digits = 0
        point = -1
        for at in range(start + negative, end):
            digit = int(np.int64(text[np.uint64(at)])) - _ZERO
            if 0 <= digit <= 9:
                whole = 10 * whole + digit
                digits += 1
            elif digit == _POINT - _ZERO and fractions and point < 0:
                point = digits
            else:
                digits = 0
                break
        values[row] = np.nan
        if 0 < digits <= _EXACT_DIGITS:
            values[row] = (1 - 2 * negative) * (whole / _POWERS[digits - point if point >= 0 else 0])


@compiled(allocates=False)
def _pack(text: Bytes, starts: Starts, firsts: Ints, columns: Ints, glue: int, out: Bytes) -> int:
    """Write the columns of the rows that begin with these cells as packed keys, and return the length."""
    length = 0
    for first in firsts:
        for column in columns:
            for at in range(starts[first + column], starts[first + column + 1]):
                out[np.uint64(length)] = text[np.uint64(at)]
                length += 1
            out[length - 1] = glue
        length += len(columns) == 0
        out[length - 1] = END
    return length

"""From whatever callers pass as values to the numbers that the kernel bins."""

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise.policy import Encoding

Values = Sequence[Any] | NDArray[Any]


def as_floats(values: Values) -> Floats:
    """The values as floats, with NaN for each that is not a number."""
    try:
        # One long string in a list would make NumPy allocate its width for every entry.
        plain = not isinstance(values, list | tuple) or set(map(type, values)) <= {float, int, bool}
        array = np.asarray(values) if plain else None
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiub":
        return np.fromiter(map(_as_float, values), np.float64, len(values))
    if array.ndim != 1:
        raise InputError(f"values must be one-dimensional, and these have the shape {array.shape}.")
    floats = np.require(array, np.float64, ["C", "W", "A"])
    return np.where(values.mask, np.nan, floats) if isinstance(values, np.ma.MaskedArray) else floats


def _as_float(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else math.nan
    except (OverflowError, ValueError):
        return math.nan


class Alphabet:
    """Maps a finite alphabet to the numbers 0, 1, 2, ..., which `edges` then separate."""

    def __init__(self, encoding: Encoding) -> None:
        letters = encoding.values or ()
        self.edges = np.arange(1.0, len(letters)) - 0.5
        self._strings = {letter: float(i) for i, letter in enumerate(letters) if isinstance(letter, str)}
        numbers = np.array([] if self._strings else letters, np.float64)
        self._order = np.argsort(numbers).astype(np.float64)
        self._sorted = np.sort(numbers)

    def encode(self, values: Values) -> tuple[Floats, int]:
        """Each value's symbol or NaN, and how many were present but outside the alphabet."""
        if self._strings:
            found = (self._strings.get(v, math.nan) if isinstance(v, str) else math.nan for v in values)
            symbols = np.fromiter(found, np.float64, len(values))
            rejected = (values[row] for row in np.flatnonzero(np.isnan(symbols)).tolist())
            return symbols, sum(
                bool(v) if isinstance(v, str) else math.isfinite(_as_float(v)) for v in rejected
            )
        numbers = as_floats(values)
        place = np.minimum(np.searchsorted(self._sorted, numbers), len(self._sorted) - 1)
        known = self._sorted[place] == numbers
        return np.where(known, self._order[place], np.nan), int(
            np.count_nonzero(np.isfinite(numbers) & ~known)
        )

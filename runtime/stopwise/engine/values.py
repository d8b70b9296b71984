"""From whatever callers pass as values to the numbers that the kernel bins."""

import math
import struct
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats
from stopwise.errors import InputError

Values = Sequence[Any] | NDArray[Any]
# From these sizes on a Unix time is in milliseconds, microseconds and nanoseconds. Any date after 1973 tells which.
EPOCH_LIMITS = 1e11, 1e14, 1e17
EPOCH_UNITS = 1.0, 1e3, 1e6, 1e9


def from_epoch(numbers: Floats) -> Floats:
    """Unix seconds, from any of those units."""
    return np.asarray(numbers / np.array(EPOCH_UNITS)[np.searchsorted(EPOCH_LIMITS, np.abs(numbers))])


def as_floats(values: Values) -> Floats:
    """The values as floats, with NaN for each that is not a number."""
    if isinstance(values, list | tuple):
        try:
            numbers = np.empty(len(values))
            struct.pack_into(f"{len(values)}d", numbers.data, 0, *values)  # the fastest way that takes only numbers
            return numbers
        except (struct.error, TypeError, OverflowError, ValueError):
            return np.fromiter(map(_as_float, values), np.float64, len(values))
    numbers = np.asarray(values)
    if numbers.ndim != 1:
        raise InputError(f"values must be one-dimensional, and these have the shape {numbers.shape}.")
    if numbers.dtype.kind not in "fiub":
        return as_floats(list(values))
    floats = numbers if numbers.dtype == np.float64 and numbers.flags.carray else np.array(numbers, np.float64)
    return np.where(values.mask, np.nan, floats) if hasattr(values, "filled") else floats  # type: ignore[union-attr]


def as_times(times: Values) -> Floats:
    """As `as_floats`, but a number may also come as text."""
    numbers = as_floats(times)
    if isinstance(times, list | tuple) and np.isnan(numbers).any():
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            with suppress(ValueError):
                numbers[row] = float(times[row]) if type(times[row]) is str else math.nan
    return numbers


def _as_float(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real | Decimal | np.bool_) else math.nan
    except (OverflowError, ValueError):
        return math.nan


class Alphabet:
    """A finite alphabet as bins: `edges` separate its values, and `symbol_of` gives each bin's symbol.

    A string stands for its position in the alphabet.
    """

    def __init__(self, letters: Sequence[float | str]) -> None:
        self._strings = {letter: float(i) for i, letter in enumerate(letters) if isinstance(letter, str)}
        numbers = np.array(range(len(letters)) if self._strings else letters, np.float64)
        self.symbol_of = np.argsort(numbers).astype(np.int32)
        self._sorted = np.sort(numbers)
        self.edges = self._sorted[1:]

    def encode(self, values: Values) -> tuple[Floats, int]:
        """The values as numbers, NaN if unusable, and how many were present but outside the alphabet."""
        if self._strings:
            numbers = np.fromiter(map(self._position, values), np.float64, len(values))
        else:
            numbers = as_floats(values)
        known = self._sorted[np.searchsorted(self.edges, numbers, "right")] == numbers
        return np.where(known, numbers, np.nan), int(np.count_nonzero(np.isfinite(numbers) & ~known))

    def _position(self, value: object) -> float:
        if isinstance(value, str):
            return self._strings.get(value, -1.0 if value else math.nan)
        return -1.0 if math.isfinite(_as_float(value)) else math.nan

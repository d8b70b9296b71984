"""Cells to numbers: decimal commas, grouped digits, and units whose prefix changes from row to row."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache

import numpy as np

from stopwise.arrays import Floats
from stopwise.readers.reading import BadCell, Options, Remarks, shown

MISSING = {
    "",
    "-",
    "--",
    "?",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "nil",
    "undefined",
    "no data",
    "\\n",
    "\u2014",
    "\u2013",
}
_WORDS = {"true": 1.0, "false": 0.0, "nan": math.nan}
_WORDS |= {sign + word: math.inf for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")}
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?:[$€£¥] ?)?(?P<late_sign>-?)"
    r"(?P<digits>\d[\d.,' ]*(?<=[\d.])|[.,]\d+)(?P<power>[eE][-+]?\d{1,3})?"
    r" ?(?P<unit>[^\d\s.,:;+\-()][^\s.,:;()\d-]{0,11}[23]?)?"
)
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u03bc": "\u00b5"})
_PLAIN |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:(?:[{mark}' ]\d{{2}})*[{mark}' ]\d{{3}})+") for mark in ".,"}

_PREFIXES = {"p": -12, "n": -9, "µ": -6, "u": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12, "P": 15}
_BASES = {
    "s",
    "B",
    "b",
    "bit",
    "bps",
    "Bps",
    "Hz",
    "W",
    "Wh",
    "VA",
    "V",
    "A",
    "Ah",
    "J",
    "g",
    "m",
    "L",
    "Pa",
    "bar",
    "Ω",
}
_BASES |= {"p", "pps", "ops", "iops", "io", "req", "reqps", "rps", "c", "rd", "wr"}
_OTHER_UNITS = {"%", "percent", "°c", "°f", "seconds", "count", "utc", "-"}
_NAMED = {"Mil": ("", 10**6), "Bil": ("", 10**9), "Tri": ("", 10**12), "bytes": ("B", 1), "sec": ("s", 1)}
_NAMED |= {name: ("", 10 ** _PREFIXES[name]) for name in "kKMG"}
for _name, _seconds in (("min", 60), ("hour", 3600), ("day", 86400), ("week", 604800), ("year", 31557600)):
    _NAMED[_name] = _NAMED[_name + "s"] = ("s", _seconds)
_NAMED["h"] = _NAMED["hour"]


@lru_cache(maxsize=256)
def _base_unit(unit: str) -> tuple[str, Decimal]:
    """The unit without its prefix, and how many of those it is."""
    unit, slash, per = re.sub("[\ud800-\udfff]", "µ" if unit[-1:] == "s" else "°", unit).partition("/")
    if unit in _NAMED:
        return _NAMED[unit][0] + slash + per, Decimal(_NAMED[unit][1])
    if unit[1:2] == "i" and unit[0] in "KMGTP" and unit[2:] in _BASES:
        return unit[2:] + slash + per, Decimal(1024) ** (_PREFIXES[unit[0]] // 3)
    if unit not in _BASES and unit[:1] in _PREFIXES and unit[1:] in _BASES:
        return unit[1:] + slash + per, Decimal(10) ** _PREFIXES[unit[0]]
    return unit + slash + per, Decimal(1)


def _match(cell: str) -> re.Match[str] | None:
    cell = cell.translate(_PLAIN).strip().removeprefix("'")
    return _NUMBER.fullmatch(f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_unit(cell: str) -> bool:
    """Whether the cell is a unit alone, as in a row under the header."""
    text = cell.strip().lower()
    base = _base_unit(cell.strip())[0].partition("/")[0]
    return text in _OTHER_UNITS or base in _BASES or bool(re.fullmatch(r"\(.{1,12}\)|\[.{1,12}\]", text))


def is_number(cell: str) -> bool:
    match = _match(cell)
    return cell.strip().lower() in _WORDS or bool(match and any(_digits(match["digits"], mark) for mark in ".,"))


def _digits(digits: str, decimal: str) -> str | None:
    """The digits as Python writes them, or None if they are no number with this decimal mark."""
    whole, _, fraction = digits.partition(decimal)
    if not whole.isdigit() and whole:
        if not _GROUPED["," if decimal == "." else "."].fullmatch(whole):
            return None
        whole = re.sub(r"\D", "", whole)
    return f"{whole or 0}.{fraction or 0}" if fraction.isdigit() or not fraction else None


class Numbers:
    """Reads the numbers of one file, whose decimal mark is settled by the first cells that have one."""

    def __init__(self, options: Options, separator: str, remarks: Remarks) -> None:
        self.decimal = options.decimal
        self._is_guess = False  # whether only the separator speaks for the decimal mark
        self._unit = options.unit
        self._separator = separator
        self._remarks = remarks
        self._units: dict[str, str] = {}

    def settle(self, cells: Sequence[str]) -> None:
        """Find the decimal mark, if it is still open and these cells show one."""
        if self.decimal is not None:
            return
        text = "".join(cells)
        if "," not in text and ("." not in text or self._separator != ";"):
            self.decimal = "." if "." in text else None
            return
        marked = None
        hundreds = False
        for row, match in enumerate(map(_match, cells)):
            digits = match["digits"] if match else ""
            hundreds |= len(digits) == 3 and digits.isdigit()
            if "." in digits or "," in digits:
                readings = [mark for mark in ".," if _digits(digits, mark)]
                if len(readings) == 1:
                    self.decimal = readings[0]
                    return
                if readings and not marked:
                    marked = row, digits
        if marked:
            row, digits = marked
            # Semicolons are what spreadsheets use where the comma is decimal.
            if self._separator != ";" or hundreds:
                raise BadCell(
                    row,
                    f"{shown(digits)} may have a decimal mark or grouped digits. Say which with --decimal . or "
                    "--decimal ,",
                )
            self.decimal = "," if "," in digits else "."
            self._is_guess = True

    def read(self, cells: Sequence[str], column: str) -> Floats:
        self.settle(cells)
        if self.decimal != ",":
            try:
                return np.array(cells, np.float64)
            except ValueError:
                pass
        return np.array([self._number(cell, row, column) for row, cell in enumerate(cells)], np.float64)

    def _number(self, cell: str, row: int, column: str) -> float:
        match = _match(cell)
        if match is None:
            word = cell.strip().lower()
            if word not in _WORDS and word not in MISSING:
                self._remarks.add("unreadable_values", f"{shown(cell)} is not a number. Such values are skipped.")
            return _WORDS.get(word, math.nan)
        digits = _digits(match["digits"], self.decimal or ".")
        if digits is None:
            if not is_number(cell):
                self._remarks.add("unreadable_values", f"{shown(cell)} is not a number. Such values are skipped.")
                return math.nan
            other = "," if self.decimal == "." else "."
            remedy = f"If that mark only groups digits, give --decimal {other}" if self._is_guess else "Correct it."
            raise BadCell(row, f"{shown(cell)} does not have the decimal mark {self.decimal!r} of the rest. {remedy}")
        text = f"{match['late_sign'] or match['sign']}{digits}{match['power'] or ''}"
        if not match["unit"]:
            return float(text)
        base, factor = _base_unit(match["unit"])
        if base != self._units.setdefault(column, base):
            raise BadCell(
                row,
                f"{shown(cell)} is not in a unit that converts to {self._units[column] or 'a plain number'!r}. Use one "
                "kind of unit in a column.",
            )
        amount = Decimal(text) * factor
        wanted, size = _base_unit(self._unit) if self._unit else (None, Decimal(1))
        if base == wanted:
            return float(amount / size)
        if self._unit or factor != 1:
            self._tell_of_prefix(cell, f"{float(amount):g} {base}", match["unit"])
        return float(amount)

    def _tell_of_prefix(self, cell: str, reading: str, unit: str) -> None:
        read_as = f"{shown(cell)} and its like are read without a prefix, as {reading}."
        if self._unit:
            self._remarks.add("other_units", f"{read_as} They do not convert to {shown(self._unit)}.")
        else:
            self._remarks.add("converted_units", f"{read_as} To keep the prefix, give --unit {unit}.")

"""Cells to Unix times: ISO 8601, epochs in any unit, spreadsheet serials, and dates as people write them."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from dateutil import parser

from stopwise.arrays import Floats
from stopwise.engine.values import from_epoch
from stopwise.readers.numbers import is_missing
from stopwise.readers.reading import BadCell, Options, shown
from stopwise.readers.zones import AFTER_CLOCK, UNSTATED, Stated, zone_of

UNREADABLE = math.inf  # where NaN stands for an empty cell
ORDERS = "dmy", "mdy", "ymd"
SERIAL, SECONDS = "serial", "seconds"  # as values of --dates, for times that are plain numbers
SERIAL_DAYS = range(30_000, 60_000)  # spreadsheets count days from 1899-12-30; these are the years 1982 to 2064
_SERIAL_OF_1970 = 25_569

_CLOCK = re.compile(
    r"(?:(?<![\d:])|(?<=\d{4}:))(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?i:([ap])\.?m\b\.?)?"
    rf"\s*(?:\(?({AFTER_CLOCK})\)?(?:\s*\[?(?:{AFTER_CLOCK})\]?)?)?"  # an offset may have its zone's name after it
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:T?[0-2]\d[0-5]\d(?:[0-5]\d)?Z?)?")
_EITHER_WAY = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)\.?")
_DATE_AND_HOUR = re.compile(r"(?:\d{4}[-/.]?\d\d[-/.]?\d\d|\d\d?[-/.]\d\d?[-/.]\d{2,4}) \d\d?")
_MONTH = re.compile(r"(?:19|20)\d\d-(?:0[1-9]|1[0-2])")
_DAY_AND_FRACTION = re.compile(r"(\d{5}) 0([.,]\d+)?")  # a spreadsheet's date and time of day, from two columns
_GROUPED_EPOCH = re.compile(r"[12]([,.' \u00a0\u202f])\d{3}(?:\1\d{3}){2,5}")
_GROUPED_DAY = re.compile(r"[3-5]\d[,.' \u00a0\u202f]\d{3}")
_EPOCH = datetime(1970, 1, 1)


def ungrouped(cell: str) -> str:
    """An epoch without the separators of thousands that a spreadsheet gave it. Any other cell stays as it is."""
    grouped = _GROUPED_EPOCH.fullmatch(cell.strip())
    return grouped[0].replace(grouped[1], "") if grouped else cell


def day_number(cell: str, grouped: bool) -> float | None:
    """The number in a cell that may be a spreadsheet's date. With `grouped`, 46,027 is a whole day."""
    digits = re.sub(r"\D", "", cell) if grouped and _GROUPED_DAY.fullmatch(cell.strip()) else cell.replace(",", ".")
    with suppress(ValueError):
        if math.isfinite(number := float(digits)):
            return number
    return None


def _plain_serial(cell: str) -> str:
    if joined := _DAY_AND_FRACTION.fullmatch(cell):
        return "".join(joined.groups(""))
    return str(day_number(cell, grouped=True) or cell)


def _split(cell: str) -> tuple[str, re.Match[str] | None]:
    """A cell's date, and its time of day."""
    cell = cell.replace("\udca0", " ")  # a no-break space in a Windows code page
    if bare_hour := _DATE_AND_HOUR.fullmatch(cell):
        cell = f"{bare_hour[0]}:00"
    clock = _CLOCK.search(cell)
    date = cell[: clock.start()].rstrip("T:") + " " + cell[clock.end() :] if clock else cell
    return re.sub(r"\(.*\)|\bat\b|@|[年月](?=\d)|日", " ", date).strip(" ,'[]\t\u00a0"), clock


@lru_cache(maxsize=4096)
def _day(date: str, order: str | None) -> datetime | None:
    if _MONTH.fullmatch(date):
        return datetime.strptime(date, "%Y-%m")
    day_first = order == "dmy" and not date[:4].isdigit()
    if len(date) > 40 or not re.search(r"\d\D+\d|[a-zA-Z]{3}\W*\d{1,2}\W+\d|^\d{8}$", date):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            # Two different defaults give the same day only if the text has all of year, month and day.
            one, other = (
                parser.parse(date, default=datetime(n, n, n), dayfirst=day_first, yearfirst=order == "ymd")
                for n in (1, 2)
            )
    except (ValueError, OverflowError, Warning):
        return None
    return one.replace(tzinfo=None) if one == other else None


def is_time(cell: str) -> bool:
    """Whether the cell is written as a date or a time of day. Plain numbers are not."""
    date, clock = _split(cell.strip())
    if (clock and not date) or _MONTH.fullmatch(date):
        return True
    return not re.fullmatch(r"[-+\d.,' eE]*" if date.count(".") != 2 and date.count("-") < 2 else "", date) and (
        _day(date, None) is not None
    )


def has_zone(cell: str) -> bool:
    clock = _split(cell.strip())[1]
    return bool(clock and clock.groups()[-1])


class Times:
    """Reads the times of one file, whose order of day and month is settled by the first dates that show it."""

    def __init__(self, options: Options, stated: Stated = UNSTATED) -> None:
        self._order = options.dates if options.dates in ORDERS else None
        self._serial = {SERIAL: True, SECONDS: False}.get(options.dates or "")
        self._month_first_if_open = stated.month_first
        self._flagged_zone = options.timezone
        self._zone = stated.zone or (ZoneInfo(options.timezone) if options.timezone else UTC)

    def read(self, cells: Sequence[str]) -> Floats:
        if self._serial:
            cells = list(map(_plain_serial, cells))
        if cells and self._zone is UTC and _ISO.fullmatch(cells[0]) and _ISO.fullmatch(cells[-1]):
            with suppress(ValueError, Warning), warnings.catch_warnings():
                warnings.simplefilter("error")
                stamps = np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]")
                if min(map(len, cells)) >= 10:
                    return np.asarray((stamps - np.datetime64(0, "us")) / np.timedelta64(1, "s"))
        if cells and not _COMPACT.fullmatch(cells[0].strip()):
            with suppress(ValueError):
                return self._numeric(np.array([cell.replace(",", ".") or "nan" for cell in cells], np.float64))
        parts = [_split(cell.strip()) for cell in cells]
        if self._order is None:
            self._settle([date for date, _ in parts])
        return np.array([self._time(cell.strip(), *part) for cell, part in zip(cells, parts, strict=True)], np.float64)

    def _numeric(self, numbers: Floats) -> Floats:
        known = numbers[np.isfinite(numbers)]
        if self._serial is None and len(known):
            in_range = known.min() > SERIAL_DAYS.start and known.max() < SERIAL_DAYS.stop
            self._serial = bool(in_range and (known % 1).any())
        if self._serial:
            wall = np.round((numbers - _SERIAL_OF_1970) * 86400, 1)
            return np.array([self._local(_EPOCH + timedelta(seconds=s)) if abs(s) < 1e10 else s for s in wall.tolist()])
        return from_epoch(numbers)

    def _settle(self, dates: list[str]) -> None:
        open_ = [(date, match) for date in dict.fromkeys(dates) if (match := _EITHER_WAY.fullmatch(date))]
        firsts, middles, lasts = ({match[part] for _, match in open_} for part in (1, 3, 4))
        if len(firsts) == 1 and len(lasts) > len(middles) and max(map(len, lasts)) == 2:
            raise BadCell(
                dates.index(open_[0][0]),
                f"{shown(open_[0][0])} may have the year first or last. Say which with --dates ymd, dmy or mdy.",
            )
        for _, match in open_:
            if int(match[1]) > 12 or int(match[3]) > 12 or match[2] == ".":
                self._order = "dmy" if int(match[3]) <= 12 else "mdy"
                return
        unclear = [date for date, match in open_ if int(match[1]) != int(match[3])]
        if not unclear:
            return
        # Several observations a day run on into the next day, not into the same day of the next month.
        for order in ("dmy", "mdy"):
            days = [_day(date, order) or _EPOCH for date, _ in open_]
            if 1 < len(days) < len(dates) and all(b - a == timedelta(1) for a, b in pairwise(sorted(days))):
                self._order = order
                return
        if self._month_first_if_open:
            self._order = "mdy"
            return
        raise BadCell(
            dates.index(unclear[0]),
            f"{shown(unclear[0])} may have the day or the month first. Say which with --dates dmy or --dates mdy.",
        )

    def _local(self, wall: datetime, zone: tzinfo | None = None) -> float:
        return wall.replace(tzinfo=zone or self._zone).timestamp()

    def _midnight(self, date: str) -> datetime | None:
        if self._serial and date.isdecimal() and int(date[:9]) in SERIAL_DAYS:
            return _EPOCH + timedelta(int(date) - _SERIAL_OF_1970)
        return _day(date, self._order)

    def _time(self, cell: str, date: str, clock: re.Match[str] | None) -> float:
        if clock is None and _COMPACT.fullmatch(cell):
            with suppress(ValueError):
                wall = datetime.strptime(re.sub(r"\D", "", cell).ljust(14, "0"), "%Y%m%d%H%M%S")
                return (wall - _EPOCH).total_seconds() if cell.endswith("Z") else self._local(wall)
        with suppress(ValueError):
            return float(self._numeric(np.array([float(ungrouped(cell).replace(",", "."))]))[0])
        day = self._midnight(date) if date or not clock else _EPOCH
        if day is None:
            return math.nan if is_missing(cell) else UNREADABLE
        if clock is None:
            return self._local(day)
        hour, minute, second, half, zone = clock.groups()
        hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
        wall = day + timedelta(hours=hours, minutes=int(minute), seconds=float((second or "0").replace(",", ".")))
        return self._local(wall, zone_of(zone, self._flagged_zone) if zone else None)

"""Which columns of a table hold the time, and what the table says about it."""

import re
from collections.abc import Sequence
from itertools import pairwise

from stopwise.readers.numbers import is_number
from stopwise.readers.reading import Options, Remarks, shown
from stopwise.readers.sample import Row, Sample, words
from stopwise.readers.times import SERIAL, SERIAL_DAYS, is_time, ungrouped, whole_day
from stopwise.readers.zones import UNSTATED, Stated, is_zone, stated, stated_in_name, stated_in_title

TIME_NAMES = words("time timestamp datetime date ts t epoch unixtime timems timestampms ds elapsed zeit datum")
_EPOCH_ONLY = words("clock")  # a time only if it holds epochs, since it may also be a processor's
_NEVER_DAYS = words("epoch unixtime timems timestampms elapsed")
_CALENDAR = re.compile(r"date|day|week|month|datum|^ds$")
_ZONE_NAMES = words("timezone tz zone utcoffset")
_LONGEST_CLOCK = 15  # characters of a time of day without a date
_CALENDAR_STEPS = {1, 7, 14, 28, 29, 30, 31}  # days
_LEAST_STEPS = 5  # to tell days by their steps alone
_ZONES_A_YEAR = 2  # winter's and summer's; a column with more is of the series, and not of their clock


def _is_epoch(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[12]\d{9}(\d{3}){0,3}([.,]\d+)?\s*", ungrouped(cell)))


def find_time(sample: Sample, free: list[int]) -> list[int]:
    """No column, one, or a date and a time of day."""
    dated = [i for i in free if sample.mostly(i, is_time)]
    clocks = [i for i in dated if ":" in sample.cells[i][0]]
    serials = [i for i in free if sample.width > 1 and _may_be_dates(sample, i)]
    days = [i for i in dated if i not in clocks] + serials
    if days and clocks and len(sample.cells[clocks[0]][0]) <= _LONGEST_CLOCK:
        return [days[0], clocks[0]]
    named = [i for i in free if sample.bare[i] in TIME_NAMES and (i in dated or sample.mostly(i, is_number))]
    named.sort(key=lambda i: TIME_NAMES.index(sample.bare[i]))
    likely = [i for i in free if i == 0 or "time" in sample.bare[i] or sample.bare[i] in _EPOCH_ONLY]
    epochs = [i for i in likely if sample.width > 1 and sample.mostly(i, _is_epoch)]
    return ([i for i in named if i in dated] or dated or named or epochs or serials)[:1]


def ignored_epochs(sample: Sample, free: list[int], remarks: Remarks) -> list[int]:
    """Once the values are known to be elsewhere, a column of epochs is the time whatever its name."""
    found = [i for i in free if sample.mostly(i, _is_epoch) and len(set(sample.cells[i])) > 1][:1]
    for i in found:
        remarks.add("guessed_time", f"the column {shown(sample.names[i])} is taken for the time.")
    return found


def zone_columns(sample: Sample, time: list[int], free: list[int]) -> list[int]:
    """A column that gives the zone of each row's clock, if the time's own name does not."""
    if not time or not sample.mostly(time[-1], lambda cell: ":" in cell) or _names_zone(sample, time):
        return []
    named = [i for i in free if sample.bare[i] in _ZONE_NAMES and len(set(sample.cells[i])) <= _ZONES_A_YEAR]
    return [i for i in named if sample.mostly(i, is_zone)][:1]


def stated_of(sample: Sample, time: list[int], above: Sequence[Row], options: Options) -> Stated:
    """From the name of the time's column, a row of units, or a title. `above` are the rows before the data."""
    if not time or sample.mostly(time[0], _is_epoch):
        return UNSTATED
    for i in time:
        if found := stated_in_name(sample.names[i], options.timezone):
            return found
    for row in above:
        if len(row) == sample.width and is_zone(row[time[0]]):
            return stated(row[time[0]], options.timezone)
        if found := stated_in_title(" ".join(row), options.timezone):
            return found
    return UNSTATED


def dates_of(sample: Sample, time: list[int], options: Options, remarks: Remarks) -> str | None:
    """The value of --dates, or what stands in for it: whole numbers may be a spreadsheet's days."""
    if not time or options.dates not in (None, "dmy", "mdy"):
        return options.dates
    days = _whole_days(sample, time[0])
    name = sample.bare[time[0]]
    if days and _CALENDAR.search(name):
        return SERIAL
    if days and name not in _NEVER_DAYS and _has_calendar_steps(days):
        remarks.add(
            "guessed_serials",
            f"the column {shown(sample.names[time[0]])} is taken for a spreadsheet's dates. If it holds seconds, give "
            "--dates seconds.",
        )
        return SERIAL
    return options.dates


def _names_zone(sample: Sample, time: list[int]) -> bool:
    return any(stated_in_name(sample.names[i], "UTC") for i in time)


def _whole_days(sample: Sample, i: int) -> list[int]:
    """The column's numbers if they could be a spreadsheet's dates, or else none. A note may be among them."""
    is_named = bool(_CALENDAR.search(sample.bare[i]))
    found = [day for cell in sample.cells[i] if (day := whole_day(cell, grouped=is_named)) is not None]
    enough = 2 * len(found) > len(sample.cells[i])
    return found if enough and all(day in SERIAL_DAYS for day in found) else []


def _has_calendar_steps(days: list[int]) -> bool:
    steps = [later - day for day, later in pairwise(sorted(set(days)))]
    return 2 * sum(step in _CALENDAR_STEPS for step in steps) > len(steps)


def _may_be_dates(sample: Sample, i: int) -> bool:
    """Whether whole numbers run like a calendar, in a column that is the first or is named like one."""
    if not (i == 0 or _CALENDAR.search(sample.bare[i])):
        return False
    days = _whole_days(sample, i)
    if len(set(days)) <= _LEAST_STEPS:
        return bool(days) and sample.bare[i] in ("date", "day", "week", "month", "datum")
    in_order = days in (sorted(days), sorted(days, reverse=True))
    is_long_form = len(set(days)) <= len(days) / 2 and bool(_CALENDAR.search(sample.bare[i]))
    return (in_order or is_long_form) and _has_calendar_steps(days)

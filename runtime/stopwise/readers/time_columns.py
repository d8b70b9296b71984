"""Which columns of a table hold the time, and what the table says about it."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import median

from stopwise.readers.numbers import is_number
from stopwise.readers.reading import Options, Remarks, shown
from stopwise.readers.sample import Row, Sample, bare, words
from stopwise.readers.text import key_text
from stopwise.readers.times import ORDERS, SERIAL, SERIAL_DAYS, day_number, has_zone, is_time, ungrouped
from stopwise.readers.zones import UNSTATED, Stated, is_zone, stated, stated_in_name, stated_in_title

TIME_NAMES = words("time timestamp datetime date ts t epoch unixtime timems timestampms ds elapsed zeit datum")
_EPOCH_ONLY = words("clock")  # a time only if it holds epochs, since it may also be a processor's
_NEVER_DAYS = words("epoch unixtime timems timestampms elapsed")
_DATE_NAMES = words("date day week month datum")
_CALENDAR = re.compile("|".join([*_DATE_NAMES, "^ds$"]))
_ZONE_NAME = re.compile(r"^tz|tz$|timezone|utcoffset")
_HOUR_NAMES = words("hour hr hourofday")
_CLOCK = re.compile(r"\d\d?:\d\d")
_LONGEST_CLOCK = 15  # characters of a time of day without a date
_CALENDAR_STEPS = {1, 7, 14, 28, 29, 30, 31}  # days
_LEAST_STEPS = 5  # to tell days by their steps alone
_LONGEST_STEP, _STEADY = 31, 0.01  # days, and the share by which a clock's steps may differ


def _is_epoch(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[12]\d{9}(\d{3}){0,3}([.,]\d+)?\s*", ungrouped(cell)))


def _is_part_of_day(cell: str) -> bool:
    return bool(re.fullmatch(r"0([.,]\d+)?", cell))


def find_time(sample: Sample, free: list[int], options: Options) -> list[int]:
    """No column, one, or a date and a time of day."""
    dated = [i for i in free if sample.mostly(i, is_time)]
    clocks = [i for i in dated if ":" in sample.cells[i][0]]
    serials = [i for i in free if sample.width > 1 and _may_be_dates(sample, i)]
    if options.dates == SERIAL:
        serials += [i for i in free if _days(sample, i)]
    days = [i for i in dated if i not in clocks] + serials
    if days and clocks and len(sample.cells[clocks[0]][0]) <= _LONGEST_CLOCK:
        return [days[0], clocks[0]]
    fractions = [i for i in free if sample.bare[i] in TIME_NAMES and sample.mostly(i, _is_part_of_day)]
    if serials and fractions:
        return [serials[0], fractions[0]]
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


def further_columns(sample: Sample, time: list[int], free: list[int]) -> list[int]:
    """Those that complete the time: the hour of a date, or the half of the day and the zone of a clock."""
    if not time:
        return []

    def first(test: Callable[[int, str], object]) -> list[int]:
        return [i for i in free if sample.cells[i] and all(test(i, cell.strip()) for cell in sample.cells[i])][:1]

    if not sample.mostly(time[-1], _CLOCK.search):
        hours = first(lambda i, cell: sample.bare[i] in _HOUR_NAMES and re.fullmatch(r"\d\d?", cell))
        return hours if sample.mostly(time[-1], is_time) else []
    halves = first(lambda i, cell: cell.upper() in ("AM", "PM"))
    zones = first(lambda i, cell: _ZONE_NAME.search(sample.bare[i]) and is_zone(cell))
    names_zone = any(stated_in_name(sample.names[i], "UTC") for i in time)
    return halves if names_zone else halves + zones


def warn_of_unread(sample: Sample, unused: list[int], remarks: Remarks) -> None:
    """For a table in which no time was found."""
    for i in unused:
        if sample.cells[i] and (sample.bare[i] in TIME_NAMES or sample.mostly(i, _CLOCK.search)):
            remarks.add(
                "unread_times",
                f"{shown(sample.cells[i][0])} in the column {shown(sample.names[i])} is not read as a time, so "
                "the rows have none. Write times as in 2026-01-31 14:30:00.",
            )


def stated_of(sample: Sample, time: list[int], above: Sequence[Row], options: Options) -> Stated:
    """From the name of the time's column, a row of units, or a title. `above` are the rows before the data."""
    if not time or sample.mostly(time[0], _is_epoch) or sample.mostly(time[-1], has_zone):
        return UNSTATED
    for i in time:
        if found := stated_in_name(sample.names[i], options.timezone):
            return found
    titles = [row for row in above if list(map(key_text, row[1:])) != sample.names[1:] or sample.width == 1]
    for row, below in pairwise([*titles, []]):
        if len(row) == sample.width and is_zone(row[time[0]]):
            return stated(row[time[0]], options.timezone)
        for name, cell in zip(row, below, strict=False):  # a small table of the file's properties
            if bare(name) == "timezone" and is_zone(cell):
                return stated(cell, options.timezone)
        if found := stated_in_title(row, options.timezone):
            return found
    return UNSTATED


def dates_of(sample: Sample, time: list[int], options: Options, remarks: Remarks) -> str | None:
    """The value of --dates, or what stands in for it: numbers may be a spreadsheet's days."""
    if not time or options.dates not in (None, *ORDERS) or not (days := _days(sample, time[0])):
        return options.dates
    name = sample.bare[time[0]]
    if _CALENDAR.search(name) or (name in TIME_NAMES and not _are_whole(days)):
        return SERIAL
    if name not in _NEVER_DAYS and _has_calendar_steps(days):
        remarks.add(
            "guessed_serials",
            f"the column {shown(sample.names[time[0]])} is taken for a spreadsheet's dates. If it holds seconds, give "
            "--dates seconds.",
        )
        return SERIAL
    return options.dates


def _days(sample: Sample, i: int) -> list[float]:
    """The column's numbers if they could be a spreadsheet's dates, or else none. A note may be among them."""
    is_named = bool(_CALENDAR.search(sample.bare[i]))
    found = [day for cell in sample.cells[i] if (day := day_number(cell, grouped=is_named)) is not None]
    enough = 2 * len(found) > len(sample.cells[i])
    return found if enough and all(SERIAL_DAYS.start <= day < SERIAL_DAYS.stop for day in found) else []


def _are_whole(days: list[float]) -> bool:
    return all(day.is_integer() for day in days)


def _has_calendar_steps(days: list[float]) -> bool:
    """Whole days step by days, weeks or months, and those with a time of day step steadily."""
    steps = [later - day for day, later in pairwise(sorted(set(days)))]
    if _are_whole(days):
        return 2 * sum(step in _CALENDAR_STEPS for step in steps) > len(steps)
    usual = median(steps or [0])
    return usual <= _LONGEST_STEP and 2 * sum(abs(step - usual) <= _STEADY * usual for step in steps) > len(steps)


def _may_be_dates(sample: Sample, i: int) -> bool:
    """Whether numbers run like a calendar, in a column that is the first or is named like one."""
    is_named = bool(_CALENDAR.search(sample.bare[i]))
    days = _days(sample, i) if i == 0 or is_named else []
    if len(set(days)) <= _LEAST_STEPS:
        return bool(days) and sample.bare[i] in _DATE_NAMES
    in_order = days in (sorted(days), sorted(days, reverse=True))
    is_long_form = is_named and len(set(days)) <= len(days) / 2
    return (in_order or is_long_form) and _has_calendar_steps(days)

"""The time zones that files state: as offsets, as abbreviations, or by name."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stopwise.errors import InputError
from stopwise.readers.reading import shown

# Hours ahead of UTC.
_ABBREVIATIONS = {
    name: hours
    for hours, names in {
        -10: "HST",
        -9: "AKST",
        -8: "PST AKDT",
        -7: "MST PDT",
        -6: "MDT",
        -5: "EST",
        -4: "EDT AST",
        -3.5: "NST",
        -3: "ADT",
        -2.5: "NDT",
        0: "WET",
        1: "CET MEZ BST WEST WAT",
        2: "CEST MESZ EET CAT SAST",
        3: "EEST EAT MSK IDT",
        5: "PKT",
        7: "WIB",
        8: "AWST HKT SGT",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}
_UNCLEAR = {
    "CST": "America/Chicago or Asia/Shanghai",
    "CDT": "America/Chicago or America/Havana",
    "IST": "Asia/Kolkata, Asia/Jerusalem or Europe/Dublin",
}
_NORTH_AMERICAN = {"E": "America/New_York", "C": "America/Chicago", "M": "America/Denver", "P": "America/Los_Angeles"}
_SPOKEN = r"(?:Eastern|Central|Mountain|Pacific)(?: Standard| Daylight)? Time|[ECMP]T"
_KNOWN = "|".join([*_ABBREVIATIONS, *_UNCLEAR])
_AREAS = "Africa|America|Antarctica|Arctic|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US|Canada"
_NAME = rf"(?:{_AREAS})(?:/[\w+-]+){{1,2}}"
_FROM_UTC = r"(?i:utc|gmt)(?:\s*[-+\u2212]\d\d?(?::?\d\d|\.\d+)?)?"
_OFFSET = r"[-+]\d\d:?(?:\d\d)?"
_ANY_ABBREVIATION = r"(?!OCT|SAT|SEPT)[A-Z]{2,4}T"
AFTER_CLOCK = rf"{_NAME}|{_FROM_UTC}|(?:[zZ]|{_SPOKEN}|{_KNOWN}|{_ANY_ABBREVIATION})\b|{_OFFSET}"
_AMONG_WORDS = rf"(?<![A-Za-z])({_NAME}|{_FROM_UTC}|{_KNOWN}|{_SPOKEN})(?![A-Za-z])"
_IN_BRACKETS = rf"[(\[]({AFTER_CLOCK}|[\w. ]+ (?:Standard|Daylight|Summer) Time)[)\]]"
_IN_SENTENCE = rf"(?i:time.?zone|\btz\b|\btime(?:stamp)?s\b.{{0,12}}\bin\b)\W*{_AMONG_WORDS}"
_AFTER_LABEL = r"(?i:time.?zone)\s*[:=\t]\s*(?!(?i:local|browser|default))([^\t,;]*[^\s,;])"
_PERFMON = re.compile(r"\(PDH-[CT]SV [\d.]+\)(?: ?\(.*\) ?\((?P<minutes_behind>-?\d{1,3})\))?")
_HOURS_A_DAY = 24


class Stated(NamedTuple):
    """What a file says about all of its times."""

    zone: tzinfo | None = None
    month_first: bool = False  # where the dates themselves leave it open


UNSTATED = Stated()


def is_zone(text: str) -> bool:
    return bool(re.fullmatch(AFTER_CLOCK, text.strip()))


@lru_cache(maxsize=256)
def zone_of(text: str, flagged: str | None) -> tzinfo:
    """`flagged` is the zone of --timezone, and serves where the text is unclear."""
    if text in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[text]))
    if re.fullmatch(_SPOKEN, text):
        return ZoneInfo(_NORTH_AMERICAN[text[0]])
    if offset := re.fullmatch(r"(?i:z|utc|gmt)?\s*(?:([-+\u2212])(\d\d?(?:\.\d+)?):?(\d\d)?)?", text):
        sign, hours, minutes = offset.groups("0")
        ahead = timedelta(hours=float(hours), minutes=int(minutes)) * (1 if sign == "+" else -1)
        if abs(ahead) < timedelta(hours=_HOURS_A_DAY):
            return timezone(ahead)
    if re.fullmatch(_NAME, text):
        with suppress(LookupError, ValueError, OSError):
            return ZoneInfo(text)
    if flagged:
        return ZoneInfo(flagged)
    choices = _UNCLEAR.get(text, "the place of its clocks, written like America/Chicago")
    raise InputError(
        f"has times in the zone {shown(text)}, which is unknown or stands for several. Give --timezone with {choices}."
    )


def stated_in_name(name: str, flagged: str | None) -> Stated | None:
    """What the name of a column of times says, as in `Time (UTC+2)` or in a Windows performance log."""
    if perfmon := _PERFMON.search(name):
        if perfmon["minutes_behind"] is None:
            return Stated(month_first=True)
        ahead = timezone(-timedelta(minutes=int(perfmon["minutes_behind"])))
        return Stated(_through_summer(ahead, flagged), month_first=True)
    found = re.search(_AMONG_WORDS, name) or re.search(_IN_BRACKETS, name)
    return stated(found[1], flagged) if found else None


def stated_in_title(cells: Sequence[str], flagged: str | None) -> Stated | None:
    """What a line such as `Time zone: Europe/Berlin` says."""
    found = re.search(_IN_SENTENCE, " ".join(cells)) or re.search(_AFTER_LABEL, "\t".join(cells))
    return stated(found[1], flagged) if found else None


def stated(text: str, flagged: str | None) -> Stated:
    zone = zone_of(text.strip(), flagged)
    return Stated(_through_summer(zone, flagged) if text.strip() in _ABBREVIATIONS else zone)


def _through_summer(zone: tzinfo, flagged: str | None) -> tzinfo:
    """A header gives a local clock's offset only as it was then. A flagged zone that has it also knows its changes."""
    if flagged is None:
        return zone
    year = datetime.now(UTC).year
    offsets = {datetime(year, month, 1, tzinfo=ZoneInfo(flagged)).utcoffset() for month in (1, 7)}
    return ZoneInfo(flagged) if zone.utcoffset(None) in offsets else zone

"""Reading TOML files that people write (specs, the daemon's config) into validated models."""

import codecs
import difflib
import ipaddress
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from stopwise.errors import InputError

MAX_BYTES = 256 << 20
NEVER = "never"  # in place of a duration
LONGEST_TIMEOUT = 1e9  # seconds; sockets take no timeout that is much longer
_DURATION = re.compile(r"\s*(\d+(?:\.\d*)?(?:e\d+)?)\s*(ms|s|m|min|h|d|w|mo|months?|y)\s*")
_UNSEEN = "Zs", "Zl", "Zp", "Cf"  # the Unicode categories of spaces, and of marks without a width
_SECONDS = {"ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800, "y": 31557600}
_SECONDS |= dict.fromkeys(("mo", "month", "months"), _SECONDS["y"] / 12)


class Section(BaseModel):
    """A table of a settings file. Types are not coerced, and unknown fields are refused."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, data: Any) -> Any:
        for name in data if isinstance(data, Mapping) else ():
            if name not in cls.model_fields:
                raise ValueError(f"unknown field {name!r}. {suggestion(name, cls.model_fields)}")
        return data


Model = TypeVar("Model", bound=Section)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, or all of them."""
    names = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, 1, 0.5)
    if nearest:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Use one of: {', '.join(list(names.values())[:24])}."


def seconds(text: str, zero: bool = False) -> float:
    """A duration such as `90s`, `15m` or `30d`. It may be 0 only with `zero`."""
    match = _DURATION.fullmatch(text.lower())
    if not match or not (zero or float(match[1]) > 0) or float(match[1]) >= 1e15:
        raise ValueError(f"{text!r} is not a duration. Write a number and one of s, m, h, d, w, mo, y, as in 30d.")
    return float(match[1]) * _SECONDS[match[2]]


def long_seconds(text: str) -> float:
    """A duration that may well be months, so that a capital M must not pass for minutes."""
    found = seconds(text)
    if text.rstrip().endswith("M"):
        number = text.strip()[:-1].strip()
        raise ValueError(f"{text!r} may mean minutes or months. Write {number}m or {number}mo.")
    return found


def _in_seconds(given: object) -> object:
    return seconds(given, zero=True) if isinstance(given, str) else given


Delay = Annotated[float, BeforeValidator(_in_seconds), Field(ge=0)]
Duration = Annotated[float, BeforeValidator(_in_seconds), Field(gt=0)]
Timeout = Annotated[Duration, Field(le=LONGEST_TIMEOUT)]
LongDuration = Annotated[
    Duration, BeforeValidator(lambda given: long_seconds(given) if isinstance(given, str) else given)
]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.rstrip(".") == "localhost"


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, by a byte-order mark or by the zeros of UTF-16."""
    marks = {
        codecs.BOM_UTF32_LE: "utf-32",
        codecs.BOM_UTF32_BE: "utf-32",
        codecs.BOM_UTF8: "utf-8-sig",
        codecs.BOM_UTF16_LE: "utf-16",
        codecs.BOM_UTF16_BE: "utf-16",
    }
    for mark, encoding in marks.items():
        if head.startswith(mark):
            return encoding
    even = head[0:400:2].count(0)
    odd = head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: is larger than {MAX_BYTES >> 20} MiB. Give a TOML file of settings.")
    # Bytes that are not UTF-8 do no harm in comments, so they are looked for after parsing.
    text = raw.decode(marked_encoding(raw) or "utf-8", errors="replace").lstrip("\ufeff")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {_mistake(text, str(error))}") from None
    if "\ufffd" in text and "\ufffd" in repr(document):
        raise InputError(f"{path}: a name or value is not in UTF-8. Save the file as UTF-8.")
    return document


def _mistake(text: str, complaint: str) -> str:
    """The parser's complaint, with the line and a remedy. A character that cannot be seen there is named."""
    remedy = 'Correct that line: text needs plain "quotes", and numbers a decimal point.'
    place = re.search(r"line (\d+), column (\d+)", complaint)
    if not place:
        return f"{complaint}. {remedy}"
    number, column = map(int, place.groups())
    line = text.split("\n")[number - 1]
    shown = repr(line.strip(" \t")[:80])
    character = line[column - 1 : column]
    if character.isascii() or unicodedata.category(character) not in _UNSEEN:
        return f"{complaint}: {shown}. {remedy}"
    name = f"{unicodedata.name(character).lower()} (U+{ord(character):04X})"
    remedy = "Replace it with a plain space, or delete it."
    return f"line {number} has the character {name} at column {column}: {shown}. {remedy}"


def validated(model: type[Model], document: Mapping[str, Any], source: object) -> Model:
    """The document as `model`, or one `InputError` naming the source, the field and what to do."""
    try:
        return model.model_validate(dict(document))
    except ValidationError as failure:
        # Of the errors from a field's alternative types, the deepest is about the one that was meant.
        errors = failure.errors()
        first = _field(document, errors[0]["loc"])
        error = max(
            (error for error in errors if _field(document, error["loc"]).startswith(first)),
            key=lambda error: (len(_field(document, error["loc"])), error["type"] == "value_error"),
        )
        field = _field(document, error["loc"])
        if error["type"] == "missing":
            field = f"{field}.{error['loc'][-1]}".lstrip(".")
            problem = "is missing. Add it."
        elif error["type"] == "value_error":
            problem = str(error["ctx"]["error"])
        else:
            wanted = re.sub(r"^\w+ should ", "should ", error["msg"])
            wanted = re.sub(r"valid dictionary.*", "table", wanted)
            problem = f"{wanted}, and is {repr(error['input'])[:60]}. Correct it."
        raise InputError(f"{source}: {field + ': ' if field else ''}{problem}") from None


def _field(document: Any, location: tuple[int | str, ...]) -> str:
    """The dotted path of an error, without the type names that pydantic puts in between."""
    path = ""
    for part in location:
        if isinstance(document, Mapping) and part in document:
            path = f"{path}.{part}"
            document = document[part]
        elif isinstance(document, list) and isinstance(part, int) and part < len(document):
            path = f"{path}[{part}]"
            document = document[part]
    return path.lstrip(".")

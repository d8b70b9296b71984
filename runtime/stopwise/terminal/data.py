"""The flags and the closing summary that every command reading a data file shares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import wraps
from typing import Any
from zoneinfo import ZoneInfo

import click

from stopwise.readers.reading import Options, Remarks
from stopwise.terminal.flags import together
from stopwise.terminal.output import complain

_NONE = "none"  # in place of labels
_SKIPPED = {
    "not_finite": "missing, NaN or infinite values were skipped",
    "outside_alphabet": "values outside the policy's alphabet were skipped",
    "unreadable_rows": "unreadable rows were skipped",
    "keyless_rows": "rows without a key were skipped",
    "warming_up": "observations went into the warm-up of new keys",
    "out_of_order": "rows came before the one above them in time, and were sorted",
    "excluded": "values in the excluded stretches were left out",
    "gaps": "gaps in time were stepped over",
    "repeated_times": "repeated times were taken in file order",
    "steps_back": (
        "steps back in time were taken in file order. If series share a key, give each column that tells them apart "
        "as a --key-column"
    ),
}

kind_option = click.option(
    "--kind",
    type=click.Choice(["auto", "gauge", "counter"]),
    help="What the series are. A counter is watched as its rate.  [default: auto]",
)
ephemeral_option = click.option(
    "--ephemeral",
    metavar="LABEL",
    multiple=True,
    help="A label whose values come and go, or none. Repeats.  [default: pod, and instance beside it]",
)


def ephemeral(texts: Sequence[str]) -> tuple[str, ...] | None:
    """The labels in lists such as `pod,container_id`. None if none are given, and so the default applies."""
    labels = tuple(dict.fromkeys(label.strip() for text in texts for label in text.split(",")))
    if "" in labels or (_NONE in labels and len(labels) > 1):
        raise click.BadParameter(f"give the names of labels, such as pod, or {_NONE} alone.", param_hint="--ephemeral")
    return () if _NONE in labels else labels or None


def _checked(
    check: Callable[[str], object], remedy: str
) -> Callable[[click.Context, click.Parameter, str | None], str | None]:
    def callback(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
        try:
            if value is not None:
                check(value)
        except (LookupError, ValueError, OSError):
            raise click.BadParameter(f"{value!r} is not known. {remedy}") from None
        return value

    return callback


def _separator(context: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value or "", value)
    if value is not None and (len(value) != 1 or value in '"\r\n'):
        raise click.BadParameter("give one character, or tab or space.")
    return value


_flags = together(
    click.option("--key", help="The key of a file that holds one series.  [default: its column's name]"),
    click.option("--time-column", metavar="NAME", help="The column of times."),
    click.option(
        "--key-column", metavar="NAME", multiple=True, help="A column that names the series, or none. Repeats."
    ),
    click.option("--value-column", metavar="NAME", multiple=True, help="A column of values."),
    click.option("--separator", metavar="CHAR", callback=_separator, help="Between cells."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--dates",
        type=click.Choice(["dmy", "mdy", "ymd", "serial", "seconds"]),
        help="The order in dates such as 01/02/2026, or what plain numbers count: a spreadsheet's days, or seconds.",
    ),
    click.option(
        "--timezone",
        metavar="ZONE",
        callback=_checked(ZoneInfo, "Use a name such as Europe/Paris."),
        help="Of times that have none, and for `fit` also of daily patterns.  [default: UTC]",
    ),
    click.option("--unit", help="Convert values that carry units to this one, such as ms or MiB."),
    click.option(
        "--encoding",
        metavar="NAME",
        callback=_checked(lambda name: b"\0\0\0\0".decode(name), "Use a name such as cp1252."),
        help="The text encoding.",
    ),
    click.option("--sort", is_flag=True, help="Put the rows in the order of time first."),
)


def reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags, and passes them to the command as one `options`."""

    @wraps(command)
    def gathered(**given: Any) -> None:
        chosen = {field.name: given.pop(field.name) for field in fields(Options) if field.name in given}
        command(options=Options(**chosen), **given)

    return _flags(gathered)


def remarks_on(path: str) -> Remarks:
    return Remarks(lambda message: complain(f"warning: {'standard input' if path == '-' else path}: {message}"))


def summarise(counts: Mapping[str, int]) -> None:
    """Say on standard error what was skipped or irregular."""
    for name, text in _SKIPPED.items():
        if counts.get(name):
            complain(f"note: {counts[name]:,} {text}.")

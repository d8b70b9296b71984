"""Printing for people and for programs. Users' text is shown as text, never as markup or control codes."""

import json
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import click

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")


def plain(text: object) -> str:
    """The text with line breaks, escape sequences and other unprintable characters spelled out."""
    text = str(text)
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def complain(message: str) -> None:
    """Write a warning or an error to standard error."""
    print("\n".join(map(plain, message.split("\n"))), file=sys.stderr, flush=True)


def print_json(document: object) -> None:
    print(json.dumps(document, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for column, title in enumerate(header):
        table.add_column(Text(plain(title)), justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 120).print(table)


def moment(time: float | None) -> str:
    """A Unix time as a date in UTC."""
    try:
        return "-" if time is None else datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S")
    except (OverflowError, OSError, ValueError):
        return f"{time:g}"


def print_decision(decision: dict[str, Any], as_json: bool) -> None:
    """One line for one decision, given as on the wire."""
    if as_json:
        print_json(decision)
        return
    number = f"#{decision['id']}  " if "id" in decision else ""
    when = "" if decision["time"] is None else f"{moment(decision['time'])}  "
    print(
        f"{number}{when}{plain(decision['key'])}  {plain(decision['decision'])}  "
        f"at position {decision['position']}, after {decision['observations']} observations"
    )

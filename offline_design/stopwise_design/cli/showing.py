"""Progress on standard error, and certificates on standard output."""

import sys
import textwrap
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from stopwise.terminal.output import complain, plain, print_table
from stopwise_design.report.explanation import Section

if TYPE_CHECKING:
    from stopwise.policy import Policy

_LOG_EVERY = 5.0


@contextmanager
def progress(first: str) -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal, and elsewhere a line every few seconds."""
    if not sys.stderr.isatty():
        began = last = time.monotonic()

        def log(message: str) -> None:
            nonlocal last
            if time.monotonic() - last >= _LOG_EVERY:
                last = time.monotonic()
                complain(f"[{last - began:3.0f} s] {message}")

        yield log
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(first)
        yield lambda message: bar.update(task, description=message)


def counted(items: Collection[str], doing: str) -> Iterator[str]:
    """The items, with a progress bar on a terminal, and elsewhere a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, doing, len(items), console=Console(stderr=True), transient=True)
        return
    with progress(doing) as tell:
        for done, item in enumerate(items):
            tell(f"{doing}: {done:,} of {len(items):,} series")
            yield item


def show(policy: "Policy", parts: Iterable[Section]) -> None:
    kind = "watches for changes" if policy.normal is not None else "runs repeated tests"
    chance = ", with randomised stopping" if policy.certificate.get("randomised") else ""
    print(f"Policy {policy.hash} {kind}: {len(policy.table.stop):,} states{chance}.")
    for part in parts:
        print(f"\n{part.heading}")
        for sentence in part.sentences:
            print(textwrap.fill(plain(sentence), 110, initial_indent="  ", subsequent_indent="    "))
        if part.rows:
            print()
            print_table(part.header, part.rows)

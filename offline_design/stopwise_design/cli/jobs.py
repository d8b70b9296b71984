"""A monitor's job: bringing a query's history up to date, and fitting it."""

import hashlib
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import click

from stopwise.clock import Clock
from stopwise.errors import InputError, StopwiseError
from stopwise.monitor.config import FIT_FIELDS
from stopwise.monitor.fitting import Job, Outcome, Past
from stopwise.monitor.history import History, discard
from stopwise.policy import Policy
from stopwise.polling.pages import Pager
from stopwise.polling.source import Source
from stopwise.prometheus.queries import Query
from stopwise.prometheus.series import QuerySource
from stopwise.prometheus.server import Server
from stopwise_design.cli import fit_flags
from stopwise_design.fit.adaptive.estimating import in_families
from stopwise_design.fit.adaptive.refitting import entries_in, refit
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import Series

# What the first fits of all queries together may take to fetch.
FIRST_SAMPLES, FIRST_SECONDS = 6_000_000, 15.0
_LEAST_DEPTH = 64  # instants
_DEEPENING = 8.0  # the most by which one round multiplies the depth
_WORTH_A_ROUND = 1.5
_MOST_NOTES = 20

Opener = Callable[[Job, Past, Clock], tuple[Source, object]]  # gives a source, and what tells its server from others


def source_of(job: Job, past: Past, clock: Clock) -> tuple[Source, object]:
    server = Server(past.prometheus, clock)
    identity = server.identity, past.prometheus.header_files, past.prometheus.accept_partial
    return QuerySource(server, Query(job.watched.expr, job.name)), identity


def outcome_of(job: Job, opener: Opener, clock: Clock) -> Outcome:
    try:
        wishes = fit_flags.wishes({name: getattr(job.watched, name) for name in FIT_FIELDS})
        bare = refit([], {}, wishes, job.watched.every)  # so that a bad setting shows before the history is fetched
        if job.past:
            return _mending_history(job, job.past, wishes, opener, clock)
        if job.output:
            bare.save(job.output)
        return Outcome()
    except click.ClickException as error:
        return Outcome(failure=error.format_message(), refused=True)
    except (StopwiseError, OSError, sqlite3.Error) as error:
        return Outcome(failure=str(error), refused=isinstance(error, InputError))


def _mending_history(job: Job, past: Past, wishes: Wishes, opener: Opener, clock: Clock) -> Outcome:
    try:
        return _fit(job, past, wishes, opener, clock)
    except sqlite3.DatabaseError as error:
        if not getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            raise StopwiseError(f"{past.file}: the history cannot be kept ({error}). Check its disk.") from None
    discard(Path(past.file))
    return _fit(job, past, wishes, opener, clock)


def _fit(job: Job, past: Past, wishes: Wishes, opener: Opener, clock: Clock) -> Outcome:
    assert job.output
    watched = job.watched
    grid = watched.grid
    notes: list[str] = []
    source, server = opener(job, past, clock)
    pager = Pager(source, grid, clock, notes.append)
    identity = hashlib.sha256(repr((server, watched.expr, grid.step)).encode()).hexdigest()
    oldest = grid.at_or_after(max(past.until / 1000 - watched.history, 0))
    with closing(History(Path(past.file), identity, pager)) as history:
        history.drop_before(oldest)
        first = oldest if past.share is None else _quick_start(history, pager, oldest, past.until, past.share)
        history.fill(first, past.until)
        if wishes.kind == "auto":
            wishes = replace(wishes, kind=source.kind())
        kept = entries_in(Policy.load(job.previous), job.known) if job.previous else {}
        held = set(job.held)
        found = history.series(in_families(history.keys, wishes.ephemeral_labels), first, past.until)
        series = ((key, Series(values, times)) for key, values, times in found if key not in held)
        refit(series, kept, wishes, watched.every).save(job.output)
    return Outcome(short=first > oldest, notes=list(dict.fromkeys(notes))[:_MOST_NOTES])


def _quick_start(history: History, pager: Pager, oldest: int, until: int, share: float) -> int:
    """Fetch further and further back, until this query's share of the effort is spent. Returns the instant reached."""
    began = pager.clock.monotonic()
    depth = _LEAST_DEPTH
    while (first := until - (depth - 1) * pager.grid.step) > oldest:
        history.fill(first, until)
        seconds = pager.clock.monotonic() - began
        spent = max(history.series_count * depth / FIRST_SAMPLES, seconds / FIRST_SECONDS) / share
        if spent * _WORTH_A_ROUND > 1:
            return first
        depth = int(depth / max(spent, 1 / _DEEPENING))
    return oldest

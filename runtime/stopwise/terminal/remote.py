"""The flags by which a command reads from Prometheus, and the choice between that and a file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any

import click

from stopwise.clock import Clock
from stopwise.errors import InputError
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks
from stopwise.settings import NEVER, long_seconds, seconds, validated
from stopwise.terminal.flags import Command, together
from stopwise.terminal.output import complain

if TYPE_CHECKING:
    from stopwise.polling.grid import Grid
    from stopwise.polling.pages import Pager
    from stopwise.prometheus.queries import Query
    from stopwise.prometheus.server import Server

EVERY, HISTORY = 60.0, 14 * 86400.0  # the defaults, in seconds


class Duration(click.types.FloatParamType):
    """Seconds, as a number or with a unit."""

    name = "duration"

    def __init__(self, zero: bool = False, long: bool = False) -> None:
        self._read = long_seconds if long else partial(seconds, zero=zero)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return self._read(f"{value}s" if str(value)[-1:].isdigit() else value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def duration_or_never(text: str) -> float | str:
    return NEVER if text == NEVER else Duration().convert(text, None, None)


prometheus_option = click.option("--prometheus", metavar="URL", help="A Prometheus, or a server with its query API.")
offset_option = click.option(
    "--offset", type=Duration(zero=True), help="How long samples take to be stored.  [default: up to 30s]"
)
access_flags = together(
    click.option("--bearer-token-file", metavar="FILE", help="Or set STOPWISE_PROMETHEUS_TOKEN."),
    click.option("--username", help="For basic authentication."),
    click.option("--password-file", metavar="FILE", help="Or set STOPWISE_PROMETHEUS_PASSWORD."),
    click.option("--ca-file", metavar="FILE", help="The certificates to trust."),
    click.option("--cert-file", metavar="FILE", help="A client certificate to show."),
    click.option("--key-file", metavar="FILE", help="Its key, unless that is in the same file."),
    click.option("--accept-partial", is_flag=True, help="Use answers that the server marks as partial."),
    click.option("--header", metavar="NAME:VALUE", multiple=True, help="To send too; NAME:@FILE reads it from a file."),
)
server_flags = together(
    prometheus_option,
    click.option(
        "--query", metavar="[NAME=]PROMQL", multiple=True, help="Each series is a key, NAME{labels}. Repeats."
    ),
    click.option("--every", type=Duration(), help="The time between samples.  [default: 1m]"),
    offset_option,
    access_flags,
)
history_option = click.option("--history", type=Duration(long=True), help="How far back to read.  [default: 14d]")
range_flags = together(
    history_option,
    click.option("--from", "since", metavar="TIME", help="In place of --history: the first time."),
    click.option("--until", metavar="TIME", help="The last time.  [default: now]"),
)


def take_access(given: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags that say how to reach Prometheus, and return them as fields of `Access`."""
    names = "bearer_token_file", "username", "password_file", "ca_file", "cert_file", "key_file", "accept_partial"
    access = {name: given.pop(name) for name in names}
    access |= {"url": given.pop("prometheus"), "headers": {}, "header_files": {}}
    for header in given.pop("header"):
        name, colon, value = (part.strip() for part in header.replace("=", ":", ":" not in header).partition(":"))
        if not colon:
            raise click.BadParameter("write it as NAME:VALUE.", param_hint="--header")
        access["header_files" if value.startswith("@") else "headers"][name] = value.removeprefix("@")
    return {name: value for name, value in access.items() if value}


@dataclass(frozen=True)
class Remote:
    server: "Server"
    queries: list["Query"]
    grid: "Grid"
    since: float
    until: float
    clock: Clock

    def pager(self, query: "Query") -> "Pager":
        from stopwise.polling.pages import Pager
        from stopwise.prometheus.series import QuerySource

        return Pager(QuerySource(self.server, query), self.grid, self.clock, warn)

    def each(self) -> list["Remote"]:
        """One for each query."""
        return [replace(self, queries=[query]) for query in self.queries]

    def kind(self) -> str:
        """What the series of its first query are."""
        return self.pager(self.queries[0]).source.kind()

    def chunks(self) -> Iterator[Chunk]:
        """The history of one query after another."""
        for query in self.queries:
            pager = self.pager(query)
            last = min(self.grid.at_or_before(self.until), pager.latest())
            pages = pager.pages(self.grid.at_or_after(self.since), last)
            chunks = (chunk for page in pages if (chunk := page.samples.chunk()).keys)
            if (first := next(chunks, None)) is None:
                cause = pager.source.why_empty(last)
                raise InputError(f"Prometheus found no series for {query.expression!r} in that time range: {cause}")
            yield first
            yield from chunks


def warn(message: str) -> None:
    complain(f"warning: {message}")


def remote_flags(ranged: bool = True) -> Callable[[Command], Command]:
    """Adds the flags, and passes them to the command as one `remote`, or None. It goes under `reading_flags`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def gathered(**given: Any) -> None:
            access = take_access(given)
            names = "query", "every", "offset", "history", "since", "until"
            flags = {name: given.pop(name, None) for name in names}
            if bool("url" in access) != bool(flags["query"]) or ("url" in access and given["data"]):
                raise click.UsageError("give either DATA, or --prometheus with --query.")
            if "url" not in access and ranged and (access or any(flags.values())):
                raise click.UsageError(
                    "the flags for a query and its times need --prometheus. Leave them out, or give it and --query in "
                    "place of DATA."
                )
            command(remote=_remote(access, flags, given["options"]) if "url" in access else None, **given)

        return server_flags(range_flags(gathered) if ranged else gathered)

    return decorate


def _remote(access: dict[str, Any], flags: dict[str, Any], options: Options) -> Remote:
    from stopwise.polling.grid import Grid
    from stopwise.prometheus.access import Access
    from stopwise.prometheus.queries import Query
    from stopwise.prometheus.server import Server

    queries = [Query.parse(text) for text in flags["query"]]
    if options.key and len(queries) > 1:
        raise click.UsageError("--key names one query. Write each as NAME=PROMQL, and leave --key out.")
    queries = [replace(query, name=options.key or query.name) for query in queries]
    if len({query.name or query.expression for query in queries}) < len(queries):
        raise click.UsageError("two queries have the same name, which would merge their series.")
    clock = Clock()
    since, until = time_range(flags, options, clock)
    server = Server(validated(Access, access, "--prometheus"), clock)
    return Remote(server, queries, Grid.of(flags["every"] or EVERY, flags["offset"]), since, until, clock)


def time_range(flags: dict[str, Any], options: Options, clock: Clock) -> tuple[float, float]:
    """The first and the last Unix time, by the `range_flags`."""
    if flags["since"] and flags["history"]:
        raise click.UsageError("give either --from or --history.")
    until = _moment(flags["until"], "--until", options) if flags["until"] else clock.now()
    since = _moment(flags["since"], "--from", options) if flags["since"] else until - (flags["history"] or HISTORY)
    if since >= until:
        raise click.UsageError("--from must come before --until, and before now.")
    return since, until


def _moment(text: str, flag: str, options: Options) -> float:
    from stopwise.readers.times import Times

    try:
        (moment,) = Times(options).read([text])
    except BadCell as error:
        raise click.BadParameter(error.args[1], param_hint=flag) from None
    if not math.isfinite(moment):
        raise click.BadParameter(f"{text[:50]!r} is not a time. Write it as 2026-03-04T10:00.", param_hint=flag)
    return float(moment)


def observations(
    data: str | None, remote: Remote | None, options: Options, remarks: Remarks, any_order: bool = False
) -> Iterator[Chunk]:
    """From the file or the queries, whichever was given."""
    from stopwise.readers.files import read

    if remote is None and data is None:
        raise click.UsageError("give either DATA, or --prometheus with --query.")
    return remote.chunks() if remote else read(data or "-", options, remarks, any_order)

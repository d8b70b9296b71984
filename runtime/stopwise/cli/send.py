"""`stopwise send`"""

import os
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from stopwise.cli.connection import connection_flags, to_option
from stopwise.errors import InputError
from stopwise.readers.reading import Options
from stopwise.terminal.data import reading_flags, remarks_on, summarise
from stopwise.terminal.output import complain, json_option, print_json
from stopwise.terminal.remote import Remote, remote_flags, warn

if TYPE_CHECKING:
    from stopwise.client import Client
    from stopwise.resuming import Progress


@click.command("send")
@click.argument("data", required=False)
@to_option
@click.option(
    "--producer",
    metavar="NAME",
    help="Go on from what was sent under this name.  [default: one made from the file's path, or the query]",
)
@click.option("--polls", type=click.IntRange(1), help="With --prometheus: stop after this many.  [default: never]")
@connection_flags
@json_option
@reading_flags
@remote_flags(ranged=False)
def command(
    data: str | None,
    remote: Remote | None,
    producer: str | None,
    polls: int | None,
    as_json: bool,
    options: Options,
    **connection: Any,
) -> None:
    """Send observations to a daemon, and wait until they are stored.

    DATA is a data file, or - for standard input. A run that was interrupted goes on where it ended.
    """
    if remote:
        sent, refusals = _poll(remote, producer, polls, connection)
    elif data:
        sent, refusals = _send_file(data, producer, options, connection)
    else:
        raise click.UsageError("give either DATA, or --prometheus with --query.")
    refused = refusals.total()
    if as_json:
        print_json({"sent": sent, "refused": refused})
    else:
        complain(f"{sent - refused:,} observations were acknowledged.")
    if refused:
        raise InputError(f"the daemon refused {refused:,} of {sent:,} observations: {' '.join(refusals)}")


def _poll(
    remote: Remote, producer: str | None, polls: int | None, connection: dict[str, Any]
) -> tuple[int, Counter[str]]:
    from stopwise.client import Client
    from stopwise.prometheus.forwarding import forward
    from stopwise.resuming import producer_name

    clients = {}
    for query in remote.queries:
        name = producer_name(producer or "poll", remote.server.identity, query)
        clients[query] = Client(producer=producer if producer and len(remote.queries) == 1 else name, **connection)
    sent = forward(clients, {query: remote.pager(query) for query in clients}, polls, warn)
    return sent, sum((client.refused for client in clients.values()), Counter[str]())


def _send_file(
    data: str, producer: str | None, options: Options, connection: dict[str, Any]
) -> tuple[int, Counter[str]]:
    from stopwise.client import Client
    from stopwise.resuming import OtherData, Progress, last_progress, producer_name

    again = data != "-" and os.path.isfile(data)  # whether it can be read a second time
    name = producer or (producer_name("file", os.path.realpath(data), options) if again else None)
    with Client(producer=name, **connection) as client:
        options = replace(options, categories=tuple(client.ask("categories")["categories"]) or None)
        stored = last_progress(client) if name else Progress()
        # Only a name of the user's own says that a whole file is not to be sent a second time.
        stored = Progress() if stored.done and not producer else stored
        try:
            sent = _send_rest(client, data, options, stored)
        except OtherData:
            if not again:
                raise InputError(
                    f"the input begins as what {name!r} sent last, and then differs. None was sent. Use another name."
                ) from None
            warn("the file has changed since it was last sent, so all of it is sent again.")
            sent = _send_rest(client, data, options, Progress())
    return sent, client.refused


def _send_rest(client: "Client", data: str, options: Options, stored: "Progress") -> int:
    from stopwise.readers.files import read
    from stopwise.resuming import OtherData, finish, send_chunk, unsent

    remarks = remarks_on(data)
    sent = 0
    progress = stored
    try:
        for chunk, before in unsent(read(data, options, remarks), stored):
            progress = send_chunk(client, chunk, before)
            sent += len(chunk.keys)
    except InputError as error:
        if isinstance(error, OtherData) or not sent:
            raise
        raise InputError(f"{error} The {sent:,} observations before that were sent.") from None
    finish(client, progress)
    if progress.rows > sent:
        complain(f"note: {progress.rows - sent:,} observations had been sent before, and were not sent again.")
    summarise(remarks.counts)
    return sent

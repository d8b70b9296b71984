"""`stopwise send`"""

from dataclasses import replace
from typing import Any

import click

from stopwise.cli.connection import Duration, connection_flags, to_option
from stopwise.errors import InputError
from stopwise.readers.reading import Options
from stopwise.terminal.data import reading_flags, remarks_on, summarise
from stopwise.terminal.output import complain, json_option, print_json


@click.command("send")
@click.argument("data", required=False)
@to_option
@click.option("--prometheus", metavar="URL", help="In place of DATA: poll this Prometheus server.")
@click.option("--query", metavar="PROMQL", help="What to poll. Each series is a key.")
@click.option("--every", type=Duration(), default="1m", show_default=True, help="Between polls.")
@click.option("--polls", type=click.IntRange(1), help="Stop after this many.  [default: never]")
@connection_flags
@json_option
@reading_flags
def command(
    data: str | None,
    endpoint: str,
    prometheus: str | None,
    query: str | None,
    every: float,
    polls: int | None,
    as_json: bool,
    options: Options,
    **connection: Any,
) -> None:
    """Send observations to a daemon, and wait until they are stored.

    DATA is a CSV, TSV or JSON file, or - for standard input.
    """
    from stopwise.client import Client
    from stopwise.prometheus.polling import poll
    from stopwise.readers.files import read

    if (data is None) == (prometheus is None) or (prometheus is None) != (query is None):
        raise click.UsageError("give either DATA, or --prometheus with --query.")
    remarks, sent = remarks_on(data or "Prometheus"), 0
    with Client(endpoint, **connection) as client:
        if prometheus and query:
            chunks = poll(prometheus, query, every, polls, complain)
        else:
            chunks = read(
                data or "-",
                replace(options, categories=tuple(client.ask("categories")["categories"]) or None),
                remarks,
            )
        try:
            for chunk in chunks:
                client.send_many(*chunk)
                client.flush()
                sent += len(chunk.keys)
        except InputError as error:
            raise InputError(f"{error} The {sent:,} observations before that were sent." if sent else error) from None
    refused = client.refused.total()
    if as_json:
        print_json({"sent": sent, "refused": refused})
    else:
        complain(f"{sent - refused:,} observations were acknowledged.")
    summarise(remarks.counts)
    if refused:
        raise InputError(f"the daemon refused {refused:,} of {sent:,} observations: {' '.join(client.refused)}")

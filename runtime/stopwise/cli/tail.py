"""`stopwise tail`"""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from stopwise.cli.connection import connection_flags
from stopwise.terminal.output import complain, json_option, print_decisions

if TYPE_CHECKING:
    from stopwise.client import Client
    from stopwise.wire import Socket


@click.command("tail")
@click.argument("endpoint")
@click.option("--router", metavar="ENDPOINT", help="The daemon's --router endpoint, to fetch what was missed.")
@click.option(
    "--after",
    type=click.IntRange(0),
    metavar="ID",
    help="With --router: begin with the stored decisions after this id.",
)
@click.option("--count", type=click.IntRange(1), help="Stop after this many decisions.")
@connection_flags
@json_option
def command(
    endpoint: str, router: str | None, after: int | None, count: int | None, as_json: bool, **connection: Any
) -> None:
    """Print the decisions of a daemon's --pub endpoint as they come."""
    import zmq

    from stopwise import wire
    from stopwise.client import Client

    if after is not None and router is None:
        raise click.UsageError("--after needs --router, from which stored decisions are fetched.")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        socket = stack.enter_context(wire.new_socket(zmq.Context.instance(), zmq.SUB, endpoint))
        socket.rcvhwm = 100_000
        socket.subscribe(b"")
        wire.connect(socket, endpoint, connection["server_key"], connection["secret_key"])
        client = stack.enter_context(Client(router, **connection)) if router else None
        for decision in islice(_decisions(socket, endpoint, client, after), count):
            print_decisions([decision], as_json)
            sys.stdout.flush()


def _stored(client: "Client", after: int) -> dict[str, Any]:
    """Once a daemon has answered, its outages are waited out."""
    from stopwise.wire import Unanswered

    told = False
    while True:
        try:
            return client.ask("decisions", after=after)
        except Unanswered as error:
            if not told:
                complain(f"warning: {error} Trying again.")
            told = True
            time.sleep(1)


def _decisions(socket: "Socket", endpoint: str, client: "Client | None", last: int | None) -> Iterator[dict[str, Any]]:
    """Each decision once and in order, with a warning for any that cannot be had."""
    from stopwise.wire import unpack_reply

    folder = None  # the identity of the daemon's state
    if client:
        answer = client.ask("decisions", after=2**62)
        folder = answer.get("folder")
        last = answer["last_id"] if last is None else last
    behind = True
    while True:
        waiting = not (client and behind) and socket.poll(1000)
        heard = unpack_reply(socket.recv_multipart()[-1], list, endpoint) if waiting else []
        # With a router, silence is checked too: the last decisions may be the ones that were dropped.
        if client and last is not None and (not heard or heard[0]["id"] != last + 1):
            answer = _stored(client, last)
            heard = answer["decisions"]
            behind = bool(answer["decisions"])
            if (folder and answer.get("folder") != folder) or answer["last_id"] < last:
                complain("warning: the daemon's state was replaced, so its ids begin again.")
                folder = answer.get("folder")
                last = 0
                heard = []
                behind = True
        for decision in heard:
            if last is not None and decision["id"] > last + 1:
                hint = "they are no longer stored" if client else f"--router would fetch them, with --after {last}"
                complain(f"warning: missed the decisions {last + 1} to {decision['id'] - 1}; {hint}.")
            last = decision["id"]
            yield decision

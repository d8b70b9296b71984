"""`stopwise key`"""

from typing import Any

import click

from stopwise.cli.connection import connection_flags, to_option
from stopwise.terminal.output import json_option, moment, plain, print_json, print_table


@click.command("key")
@click.argument("action", type=click.Choice(["status", "reset", "accept", "forget", "silent"]))
@click.argument("key", required=False)
@click.option("--level", type=float, help="With accept: the new normal level.  [default: learn it anew]")
@to_option
@connection_flags
@json_option
def command(action: str, key: str | None, level: float | None, endpoint: str, as_json: bool, **connection: Any) -> None:
    """Ask a running daemon about a key, or act on it.

    \b
    status  shows its state and evidence
    reset   discards its evidence and any alarm
    accept  takes its new level as normal
    forget  drops all that is known of it, and ends any alarm
    silent  lists the keys that have stopped sending
    """
    from stopwise.client import Client

    if (key is None) != (action == "silent") or (level is not None and action != "accept"):
        raise click.UsageError("every action but silent takes a KEY, and only accept takes --level.")
    with Client(endpoint, **connection) as client:
        answer = client.ask(action, key=key and key.encode(errors="replace").decode(), level=level)
    if as_json:
        print_json(answer)
    elif action == "silent":
        print(*map(plain, answer["keys"]), f"{answer['count']:,} keys are silent.", sep="\n")
    elif action == "forget":
        print(f"{plain(answer['key'])} is forgotten.")
    else:
        answer["time"] = moment(answer["time"])
        print_table(
            ("key", answer.pop("key")),
            [(name.replace("_", " "), _shown(value)) for name, value in answer.items()],
        )


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(part)}" for name, part in value.items())
    return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)

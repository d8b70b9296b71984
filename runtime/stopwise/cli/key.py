"""`stopwise key`"""

from typing import Any

import click

from stopwise.cli.connection import connection_flags, to_option
from stopwise.terminal.output import json_option, moment, plain, print_json, print_table

_MARKS = {"real": {"real": True}, "false": {"real": False}, "undo": {"undo": True}}


@click.command("key")
@click.argument("action", type=click.Choice(["status", "reset", "accept", "mark", "unmark", "forget", "silent"]))
@click.argument("key", required=False)
@click.option("--level", type=float, help="With accept: the new normal level.  [default: learn it anew]")
@click.option("--real", is_flag=True, help="With mark: the alarm was wanted.")
@click.option("--false", is_flag=True, help="With mark: it was not.")
@click.option("--undo", is_flag=True, help="With mark: take back the mark of that alarm.")
@to_option
@connection_flags
@json_option
def command(action: str, key: str | None, level: float | None, endpoint: str, as_json: bool, **flags: Any) -> None:
    """Ask a running daemon about a key, or act on it.

    \b
    status  shows its state and evidence
    reset   discards its evidence and any alarm
    accept  takes its new level as normal
    mark    says whether its latest alarm was wanted, which makes it keener or quieter
    unmark  takes back all its marks
    forget  drops all that is known of it, and ends any alarm
    silent  lists the keys that have stopped sending
    """
    from stopwise.client import Client

    if (key is None) != (action == "silent") or (level is not None and action != "accept"):
        raise click.UsageError("every action but silent takes a KEY, and only accept takes --level.")
    said = [name for name in _MARKS if flags.pop(name)]
    if len(said) != (action == "mark"):
        raise click.UsageError("mark takes one of --real, --false and --undo, and no other action takes them.")
    mark = _MARKS[said[0]] if said else {}
    with Client(endpoint, **flags) as client:
        answer = client.ask(action, key=key and key.encode(errors="replace").decode(), level=level, **mark)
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

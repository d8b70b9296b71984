"""`stopwise key`"""

import json
from http import HTTPStatus
from typing import Any

import click

from stopwise.cli.connection import connection_flags, daemon_or_monitor_flags, monitor_at
from stopwise.errors import InputError, StopwiseError
from stopwise.terminal.output import json_option, moment, plain, print_json, print_table

_MARKS = {"real": {"real": True}, "false": {"real": False}, "undo": {"undo": True}}


@click.command("key")
@click.argument("action", type=click.Choice(["status", "reset", "accept", "mark", "unmark", "forget", "silent"]))
@click.argument("key", required=False)
@click.option("--level", type=float, help="With accept: the new normal level.  [default: learn it anew]")
@click.option("--real", is_flag=True, help="With mark: the alarm was wanted.")
@click.option("--false", is_flag=True, help="With mark: it was not.")
@click.option("--undo", is_flag=True, help="With mark: take back the mark of that alarm.")
@daemon_or_monitor_flags
@click.option("--token-file", metavar="FILE", help="For a monitor: the secret of its --page-token-file.")
@connection_flags
@json_option
def command(
    action: str,
    key: str | None,
    level: float | None,
    endpoint: str | None,
    metrics: str | None,
    token_file: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Ask a running daemon or monitor about a key, or act on it.

    \b
    status  shows its state and evidence
    reset   discards its evidence and any alarm
    accept  takes its new level as normal
    mark    says whether its latest alarm was wanted, which makes it more or less sensitive
    unmark  takes back all its marks
    forget  drops all that is known of it, and ends any alarm
    silent  lists the keys that have stopped sending
    """
    if endpoint and (metrics or token_file):
        raise click.UsageError("give either --to, or --metrics and --token-file.")
    if (key is None) != (action == "silent") or (level is not None and action != "accept"):
        raise click.UsageError("every action but silent takes a KEY, and only accept takes --level.")
    said = [name for name in _MARKS if flags.pop(name)]
    if len(said) != (action == "mark"):
        raise click.UsageError("mark takes one of --real, --false and --undo, and no other action takes them.")
    mark = _MARKS[said[0]] if said else {}
    fields = {"key": key and key.encode(errors="replace").decode(), "level": level, **mark}
    if endpoint:
        answer = _ask_daemon(endpoint, flags, action, fields)
    else:
        answer = _ask_monitor(metrics, token_file, flags["timeout"], {"op": action, **fields})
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


def _ask_daemon(endpoint: str, connection: dict[str, Any], op: str, fields: dict[str, Any]) -> dict[str, Any]:
    from stopwise.client import Client

    with Client(endpoint, **connection) as client:
        return client.ask(op, **fields)


def _ask_monitor(
    address: str | None, token_file: str | None, timeout: float, request: dict[str, Any]
) -> dict[str, Any]:
    from stopwise.monitor.page.guard import TOKEN_HEADER

    monitor = monitor_at(address, timeout, {TOKEN_HEADER: token_file} if token_file else {})
    status, body = monitor.request("/key", json.dumps(request).encode())
    try:
        answer = dict(json.loads(body))
        error = None if status == HTTPStatus.OK else str(answer["error"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{monitor.name} does not answer like a monitor. For `serve`, give --to ENDPOINT.") from None
    if error:
        hint = " Give its file as --token-file." if status == HTTPStatus.UNAUTHORIZED and not token_file else ""
        raise (StopwiseError if status >= HTTPStatus.INTERNAL_SERVER_ERROR else InputError)(error + hint)
    return answer


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(part)}" for name, part in value.items())
    return f"{value:.4g}" if isinstance(value, float) else "-" if value is None else str(value)

"""The flags of commands that talk to a daemon."""

from collections.abc import Callable

import click

from stopwise.terminal.remote import Duration


def connection_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the keyword arguments of `Client`."""
    for flag in (
        click.option(
            "--timeout",
            type=Duration(),
            default="30s",
            show_default=True,
            help="Give up after this long without an answer.",
        ),
        click.option("--secret-key", metavar="FILE", help="Your .key_secret file, for CURVE."),
        click.option("--server-key", metavar="FILE", help="The daemon's .key file, for CURVE."),
    ):
        command = flag(command)
    return command


to_option = click.option("--to", "endpoint", required=True, metavar="ENDPOINT", help="The daemon's --router endpoint.")

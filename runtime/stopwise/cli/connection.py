"""The flags of commands that talk to a daemon."""

from collections.abc import Callable
from typing import Any

import click

from stopwise.settings import seconds


class Duration(click.types.FloatParamType):
    """Seconds, as a number or with a unit."""

    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return seconds(f"{value}s" if str(value)[-1:].isdigit() else value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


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

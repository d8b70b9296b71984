"""The entry point: finds the subcommand, and turns failures into one message and an exit status."""

import atexit
import io
import os
import sys
import threading
from contextlib import suppress
from importlib import import_module

import click

from stopwise.errors import InputError, StopwiseError
from stopwise.terminal.output import complain

# Each module holds a click command named `command`, and imports what is heavy only inside it.
_COMMANDS = {
    "demo": "stopwise_design.cli.demo",
    "monitor": "stopwise.cli.monitor",
    "canary": "stopwise_design.cli.canary",
    "fit": "stopwise_design.cli.fit",
    "design": "stopwise_design.cli.design",
    "inspect": "stopwise_design.cli.inspect",
    "certify": "stopwise_design.cli.certify",
    "simulate": "stopwise_design.cli.simulate",
    "curve": "stopwise_design.cli.curve",
    "plan": "stopwise_design.cli.plan",
    "report": "stopwise_design.cli.report",
    "replay": "stopwise.cli.replay",
    "serve": "stopwise.cli.serve",
    "send": "stopwise.cli.send",
    "tail": "stopwise.cli.tail",
    "decisions": "stopwise.cli.decisions",
    "alarms": "stopwise.cli.alarms",
    "key": "stopwise.cli.key",
    "keygen": "stopwise.cli.keygen",
    "refit": "stopwise_design.cli.refit",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(_COMMANDS[cmd_name]).command
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stopwise")
def _stopwise() -> None:
    """Sequential detection with certified worst-case error rates."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        _stopwise(prog_name="stopwise")
    except StopwiseError as error:
        complain(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        complain(f"error: {error}")
        sys.exit(1)


def run() -> None:
    """`main` as a whole process.

    Python's teardown aborts the process if it ends a background thread inside C++ code, such as NumPy's. That would
    replace the exit status, which for `canary` is the verdict. So with such threads the teardown is skipped.
    """
    status = 1  # of an exception that nothing catches

    @atexit.register  # first, so that it runs last
    def skip_teardown() -> None:
        if any(thread.daemon for thread in threading.enumerate()):
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
            os._exit(status)

    try:
        main()
    except SystemExit as ended:
        status = ended.code if isinstance(ended.code, int) else int(ended.code is not None)
        raise

"""`stopwise refit`: the monitor's child. It is no command for users, and its input may change with any version."""

import os
import sys
import threading
import time

import click

_NICENESS = 10  # so that detection gets the processor first


@click.command("refit", hidden=True)
@click.option("--parent", type=int, help="End when this process does.")
def command(parent: int | None) -> None:
    """Do the job on each line of standard input, and print its outcome."""
    if parent:
        threading.Thread(target=_follow, args=[parent], daemon=True).start()
    os.nice(_NICENESS)
    from stopwise.clock import Clock
    from stopwise.monitor.fitting import OUTCOME, Job
    from stopwise_design.cli.jobs import outcome_of, source_of

    for line in sys.stdin:
        outcome = outcome_of(Job.model_validate_json(line), source_of, Clock())
        print(f"\n{OUTCOME}{outcome.model_dump_json()}", flush=True)


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)

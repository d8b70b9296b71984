"""`stopwise refit`: the monitor's child. It is no command for users, and its input may change with any version."""

import os
import sys
import threading
import time
from typing import TYPE_CHECKING

import click

from stopwise.terminal.output import print_json
from stopwise_design.cli import fit_flags

if TYPE_CHECKING:
    from stopwise.monitor.fitting import Job
    from stopwise_design.fit.history import Series

_NICENESS = 10  # so that detection gets the processor first


@click.command("refit", hidden=True)
@click.option("--parent", type=int, help="End when this process does.")
def command(parent: int | None) -> None:
    """Fit the history of the job on standard input, and write its policy."""
    if parent:
        threading.Thread(target=_follow, args=[parent], daemon=True).start()
    os.nice(_NICENESS)
    from stopwise.monitor.config import FIT_FIELDS
    from stopwise.monitor.fitting import Job
    from stopwise.policy import Policy
    from stopwise_design.fit.adaptive.refitting import refit

    job = Job.model_validate_json(sys.stdin.read())
    notes = list[str]()
    wishes = fit_flags.wishes({name: getattr(job.watched, name) for name in FIT_FIELDS})
    wishes.document(job.watched.every, 1)  # so that a bad budget shows before the history is fetched
    entries = Policy.load(job.previous).spec["adaptive"].get("keys", {}) if job.previous else {}
    history = _history(job, notes)
    for key in job.held:
        history.pop(key, None)
    kept = {key: entries[key] for key in job.known if key in entries}
    refit(history, kept, wishes, job.watched.every).save(job.output)
    print_json({"notes": notes})


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _history(job: "Job", notes: list[str]) -> dict[str, "Series"]:
    import numpy as np

    from stopwise.polling.pages import history
    from stopwise.prometheus.queries import Query
    from stopwise.prometheus.server import Samples, Server
    from stopwise_design.fit.history import Series

    if job.until is None:
        return {}
    watched = job.watched
    pieces = dict[str, list[Samples]]()
    query = Query(watched.expr, job.name)
    for page in history(
        Server(job.prometheus), query, watched.grid, job.until - watched.history, job.until, notes.append
    ):
        for samples in page.series:
            pieces.setdefault(query.key(samples.labels), []).append(samples._replace(labels={}))
    found = {}
    for key in list(pieces):
        _, instants, values = zip(*pieces.pop(key), strict=True)
        usable = np.isfinite(np.concatenate(values))
        found[key] = Series(np.concatenate(values)[usable], np.concatenate(instants)[usable] / 1000)
    return found

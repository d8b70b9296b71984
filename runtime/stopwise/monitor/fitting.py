"""Fitting in a child process, so that detection never waits and the designer is never loaded here.

The child is the command `stopwise refit`. For each `Job` on its standard input it writes a policy file, and prints an
`Outcome`. It stays for as long as jobs follow each other, since starting it takes longer than a small fit.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Protocol

from stopwise.monitor.config import Watched
from stopwise.prometheus.access import Access
from stopwise.settings import Section

OUTCOME = "outcome: "  # begins the line of one
_LONGEST = 6 * 3600.0  # seconds, after which a child is taken to hang
_SHOWN = 600  # characters of its last words


class Past(Section):
    """The history that a job fits."""

    prometheus: Access
    file: str  # in which it is kept
    until: int  # its last instant
    share: float | None = None  # of the effort that first fits get, if it may be cut short


class Job(Section):
    name: str
    watched: Watched
    output: str | None = None  # None if only the settings are to be checked
    past: Past | None = None
    previous: str | None = None  # the policy file in use
    known: list[str] = []  # keys that keep their entries in it if the history lacks them
    held: list[str] = []  # keys that keep them in any case, since their history may end in a fault


class Outcome(Section):
    failure: str | None = None
    refused: bool = False  # whether the failure is the settings' or the query's fault
    short: bool = False  # whether the history was cut short
    notes: list[str] = []


class Fitter(Protocol):
    def run(self, job: Job) -> Outcome:
        """It takes as long as the fit does."""

    def stop(self) -> None:
        """Give up any job, and free the memory. It can run another afterwards."""


class Child:
    """The `Fitter` of a real monitor."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None

    def run(self, job: Job) -> Outcome:
        try:
            process = self._process = self._process or _started()
        except OSError as error:
            return Outcome(failure=f"the fit could not be started ({error.strerror}).")
        assert process.stdin and process.stdout
        watchdog = threading.Timer(_LONGEST, process.kill)
        watchdog.daemon = True
        watchdog.start()
        with suppress(BrokenPipeError):
            print(job.model_dump_json(), file=process.stdin, flush=True)
        last_words = ""
        try:
            for line in process.stdout:
                if line.startswith(OUTCOME):
                    return Outcome.model_validate_json(line.removeprefix(OUTCOME))
                last_words = line.strip()[:_SHOWN]
            status = process.wait()
            self._process = None
            if watchdog.finished.is_set():
                return Outcome(failure=f"the fit took over {_LONGEST / 3600:g} hours.")
            return Outcome(failure=last_words if status > 0 else f"the fit was ended by signal {-status}.")
        finally:
            watchdog.cancel()

    def stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.wait()


def _started() -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-m", "stopwise", "refit", "--parent", str(os.getpid())],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        env=os.environ | {"PYTHONIOENCODING": "utf-8"},
        start_new_session=True,  # so that Ctrl-C and SIGHUP for the monitor do not reach it
    )

"""Fitting in a child process, so that detection never waits and the designer is never loaded here.

The child is the command `stopwise refit`. It reads a `Job` on its standard input, and writes a policy file.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from stopwise.daemon.config import Config
from stopwise.daemon.service import warm_up
from stopwise.errors import StopwiseError
from stopwise.monitor.config import Watched
from stopwise.policy import Policy
from stopwise.prometheus.access import Access
from stopwise.settings import Section

BAD_INPUT = 2  # the child's exit status
_LONGEST = 6 * 3600.0  # seconds, after which a child is taken to hang
_SHOWN = 600  # characters of its last words


class Job(Section):
    prometheus: Access
    name: str
    watched: Watched
    until: float | None  # the end of the history; None for a policy without any
    previous: str | None = None  # the policy file in use
    known: list[str] = []  # keys that keep their entries in it if the history lacks them
    held: list[str] = []  # keys that keep them in any case, since their history may end in a fault
    output: str


@dataclass
class Fitting:
    """A job under way. When `done`, it has a policy or a failure."""

    job: Job
    done: bool = False
    policy: Policy | None = None
    failure: str | None = None
    status: int = 0
    notes: list[str] = field(default_factory=list)
    _child: subprocess.Popen[str] | None = None

    def start(self, config: Config, wake: Callable[[], None]) -> None:
        command = [sys.executable, "-m", "stopwise", "refit", "--parent", str(os.getpid())]
        pipes = subprocess.PIPE
        try:
            # In a session of its own, Ctrl-C and SIGHUP for the monitor do not reach it.
            self._child = subprocess.Popen(
                command, stdin=pipes, stdout=pipes, stderr=pipes, text=True, start_new_session=True
            )
        except OSError as error:
            self.failure = f"the fit could not be started ({error.strerror})."
            self.done = True
            return
        threading.Thread(target=self._wait, args=[self._child, config, wake], daemon=True).start()

    def stop(self) -> None:
        if self._child:
            self._child.kill()

    def _wait(self, child: subprocess.Popen[str], config: Config, wake: Callable[[], None]) -> None:
        try:
            printed, complaints = child.communicate(self.job.model_dump_json(), _LONGEST)
            self.status = child.returncode
            if self.status:
                last = complaints.strip().rpartition("\n")[2].removeprefix("error: ").removeprefix("Error: ")
                raise StopwiseError(
                    last[:_SHOWN] if self.status > 0 else f"the fit was ended by signal {-self.status}."
                )
            self.notes = json.loads(printed)["notes"]
            self.policy = Policy.load(self.job.output)
            warm_up([self.policy], config)  # here, where compiling holds up nothing
        except subprocess.TimeoutExpired:
            child.kill()
            self.failure = f"the fit took over {_LONGEST / 3600:g} hours."
        except (StopwiseError, OSError, ValueError, MemoryError) as error:
            self.failure = str(error) or type(error).__name__
        self.done = True
        wake()


def policy_path(folder: Path, name: str, digest: str) -> Path:
    """A policy is stored under its hash, so that the file in use is there until the state says that another is."""
    return folder / f"{name}@{digest}.npz"

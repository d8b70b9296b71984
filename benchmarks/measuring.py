"""What the benchmarks share: measured processes, a daemon, and tables in Markdown."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

PROBLEMS = Path(__file__).resolve().parent.parent / "tests" / "problems"
STOPWISE = [sys.executable, "-m", "stopwise"]


class Measured(NamedTuple):
    seconds: float
    megabytes: float  # at the peak
    output: str


def measure(*arguments: object, **environment: str) -> Measured:
    """Run the `stopwise` command."""
    began, command = time.perf_counter(), [*STOPWISE, *map(str, arguments)]
    options: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "env": os.environ | environment}
    with subprocess.Popen(command, text=True, **options) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return Measured(time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6, output)


def designed(name: str, folder: Path) -> Path:
    measure("design", PROBLEMS / f"{name}.toml", "-o", folder / f"{name}.npz")
    return folder / f"{name}.npz"


@contextmanager
def serving(command: Sequence[object]) -> Iterator[dict[str, Any]]:
    """A server that logs a line with the event `ready`; yields that line, with the seconds it took. Ends by SIGKILL."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True) as process:
        try:
            ready = next(json.loads(line) for line in process.stderr or () if '"ready"' in line)
            yield ready | {"seconds": time.perf_counter() - began}
        finally:
            process.kill()


def daemon(policy: Path, state: Path) -> Any:
    return serving(
        [*STOPWISE, "serve", policy, "--state", state, "--router", "tcp://127.0.0.1:*", "--pub", "tcp://127.0.0.1:*"]
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)

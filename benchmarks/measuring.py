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

import numpy as np

TESTS = Path(__file__).resolve().parent.parent / "tests"
PROBLEMS = TESTS / "problems"
sys.path.append(str(TESTS))  # for its real daemons and servers
HISTORY_ENDS, INTERVAL = 1.77e9, 300.0  # of `adapted`, in seconds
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


def adapted(folder: Path, patterned: bool = False) -> Path:
    """An adaptive policy for standard normal values. Without a pattern they have no times either."""
    name = "patterned" if patterned else "adaptive"
    times = HISTORY_ENDS + INTERVAL * np.arange(-4000, 0)
    values = np.random.default_rng(0).normal(size=len(times))
    columns = np.c_[times, values + daily_wave(times)] if patterned else values
    np.savetxt(folder / "calm.csv", columns, "%.14g", ",", header="time,value" if patterned else "value", comments="")
    measure("fit", folder / "calm.csv", "-o", folder / f"{name}.toml")
    measure("design", folder / f"{name}.toml", "-o", folder / f"{name}.npz")
    return folder / f"{name}.npz"


def daily_wave(times: Any) -> Any:
    return 5 * np.sin(2 * np.pi * times / 86400)


def peak(pid: int) -> float:
    """The most memory that a running process has had, in MB."""
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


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

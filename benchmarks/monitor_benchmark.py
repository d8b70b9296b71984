"""`stopwise monitor` on 1,000 and 10,000 series of a real VictoriaMetrics, which must be installed."""

import json
import tempfile
import time
import urllib.request
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
from measuring import peak, table

# isort: split
from running import Daemon, wait_for
from servers import Program, victoria_metrics

EVERY, HISTORY, AHEAD = 5, 576, 120  # seconds, and instants before and after now
POLLS = 4
PATIENCE = 900  # seconds


def fill(server: Program, count: int) -> None:
    random, direct = np.random.default_rng(0), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    instants = 1000 * EVERY * (int(time.time()) // EVERY + np.arange(-HISTORY - 60, AHEAD))
    for first in range(0, count, 500):
        series = (
            {"metric": {"__name__": "load", "host": f"host-{number}"}, "timestamps": instants.tolist()}
            | {"values": random.normal(100, 5, len(instants)).round(2).tolist()}
            for number in range(first, first + 500)
        )
        direct.open(f"{server.url}/api/v1/import", "\n".join(map(json.dumps, series)).encode()).close()
    asked = {"query": "count(load)", "time": time.time() - 60, "nocache": 1}
    wait_for(lambda: f"'{count}'" in str(server.get("/api/v1/query", **asked)))


def refit(daemon: Daemon) -> tuple[float, float]:
    """Its seconds, and the child's megabytes."""
    began, megabytes = time.perf_counter(), 0.0
    daemon.reload()
    while len(daemon.logged("fitted")) < 2 and time.perf_counter() - began < PATIENCE:
        with suppress(OSError, IndexError):
            megabytes = max(megabytes, peak(psutil.Process(daemon.process.pid).children()[0].pid))
        time.sleep(0.1)
    return time.perf_counter() - began, megabytes


def row(count: int, folder: Path) -> tuple[str, ...]:
    with closing(victoria_metrics(folder / "data")) as server:
        fill(server, count)
        flags = ["--prometheus", server.url, "--query", "load", "--every", EVERY, "--history", EVERY * HISTORY]
        with closing(Daemon(folder, flags, folder / "state", command="monitor", sockets=())) as daemon:
            began = time.perf_counter()
            daemon.start()
            wait_for(lambda: daemon.logged("fitted"), PATIENCE)
            wait_for(lambda: daemon.metric("observations_total"))
            first = time.perf_counter() - began
            wait_for(lambda: daemon.metric("last_sample_timestamp_seconds") > time.time() - 4 * EVERY, PATIENCE)
            process = psutil.Process(daemon.process.pid)
            before = sum(process.cpu_times()[:2])
            time.sleep(POLLS * EVERY)
            poll, resident = (sum(process.cpu_times()[:2]) - before) / POLLS, process.memory_info().rss / 1e6
            seconds, child = refit(daemon)
            figures = f"{first:.0f}", f"{poll:.2f}", f"{resident:.0f}", f"{seconds:.0f}", f"{child:.0f}"
            return f"{count:,}", *figures, f"{peak(process.pid):.0f}"


def rows() -> list[tuple[str, ...]]:
    found = []
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as name:
            found.append(row(count, Path(name)))
    return found


table(("series", "first watched sample, s", "a poll, s", "MB", "a refit, s", "its child, MB", "peak MB"), rows())

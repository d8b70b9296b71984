"""`stopwise replay` of clean CSV files, beside a loop over `csv.reader` that does nothing."""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import designed, measure, table

SMALL, LARGE = 200_000, 5_200_000  # rows; the first run stands for the start-up


def write(path: Path, rows: int, keys: int) -> Path:
    moments = np.datetime_as_string(np.datetime64(1_800_000_000, "s") + 60 * np.arange(rows // keys)).tolist()
    values = iter(np.random.default_rng(0).normal(size=rows).tolist())
    with path.open("w") as file:
        file.write("time,key,value\n")
        file.writelines(f"{moment},host-{key},{next(values):.4f}\n" for moment in moments for key in range(keys))
    return path


def idle_loop(path: Path) -> float:
    began = time.perf_counter()
    with path.open(newline="") as file:
        for _ in csv.reader(file):
            pass
    return time.perf_counter() - began


def row(policy: Path, keys: int) -> tuple[str, ...]:
    files = [write(policy.with_name(f"{rows}.csv"), rows, keys) for rows in (SMALL, LARGE)]
    runs = [[measure("replay", policy, file, "--json").seconds for file in files] for _ in range(3)]
    loops = [[idle_loop(file) for file in files] for _ in range(3)]
    ours, theirs = (np.diff(np.min(seconds, axis=0))[0] for seconds in (runs, loops))
    return str(keys), f"{np.min(runs):.1f}", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"


with tempfile.TemporaryDirectory() as name:
    watch = designed("watch_shift", Path(name))
    header = "keys", "start-up, seconds", "`replay`, seconds", "`csv.reader`, seconds", "ratio"
    table(header, (row(watch, keys) for keys in (100, 1)))

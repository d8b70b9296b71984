"""Time and peak memory of `stopwise replay` on one million and ten million rows of 100 keys."""

import tempfile
from pathlib import Path

import numpy as np
from measuring import designed, measure, table

with tempfile.TemporaryDirectory() as name:
    folder, random, runs = Path(name), np.random.default_rng(0), {}
    policy, data = designed("watch_shift", folder), folder / "data.csv"
    data.write_text("time,key,value\n")
    written = 0
    for rows in (1000, 1_000_000, 10_000_000):
        with data.open("a") as file:
            for step in range(written // 100, rows // 100):
                moment = np.datetime64(1_800_000_000 + 60 * step, "s")
                file.writelines(
                    f"{moment},host-{key},{value:.4f}\n" for key, value in enumerate(random.normal(size=100).tolist())
                )
        written, runs[rows] = rows, measure("replay", policy, data, "--json")
    table(
        ("rows", "seconds", "MB"),
        ((f"{rows:,}", f"{run.seconds:.1f}", f"{run.megabytes:.0f}") for rows, run in runs.items()),
    )
    empty, small, large = (run.seconds for run in runs.values())
    print(
        f"\nTen times the rows take {large / small:.1f} times as long, or {(large - empty) / (small - empty):.1f} "
        "without start-up."
    )

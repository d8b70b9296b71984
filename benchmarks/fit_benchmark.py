"""The time and memory of `fit`, `design` and `report` for one series and a thousand, of two weeks by five minutes."""

import tempfile
from pathlib import Path

import numpy as np
from measuring import measure, table

ROWS, INTERVAL, START = 14 * 288, 300, 1772409600


def write_history(path: Path, count: int) -> None:
    """Each series has its own level and daily pattern, with quieter weekends, noise and rare spikes."""
    random = np.random.default_rng(0)
    times = START + INTERVAL * np.arange(ROWS)
    stamps = [f"{stamp}Z" for stamp in times.astype("datetime64[s]")]
    weekdays = np.where(np.arange(ROWS) // 288 % 7 < 5, 1, 0.6)
    with path.open("w") as file:
        file.write("timestamp,key,value\n")
        for number in range(count):
            cycle = 1 + 0.5 * np.sin(2 * np.pi * (times / 86400 + random.random()))
            values = random.uniform(10, 1000) * cycle * weekdays * random.lognormal(0, 0.05, ROWS)
            values[random.random(ROWS) < 2e-4] *= 3
            pairs = zip(stamps, values.tolist(), strict=True)
            file.writelines(f"{stamp},host-{number},{value:.2f}\n" for stamp, value in pairs)


def timed(count: int) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        data, spec, policy, page = (Path(name, file) for file in ("data.csv", "spec.toml", "policy.npz", "page.html"))
        write_history(data, count)
        commands = (("fit", data, "-o", spec), ("design", spec, "-o", policy), ("report", policy, data, "-o", page))
        cells = [f"{own.seconds:.1f} s, {own.megabytes:.0f} MB" for own in (measure(*each) for each in commands)]
        return [f"{count:,}", *cells, f"{policy.stat().st_size / 1e3:,.0f} kB"]


timed(1)  # compiles
table(("series", "`fit`", "`design`", "`report`", "policy file"), map(timed, (1, 1000)))

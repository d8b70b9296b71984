"""Writes the simulated latencies of the README: a calm week, and a day with a slowdown from 14:00 to 17:00."""

from pathlib import Path

import numpy as np

random = np.random.default_rng(7)
times = np.datetime64("2026-03-02T00:00:00") + np.arange(8 * 144) * np.timedelta64(10, "m")
hours = np.arange(len(times)) / 6
latency = (100 - 30 * np.cos((hours - 3) * np.pi / 12)) * random.lognormal(0, 0.06, len(times))
latency[random.random(len(times)) < 0.01] *= 3
latency[(hours >= 7 * 24 + 14) & (hours < 7 * 24 + 17)] *= 1.35
for name, rows in (("history.csv", slice(7 * 144)), ("today.csv", slice(7 * 144, None))):
    lines = (f"{time}Z,{value:.1f}\n" for time, value in zip(times[rows], latency[rows], strict=True))
    Path(__file__).with_name(name).write_text("time,latency_ms\n" + "".join(lines))

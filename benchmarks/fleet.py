"""A fleet's CPU counters, scraped each minute for over two weeks, as blocks of a real Prometheus."""

import subprocess
import time
from pathlib import Path

import numpy as np

METRIC = "cpu_seconds_total"
STEP = 60  # seconds
PAST, AHEAD = 14 * 86400 + 7200, 4 * 3600  # seconds. The coming hours are stored too, in place of scraping.
BLOCK = 18 * 3600  # seconds; a length that Prometheus compacts to
SHARDS = 10  # the label `shard` picks a tenth of the fleet
TARGETS = 500  # each is scraped at a second of its own


def _digits(numbers: np.ndarray, places: int) -> np.ndarray:
    return (numbers[:, None] // 10 ** np.arange(places - 1, -1, -1) % 10 + ord("0")).astype(np.uint8)


def _lines(number: int, hundredths: np.ndarray, times: np.ndarray) -> bytes:
    """One series in the OpenMetrics format."""
    labels = f'instance="10.0.{number % TARGETS // 250}.{number % 250}:9100",job="kubelet",namespace="shop"'
    head = f'{METRIC}{{{labels},pod="checkout-7d9f8b6c5-{number:05}",shard="{number % SHARDS}"}} '

    def each(text: str) -> np.ndarray:
        return np.tile(np.frombuffer(text.encode(), np.uint8), (len(times), 1))

    value = _digits(hundredths, 10)
    return np.hstack(
        [each(head), value[:, :-2], each("."), value[:, -2:], each(" "), _digits(times, 10), each("\n")]
    ).tobytes()


def fill(folder: Path, count: int) -> None:
    """Each series has a level, a daily wave, quieter weekends and noise. A fifth also have an hourly job, which
    makes their patterns the largest that a fit of two weeks gives."""
    random = np.random.default_rng(0)
    levels, peaks = random.lognormal(7, 0.5, count), random.uniform(0, 86400, count)
    totals = np.zeros(count, np.int64)
    now = int(time.time()) // STEP * STEP
    text = folder / "block.txt"
    folder.mkdir(exist_ok=True)
    for start in range((now - PAST) // BLOCK * BLOCK, now + AHEAD, BLOCK):
        times = np.arange(max(start, now - PAST), min(start + BLOCK, now + AHEAD), STEP)
        weekend = (times // 86400 + 3) % 7 >= 5
        with text.open("wb") as file:
            for number in range(count):
                wave = 0.3 * np.cos(2 * np.pi * (times - peaks[number]) / 86400) - 0.2 * weekend
                job = 0.5 * (times % 3600 < 600) * (number // SHARDS % 5 == 0)
                rises = levels[number] * (1 + wave + job + random.normal(0, 0.05, len(times)))
                counter = totals[number] + np.cumsum(rises.astype(np.int64))
                totals[number] = counter[-1]
                file.write(_lines(number, counter, times + 1 + number % TARGETS % (STEP - 1)))
            file.write(b"# EOF\n")
        backfill = ["promtool", "tsdb", "create-blocks-from", "--max-block-duration=18h", "openmetrics"]
        subprocess.run([*backfill, text, folder], check=True, capture_output=True)
    text.unlink()

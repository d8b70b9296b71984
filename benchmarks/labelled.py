"""Labelled real series, and the figures by which a detector is judged on them. docs/benchmarks.md defines those.

A folder holds a folder for each set of series, of `NAME.csv.gz` files with the columns timestamp, value and label.
"""

import argparse
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from stopwise import Detector, Policy
from stopwise.arrays import Bools, Floats, Ints

DATA = Path(os.environ.get("STOPWISE_DATA", "data"))
DAY = 86400
HISTORY_SHARE, MOST_HISTORY = 0.4, 14 * DAY
JOINED, EARLY, LATE = 10, 5, 10  # rows: between parts of one incident, and around it for a page to count
CLEAR_BEFORE = 50  # rows without a label before an added fault
MARK_ROWS = 30
FAULTS = {"step": np.full(60, 0.75), "ramp": np.linspace(0, 2, 400)}  # in ranges of the history

Counts = Counter[str]


@dataclass(frozen=True, eq=False)
class Labelled:
    group: str
    name: str
    times: Floats
    values: Floats
    labels: Bools
    history_rows: int = 0  # where the source sets them

    @cached_property
    def cut(self) -> int:
        """The rows of history."""
        ends = self.times[0] + min(HISTORY_SHARE * np.ptp(self.times), MOST_HISTORY)
        return self.history_rows or int(np.searchsorted(self.times, ends))

    @cached_property
    def interval(self) -> float:
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0]))

    @cached_property
    def incidents(self) -> Ints:
        """[incident, (first row, end)]"""
        rows = np.flatnonzero(self.labels)
        parts = np.split(rows, np.flatnonzero(np.diff(rows) > JOINED + 1) + 1) if len(rows) else []
        return np.array([(part[0], part[-1] + 1) for part in parts], np.int64).reshape(-1, 2)

    @cached_property
    def calm(self) -> Bools:
        """For each live row, whether it is near no incident."""
        calm = np.ones(len(self.values), bool)
        for first, end in self.incidents:
            calm[max(first - EARLY, 0) : end + LATE] = False
        return calm[self.cut :]

    @cached_property
    def faulty(self) -> dict[str, Floats]:
        """By fault, the live values up to its end, with it added to the first unlabelled stretch past a quarter."""
        low, high = np.quantile(self.values[: self.cut], [0.01, 0.99])
        labelled, found = np.r_[0, np.cumsum(self.labels)], {}
        for kind, shape in FAULTS.items():
            firsts = np.arange(self.cut + (len(self.values) - self.cut) // 4, len(self.values) - len(shape), 7)
            free = firsts[labelled[firsts + len(shape)] == labelled[np.maximum(firsts - CLEAR_BEFORE, 0)]]
            if len(free) and high > low:
                found[kind] = self.values[self.cut : free[0] + len(shape)].copy()
                found[kind][-len(shape) :] += (high - low) * shape
        return found


def begun_later(series: Labelled) -> Labelled:
    """The series without the first half of its history, which gives it another history and other places for faults."""
    rows = slice(series.cut // 2, None)
    return replace(series, times=series.times[rows], values=series.values[rows], labels=series.labels[rows])


def load(description: str | None, parser: argparse.ArgumentParser | None = None) -> list[Labelled]:
    """The series of the folder that the command line or STOPWISE_DATA names."""
    parser = parser or argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, default=DATA / "labelled")
    found = read(folder := parser.parse_args().folder)
    if not found:
        parser.error(f"{folder} holds no SET/NAME.csv.gz. docs/benchmarks.md says where the series come from.")
    return found


def _files(folder: Path) -> Iterator[tuple[str, str, Floats]]:
    """Each file's set, name and columns."""
    for path in sorted(folder.glob("*/*.csv.gz")):
        columns = np.loadtxt(path, delimiter=",", skiprows=1).T.copy()
        yield path.parent.name, path.name.removesuffix(".csv.gz"), columns


def read(folder: Path) -> list[Labelled]:
    return [Labelled(group, name, times, values, labels > 0) for group, name, (times, values, labels) in _files(folder)]


def read_hosts(folder: Path) -> list[Labelled]:
    """Each metric of each host. A file's columns are the time, the host's label or -1 for history, and the metrics."""
    found = []
    for group, host, (times, labels, *metrics) in _files(folder):
        history_rows = np.count_nonzero(labels < 0)
        for number, values in enumerate(metrics):
            found.append(Labelled(group, f"{host}-{number}", times, values, labels > 0, history_rows))
    return found


def pages_of(standing: Bools) -> Ints:
    return np.flatnonzero(standing & ~np.r_[False, standing[:-1]])


def judge(series: Labelled, detect: Callable[[Floats], Bools], faults: bool = True) -> Counts:
    """`detect` takes live values, and says for each whether an alarm stands after it."""
    standing = detect(series.values[series.cut :])
    pages = pages_of(standing)
    firsts, ends = (series.incidents[series.incidents[:, 0] >= series.cut] - series.cut).T
    counts = Counter(
        incidents=len(firsts),
        caught=np.count_nonzero(np.searchsorted(pages, firsts - EARLY) < np.searchsorted(pages, ends + LATE)),
        false=np.count_nonzero(series.calm[pages]),
        calm=np.count_nonzero(series.calm),
        held=np.count_nonzero(series.calm & standing),
    )
    counts["seconds"] = round(counts["calm"] * series.interval)
    for kind, values in series.faulty.items() if faults else ():
        standing = detect(values)
        counts[f"{kind}s"] = 1
        counts[kind] = int(standing[-1] and pages_of(standing)[-1] >= len(values) - len(FAULTS[kind]))
    return counts


def with_marks(series: Labelled, policy: Policy, key: str) -> Counts:
    """As `judge`, while someone looks every MARK_ROWS values, and marks the latest page by the labels."""
    detector = Detector(policy)

    def detect(values: Floats) -> Bools:
        times = series.times[series.cut :]
        standing = np.zeros(len(values), bool)
        for first in range(0, len(values), MARK_ROWS):
            rows = slice(first, first + MARK_ROWS)
            pages = []
            for decision in detector.update_many(key, values[rows], times[rows]):
                row = decision.position - 1
                pages += [row] * (decision.decision != "normal" and not standing[row])
                standing[row:] = decision.decision != "normal"
            if pages:
                detector.mark(key, real=not series.calm[pages[-1]])
        return standing

    return judge(series, detect, faults=False)


def figures(judged: Iterable[tuple[Labelled, Counts]]) -> dict[str, dict[str, float]]:
    """By set, and under "all" pooled, but for F1, which is the mean over the sets."""
    totals: dict[str, Counts] = defaultdict(Counter)
    for series, counts in judged:
        totals[series.group].update(counts)
    found = {group: _figures(counts) for group, counts in totals.items()}
    mean = float(np.mean([own["F1"] for own in found.values()]))
    return found | {"all": _figures(sum(totals.values(), Counter())) | {"F1": mean}}


def _figures(counts: Counts) -> dict[str, float]:
    return {
        "F1": 2 * counts["caught"] / max(counts["caught"] + counts["false"] + counts["incidents"], 1),
        "recall": counts["caught"] / max(counts["incidents"], 1),
        "false": counts["false"],
        "days": counts["seconds"] / DAY,
        "in alarm": counts["held"] / max(counts["calm"], 1),
        **{kind: counts[kind] / max(counts[f"{kind}s"], 1) for kind in FAULTS},
    }

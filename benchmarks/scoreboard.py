"""Stopwise beside three common detectors on labelled real series. docs/benchmarks.md defines the figures.

Stopwise runs as a user would run it, by `fit`, `design` and `replay`. Each other detector gives every value a score,
and is shown at whichever single setting gives it the best F1 on these very series, and then with each set left out of
that choice in turn.
"""

import json
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from krcf import RandomCutForest
from labelled import FAULTS, Counts, Labelled, figures, judge, load, with_marks
from measuring import measure, table

from stopwise import Policy
from stopwise.arrays import Bools, Floats

BUDGETS = (14, 30, 90)  # days
QUIET_ROWS = 10  # after which another detector's alarm ends
TRIMS = (0, 0.001, 0.01)  # the share of the history at each end that its range leaves out
MARGINS = (0, 0.1, 0.25, 0.5, 1, 2)  # beyond that range, in ranges
WINDOWS, MEANS, DEVIATIONS = (100, 300, 1000, 3000), (1, 3, 12, 60), (2, 3, 4, 5, 6, 8, 12)  # rows, rows, sd
FOREST = {"dimensions": 1, "shingle_size": 8, "num_trees": 30, "sample_size": 256, "random_seed": 1}
FOREST_THRESHOLDS = (1.5, 2, 2.5, 3, 3.5, 4)

Figures = dict[str, dict[str, float]]
Judged = dict[str, Counts]  # by setting


def write(path: Path, rows: dict[str, tuple[Floats, Floats]]) -> Path:
    with path.open("w") as file:
        file.write("key,timestamp,value\n")
        for key, (times, values) in rows.items():
            pairs = zip(times.tolist(), values.tolist(), strict=True)
            file.writelines(f"{key},{time:.0f},{value!r}\n" for time, value in pairs)
    return path


def run_stopwise(fleet: list[Labelled], flags: tuple[str, ...], marks: bool) -> Iterator[tuple[Labelled, Counts]]:
    named = {f"series-{series.name}": series for series in fleet}
    standing: dict[int, Bools] = {}  # by the identity of the values
    lives = {key: series.values[series.cut :] for key, series in named.items()}
    faulty = [{key: series.faulty[kind] for key, series in named.items() if kind in series.faulty} for kind in FAULTS]
    with tempfile.TemporaryDirectory() as name:
        spec, policy, data = (Path(name, file) for file in ("spec.toml", "policy.npz", "data.csv"))
        write(data, {key: (series.times[: series.cut], series.values[: series.cut]) for key, series in named.items()})
        measure("fit", data, "-o", spec, *flags)
        measure("design", spec, "-o", policy)
        if marks:
            yield from ((series, with_marks(series, Policy.load(policy), key)) for key, series in named.items())
            return
        for streams in filter(None, [lives, *faulty]):
            write(data, {key: (named[key].times[named[key].cut :][: len(own)], own) for key, own in streams.items()})
            standing |= {id(values): np.zeros(len(values), bool) for values in streams.values()}
            for decision in map(json.loads, measure("replay", policy, data, "--json").output.splitlines()):
                standing[id(streams[decision["key"]])][decision["position"] - 1 :] = decision["decision"] != "normal"
    for key, series in named.items():
        yield series, judge(series, lambda values, key=key: standing.get(id(values), standing[id(lives[key])]))


def stopwise(everything: list[Labelled], *flags: str, marks: bool = False) -> Figures:
    """The series of one set and interval are one fleet."""
    fleets = defaultdict(list)
    for series in everything:
        fleets[series.group, series.interval].append(series)
    return figures(pair for fleet in fleets.values() for pair in run_stopwise(fleet, flags, marks))


def beyond_range(trim: float) -> Callable[[Floats, Floats], Floats]:
    def scores(history: Floats, live: Floats) -> Floats:
        low, high = np.quantile(history, [trim, 1 - trim])
        return np.maximum(live - high, low - live) / max(high - low, 1e-100)

    return scores


def rolling_z(window: int, mean: int) -> Callable[[Floats, Floats], Floats]:
    """The mean of the last `mean` values, against the mean and deviation of the `window` values before those."""

    def scores(history: Floats, live: Floats) -> Floats:
        values = np.r_[history, live] - np.median(history)
        sums, squares = (np.r_[0, np.cumsum(power, dtype=np.longdouble)] for power in (values, values**2))
        ends = np.arange(len(history), len(values)) + 1
        middles = ends - mean
        firsts = np.maximum(middles - window, 0)
        level = (sums[middles] - sums[firsts]) / (middles - firsts)
        variance = (squares[middles] - squares[firsts]) / (middles - firsts) - level**2
        recent = (sums[ends] - sums[middles]) / mean
        return np.asarray(np.abs(recent - level) / np.sqrt(np.maximum(variance, 1e-12)), float)

    return scores


def forest_scores(history: Floats, live: Floats) -> Floats:
    forest, scores = RandomCutForest(FOREST), []
    for value in history.tolist():
        forest.update([value])
    for value in live.tolist():
        scores.append(forest.score([value]))
        forest.update([value])
    return np.array(scores)


def over_thresholds(series: Labelled, scorer: Callable[[Floats, Floats], Floats], thresholds: tuple) -> Judged:
    known: dict[int, Floats] = {}  # by the number of values, which differs for each fault

    def standing(values: Floats, threshold: float) -> Bools:
        if len(values) not in known:
            known[len(values)] = scorer(series.values[: series.cut], values)
        return np.convolve(known[len(values)] > threshold, np.ones(QUIET_ROWS))[: len(values)] > 0

    return {str(limit): judge(series, lambda values, limit=limit: standing(values, limit)) for limit in thresholds}


def rivals(series: Labelled) -> dict[str, Judged]:
    fixed = {
        f"{margin} ranges beyond the {trim:.1%} quantiles": counts
        for trim in TRIMS
        for margin, counts in over_thresholds(series, beyond_range(trim), MARGINS).items()
    }
    rolling = {
        f"{limit} sd, a mean of {mean} against {window}": counts
        for window, mean in product(WINDOWS, MEANS)
        for limit, counts in over_thresholds(series, rolling_z(window, mean), DEVIATIONS).items()
    }
    return {
        "fixed threshold": fixed,
        "rolling z-score": rolling,
        "Random Cut Forest": over_thresholds(series, forest_scores, FOREST_THRESHOLDS),
    }


def best_setting(judged: list[tuple[Labelled, Judged]]) -> str:
    def f1(setting: str) -> float:
        return figures((series, own[setting]) for series, own in judged)["all"]["F1"]

    return max(judged[0][1], key=f1)


def each_set_left_out(judged: list[tuple[Labelled, Judged]]) -> Figures:
    groups = {series.group for series, _ in judged}
    best = {group: best_setting([pair for pair in judged if pair[0].group != group]) for group in groups}
    return figures((series, own[best[series.group]]) for series, own in judged)


def row(name: str, found: Figures) -> tuple[str, ...]:
    own = found["all"]
    by_set = ", ".join(f"{each['F1']:.2f}" for group, each in found.items() if group != "all")
    shares = (f"{own[figure]:.2f}" for figure in ("recall", *FAULTS))
    return (
        name,
        f"{own['F1']:.2f}",
        by_set,
        *shares,
        f"{own['days'] / max(own['false'], 1):.0f}",
        f"{own['in alarm']:.1%}",
    )


if __name__ == "__main__":
    everything = load(__doc__)
    ours = {days: stopwise(everything, "--false-alarm-every", f"{days}d") for days in BUDGETS}
    rows = [
        row("Stopwise", stopwise(everything)),
        row("with marks", stopwise(everything, marks=True)),
        row("`--model fixed`", stopwise(everything, "--model", "fixed")),
    ]
    with ProcessPoolExecutor() as pool:
        judged = list(pool.map(rivals, everything))
    for name in judged[0]:
        pairs = [(series, own[name]) for series, own in zip(everything, judged, strict=True)]
        best = best_setting(pairs)
        rows.append(row(f"{name}, at {best}", figures((series, own[best]) for series, own in pairs)))
        rows.append(row(f"{name}, each set left out", each_set_left_out(pairs)))
    table(("detector", "F1", "by set", "recall", *FAULTS, "days to a false page", "in alarm"), rows)
    table(
        ("budget", "recall", *(f"false pages (allowed), {group}" for group in ours[BUDGETS[0]])),
        (
            (
                f"{days}d",
                f"{found['all']['recall']:.2f}",
                *(f"{own['false']} ({own['days'] / days:.0f})" for own in found.values()),
            )
            for days, found in ours.items()
        ),
    )

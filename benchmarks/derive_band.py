"""Derives the normal hypothesis of `stopwise_design.model.tuning` from the unlabelled rows of real series.

1. For each budget, find the reach at which the false pages of all series together are MARGIN times rarer than it asks.
2. At those reaches, count how the size of one score follows that of the last: FIRST_SIZES and GOING_ON.
3. Fit reach against budget on logarithmic scales. The slope gives TAIL, and the height EXCURSIONS, such that the
   certified time to a false alarm at each reach is the budget.
"""

import math
from unittest import mock

import numpy as np
from labelled import DAY, Labelled, begun_later, figures, judge, load
from measuring import table
from monitors import Monitor, designed

from stopwise.arrays import Floats
from stopwise.tracker.blocks import block_rows
from stopwise_design.model import scores
from stopwise_design.model.tuning import EXCURSIONS, TAIL

BUDGETS = (7, 10, 14, 21, 30, 45, 60, 90, 130, 180)  # days
MARGIN = 1.3  # for series other than these
REACHES = np.geomspace(0.9, 5, 36)
DAILY_BLOCKS = 300.0  # an interval at which a block is a day

Monitors = dict[Labelled, Monitor]


def set_reach(monitors: Monitors, days: float, reach: float) -> None:
    for series, monitor in monitors.items():
        monitor.set_budget(days, reach * (DAY / series.interval / block_rows(series.interval)) ** (1 / TAIL))


def needed_reach(monitors: Monitors, days: float) -> float:
    """From a line through the trials near the aim, since false pages are few and their count is rough."""
    rates = []
    for reach in REACHES:
        set_reach(monitors, days, reach)
        found = figures((series, judge(series, monitor, faults=False)) for series, monitor in monitors.items())["all"]
        rates.append(math.log((found["false"] + 0.5) / found["days"] * days * MARGIN))
    near = np.argsort(np.abs(rates))[:8]
    return math.exp(np.polyfit(np.array(rates)[near], np.log(REACHES[near]), 1)[1])


def transitions(monitors: Monitors) -> Floats:
    """[theta, size], counted over rows near no incident on which no alarm stood before."""
    counts = np.zeros((scores.THETAS, len(scores.SIZE_EDGES) + 1))
    for series, monitor in monitors.items():
        live = series.values[series.cut :]
        sizes = scores.SIZES[np.searchsorted(scores.EDGES, np.nan_to_num(monitor.trace(live)["residual"]), "right")]
        counted = series.calm[1:] & series.calm[:-1] & ~monitor(live)[:-1]
        np.add.at(counts, (np.minimum(sizes[:-1], scores.BEYOND)[counted], sizes[1:][counted]), 1)
    return counts


def rounded(numbers: Floats) -> tuple[float, ...]:
    return tuple(float(f"{number:.3g}") for number in numbers)


if __name__ == "__main__":
    everything = load(__doc__)
    monitors = {series: Monitor(series) for series in [*everything, *map(begun_later, everything)]}
    reaches, counts = [], []
    for days in BUDGETS:
        reaches.append(needed_reach(monitors, days))
        set_reach(monitors, days, reaches[-1])
        counts.append(transitions(monitors))
    pooled = np.sum(counts, axis=0) + 1
    first_sizes = rounded(pooled[scores.QUIET, 1:] / pooled[scores.QUIET, 1:].sum())
    going_on = tuple(rounded(row[1:] / row.sum()) for row in pooled[1:])
    slope, height = np.polyfit(np.log(BUDGETS), np.log(reaches), 1)
    # The certified time depends on `excursions * reach ** -tail` alone, so one design fixes the height.
    with mock.patch.multiple(scores, FIRST_SIZES=first_sizes, GOING_ON=going_on):
        leaving = EXCURSIONS * designed.__wrapped__(DAILY_BLOCKS, 30).certificate["reach"] ** -TAIL
    excursions = leaving * 30 * math.exp(height / slope)

    blocks = sum(series.calm.sum() / block_rows(series.interval) for series in monitors)
    table(
        ("budget, days", "reach needed", "on the line", "excursions a block, seen", "allowed"),
        (
            (days, *rounded([reach, line, own[scores.QUIET, 1:].sum() / blocks, excursions * line ** (-1 / slope)]))
            for days, reach, own, line in zip(
                BUDGETS, reaches, counts, np.exp(height + slope * np.log(BUDGETS)), strict=True
            )
        ),
    )
    print(
        f"\nEXCURSIONS = {excursions:.3g}\nTAIL = {1 / slope:.3g}\nFIRST_SIZES = {first_sizes}\nGOING_ON = {going_on}"
    )

"""Searches for `TUNING` of `stopwise_design.model.tuning`, and shows how tuning carries over to other series.

Tuning is two searches by CMA-ES: a wide one on the series and on each begun later, and a narrow one toward the aims on
the whole series. It is done on all series, and then with each source left out in turn.
"""

import argparse
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from multiprocessing import get_context
from pprint import pprint
from typing import Any

import cma
import numpy as np
from labelled import Counts, Labelled, begun_later, figures, judge, load, with_marks
from measuring import table
from monitors import Monitor

from stopwise.arrays import Floats
from stopwise_design.model.tuning import Tuning

# The search starts here, and a small penalty draws it back. These round values were themselves chosen with all the
# series in view, so the scores of the sources left out are somewhat too kind.
START = Tuning(
    level_rows=(18.0, 60.0, 350.0, 6000.0),
    mean_rows=(1.0, 2.2, 16.0, 50.0),
    mean_clips=(0.5, 8.0, 3.0, 5.0),
    weights=(0.9, 1.0, 2.3, 2.5),
    reach_powers=(1.0, 0.94, 0.6, 0.5),
    wary_shares=(1.0, 0.6, 0.1, 0.0),
    youth=0.6,
    peak_rise=3.0,
    peak_clip=0.7,
    unit_blocks=30.0,
    slow_floor=0.15,
    wary_power=0.25,
    wary_budgets=0.4,
    allowance_rows=50.0,
    pattern_gain=0.1,
    trend_rows=20000.0,
    side_ratios=(3.0, 3.0),
    spread_weight=1.3,
    spread_power=1.5,
    worse_factor=2.0,
)
# What is not searched: the fields that serve needs which the labelled series hardly test, and units of the others.
KEPT = {
    "reach_powers",
    "pattern_gain",
    "trend_rows",
    "youth",
    "side_ratios",
    "spread_weight",
    "spread_power",
    "worse_factor",
}
KEPT_ENTRIES = {("mean_rows", 0), ("wary_shares", 0), ("wary_shares", 3)}
FREE = [
    (name, index)
    for name, value in asdict(START).items()
    for index in range(np.size(value))
    if name not in KEPT and (name, index) not in KEPT_ENTRIES
]
DAYS = 14
MARGINS = {14: 1.2, 90: 1.3}  # by budget: how many times rarer than it allows false pages must be
RECALL_WORTH = 0.1  # against F1, so that the budget is spent
WIDE_STEP, NARROW_STEP = 0.2, 0.07
WIDE_AIMS = {"step": 0.84, "ramp": 0.93}
AIMS = {"F1": 0.645, "step": 0.855, "ramp": 0.96}  # of the narrow search
MOST_IN_ALARM = 0.012
MARKS_GAIN, NEARLY = 0.035, 0.012  # marks are slow to try, so they count only once the other aims are nearly met
SHRINKAGE = 0.008
Judged = list[tuple[Labelled, Counts]]
Monitors = dict[Labelled, Monitor]
_STUDIED: list[Labelled] = []  # the whole series, and then each begun later. The workers inherit it.


def decoded(logs: Floats) -> Tuning:
    """From the logarithms of the constants' ratios to the start."""
    fields = {name: np.atleast_1d(value).copy() for name, value in asdict(START).items()}
    for (name, index), log in zip(FREE, logs, strict=True):
        scaled = fields[name][index] * np.exp(log / 2 if name == "weights" else log)
        fields[name][index] = float(f"{max(scaled, 1) if name.endswith('_rows') else scaled:.3g}")
    return Tuning(**{name: tuple(value.tolist()) if len(value) > 1 else value.item() for name, value in fields.items()})


def monitors(logs: Floats, series: list[Labelled]) -> Monitors:
    return {each: Monitor(each, decoded(logs)) for each in series}


def judged(watching: Monitors, days: int = DAYS) -> Judged:
    return [(each, judge(each, own.set_budget(days), faults=days == DAYS)) for each, own in watching.items()]


def marked(watching: Iterable[tuple[Labelled, Monitor]]) -> Judged:
    return [(each, with_marks(each, own.set_budget(DAYS).policy, "key")) for each, own in watching]


def assessed(watching: Monitors, aims: Mapping[str, float]) -> tuple[float, dict[str, float]]:
    """The loss without marks, and the figures at the default budget."""
    found = {days: figures(judged(watching, days))["all"] for days in MARGINS}
    own = found[DAYS]
    shortfall = sum(max(aim - own[name], 0) for name, aim in aims.items())
    excess = max(own["in alarm"] - MOST_IN_ALARM, 0)
    spent = [found[days]["false"] * days * margin / found[days]["days"] for days, margin in MARGINS.items()]
    overspent = sum(max(share - 1, 0) for share in spent)
    return -own["F1"] - RECALL_WORTH * own["recall"] + shortfall + 4 * excess + overspent / 4, own


def wide_loss(logs: Floats) -> float:
    return assessed(monitors(logs, _STUDIED), WIDE_AIMS)[0] + SHRINKAGE * logs @ logs


def narrow_loss(logs: Floats) -> float:
    watching = monitors(logs, _STUDIED[: len(_STUDIED) // 2])
    loss, own = assessed(watching, AIMS)
    is_near = all(own[name] > aim - NEARLY for name, aim in AIMS.items())
    gain = figures(marked(watching.items()))["all"]["F1"] - own["F1"] if is_near else 0.0
    return loss + 2 * max(MARKS_GAIN - gain, 0)


def searched(loss: Callable[[Floats], float], start: Floats, step: float, generations: int) -> Any:
    loss(start)  # so that the workers inherit the fits and the designs
    search = cma.CMAEvolutionStrategy(start, step, {"verbose": -9, "seed": 1, "popsize": 16})
    with get_context("fork").Pool() as pool:
        for _ in range(generations):
            trials = search.ask()
            search.tell(trials, pool.map(loss, trials, 1))
    return search.result


def tuned(series: list[Labelled], generations: int) -> Floats:
    _STUDIED[:] = [*series, *map(begun_later, series)]
    wide = searched(wide_loss, np.zeros(len(FREE)), WIDE_STEP, generations).xfavorite
    return np.asarray(searched(narrow_loss, wide, NARROW_STEP, generations).xbest)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=20)
    everything = load(__doc__, parser)
    generations = parser.parse_args().generations
    whole = tuned(everything, generations)
    pprint(decoded(whole))
    sys.stdout.flush()
    left_out = {}
    for source in dict.fromkeys(each.group for each in everything):
        logs = tuned([each for each in everything if each.group != source], generations)
        left_out[source] = monitors(logs, [each for each in everything if each.group == source])
    in_turn = {each: own for watching in left_out.values() for each, own in watching.items()}
    trials = {
        "nothing (the start), on all": judged(monitors(0 * whole, everything)),
        **{f"the others, on {source}": judged(watching) for source, watching in left_out.items()},
        "the others, on each in turn": judged(in_turn),
        "the same, with marks": marked(in_turn.items()),
        "all, on all": judged(monitors(whole, everything)),
        "that, with marks": marked(monitors(whole, everything).items()),
    }
    shown = ("F1", "recall", "step", "ramp", "in alarm", "false", "days")
    rows = ((name, figures(pairs)["all"]) for name, pairs in trials.items())
    table(("tuned on", *shown), ((name, *(f"{own[figure]:.4g}" for figure in shown)) for name, own in rows))

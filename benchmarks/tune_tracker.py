"""Derives `TUNING` of `stopwise_design.model.tuning`, and shows how well tuning carries over to other series.

CMA-ES first tunes on each half of the series, taken by turns, and the result is scored on the other half. The
constants printed last come from a search on all of them.
"""

import argparse
from dataclasses import asdict
from multiprocessing import get_context
from pprint import pprint

import cma
import numpy as np
from labelled import DAY, Labelled, begun_later, figures, judge, load
from measuring import table
from monitors import Monitor

from stopwise.arrays import Floats
from stopwise.tracker.scales import block_rows
from stopwise_design.model.tuning import TAIL, Tuning

# The search starts here, and a small penalty draws it back. These round values were themselves chosen with all the
# series in view, so the halves' scores on each other are somewhat too kind.
START = Tuning(
    level_rows=(16.0, 45.0, 250.0, 7000.0),
    mean_rows=(1.0, 2.2, 16.0, 50.0),
    mean_clips=(0.5, 7.0, 2.5, 5.0),
    weights=(1.0, 1.0, 2.3, 2.6),
    reach_powers=(1.0, 1.0, 0.6, 0.5),
    wary_shares=(1.0, 0.7, 0.1, 0.0),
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
)
# What is not searched: the fields that serve needs which the labelled series hardly test, and units of the others.
KEPT = {"reach_powers", "pattern_gain", "trend_rows", "youth"}
KEPT_ENTRIES = {("mean_rows", 0), ("weights", 0), ("wary_shares", 0), ("wary_shares", 3)}
FREE = [
    (name, index)
    for name, value in asdict(START).items()
    for index in range(np.size(value))
    if name not in KEPT and (name, index) not in KEPT_ENTRIES
]
START_REACH, DAYS = 1.55, 14
REACHES = (1.0, 0.9, 1.15, 1.75)  # F1 is averaged over these multiples, so that it is not tuned to one threshold
LEAST_STEP, LEAST_RAMP, MOST_IN_ALARM = 0.85, 0.96, 0.012  # aims, with room for other series to do worse
SHRINKAGE = 0.008
_STUDIED: list[Labelled] = []  # which the workers inherit


def decoded(logs: Floats) -> tuple[Tuning, float]:
    """The constants and the reach, from the logarithms of their ratios to the start."""
    fields = {name: np.atleast_1d(value).copy() for name, value in asdict(START).items()}
    for (name, index), log in zip(FREE, logs[1:], strict=True):
        scaled = fields[name][index] * np.exp(log / 2 if name == "weights" else log)
        fields[name][index] = float(f"{max(scaled, 1) if name.endswith('_rows') else scaled:.3g}")
    plain = {name: tuple(value.tolist()) if len(value) > 1 else value.item() for name, value in fields.items()}
    return Tuning(**plain), START_REACH * np.exp(logs[0] / 3)


def scored(logs: Floats, series: list[Labelled], multiples: tuple[float, ...] = (1.0,)) -> list[dict[str, float]]:
    tuning, reach = decoded(logs)
    judged = {multiple: [] for multiple in multiples}
    for each in series:
        monitor = Monitor(each, tuning)
        own = reach * (DAY / each.interval / block_rows(each.interval)) ** (1 / TAIL)
        for multiple in multiples:
            counts = judge(each, monitor.set_budget(DAYS * multiple**TAIL, own * multiple), faults=multiple == 1)
            judged[multiple].append((each, counts))
    return [figures(pairs)["all"] for pairs in judged.values()]


def loss(logs: Floats) -> float:
    found = scored(logs, _STUDIED, REACHES)
    own = found[0]
    shortfall = max(LEAST_STEP - own["step"], 0) + max(LEAST_RAMP - own["ramp"], 0)
    excess = max(own["in alarm"] - MOST_IN_ALARM, 0)
    return -np.mean([each["F1"] for each in found]) + shortfall / 2 + 4 * excess + SHRINKAGE * logs @ logs


def tuned(series: list[Labelled], generations: int) -> Floats:
    _STUDIED[:] = [*series, *map(begun_later, series)]
    search = cma.CMAEvolutionStrategy(np.zeros(1 + len(FREE)), 0.2, {"verbose": -9, "seed": 1, "popsize": 16})
    with get_context("fork").Pool() as pool:
        for _ in range(generations):
            trials = search.ask()
            search.tell(trials, pool.map(loss, trials))
    return np.asarray(search.mean)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=20)
    everything = load(__doc__, parser)
    halves = [everything[0::2], everything[1::2]]
    first, second, whole = (tuned(series, parser.parse_args().generations) for series in (*halves, everything))
    trials = {
        "nothing (the start), on all": (0 * whole, everything),
        "the first half, on itself": (first, halves[0]),
        "the first half, on the second": (first, halves[1]),
        "the second half, on itself": (second, halves[1]),
        "the second half, on the first": (second, halves[0]),
        "all, on all": (whole, everything),
    }
    shown = ("F1", "recall", "step", "ramp", "in alarm")
    rows = ((name, scored(*trial)[0]) for name, trial in trials.items())
    table(("tuned on", *shown), ((name, *(f"{own[figure]:.3f}" for figure in shown)) for name, own in rows))
    pprint(decoded(whole)[0])

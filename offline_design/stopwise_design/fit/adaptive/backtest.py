"""What the real detector makes of a history: the alarms it raises, and the smallest added faults that it catches."""

import math
from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.engine import kernel
from stopwise.engine.decisions import Decision
from stopwise.engine.engine import NO_TIMES, Engine
from stopwise.policy import Policy
from stopwise.policy.adaptive import DOWN, LOW, SPIKE, UP
from stopwise.tracker.scales import lane_of
from stopwise_design.fit.history import Series, stepped

FAULTS = ("spike", "step", "ramp")
STEP_ROWS, RAMP_ROWS = 60, 400  # within which each must be caught; less in a short history
PLACES = 12  # in the history, at which faults are added
CAUGHT_SHARE = 0.75  # of the places
_SMALLEST, _LARGEST = 0.01, 300.0  # the sizes tried, in limits of a spike
_HALVINGS = 8
_FEWEST_VALUES = 50


@dataclass(frozen=True)
class Backtest:
    alarms: list[Decision]
    smallest: dict[str, float | None]  # by fault; None if no size was caught, or no calm place found
    rows: dict[str, int]  # over which each was added


def _engine(policy: Policy) -> Engine:
    """One whose keys start where their history does, even without times to show that."""
    engine = Engine(policy)
    assert engine.adaptive
    fitted = engine.adaptive.fitted.copy()
    fitted["level"] = fitted["first_level"]
    fitted["until"] = fitted["since"]
    engine.adaptive = engine.adaptive._replace(fitted=fitted)
    return engine


class Backtester:
    """Each key can be run once."""

    def __init__(self, policy: Policy) -> None:
        self._engine = _engine(policy)
        assert self._engine.adaptive
        self._sign = -1 if self._engine.adaptive.settings["direction"][0] == LOW else 1
        self._wanted = policy.hypotheses.index("high" if self._sign > 0 else "low")
        self._least_change = float(self._engine.adaptive.settings["min_change"][0])
        self._least_share = float(self._engine.adaptive.settings["min_share"][0])
        # Its keys are copies of a real one, as that was at one of the places.
        self._trials = _engine(policy)
        self._trials.index.add(np.arange(len(FAULTS) * PLACES))
        self._trials.admit()

    def _step(self, key: str, series: Series, rows: slice) -> list[Decision]:
        values = series.values[rows]
        slots = self._engine.index.add([key]).repeat(len(values))
        decisions = self._engine.step(slots, values, NO_TIMES if series.times is None else series.times[rows])
        return list(decisions) if len(decisions) else []

    def alarms(self, history: dict[str, Series]) -> list[Decision]:
        return _alarms(list(stepped(self._engine, history)))

    def run(self, key: str, series: Series) -> Backtest:
        count = len(series.values)
        rows = {"spike": 1, "step": min(STEP_ROWS, count // 6), "ramp": min(RAMP_ROWS, count // 3)}
        if count < _FEWEST_VALUES:
            return Backtest(self.alarms({key: series}), dict.fromkeys(FAULTS), rows)
        places = np.linspace(count // 3, count - rows["ramp"], PLACES).astype(np.int64)
        decisions = []
        copies = []
        for first, end in zip([0, *places[:-1]], places, strict=True):
            decisions += self._step(key, series, slice(first, end))
            slot = self._engine.index.find(key)
            copies.append([part[slot].copy() for part in self._engine.fleet])
        decisions += self._step(key, series, slice(places[-1], None))
        states = kernel.Fleet(*(np.stack(parts * len(FAULTS)) for parts in zip(*copies, strict=True)))

        lengths = np.repeat(list(rows.values()), PLACES)
        firsts = np.tile(places, len(FAULTS))
        positions = [decision.position for decision in decisions]
        undisturbed = np.searchsorted(positions, firsts + 1) == np.searchsorted(positions, firsts + lengths + 1)
        calm = undisturbed & (states.keys["last"][:, 0] <= 0)
        sizes = self._least_sizes(series, states, firsts, lengths)
        by_fault = zip(FAULTS, np.split(sizes, len(FAULTS)), np.split(calm, len(FAULTS)), strict=True)
        return Backtest(_alarms(decisions), {fault: _mostly_caught(own[ok]) for fault, own, ok in by_fault}, rows)

    def _least_sizes(self, series: Series, states: kernel.Fleet, firsts: Ints, lengths: Ints) -> Floats:
        """For each trial, by bisection of all at once; infinite where none is caught."""
        slots = np.arange(len(firsts), dtype=np.int32).repeat(lengths)
        starts = (np.cumsum(lengths) - lengths)[slots]
        within = np.arange(len(slots)) - starts
        rows = firsts[slots] + within
        shape = np.where(slots >= FAULTS.index("ramp") * PLACES, (within + 1) / lengths[slots], 1.0)
        times = NO_TIMES if series.times is None else series.times[rows]
        trackers = states.trackers[:, 0]
        if trackers["readings"]["counter"][0]:
            gains = shape * (1.0 if series.times is None else times - series.times[rows - 1])
            shape = np.cumsum(gains) - (np.cumsum(gains) - gains)[starts]
        lane = lane_of(UP if self._sign > 0 else DOWN, SPIKE)
        least_change = np.maximum(self._least_change, self._least_share * np.abs(trackers["course"]["origin"]))
        scale = np.maximum(trackers["scales"]["limits"][:, lane], least_change)
        constant = trackers["readings"]["step"] == 0  # which shows no scale of its own
        scale = np.where(constant, np.maximum(scale, 1), scale)
        low, high = _SMALLEST * scale, _LARGEST * scale
        ever = np.zeros(len(firsts), bool)
        values = series.values[rows]
        for _ in range(_HALVINGS):
            for part, state in zip(self._trials.fleet, states, strict=True):
                part[:] = state
            sizes = np.sqrt(low * high)
            decided = self._trials.step(slots, values + self._sign * sizes[slots] * shape, times).records
            caught = np.zeros(len(firsts), bool)
            caught[decided["slot"][decided["decision"] == self._wanted]] = True
            low = np.where(caught, low, sizes)
            high = np.where(caught, sizes, high)
            ever |= caught
        return np.where(ever, high, np.inf)


def _alarms(decisions: list[Decision]) -> list[Decision]:
    return [decision for decision in decisions if decision.decision != "normal" and not decision.by]


def _mostly_caught(sizes: Floats) -> float | None:
    size = np.sort(sizes)[math.ceil(CAUGHT_SHARE * len(sizes)) - 1] if len(sizes) else np.inf
    return float(size) if np.isfinite(size) else None

"""From the spec's `[adaptive]` table to the model that the runtime steps."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict
from datetime import date, datetime
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from stopwise.arrays import Floats, Records
from stopwise.policy import adaptive
from stopwise.policy.adaptive import SIDED_SCALES
from stopwise.settings import NEVER, seconds
from stopwise.tracker.pattern import DAY
from stopwise_design.model.adaptive_spec import DAY_NAMES, FIRST_YEAR, LAST_YEAR, Adaptive, Fitted
from stopwise_design.model.tuning import TUNING, Tuning

NOMINAL_INTERVAL = 300.0  # for data without times: the commonest among the series from which the model was learnt
# By default a level must stay for a whole cycle of the daily pattern, and for enough values to be measured.
ACCEPT_SECONDS, ACCEPT_ROWS = DAY, 72
_FOR_EVER = 1e300
_DIRECTIONS = {"up": adaptive.HIGH, "down": adaptive.LOW, "both": 0}
_WEEK = 7 * 86400


def runtime_model(
    given: Adaptive, hypotheses: Sequence[str], budget: float, reach: float, tuning: Tuning = TUNING
) -> adaptive.Adaptive:
    """Its rows of `fitted` from 1 on are those of `given.keys`."""
    meanings = np.array([adaptive.MEANINGS[name] for name in hypotheses], np.int8)
    days = calendar(given.timezone, given.days_off)
    return adaptive.Adaptive(settings(given, budget, reach, tuning), *fitted_rows(given), days, meanings)


def fitted_rows(given: Adaptive) -> tuple[Records, Floats]:
    """A model's `fitted` and `profiles`."""
    fitted = np.zeros(1 + len(given.keys), adaptive.FITTED)
    profiles: list[float] = []
    for row, series in zip(fitted, [given.series, *given.keys.values()], strict=True):
        row["interval"] = given.interval or NOMINAL_INTERVAL
        row["spreads_first"] = -1
        row["counter"] = given.kind == "counter"
        row["weekend"] = [*(name in given.weekend for name in DAY_NAMES), True]
        if series is not None:
            _fill(row, series, profiles)
    return fitted, np.array(profiles, float)


def settings(given: Adaptive, budget: float, reach: float, tuning: Tuning = TUNING) -> Records:
    accept_seconds, accept_rows = _acceptance(given.accept_after, timed=given.interval is not None)
    fields = asdict(tuning) | {
        "reach": reach,
        "tail": given.tail,
        "budget": budget,
        "interval": given.interval or NOMINAL_INTERVAL,
        "min_change": given.min_change,
        "min_share": given.min_percent / 100,
        "accept_seconds": accept_seconds,
        "accept_rows": accept_rows,
        "direction": _DIRECTIONS[given.direction],
        "timed": given.interval is not None,
        "budget_in_time": given.budget_in == "time",
        "stuck": given.stuck,
        "noisy": given.noisy,
        "rests": True,
        "kind": adaptive.KINDS[given.kind],
    }
    return np.array([tuple(fields[name] for name in adaptive.SETTINGS.names or ())], adaptive.SETTINGS)


def _acceptance(given: str | int | None, timed: bool) -> tuple[float, float]:
    """The seconds and the observations for which a level must stay."""
    if given is None:
        return (ACCEPT_SECONDS, ACCEPT_ROWS) if timed else (0, ACCEPT_SECONDS / NOMINAL_INTERVAL)
    if isinstance(given, int):
        return 0, given
    return _FOR_EVER if given == NEVER else seconds(given), 0


def _fill(row: Any, series: Fitted, profiles: list[float]) -> None:
    """Write one series into its row, and its pattern and spreads at the end of `profiles`."""
    for name in ("observations", "since", "until", "level", "noise", "units", "step", "longest_run", "phase"):
        row[name] = getattr(series, name)
    row["low_units"] = series.low_units or series.units[:SIDED_SCALES]
    row["roughness"] = series.roughness
    row["usual_roughness"] = series.usual_roughness
    row["reset_to"] = series.reset_to
    if beat := series.beat:
        row["beat_height"] = beat.height
        row["beat_window"] = beat.window
        row["beat_due"] = beat.due
        row["beat_days"] = sum(1 << DAY_NAMES.index(day) for day in set(beat.days))
    if family := series.family:
        row["family"] = True
        for name in ("newcomers", "grace", "tolerance"):
            row[name] = getattr(family, name)
    row["counter"] = series.counter
    row["regular"] = series.regular
    row["interval"] = series.interval or row["interval"]
    row["first_level"] = series.level if series.first_level is None else series.first_level
    row["trend"] = series.trend_per_day / DAY
    if len(series.pattern) == 2:
        row["weekend"][:-1] = np.array(series.days) == 1
    last_day_off = max(np.flatnonzero(row["weekend"][:-1]), default=-1)
    row["kinds"] = [*series.days, series.days[last_day_off]]
    row["variance"] = np.mean(np.square(series.pattern)[series.days]) if series.pattern else 0
    row["pattern_first"] = len(profiles)
    for day in series.pattern:
        row["slots"] = len(day)
        profiles += day
    if series.spreads:
        row["spreads_first"] = len(profiles)
        row["spreads_weekly"] = len(series.spreads) > 1
        for day in [*series.spreads, series.spreads[last_day_off]] if row["spreads_weekly"] else series.spreads:
            profiles += day


def calendar(timezone: str, days_off: Sequence[str]) -> adaptive.Calendar:
    numbers = [(date.fromisoformat(day) - date(1970, 1, 1)).days for day in days_off]
    marks = np.zeros(max(numbers, default=-1) + 1, bool)
    marks[numbers] = True
    return adaptive.Calendar(*_clock_changes(timezone), marks)


@cache
def _clock_changes(timezone: str) -> tuple[Floats, Floats]:
    """When the zone's offset changes, and the offsets. `zoneinfo` does not list these, so they are searched for."""
    zone = ZoneInfo(timezone)

    def offset(time: int) -> float:
        return (datetime.fromtimestamp(time, zone).replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds() - time

    changes = []
    offsets = [offset(0)]
    for week in range(0, (LAST_YEAR - FIRST_YEAR) * 53 * _WEEK, _WEEK):
        if offset(week + _WEEK) != offsets[-1]:
            times = range(week, week + _WEEK + 1)
            changes.append(times[bisect_left(times, True, key=lambda time: offset(time) != offsets[-1])])
            offsets.append(offset(week + _WEEK))
    return np.array(changes, float), np.array(offsets)

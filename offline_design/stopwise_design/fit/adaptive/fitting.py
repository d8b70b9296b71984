"""The whole adaptive fit: estimate each series, design the policy, and try it on the history."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tomli_w

from stopwise.engine.decisions import Decision
from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise.policy.adaptive import GREATEST_VALUE
from stopwise.tracker.pattern import DAY
from stopwise.tracker.readings import LEAST_INTERVAL
from stopwise_design.designer import design
from stopwise_design.fit.adaptive import advice
from stopwise_design.fit.adaptive.backtest import Backtest, Backtester
from stopwise_design.fit.adaptive.series import FEWEST_VALUES, entry, find_shape
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import Series, long_enough
from stopwise_design.model.adaptive import calendar, settings
from stopwise_design.model.spec import Spec, load_spec

WEEK_SHARE = 0.9  # of a week, under which a history is taken to lack part of one
_WARNED = 10  # series
_LATEST_TIME = 1e12
_PREAMBLE = """\
# Fitted by `stopwise fit` on {observations:,} observations of {series:,} series.
# false_alarm_every is the least mean number of observations between false alarms on one key.
# The series' entries say where each starts. From there it follows its own level, trend, pattern and scale.

"""

Counted = Callable[[Collection[str], str], Iterable[str]]  # goes through keys, and may show how far it has come


@dataclass(frozen=True)
class Fit:
    document: dict[str, Any]  # the spec
    entries: dict[str, dict[str, Any]]  # each key's part of it
    policy: Policy
    backtests: dict[str, Backtest]
    observations: int
    objections: dict[str, list[str]]  # by key; its history does not keep the budget
    advice: list[str]
    notes: list[str]

    @cached_property
    def text(self) -> str:
        preamble = _PREAMBLE.format(observations=self.observations, series=len(self.entries))
        return preamble + tomli_w.dumps(self.document, indent=2)

    def warnings(self) -> list[str]:
        """The objections as sentences for the first few keys, and then what can be done."""
        lines = [f"{key[:200]!r}: {reasons[0]}." for key, reasons in list(self.objections.items())[:_WARNED]]
        if len(self.objections) > _WARNED:
            lines.append(f"So it is with {len(self.objections) - _WARNED:,} more series, which --json lists.")
        if self.objections:
            lines.append(
                " ".join(["If those were incidents, all is well. If not, expect more like them.", *self.advice])
            )
        return lines

    @property
    def alarms(self) -> list[Decision]:
        """Those that the history raises, in the order of time."""
        alarms = (alarm for backtest in self.backtests.values() for alarm in backtest.alarms)
        return sorted(alarms, key=lambda alarm: (alarm.time or 0, alarm.position))


def fit(history: dict[str, Series], wishes: Wishes, counted: Counted = lambda keys, doing: keys) -> Fit:
    """Each series of `history` is in the order of time."""
    intervals = [interval for series in long_enough(history).values() if (interval := series.interval)]
    # The fastest series sets the count. A slower one has fewer observations in the same time, and is told so.
    interval = max(float(f"{min(intervals):.6g}"), LEAST_INTERVAL) if intervals else None
    usable = {key: series for key, series in history.items() if len(series.values) >= FEWEST_VALUES}
    _check_ranges(usable)
    entries = estimate(usable, wishes, interval, counted)

    def document(wishes: Wishes, keys: Iterable[str]) -> dict[str, Any]:
        spec = wishes.document(interval, len(history))
        own = {key: entries[key] for key in keys}
        spec["adaptive"] |= {"keys": own} if len(history) > 1 else {"series": own.popitem()[1]}
        return spec

    spec = load_spec(whole := document(wishes, entries))
    policy = design(spec)
    tester = Backtester(policy)
    backtests = {key: tester.run(key, usable[key]) for key in counted(usable, "trying faults")}
    objections = {
        key: [f"its history raises {len(backtest.alarms):,} alarms, and the budget for false ones is {allowed:.2g}"]
        for key, backtest in backtests.items()
        if advice.is_noisy(len(backtest.alarms), allowed := _allowed(spec, usable[key]))
    }

    def alarms_under(other: Wishes) -> int:
        tester = Backtester(design(load_spec(document(other, objections))))
        return sum(len(tester.alarms(key, usable[key])) for key in objections)

    noise = [alarm for key in objections for alarm in backtests[key].alarms]
    remedies = advice.remedies(noise, wishes, interval, alarms_under) if noise else []
    observations = sum(len(series.values) for series in usable.values())
    notes = _notes(entries, len(history), wishes, interval)
    return Fit(whole, entries, policy, backtests, observations, objections, remedies, notes)


def estimate(
    history: dict[str, Series], wishes: Wishes, interval: float | None, counted: Counted = lambda keys, doing: keys
) -> dict[str, dict[str, Any]]:
    """Each series' entry in the spec."""
    bare = load_spec(wishes.document(interval, 1)).adaptive
    assert bare
    days = calendar(bare.timezone, bare.days_off)
    constants = settings(bare, 0, 0)
    entries = {}
    for key in counted(history, "fitting"):
        series = history[key] if interval else Series(history[key].values, None)
        entries[key] = entry(find_shape(key, series, days, wishes.weekends), constants)
        if interval and not series.interval:  # a trend for each observation would be taken for one in time
            entries[key].pop("trend_per_day", None)
    return entries


def _check_ranges(history: dict[str, Series]) -> None:
    if max(np.abs(series.values).max() for series in history.values()) > GREATEST_VALUE:
        raise InputError("has values beyond 1e30. Remove them, scale the series, or use --model fixed.")
    if any(series.times is not None and np.abs(series.times).max() > _LATEST_TIME for series in history.values()):
        raise InputError("has times that are thousands of years away. Check the column of times.")


def _allowed(spec: Spec, series: Series) -> float:
    """The false alarms that the budget allows in a history."""
    assert spec.adaptive and spec.watch
    in_time = spec.adaptive.budget_in == "time" and series.interval and spec.adaptive.interval
    slower = (series.interval or 1) / (spec.adaptive.interval or 1) if in_time else 1
    return len(series.values) * slower / spec.watch.false_alarm_every


def _notes(entries: dict[str, dict[str, Any]], keys: int, wishes: Wishes, interval: float | None) -> list[str]:
    notes = []
    if len(entries) < keys:
        notes.append(f"{keys - len(entries):,} series have under {FEWEST_VALUES} values, and will start as new keys.")
    spans = [own.get("until", 0) - own.get("since", 0) for own in entries.values()]
    if interval and (short := sum(span < WEEK_SHARE * 7 * DAY for span in spans)):
        notes.append(
            f"{short:,} series have less than a week of history. If their nights or weekends differ from what it "
            "shows, the first ones may alarm; a week or two of history prevents that."
        )
    if wishes.timezone is None and any("pattern" in own for own in entries.values()):
        notes.append("the daily pattern follows UTC. If it follows local clocks, name their zone with --timezone.")
    return notes

"""The whole adaptive fit: estimate each series, design the policy, and try it on the history."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import tomli_w

from stopwise.engine.decisions import Decision
from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise.policy.adaptive import GREATEST_VALUE
from stopwise.series_keys import NO_FAMILIES, Ephemeral
from stopwise.tracker.pattern import DAY
from stopwise.tracker.readings import LEAST_INTERVAL
from stopwise_design.designer import design
from stopwise_design.fit.adaptive import advice
from stopwise_design.fit.adaptive.backtest import Backtest, Backtester
from stopwise_design.fit.adaptive.estimating import Estimator, in_families
from stopwise_design.fit.adaptive.series import FEWEST_VALUES
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import FEWEST, GREATEST_FIXED, Series, long_enough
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
    _check_ranges(history)
    if wishes.kind == "auto" and len(kinds := {series.kind for series in history.values()}) == 1:
        wishes = replace(wishes, kind=kinds.pop())
    alone = len(history) == 1  # and then its fit is for any key
    ephemeral = NO_FAMILIES if alone else wishes.ephemeral_labels
    interval = _interval(history, ephemeral)
    estimator = Estimator(replace(wishes, ephemeral=()) if alone else wishes, interval, FEWEST_VALUES)
    ordered = counted(in_families(history, ephemeral), "fitting")
    estimates = list(estimator.estimates((key, history[key]) for key in ordered))
    entries = {each.name: each.entry for each in estimates}
    usable = {each.name: each.series or history[each.name] for each in estimates}
    long_enough(usable or history)
    served = _served(history, entries, ephemeral)

    def document(wishes: Wishes, keys: Iterable[str]) -> dict[str, Any]:
        spec = wishes.document(interval, estimator.fleet_size)
        own = {key: entries[key] for key in keys}
        spec["adaptive"] |= {"series": own.popitem()[1]} if alone else {"keys": own}
        return spec

    spec = load_spec(whole := document(wishes, entries))
    policy = design(spec)
    tester = Backtester(policy)
    backtests = {key: tester.run(key, usable[key]) for key in counted(usable, "trying faults")}
    for name, members in served.items():
        if "family" in entries[name]:
            backtests[name] = replace(backtests[name], alarms=tester.alarms(members))
    objections = {
        key: [f"its history raises {len(backtest.alarms):,} alarms, and the budget for false ones is {allowed:.2g}"]
        for key, backtest in backtests.items()
        if advice.is_noisy(len(backtest.alarms), allowed := sum(_allowed(spec, each) for each in served[key].values()))
    }

    def alarms_under(other: Wishes) -> int:
        tester = Backtester(design(load_spec(document(other, objections))))
        return sum(len(tester.alarms(served[key])) for key in objections)

    noise = [alarm for key in objections for alarm in backtests[key].alarms]
    remedies = advice.remedies(noise, wishes, interval, alarms_under) if noise else []
    observations = sum(len(series.values) for members in served.values() for series in members.values())
    notes = _notes(entries, len(history) - sum(map(len, served.values())), wishes, interval)
    return Fit(whole, entries, policy, backtests, observations, objections, remedies, notes)


def _interval(history: dict[str, Series], ephemeral: Ephemeral) -> float | None:
    """The fastest series sets the count. A slower one has fewer observations in the same time, and is told so."""
    timed = {key: series for key, series in history.items() if series.interval}
    long = [series for series in timed.values() if len(series.values) >= FEWEST]
    telling = long or [series for key, series in timed.items() if ephemeral.family_of(key)]
    return max(float(f"{min(each.interval or 0 for each in telling):.6g}"), LEAST_INTERVAL) if telling else None


def _served(history: dict[str, Series], entries: Collection[str], ephemeral: Ephemeral) -> dict[str, dict[str, Series]]:
    """By entry, the series that start from it."""
    served: dict[str, dict[str, Series]] = {name: {} for name in entries}
    for key, series in history.items():
        name = key if key in entries else ephemeral.family_of(key)
        if name in served:
            served[name][key] = series
    return served


def _check_ranges(history: dict[str, Series]) -> None:
    greatest = max(np.abs(series.values).max(initial=0) for series in history.values())
    if greatest > GREATEST_FIXED:
        raise InputError("has values beyond 1e30. Remove them, or scale the series.")
    if greatest > GREATEST_VALUE:
        raise InputError("has values beyond 1e30. Remove them, scale the series, or use --model fixed.")
    if any(
        series.times is not None and np.abs(series.times).max(initial=0) > _LATEST_TIME for series in history.values()
    ):
        raise InputError("has times that are thousands of years away. Check the column of times.")


def _allowed(spec: Spec, series: Series) -> float:
    """The false alarms that the budget allows in a history."""
    assert spec.adaptive and spec.watch
    in_time = spec.adaptive.budget_in == "time" and series.interval and spec.adaptive.interval
    slower = (series.interval or 1) / (spec.adaptive.interval or 1) if in_time else 1
    return len(series.values) * slower / spec.watch.false_alarm_every


def _notes(entries: dict[str, dict[str, Any]], unfitted: int, wishes: Wishes, interval: float | None) -> list[str]:
    notes = []
    if unfitted:
        notes.append(f"{unfitted:,} series have under {FEWEST_VALUES} values, and will start as new keys.")
    spans = [own.get("until", 0) - own.get("since", 0) for own in entries.values()]
    if interval and (short := sum(span < WEEK_SHARE * 7 * DAY for span in spans)):
        notes.append(
            f"{short:,} series have less than a week of history. If their nights or weekends differ from what it "
            "shows, the first ones may alarm; a week or two of history prevents that."
        )
    if wishes.timezone is None and any("pattern" in own for own in entries.values()):
        notes.append("the daily pattern follows UTC. If it follows local clocks, name their zone with --timezone.")
    return notes

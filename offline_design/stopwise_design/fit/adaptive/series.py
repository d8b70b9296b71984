"""From the history of one series to its entry in the spec."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stopwise.arrays import Floats, Records
from stopwise.policy.adaptive import DRIFT, SCALES, SIDED_SCALES, SPIKE, Calendar
from stopwise.tracker import blocks, readings, scales
from stopwise.tracker.numbers import ROUNDING, TINY
from stopwise.tracker.pattern import DAY, DAY_OFF
from stopwise_design.fit.adaptive import medians, pattern
from stopwise_design.fit.adaptive.beats import find_beat
from stopwise_design.fit.adaptive.incidents import in_incidents
from stopwise_design.fit.adaptive.units import Residuals, clipped_mean, find_units
from stopwise_design.fit.history import Series
from stopwise_design.model.adaptive import NOMINAL_INTERVAL

FEWEST_VALUES = 5  # a key with fewer starts from nothing
FEWEST_RISES = 12  # of a counter that is not named as one
RISES_TO_A_RESET = 10
REGULAR_SHARE, REGULAR_JITTER = 0.8, 0.25  # so many of the steps in time are within so much of the interval
RECENT_HALVES, SETTLED_HALVES = 3, 14  # of blocks, from which a level is taken
NEW_REGIME = 2.0  # units of drift between the two, at which the recent level is preferred
_COUNTER_NAME = re.compile(r"[\w:]*_total\b")
_DIGITS = 3


@dataclass(frozen=True, eq=False)
class Shape:
    """What can be found of a series without the tuned constants."""

    fields: dict[str, Any]
    rest: Residuals
    pattern: pattern.Pattern | None
    trend_over_history: float

    def course_at(self, times: Floats, calendar: Calendar) -> Floats:
        """What the trend and the pattern add to the level."""
        course: Floats = self.fields["trend_per_day"] / DAY * (times - self.fields["until"])
        if self.pattern:
            course += pattern.expected_at(self.pattern, pattern.Days.of(times, calendar)) - _centre(self.pattern)
        return course


def is_counter(key: str, series: Series) -> bool:
    """As its kind says, or else whether the values only rise, but for a few deep falls."""
    if series.kind != "auto":
        return series.kind == "counter"
    values = series.values
    changes = np.diff(values)
    rises = int(np.count_nonzero(changes > 0))
    falls = np.flatnonzero(changes < 0)
    resets = np.count_nonzero(values[falls + 1] < readings.RESET_SHARE * values[falls])
    if values.min() < 0 or 2 * resets < len(falls) or RISES_TO_A_RESET * len(falls) > len(values):
        return False
    if _COUNTER_NAME.match(key):
        return len(falls) <= max(rises // 2, 1)
    return rises >= max(FEWEST_RISES, RISES_TO_A_RESET * len(falls))


def _step(changes: Floats, interval: float, counter: bool) -> float:
    """As `readings.note_change` finds it."""
    moves = np.abs(changes[changes != 0])
    if not len(moves):
        return 0.0
    whole = moves == np.floor(moves)
    if counter:
        return 1 / interval if whole.all() else TINY
    return max(float(np.where(whole, 1.0, moves).min()), TINY)


def _longest_run(changes: Floats) -> int:
    """Of repeats. The very longest is left out where others come nowhere near it, since that may be an incident."""
    runs = np.sort(np.diff(np.flatnonzero(np.r_[True, changes != 0, True])) - 1)
    is_incident = len(runs) > runs[-1] > readings.STUCK_FACTOR * runs[-2]
    return int(runs[-2] if is_incident else runs[-1])


def find_shape(key: str, series: Series, calendar: Calendar, weekends: Sequence[Sequence[int]]) -> Shape:
    """`series` is in the order of time, and has at least FEWEST_VALUES."""
    timed = series.interval is not None
    interval = max(series.interval or NOMINAL_INTERVAL, readings.LEAST_INTERVAL)
    values = series.values
    times = series.times if series.times is not None and timed else interval * np.arange(1.0 - len(values), 1)
    changes = np.diff(values)
    elapsed = np.diff(times)
    usable = (changes >= 0) & (elapsed > 0)
    counter = is_counter(key, series) and int(usable.sum()) >= FEWEST_VALUES - 1
    step = _step(changes, interval if timed else 1.0, counter)
    fields: dict[str, Any] = {
        "observations": len(values),
        "interval": interval if timed else None,
        "regular": timed and bool(np.mean(np.abs(elapsed / interval - 1) < REGULAR_JITTER) >= REGULAR_SHARE),
        "counter": counter,
        "since": float(times[0]),
        "until": float(times[-1]),
        "step": step,
        "longest_run": _longest_run(changes),
    }
    if counter:
        deep = values[1:] < readings.RESET_SHARE * values[:-1]
        fields["reset_to"] = float(values[1:][deep].max(initial=0))
        values = changes[usable] / elapsed[usable] if timed else changes[usable]
        times = times[1:][usable]
    latest = times >= times[-1] - max(pattern.MOST_DAYS * DAY, pattern.MOST_DAYS * interval)
    values = values[latest]
    times = times[latest]

    if fields["regular"] or not timed:
        fields["beat"] = find_beat(values, times, interval, step, calendar if timed else None)
    days = pattern.Days.of(times, calendar)
    off = np.isin(days.weekday, [*weekends[0], DAY_OFF])[days.day]
    trend = pattern.find_trend(times, values, off & timed)
    fields["trend_per_day"] = trend * DAY
    rest = values - trend * (times - fields["until"])
    found = None
    spreads = np.ones(len(rest))
    if timed and interval <= DAY:
        if found := pattern.find_pattern(days, rest, interval, weekends):
            rest = rest - found.held_out + _centre(found)
        least = max(step, ROUNDING * abs(medians.of(rest)))
        if (by_hour := pattern.find_spreads(days, rest, max(least, TINY))) is not None:
            fields["spreads"] = [_significant(day) for day in by_hour]
            spreads = pattern.spreads_at(days, by_hour)
    level = medians.of(rest)
    calm = ~in_incidents(rest, spreads, blocks.block_rows(interval), max(step, ROUNDING * abs(level)))
    gaps = np.diff(times[calm], prepend=times[0]) > readings.GAP_INTERVALS * interval
    residuals = Residuals(rest[calm] - level, spreads[calm], gaps, interval, step, level)
    return Shape(fields, residuals, found, trend * (fields["until"] - fields["since"]))


def _centre(found: pattern.Pattern) -> float:
    """The mean over a week. It is moved into the level, which then reads as the series' own."""
    return float(found.profiles[list(found.kinds[:-1])].mean())


def _level(rest: Residuals, end_first: Floats, drift: float, bound: float) -> float:
    """The level at one end of the history: that of the week there, or of a regime that has lasted into that end."""
    half_block = blocks.block_rows(rest.interval) // 2
    week = end_first[: SETTLED_HALVES * half_block]
    halves = np.arange(len(week)) // half_block
    levels = medians.by_group(halves, np.ascontiguousarray(week), halves[-1] + 1)
    usual = np.sort(levels)[round((len(levels) - 1) / 2)]  # one of them, so that some are alike
    latest = levels[:RECENT_HALVES] - usual
    if latest.min() > NEW_REGIME * drift or latest.max() < -NEW_REGIME * drift:
        usual = levels[0]
    alike = np.abs(levels - usual) <= NEW_REGIME * drift
    return rest.level + clipped_mean(week[alike[halves]], bound)


def _significant(numbers: Any) -> Any:
    return [float(f"{number:.{_DIGITS}g}") for number in numbers]


def entry(shape: Shape, settings: Records) -> dict[str, Any]:
    """The fields of `adaptive_spec.Fitted`, with the digits that matter, and without those at their defaults."""
    rest = shape.rest
    fields = dict(shape.fields)
    by_lane, noise, *roughness = find_units(settings, rest)
    units = by_lane[:SCALES]
    spike_unit = by_lane[SPIKE::SCALES].max()
    places = _DIGITS - 1 - math.floor(math.log10(by_lane.min()))
    bound = settings["mean_clips"][0, DRIFT] * max(noise, rest.step, scales.LEAST_NOISE * spike_unit)
    level = round(_level(rest, rest.values[::-1], units[DRIFT], bound), places)
    fields["first_level"] = round(_level(rest, rest.values, units[DRIFT], bound) - shape.trend_over_history, places)
    fields["trend_per_day"] = round(fields["trend_per_day"], places + 1)
    if shape.pattern:
        fields["phase"] = round(shape.pattern.phase, 1)
        fields["days"] = list(shape.pattern.kinds[:-1]) if len(shape.pattern.profiles) > 1 else None
        profiles = (shape.pattern.profiles - _centre(shape.pattern)).tolist()
        fields["pattern"] = [[round(value, places - 1) for value in profile] for profile in profiles]
    fields["roughness"], fields["usual_roughness"] = _significant(roughness)
    if _significant(by_lane[SCALES:]) != _significant(units[:SIDED_SCALES]):
        fields["low_units"] = _significant(by_lane[SCALES:])
    always = {"level": level, "noise": _significant([noise])[0], "units": _significant(units)}
    return always | {name: value for name, value in fields.items() if value or name in ("first_level", "reset_to")}

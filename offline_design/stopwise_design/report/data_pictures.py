"""What a policy makes of some data: each series with its expected range, the evidence, and the alarms."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stopwise.arrays import Floats, Records
from stopwise.engine import baseline
from stopwise.engine.engine import Engine, traced
from stopwise.policy import Policy
from stopwise.policy.adaptive import BURST, LANES, SCALES, STUCK_SCORE
from stopwise_design.fit.history import Series, stepped
from stopwise_design.model.laws import Law, make_law
from stopwise_design.report.drawing import Picture, colour, finish, label, legend
from stopwise_design.report.runs import Run

_MOST_SPANS = 2000  # alarms drawn of one series
_LASTING = np.arange(LANES) % SCALES >= BURST  # the lanes that one value cannot decide
_LOOKS = 100  # at a key's limits, which move slowly
_MARGIN = 0.5  # around the values, in their range
_MOST_NAMES = 25
_SCORES_SHOWN = 3.0
_RANGE = 3.0
_TAILS = (0.00135, 0.99865)  # beyond that range of a normal law


@dataclass(frozen=True, eq=False)
class _Traced:
    """A run, with what each value did."""

    run: Run
    trace: Records
    skew: float
    counter: bool
    lasting: Floats | None  # under the adaptive model, the least limit of a change that lasts


def _traced(policy: Policy, run: Run) -> _Traced:
    engine = Engine(policy)
    series = run.series
    if series.times is not None:  # a newcomer starts from what its family was as it came
        later = [(series.times[0], math.inf)]
        stepped(engine, {key: own.without(later) for key, own in run.family.items() if own.times is not None})
    (slot,) = engine.index.add([run.key])
    traces = []
    lasting = []
    for rows in np.array_split(np.arange(len(series.values)), min(len(series.values), _LOOKS)):
        times = None if series.times is None else series.times[rows]
        traces.append(traced(engine, run.key, series.values[rows], times)[1])
        lasting += [engine.fleet.trackers["scales"]["limits"][slot][:, _LASTING].min(initial=np.inf)] * len(rows)
    skew = float(engine.baselines.fitted["skew"][engine.fleet.baselines["row"][slot]].sum())
    counter = bool(engine.fleet.trackers["readings"]["counter"][slot].any())
    return _Traced(run, np.concatenate(traces), skew, counter, np.array(lasting) if engine.adaptive else None)


def data_pictures(policy: Policy, runs: list[Run]) -> Iterator[Picture]:
    for run in runs:
        figure = Figure((10.5, 4.2), layout="constrained")
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        x = _axis(bottom, run.series)
        own = _traced(policy, run)
        _values(top, x, policy, own)
        caption = f"Values: {len(x):,}. Alarms: {len(run.alarms):,}."
        if own.lasting is not None:
            _scores(bottom, x, own.trace)
            caption += " A value beyond the outer range alarms soon, and a change beyond the inner one if it lasts."
            caption += " This is a counter, so its rate is shown." * own.counter
        else:
            _evidence(bottom, x, policy, own.trace)
        yield finish(figure, run.key, caption)


def fleet_picture(policy: Policy, runs: list[Run]) -> Picture:
    """Alarms that line up have a common cause."""
    alarmed = [run for run in runs if run.alarms]
    dated = all(_has_dates(run.series) for run in runs)
    figure = Figure((10.5, min(1.2 + 0.18 * len(alarmed), 5)), layout="constrained")
    axes = figure.subplots()
    spans = defaultdict(list)
    for place, run in enumerate(alarmed):
        x = _dates(run.series) if dated else np.arange(1, len(run.series.values) + 1)
        for alarm in run.alarms[:_MOST_SPANS]:
            spans[alarm.start.decision].append((place, *x[list(run.rows(alarm))]))
    marks = []
    for decision, own in spans.items():
        places, firsts, lasts = map(np.array, zip(*own, strict=True))
        shade = colour(policy.hypotheses.index(decision))
        axes.hlines(places, firsts, lasts, color=shade, linewidth=3)
        marks.append(axes.plot(firsts, places, "|", color=shade, markeredgewidth=2)[0])
    if len(alarmed) <= _MOST_NAMES:
        axes.set_yticks(range(len(alarmed)), [label(run.key) for run in alarmed])
    else:
        axes.set_ylabel("series with alarms")
    axes.set(xlabel="time (UTC)" if dated else "position", ylim=(len(alarmed), -1))
    legend(axes, marks, list(spans))
    return finish(figure, "When alarms stood", "One line for each series that had any.")


def _has_dates(series: Series) -> bool:
    return series.times is not None and 1e8 < series.times.min() <= series.times.max() < 1e11


def _dates(series: Series) -> Any:
    assert series.times is not None
    return (series.times * 1000).astype("datetime64[ms]")


def _axis(axes: Any, series: Series) -> Any:
    if not _has_dates(series):
        axes.set_xlabel("position")
        return np.arange(1, len(series.values) + 1)
    axes.set_xlabel("time (UTC)")
    return _dates(series)


def _expected_range(policy: Policy, own: _Traced) -> tuple[Floats, Floats] | None:
    trace = own.trace
    edges = policy.encoding.edges
    if own.lasting is not None:
        return trace["expected"] - trace["below"], trace["expected"] + trace["scale"]
    if np.isfinite(trace["scale"]).any():
        grid = np.sinh(np.linspace(-8, 8, 801))
        low, high = np.interp([-_RANGE, _RANGE], [baseline.symmetric(u, own.skew) for u in grid], grid)
        return trace["expected"] + low * trace["scale"], trace["expected"] + high * trace["scale"]
    nominal = policy.problem.sets[policy.quiet].nominal if policy.problem else None
    if edges is None or nominal is None or len(nominal) > 1:
        return None
    given = policy.spec["hypotheses"][policy.hypotheses[policy.quiet]].get("law")
    law = make_law(given) if isinstance(given, dict) and "family" in given else None
    low, high = law.frozen.ppf(_TAILS) if isinstance(law, Law) else np.interp(_TAILS, nominal[0].cumsum()[:-1], edges)
    predicted = own.run.series.values - trace["residual"]
    return predicted + low, predicted + high


def _values(axes: Any, x: Any, policy: Policy, own: _Traced) -> None:
    run = own.run
    values = np.clip(own.trace["value"] if own.counter else run.series.values, -1e300, 1e300)
    shown = {"values": axes.plot(x, values, color="#333", linewidth=0.6)[0]}
    if bounds := _expected_range(policy, own):
        shown["expected range"] = axes.fill_between(x, *bounds, color=colour(policy.quiet), alpha=0.18, linewidth=0)
    if own.lasting is not None:
        inner = own.trace["expected"] - own.lasting, own.trace["expected"] + own.lasting
        shown["if it lasts"] = axes.fill_between(x, *inner, color=colour(policy.quiet), alpha=0.35, linewidth=0)
    for alarm in run.alarms[:_MOST_SPANS]:
        shade = colour(policy.hypotheses.index(alarm.start.decision))
        shown[f"alarm: {alarm.start.decision}"] = axes.axvspan(*x[list(run.rows(alarm))], color=shade, alpha=0.25)
    # Neither a few spikes nor the wide range of a new key must flatten the rest.
    if len(known := values[np.isfinite(values)]):
        low, high = np.quantile(known, [0.002, 0.998])
        if high > low:
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, low - _MARGIN * (high - low)), min(top, high + _MARGIN * (high - low)))
    if categories := policy.encoding.categories:
        axes.set_yticks(range(len(categories[:30])), [label(name) for name in categories[:30]])
    legend(axes, list(shown.values()), list(shown))


def _scores(axes: Any, x: Any, trace: Records) -> None:
    scores = np.where(trace["residual"] == STUCK_SCORE, np.nan, trace["residual"])
    (line,) = axes.plot(x, np.clip(scores, -_SCORES_SHOWN, _SCORES_SHOWN), color="#333", linewidth=0.6)
    limits = [axes.axhline(limit, color="#777", linestyle=":") for limit in (-1, 1)]
    legend(axes, [line, limits[0]], ["score", "limit"])


def _evidence(axes: Any, x: Any, policy: Policy, trace: Records) -> None:
    states = trace["state"]
    evidence = np.where(states[:, None] >= 0, policy.table.log_z[states], np.nan)
    if policy.normal is None:
        evidence = np.clip(evidence - evidence[:, [policy.quiet]], -50, 50)
    shown = {
        f"for {name}": axes.plot(x, evidence[:, k], color=colour(k), linewidth=0.7)[0]
        for k, name in enumerate(policy.hypotheses)
        if policy.normal is not None or k != policy.quiet
    }
    if policy.normal is not None:
        shown["alarm threshold"] = axes.axhline(policy.certificate["threshold"], color="#777", linestyle=":")
    axes.set_ylabel("evidence")
    legend(axes, list(shown.values()), list(shown))

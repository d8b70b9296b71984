"""What a policy makes of some data: each series with its expected range, the evidence, and the alarms."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stopwise.arrays import Floats, Records
from stopwise.engine import baseline
from stopwise.engine.decisions import Decision
from stopwise.engine.engine import Engine, traced
from stopwise.policy import Policy
from stopwise_design.fit.history import Series
from stopwise_design.model.laws import Law, make_law
from stopwise_design.report.drawing import Picture, colour, finish, label, legend

DRAWN = 12
_RANGE = 3.0
_TAILS = (0.00135, 0.99865)  # beyond that range of a normal law


@dataclass(frozen=True, eq=False)
class Run:
    key: str
    series: Series
    changes: list[Decision]
    trace: Records
    skew: float


def run_series(engine: Engine, history: dict[str, Series]) -> list[Run]:
    """Those with the most changes of decision come first."""
    runs = []
    for key, series in history.items():
        if len(series.values):
            decisions, trace = traced(engine, key, series.values, series.times)
            rows = engine.fleet.baselines["row"][engine.index.find(key)]
            runs.append(
                Run(
                    key,
                    series,
                    list(decisions.changes()),
                    trace,
                    float(engine.baselines.fitted["skew"][rows].sum()),
                )
            )
    return sorted(runs, key=lambda run: -len(run.changes))


def data_pictures(policy: Policy, runs: list[Run]) -> Iterator[Picture]:
    for run in runs[:DRAWN]:
        figure = Figure((10.5, 4.6), layout="constrained")
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        x = _axis(bottom, run.series)
        _values(top, x, policy, run)
        _evidence(bottom, x, policy, run)
        yield finish(figure, run.key, f"{len(x):,} observations, {len(run.changes):,} changes of decision.")


def _axis(axes: Any, series: Series) -> Any:
    if series.times is None or not 1e8 < series.times.min() <= series.times.max() < 1e11:
        axes.set_xlabel("position")
        return np.arange(1, len(series.values) + 1)
    axes.set_xlabel("time (UTC)")
    return (series.times * 1000).astype("datetime64[ms]")


def _expected_range(policy: Policy, run: Run) -> tuple[Floats, Floats] | None:
    trace, edges = run.trace, policy.encoding.edges
    if np.isfinite(trace["scale"]).any():
        grid = np.sinh(np.linspace(-8, 8, 801))
        low, high = np.interp([-_RANGE, _RANGE], [baseline.symmetric(u, run.skew) for u in grid], grid)
        return trace["expected"] + low * trace["scale"], trace["expected"] + high * trace["scale"]
    nominal = policy.extras.get(f"set{policy.quiet}_nominal")
    if edges is None or nominal is None or len(nominal) > 1:
        return None
    given = policy.spec["hypotheses"][policy.hypotheses[policy.quiet]].get("law")
    law = make_law(given) if isinstance(given, dict) and "family" in given else None
    low, high = law.frozen.ppf(_TAILS) if isinstance(law, Law) else np.interp(_TAILS, nominal[0].cumsum()[:-1], edges)
    predicted = run.series.values - trace["residual"]
    return predicted + low, predicted + high


def _values(axes: Any, x: Any, policy: Policy, run: Run) -> None:
    values = np.clip(run.series.values, -1e300, 1e300)
    shown = {"values": axes.plot(x, values, color="#333", linewidth=0.6)[0]}
    if bounds := _expected_range(policy, run):
        shown["expected range"] = axes.fill_between(x, *bounds, color=colour(policy.quiet), alpha=0.25, linewidth=0)
    ends = [decision.position - 1 for decision in run.changes[1:]] + [len(x) - 1]
    for decision, end in list(zip(run.changes, ends, strict=False))[:2000]:
        if (k := policy.hypotheses.index(decision.decision)) != policy.quiet:
            shown[f"alarm: {decision.decision}"] = axes.axvspan(
                x[decision.position - 1], x[end], color=colour(k), alpha=0.25
            )
    # A few spikes must not flatten the rest.
    low, high = np.quantile(values, [0.002, 0.998])
    if high > low and np.ptp(values) > 3 * (high - low):
        axes.set_ylim(
            max(low - (high - low), values.min() - 0.1 * (high - low)), min(high + (high - low), values.max())
        )
    if categories := policy.encoding.categories:
        axes.set_yticks(range(len(categories[:30])), [label(name) for name in categories[:30]])
    legend(axes, list(shown.values()), list(shown))


def _evidence(axes: Any, x: Any, policy: Policy, run: Run) -> None:
    states = run.trace["state"]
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

"""Delays for a shift of one standard deviation, with every detector tuned to the same false-alarm interval.

Each detector has one knob, set by bisection to the most sensitive value that keeps the interval on all streams of
a scenario. Other settings are the defaults. A detector starts afresh after each alarm.
"""

from collections.abc import Callable

import numpy as np
from changepoint_online import Focus, Gaussian
from measuring import table
from river import drift
from scipy import signal

from stopwise import Detector
from stopwise.arrays import Floats
from stopwise_design import design, load_spec
from stopwise_design.fit.budget import Budget
from stopwise_design.fit.fixed.fitting import fit
from stopwise_design.fit.fixed.model import Wishes
from stopwise_design.fit.history import Series

INTERVAL, CALM, BEFORE, AFTER, TRIALS = 2000, 150_000, 300, 1500, 300
CUSUM_CLIP = 1.5
FirstAlarm = Callable[[Floats], int]  # the number of values up to and including the first alarm, or 0
Noise = Callable[[int], Floats]
random = np.random.default_rng(0)


def clean(size: int) -> Floats:
    return random.normal(size=size)


def contaminated(size: int) -> Floats:
    return np.where(random.random(size) < 0.02, random.choice([-10.0, 10.0], size), clean(size))


def correlated(size: int) -> Floats:
    return np.asarray(signal.lfilter([0.6], [1, -0.8], clean(size + 50))[50:])


def of_river(make: Callable[[], drift.ADWIN | drift.PageHinkley]) -> FirstAlarm:
    def first(values: Floats) -> int:
        detector = make()
        return next(
            (n for n, value in enumerate(values.tolist(), 1) if detector.update(value) or detector.drift_detected), 0
        )

    return first


def of_focus(threshold: float) -> FirstAlarm:
    def first(values: Floats) -> int:
        detector = Focus(Gaussian(loc=0))
        return next(
            (
                n
                for n, value in enumerate(values.tolist(), 1)
                if detector.update(value) or detector.statistic() > threshold
            ),
            0,
        )

    return first


def of_cusum(threshold: float) -> FirstAlarm:
    """Page's CUSUM on each side, told the size of the shift, on values clipped as in Huber's robust test."""

    def first(values: Floats) -> int:
        alarmed = np.zeros(len(values), bool)
        for side in (values, -values):
            sums = np.cumsum(np.clip(side - 0.5, -CUSUM_CLIP, CUSUM_CLIP))
            alarmed |= sums - np.minimum(np.minimum.accumulate(sums), 0) > threshold
        return int(alarmed.argmax()) + 1 if alarmed.any() else 0

    return first


def of_stopwise(history: Floats) -> Callable[[float], FirstAlarm]:
    """As `stopwise fit --shift 1 --tolerance 0` makes it; the knob is the promised interval."""
    spec = fit({"x": Series(history, None)}, Wishes(shift=1, tolerance=0), Budget(INTERVAL, in_seconds=False)).document

    def make(promise: float) -> FirstAlarm:
        policy = design(load_spec(spec | {"watch": {"normal": "normal", "false_alarm_every": promise}}))
        return lambda values: next((decision.position for decision in Detector(policy).update_many("x", values)), 0)

    return make


def interval(first: FirstAlarm, values: Floats) -> float:
    """Stops early once the interval is clearly missed."""
    at = alarms = 0
    while at < len(values) and alarms <= 2 * CALM / INTERVAL:
        taken = first(values[at : at + 10 * INTERVAL])
        at, alarms = at + (taken or 10 * INTERVAL), alarms + bool(taken)
    return min(at, len(values)) / max(alarms, 1)


def tuned(make: Callable[[float], FirstAlarm], low: float, high: float, streams: list[Floats]) -> FirstAlarm:
    for _ in range(8):
        first = make(middle := (low * high) ** 0.5)
        low, high = (low, middle) if all(interval(first, values) >= INTERVAL for values in streams) else (middle, high)
    return make(high)


def delay(first: FirstAlarm, trials: list[Floats]) -> str:
    """Trials with a false alarm before the change are left out, and a miss counts as the whole trial."""
    delays = np.array([taken - BEFORE for values in trials if (taken := first(values) or len(values)) > BEFORE])
    return f"{delays.mean():.1f} ± {delays.std() / len(delays) ** 0.5:.1f}"


def scenario(noises: dict[str, Noise]) -> None:
    streams = [noise(CALM) for noise in noises.values()][::-1]
    trials = [
        [noise(BEFORE + AFTER) + (np.arange(BEFORE + AFTER) >= BEFORE) for _ in range(TRIALS)]
        for noise in noises.values()
    ]
    knobs = {
        "Stopwise, fixed model": (of_stopwise(next(iter(noises.values()))(20_000)), 20, 20_000),
        "clipped CUSUM": (of_cusum, 2, 100),
        "river PageHinkley": (lambda knob: of_river(lambda: drift.PageHinkley(threshold=knob)), 20, 1000),
        "river ADWIN": (lambda knob: of_river(lambda: drift.ADWIN(delta=float(np.exp(-knob)))), 0.001, 200),
        "changepoint_online Focus": (of_focus, 5, 300),
    }
    detectors = ((name, tuned(*knob, streams)) for name, knob in knobs.items())
    table(
        ("detector", "least interval", *(f"delay, {name}" for name in noises)),
        (
            (name, f"{min(interval(first, s) for s in streams):,.0f}", *(delay(first, t) for t in trials))
            for name, first in detectors
        ),
    )


scenario({"clean": clean, "2% outliers": contaminated})
scenario({"AR(1) 0.8": correlated})

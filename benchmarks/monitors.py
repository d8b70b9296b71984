"""The adaptive model on labelled series, in process, with its constants open to change."""

from dataclasses import replace
from functools import cache

import numpy as np
from labelled import DAY, Labelled

from stopwise import Policy
from stopwise.arrays import Bools, Floats, Records
from stopwise.engine.engine import Engine, traced
from stopwise.policy import adaptive
from stopwise.series_keys import NO_FAMILIES
from stopwise_design import design, load_spec
from stopwise_design.fit.adaptive.series import Shape, entry, find_shape
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import Series
from stopwise_design.model.adaptive import calendar, runtime_model, settings
from stopwise_design.model.adaptive_spec import Adaptive, Fitted
from stopwise_design.model.tuning import TUNING, Tuning


@cache
def _shape(series: Labelled) -> Shape:
    history = Series(series.values[: series.cut], series.times[: series.cut])
    return find_shape(series.name, history, calendar("UTC", []), Wishes().weekends)


@cache
def designed(interval: float, days: float) -> Policy:
    """A policy for keys without history."""
    watch = {"normal": "normal", "false_alarm_every": days * DAY / interval}
    return design(load_spec({"watch": watch, "adaptive": {"interval": interval, "noisy": True}}))


class Monitor:
    """One series' monitor, as `fit` and `design` make it. Without `fitted` the key starts from nothing."""

    def __init__(self, series: Labelled, tuning: Tuning = TUNING, fitted: bool = True) -> None:
        self._series, self._tuning = series, tuning
        self._given = Adaptive(interval=series.interval, noisy=True)
        if fitted:
            fields = entry(_shape(series), settings(self._given, 0, 0, tuning))
            self._given = Adaptive(interval=series.interval, noisy=True, series=Fitted(**fields))
        self._engine: Engine

    def set_budget(self, days: float, reach: float | None = None) -> "Monitor":
        """`reach` takes the place of that which the designer would choose."""
        policy = designed(self._series.interval, days)
        budget = days * DAY / self._series.interval
        reach = reach or policy.certificate["reach"]
        model = runtime_model(self._given, policy.hypotheses, budget, reach, self._tuning)
        self._engine = Engine(replace(policy, extras=adaptive.to_arrays(model, [], NO_FAMILIES)))
        return self

    @property
    def policy(self) -> Policy:
        return self._engine.policy

    def _times(self, values: Floats) -> Floats:
        return self._series.times[self._series.cut :][: len(values)]

    def trace(self, values: Floats) -> Records:
        return traced(self._engine, str(len(self._engine.index)), values, self._times(values))[1]

    def __call__(self, values: Floats) -> Bools:
        """Whether an alarm stands after each live value. Each call is a key of its own."""
        slots = self._engine.index.add([str(len(self._engine.index))]).repeat(len(values))
        decided = self._engine.step(slots, values, self._times(values)).records
        lengths = np.diff(np.r_[0, decided["row"], len(values)])
        return np.r_[False, decided["decision"] != self._engine.policy.normal].repeat(lengths)

"""What a user can say to the adaptive fit."""

from dataclasses import dataclass
from typing import Any

from stopwise.series_keys import Ephemeral
from stopwise.tracker.pattern import DAY
from stopwise_design.fit.budget import FEWEST, Budget
from stopwise_design.model.adaptive import NOMINAL_INTERVAL
from stopwise_design.model.adaptive_spec import DAY_NAMES, Adaptive
from stopwise_design.model.tuning import EXCURSIONS, TAIL

DEFAULT_DAYS = 14  # between false alarms; on real series this is about where caught incidents and false pages balance
_USUAL_WEEKENDS = (("sat", "sun"), ("fri", "sat"))


@dataclass(frozen=True)
class Wishes:
    budget: Budget | None = None
    per_fleet: bool = False
    direction: str = "both"
    min_change: float = 0.0
    min_percent: float = 0.0
    accept_after: str | int | None = None
    timezone: str | None = None
    weekend: tuple[str, ...] = ()  # found from the history, if none is named
    days_off: tuple[str, ...] = ()
    kind: str = "auto"
    ephemeral: tuple[str, ...] | None = None  # by default, those of pods

    def stated_budget(self, interval: float | None) -> Budget:
        if self.budget:
            return self.budget
        if interval is None:
            return Budget(DEFAULT_DAYS * DAY / NOMINAL_INTERVAL, in_seconds=False)
        return Budget(max(DEFAULT_DAYS * DAY, FEWEST * interval), in_seconds=True)

    @property
    def weekends(self) -> list[list[int]]:
        """The sets of weekdays to try as days off."""
        tried = [self.weekend] if self.weekend else _USUAL_WEEKENDS
        return [[DAY_NAMES.index(name) for name in weekend] for weekend in tried]

    @property
    def ephemeral_labels(self) -> Ephemeral:
        return Adaptive(ephemeral=None if self.ephemeral is None else list(self.ephemeral)).ephemeral_labels

    def document(self, interval: float | None, keys: int) -> dict[str, Any]:
        """A spec that lacks only the series."""
        budget = self.stated_budget(interval)
        sharing = keys if self.per_fleet else 1
        optional = {
            "interval": interval,
            "min_change": self.min_change,
            "min_percent": self.min_percent,
            "accept_after": self.accept_after,
            "weekend": list(self.weekend),
            "days_off": list(self.days_off),
        }
        # A stuck or a noisy gauge has neither a direction nor a size, so it is not among what these single out.
        any_change = self.direction == "both" and not (self.min_change or self.min_percent)
        labels = {} if self.ephemeral is None else {"ephemeral": list(self.ephemeral)}
        always = {
            "kind": self.kind,
            "budget_in": "time" if budget.in_seconds else "observations",
            "direction": self.direction,
            "stuck": any_change,
            "noisy": any_change,
            "timezone": self.timezone or "UTC",
            "excursions": EXCURSIONS,
            "tail": TAIL,
        }
        return {
            "watch": {"normal": "normal", "false_alarm_every": budget.observations(interval, sharing)},
            "adaptive": {name: value for name, value in optional.items() if value} | labels | always,
        }

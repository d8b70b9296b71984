"""When each query is fitted, and putting the new policy in place. One fit runs at a time."""

import os
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from stopwise.atomic import sync_folder
from stopwise.daemon.state.groups import Group
from stopwise.monitor.config import FIT_FIELDS, OTHERS, MonitorConfig, Watched
from stopwise.monitor.fitting import Fitting, Job, policy_path

_LEAD_IN, _LEAD_IN_SHARE = 60, 0.1  # instants, and at most this share of the history, that are watched and not fitted
_FIRST_RETRY, _LAST_RETRY = 2.0, 900.0  # seconds; it doubles with each failure
_EARLY_SHARE = 1 / 24  # of the time between refits, after which a policy without any history is fitted again


def settings_of(watched: Watched) -> list[Any]:
    """What a policy depends on, beside the expression."""
    return [getattr(watched, field) for field in ("every", "history", *FIT_FIELDS)]


class Schedule:
    def __init__(self, config: MonitorConfig, folder: Path, wake: Callable[[], None]) -> None:
        self.watched = dict(config.queries)
        if config.takes_messages:
            self.watched[OTHERS] = next(iter(config.queries.values()))
        self.due = dict.fromkeys(self.watched, 0.0)  # Unix times
        self.counts = {name: Counter({"success": 0, "failure": 0}) for name in config.queries}
        self.failures = Counter[str]()  # in a row
        self.running: Fitting | None = None
        self._config = config
        self._folder = folder
        self._wake = wake

    def fitted(self, name: str, when: float, group: Group) -> None:
        """Plan the next fit after one that succeeded."""
        refit = self.watched[name].refit
        bare = not group.policy.spec["adaptive"].get("keys")
        early = max(_EARLY_SHARE * refit, min(refit, _LEAD_IN * self.watched[name].every))
        self.due[name] = np.inf if name == OTHERS else when + (early if bare else refit)
        self.failures[name] = 0

    def failed(self, name: str) -> None:
        pause = min(_FIRST_RETRY * 2.0 ** min(self.failures[name], 20), _LAST_RETRY, self.watched[name].refit)
        self.due[name] = time.time() + pause
        self.failures[name] += 1

    def start_due(self, groups: dict[str, Group]) -> None:
        name = min(self.due, key=lambda name: (self.due[name] > time.time(), name in groups, self.due[name]))
        if self.running is None and self.due[name] <= time.time():
            self.running = Fitting(self._job(name, groups.get(name)))
            self.running.start(self._config, self._wake)

    def finished(self) -> Fitting | None:
        if self.running is None or not self.running.done:
            return None
        fitting = self.running
        self.running = None
        return fitting

    def keep(self, fitting: Fitting) -> Path:
        """Give a new policy's file its lasting name."""
        assert fitting.policy
        path = policy_path(self._folder, fitting.job.name, fitting.policy.hash)
        os.replace(fitting.job.output, path)
        sync_folder(self._folder)
        return path

    def sweep(self, groups: dict[str, Group]) -> None:
        """Delete the files that are not in use. Call it only when the stored state names these groups."""
        used = {policy_path(self._folder, name, group.policy.hash) for name, group in groups.items()}
        for path in set(self._folder.iterdir()) - used if self.running is None else ():
            with suppress(OSError):
                path.unlink()

    def _job(self, name: str, group: Group | None) -> Job:
        watched = self.watched[name]
        job = {
            "prometheus": self._config.prometheus,
            "name": name,
            "watched": watched,
            "output": str(self._folder / "new.npz"),
        }
        latest = watched.grid.latest() / 1000
        if name == OTHERS:
            return Job.model_validate(job | {"until": None})
        if group is None:
            lead_in = min(_LEAD_IN * watched.every, _LEAD_IN_SHARE * watched.history)
            return Job.model_validate(job | {"until": watched.grid.at_or_before(latest - lead_in) / 1000})
        fleet = group.engine.fleet
        names = group.engine.index.names
        # A hold also covers a change in the direction that is not watched, and begins a value after its alarm.
        held = np.union1d(group.alarmed(), np.flatnonzero(fleet.trackers["standing"][:, 0]))
        previous = str(policy_path(self._folder, name, group.policy.hash))
        keys = {"known": names(np.arange(len(group))), "held": names(held)}
        return Job.model_validate(job | keys | {"until": latest, "previous": previous})

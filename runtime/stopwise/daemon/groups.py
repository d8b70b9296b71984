"""The keys that one policy serves, and moving keys from one policy to another."""

import fnmatch
import hashlib
import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Ints
from stopwise.daemon.config import Route
from stopwise.engine import kernel, tracker_state
from stopwise.engine.engine import Engine, grown
from stopwise.policy import Policy

RUN_LENGTH_BOUNDS = 2 ** np.arange(21)


def _fingerprint(*parts: object) -> str:
    return hashlib.sha256(
        b"".join(p.tobytes() if isinstance(p, np.ndarray) else repr(p).encode() for p in parts)
    ).hexdigest()[:16]


class Group:
    """An engine, with what the daemon adds: when each key was last heard, what is unsaved, and counts."""

    def __init__(self, route: Route, policy: Policy, seed: int) -> None:
        self.name, self.patterns, self.policy, self.seed = route.label, route.keys, policy, seed
        self.matches = re.compile("|".join(map(fnmatch.translate, route.keys))).match
        self.engine = Engine(policy, seed)
        self._heard = np.zeros(0, np.float32)  # good to 2 s after a year
        self._touched: list[NDArray[np.int32]] = []
        self.saved_keys = 0
        self.run_lengths = np.zeros((len(policy.hypotheses), len(RUN_LENGTH_BOUNDS) + 1), np.int64)
        self.run_length_sums = np.zeros(len(policy.hypotheses))

    def __len__(self) -> int:
        return len(self.engine.index)

    @property
    def heard(self) -> NDArray[np.floating[Any]]:
        """When each key last sent a value, on the daemon's own clock."""
        if len(self._heard) < len(self):
            self._heard = grown(self._heard, len(self._heard), len(self))
        return self._heard[: len(self)]

    def outline(self) -> dict[str, Any]:
        """What must be known of this group to take over its keys, even when its policy file is gone."""
        encoding, extras = self.policy.encoding, self.policy.extras
        return {
            "name": self.name,
            "patterns": self.patterns,
            "policy": self.policy.hash,
            "hypotheses": list(self.policy.hypotheses),
            "widths": [part.shape[1] for part in self.engine.fleet],
            "filter": _fingerprint(
                encoding.coefficients, encoding.decay, len(self.policy.lower[0]) == 1 or self.policy.hash
            ),
            "baselines": _fingerprint(*(extras[name] for name in sorted(extras) if name.startswith("baseline_"))),
        }

    def touch(self, slots: NDArray[np.int32]) -> None:
        self._touched.append(slots)

    def take_touched(self) -> Ints:
        """The slots that changed since the last call, each once."""
        touched, self._touched = self._touched, []
        if 16 * sum(map(len, touched)) < len(self):
            return np.unique(np.concatenate([*touched, np.zeros(0, np.int32)]))
        marks = np.zeros(len(self), bool)
        for slots in touched:
            marks[slots] = True
        return np.flatnonzero(marks)

    def count(self, decided: NDArray[np.void]) -> None:
        if len(decided):
            kinds, lengths, shape = decided["decision"], decided["observations"], self.run_lengths.shape
            buckets = np.minimum(np.frexp(lengths - 1)[1], shape[1] - 1)
            self.run_lengths += np.bincount(kinds * shape[1] + buckets, minlength=self.run_lengths.size).reshape(shape)
            self.run_length_sums += np.bincount(kinds, lengths, shape[0])

    def keep_only(self, keep: Bools) -> None:
        self._heard = self.heard[keep]
        self.engine.keep_only(keep)

    def adopt(
        self, names: list[str], old: kernel.Fleet, heard: NDArray[np.floating[Any]], origin: dict[str, Any]
    ) -> None:
        """Take over keys from the group that `origin` outlines.

        Under the same policy they keep everything. Under another they begin a new test, so that none mixes two
        tables, and keep their position, standing decision, and whatever of their memory still means the same.
        """
        engine, own, table = self.engine, self.outline(), self.policy.table
        slots = engine.index.add(names)
        engine.admit()
        self.heard[slots] = heard
        new = engine.fleet
        if origin["policy"] == own["policy"]:
            for part, source in zip(new, old, strict=True):
                if source.size:  # an older version may not have stored this part
                    part[slots] = source
            return
        for field in ("position", "time", "interval"):
            new.keys[field][slots] = old.keys[field]
        positions = [
            own["hypotheses"].index(name) if name in own["hypotheses"] else -1 for name in origin["hypotheses"]
        ]
        last = np.array([*positions, -1])[old.keys["last"][:, 0]]
        new.keys["last"][slots, 0] = last
        if origin["baselines"] == own["baselines"] and new.baselines.size:
            new.baselines[slots] = old.baselines
            if old.learners.size:
                new.learners[slots] = old.learners
        if origin["filter"] == own["filter"] and origin["baselines"] == own["baselines"] and new.history.size:
            new.history[slots], new.keys["observations"][slots] = (
                old.history,
                np.minimum(old.keys["observations"], 0),
            )
        if engine.adaptive and old.trackers.size:
            alarmed = (last >= 0) & (last != self.policy.normal)
            tracker_state.carry_over(engine.adaptive, old, new, slots, alarmed)
        if self.policy.normal is not None:
            # A key in alarm stays in alarm: it starts where the new table goes after that decision.
            memories = self.policy.lower.shape[1]
            modes = [
                table.theta[(table.stop > 0) & (table.decision == k)].min(initial=len(table.start) - 1) // memories
                for k in range(len(own["hypotheses"]))
            ]
            new.keys["state"][slots, 0] = table.start[
                np.array([*modes, 0])[last] * memories + self.policy.encoding.initial_theta
            ]


def hand_over(
    groups: list[Group],
    names: list[str],
    old: kernel.Fleet,
    heard: NDArray[np.floating[Any]],
    origin: dict[str, Any],
) -> Counter[str]:
    """Give each key to the first matching group. Counts those that keep their test, restart it or are dropped."""
    owners = np.array([next((i for i, group in enumerate(groups) if group.matches(name)), -1) for name in names])
    outcome = Counter({"dropped": int((owners < 0).sum())})
    for number, group in enumerate(groups):
        if len(rows := np.flatnonzero(owners == number)):
            group.adopt(
                [names[row] for row in rows.tolist()],
                kernel.Fleet(*(part[rows] for part in old)),
                heard[rows],
                origin,
            )
            outcome["kept" if origin["policy"] == group.policy.hash else "restarted"] += len(rows)
    return outcome

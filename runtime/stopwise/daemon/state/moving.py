"""Moving keys from one policy to another, in a reload or across a restart.

Under the same policy a key keeps everything. Under another it begins a new test, so that none mixes two tables. It
keeps its position, its standing decision, and whatever it has learnt that still means the same.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Bools, Ints
from stopwise.daemon.state.groups import Group
from stopwise.engine import kernel, refitting
from stopwise.engine.keys import KeyIndex
from stopwise.policy.adaptive import Adaptive
from stopwise.policy.table import mode_in, pack_theta

_ROWS = 8192  # moved at a time


@dataclass(frozen=True)
class Origin:
    """Keys, and what is known of the group that they come from."""

    outline: dict[str, Any]
    index: KeyIndex
    fleet: kernel.Fleet
    heard: NDArray[np.floating[Any]]
    model: Adaptive | None = None  # unknown after a restart

    @staticmethod
    def of(group: Group) -> "Origin":
        return Origin(group.outline(), group.engine.index, group.engine.fleet, group.heard, group.engine.adaptive)


def move(origins: list[Origin], groups: list[Group]) -> Counter[str]:
    """Give each key to the first matching group. Counts those that keep their test, restart it or are dropped."""
    outcome = Counter[str]()
    for origin in origins:
        # What a query's keys have learnt is of no use for another query's.
        source = origin.outline.get("source")
        heirs = [group for group in groups if source is None or group.source == source]
        for first in range(0, len(origin.index), _ROWS):
            slots = np.arange(first, min(first + _ROWS, len(origin.index)))
            names = origin.index.names(slots)
            owners = np.array([next((i for i, group in enumerate(heirs) if group.matches(name)), -1) for name in names])
            outcome["dropped"] += int((owners < 0).sum())
            for number, group in enumerate(heirs):
                if len(rows := np.flatnonzero(owners == number)):
                    _adopt(group, [names[row] for row in rows.tolist()], origin, slots[rows])
                    outcome["kept" if origin.outline["policy"] == group.policy.hash else "restarted"] += len(rows)
    return outcome


def _adopt(group: Group, names: list[str], origin: Origin, old_slots: Ints) -> None:
    engine = group.engine
    own = group.outline()
    outline = origin.outline
    slots = engine.index.add(names)
    engine.admit()
    group.heard[slots] = origin.heard[old_slots]
    old = kernel.Fleet(*(part[old_slots] for part in origin.fleet))
    new = engine.fleet
    if outline["policy"] == own["policy"]:
        for part, source in zip(new, old, strict=True):
            if source.size:  # an older version may not have stored this part
                part[slots] = source
        return
    for field in ("position", "time", "interval"):
        new.keys[field][slots] = old.keys[field]
    positions = [own["hypotheses"].index(name) if name in own["hypotheses"] else -1 for name in outline["hypotheses"]]
    last = np.array([*positions, -1])[old.keys["last"][:, 0]]
    new.keys["last"][slots, 0] = last
    alarmed = (last >= 0) & (last != group.policy.quiet)
    same_baselines = outline["baselines"] == own["baselines"]
    if new.baselines.size and old.baselines.size and outline.get("usual", own["usual"]) == own["usual"]:
        kept = np.full(len(slots), True) if same_baselines else _self_learnt(group, old, slots, alarmed)
        new.baselines[slots[kept]] = old.baselines[kept]
        if old.learners.size:
            new.learners[slots[kept]] = old.learners[kept]
    if outline["filter"] == own["filter"] and same_baselines and new.history.size:
        new.history[slots] = old.history
        new.keys["observations"][slots] = np.minimum(old.keys["observations"], 0)
    if engine.adaptive and old.trackers.size:
        refitting.carry_over((origin.model, engine.adaptive), old, new, slots, alarmed)
    if group.policy.normal is not None:
        new.keys["state"][slots, 0] = _starts_after(group)[last]


def _self_learnt(group: Group, old: kernel.Fleet, slots: Ints, alarmed: Bools) -> Bools:
    """The keys that keep a baseline which they learnt: those with no new fit, or with one that may hold a fault."""
    unfitted = group.engine.fleet.baselines["row"][slots, 0] == 0
    return np.asarray(group.engine.baselines.learn & (old.baselines["row"][:, 0] == 0) & (unfitted | alarmed))


def _starts_after(group: Group) -> Ints:
    """The state in which a watch table begins after each decision, and then after none. So an alarm stays one."""
    policy = group.policy
    table = group.policy.table
    thetas = [table.theta[(table.stop > 0) & (table.decision == k)] for k in range(len(policy.hypotheses))]
    modes = [mode_in(theta.min(initial=len(table.start) - 1), policy.memories) for theta in thetas]
    return np.asarray(table.start[pack_theta(np.array([*modes, 0]), policy.encoding.initial_theta, policy.memories)])

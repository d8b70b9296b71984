"""Everything that the daemon remembers, and how it becomes records and comes back from them.

What is stored is state, not messages: each commit writes the rows of the keys that changed, with the producers'
sequence numbers and the new decisions. So a restart replays nothing through a policy, and cannot differ.
"""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from stopwise.arrays import Ints
from stopwise.daemon.config import Retention
from stopwise.daemon.groups import Group, hand_over
from stopwise.daemon.logs import log
from stopwise.daemon.producers import Producer, Producers
from stopwise.daemon.store import Record, Store, damaged
from stopwise.engine import kernel
from stopwise.engine.engine import grown, unpacked
from stopwise.engine.keys import KeyIndex
from stopwise.errors import InputError

_ROWS = 8192  # in a record
_MAX_RECORDS = 40_000
_SPARE_BYTES = 48 << 20


class Ledger:
    def __init__(self, store: Store, groups: list[Group]) -> None:
        self.store, self.groups, self.producers = store, groups, Producers()
        self.last_id, self.expired = 0, 0
        self._offset = -time.monotonic()
        self._afresh = not store.records
        self._whole_size = 0
        try:
            self._load()
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise damaged(store.folder, repr(error)) from None

    def clock(self) -> float:
        """Seconds that daemons have run on this folder. Time spent down does not make keys idle."""
        return time.monotonic() + self._offset

    def commit(self, decisions: list[Record]) -> None:
        """Number the decisions and store them with all that changed. After a `StorageFailure`, call it again."""
        now, store = self.clock(), self.store
        touched = [group.take_touched() for group in self.groups]
        for group, slots in zip(self.groups, touched, strict=True):
            group.heard[slots] = now
        for producer in self.producers.touched.values():
            producer.heard = now
        if not (self._afresh or decisions or self.producers.touched or any(map(len, touched))):
            return
        for number, decision in enumerate(decisions, self.last_id + 1):
            decision["id"] = number
        afresh = self._afresh or store.records > _MAX_RECORDS or store.size > 3 * self._whole_size + _SPARE_BYTES
        try:
            store.commit(self._records(None if afresh else touched, self.last_id + len(decisions)), decisions, afresh)
        except BaseException:
            for group, slots in zip(self.groups, touched, strict=True):
                group.touch(slots.astype(np.int32))
            raise
        for group in self.groups:
            group.saved_keys = len(group)
        self.last_id, self._afresh, self.producers.touched = self.last_id + len(decisions), False, {}
        self._whole_size = sum(group.engine.size for group in self.groups)

    def _records(self, touched: list[Ints] | None, last_id: int) -> Iterator[Record]:
        """The records of the touched slots, or those of everything."""
        if touched is None:
            yield {"groups": [group.outline() for group in self.groups]}
        for number, group in enumerate(self.groups):
            slots, saved = (np.arange(len(group)), 0) if touched is None else (touched[number], group.saved_keys)
            for first in range(0, len(slots), _ROWS):
                part = slots[first : first + _ROWS]
                end = max(saved, int(part[-1]) + 1)
                yield {
                    "group": number,
                    "keys": group.engine.index.text(saved, end).tobytes(),
                    "slots": part.astype("<i4").tobytes(),
                    "rows": group.engine.rows(part),
                    "heard": group.heard[part if touched is None else part[:1]].astype("<f8").tobytes(),
                }
                saved = end
        producers = self.producers.known if touched is None else self.producers.touched
        yield {
            "producers": {name: [p.applied, p.refused, p.heard] for name, p in producers.items()},
            "last_id": last_id,
            "clock": self.clock(),
        }

    def _load(self) -> None:
        records = self.store.read()
        if (head := next(records, None)) is None:
            return
        same = [(o["policy"], o["patterns"]) for o in head["groups"]] == [
            (g.policy.hash, g.patterns) for g in self.groups
        ]
        foreign = [_Foreign(outline) for outline in head["groups"]]
        for record in records:
            if "producers" in record:
                self.producers.known |= {name: Producer(*fields) for name, fields in record["producers"].items()}
                self.last_id, self._offset = record["last_id"], record["clock"] - time.monotonic()
                continue
            slots, heard = np.frombuffer(record["slots"], "<i4"), np.frombuffer(record["heard"], "<f8")
            target: Any = self.groups[record["group"]] if same else foreign[record["group"]]
            (target.engine if same else target).put(record["keys"], slots, record["rows"])
            target.heard[slots] = heard
        if not same:
            self._move([(old.index, kernel.Fleet(*old.parts), old.heard, old.outline) for old in foreign])
        for group in self.groups:
            group.saved_keys = len(group)
        self._whole_size = sum(group.engine.size for group in self.groups)

    def replace_groups(self, groups: list[Group]) -> None:
        """Move the keys to other groups. Counts go on where a group's name and policy stay."""
        old, self.groups = self.groups, groups
        self._move([(group.engine.index, group.engine.fleet, group.heard, group.outline()) for group in old])
        for group in groups:
            for before in old:
                if (before.name, before.policy.hash) == (group.name, group.policy.hash):
                    group.engine.tallies, group.engine.seen = before.engine.tallies, before.engine.seen
                    group.run_lengths, group.run_length_sums = before.run_lengths, before.run_length_sums

    def _move(self, sources: list[tuple[KeyIndex, kernel.Fleet, Any, dict[str, Any]]]) -> None:
        outcome: Counter[str] = Counter()
        for index, fleet, heard, outline in sources:
            for first in range(0, len(index), _ROWS):
                slots = np.arange(first, min(first + _ROWS, len(index)))
                rows = kernel.Fleet(*(part[slots] for part in fleet))
                outcome += hand_over(self.groups, index.names(slots), rows, heard[slots], outline)
        self._afresh = True
        log(
            "info",
            "policies changed",
            **{f"keys_{name}": outcome[name] for name in ("kept", "restarted", "dropped")},
        )

    def expire(self, retention: Retention) -> None:
        """Forget idle keys and producers. Call it only between commits."""
        now, known = self.clock(), self.producers.known
        for group in self.groups:
            keep = group.heard > now - retention.idle_keys
            if gone := int((~keep).sum()):
                log(
                    "info",
                    "keys expired",
                    policy=group.name,
                    count=gone,
                    examples=group.engine.index.names(np.flatnonzero(~keep)[:5]),
                )
                group.keep_only(keep)
                self.expired, self._afresh = self.expired + gone, True
        self.producers.known = {name: p for name, p in known.items() if p.heard > now - retention.producers}
        self._afresh |= len(self.producers.known) < len(known)


class _Foreign:
    """The stored keys of a group whose policy is no longer served."""

    def __init__(self, outline: dict[str, Any]) -> None:
        self.outline, self.index, self.heard = outline, KeyIndex(), np.zeros(0)
        self.parts = unpacked([], 0, outline["widths"])

    def put(self, new_keys: bytes, slots: Ints, rows: list[bytes]) -> None:
        self.index.extend(new_keys)
        if len(self.index) > len(self.heard):
            self.heard, *self.parts = (grown(part, len(part), len(self.index)) for part in (self.heard, *self.parts))
        for part, given in zip(self.parts, unpacked(rows, len(slots), self.outline["widths"]), strict=True):
            part[slots] = given

"""Everything that the daemon remembers, and how it becomes records and comes back from them.

What is stored is state, not messages: each commit writes the rows of the keys that changed, with the producers'
sequence numbers and the new decisions. So a restart replays nothing through a policy, and cannot differ.
"""

import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from stopwise.arrays import Ints, grown
from stopwise.clock import Clock
from stopwise.daemon.config import Retention
from stopwise.daemon.protocol.producers import Producer, Producers
from stopwise.daemon.state.endings import closing_decisions
from stopwise.daemon.state.groups import Group
from stopwise.daemon.state.moving import Origin, move
from stopwise.daemon.state.notes import Notes
from stopwise.daemon.state.store import Record, Store, damaged
from stopwise.daemon.telemetry.logs import log
from stopwise.engine import kernel
from stopwise.engine.engine import unpacked, upgraded
from stopwise.engine.keys import KeyIndex
from stopwise.errors import InputError

_RECORD_BYTES = 200_000  # of state in a record, which is copied several times on its way to the disk
# The changes are replaced by the state itself past so many records, or past a multiple of its size and so many bytes.
_MAX_RECORDS, _MOST_GROWTH, _SPARE_BYTES = 40_000, 3, 48 << 20
_IDENTITY = "folder"


class Ledger:
    def __init__(self, store: Store, groups: list[Group], time: Clock) -> None:
        self.time = time
        self.store = store
        self.groups = groups
        self.producers = Producers()
        self.notes = Notes()
        self.last_id = 0
        self.expired = 0  # keys, since the start of the process
        self._offset = -self.time.monotonic()
        self._afresh = not store.records
        self._whole_size = 0
        try:
            self._load()
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise damaged(store.folder, repr(error)) from None
        if self.identity is None:
            self.notes.put(_IDENTITY, secrets.token_hex(8))

    @property
    def identity(self) -> str | None:
        """Of the folder. Another one shows that the ids of decisions have begun again."""
        identity: str | None = self.notes.get(_IDENTITY)
        return identity

    def group(self, name: str) -> Group | None:
        return next((group for group in self.groups if group.name == name), None)

    def clock(self) -> float:
        """Seconds that daemons have run on this folder. Time spent down does not make keys idle."""
        return self.time.monotonic() + self._offset

    def commit(self, decisions: list[Record]) -> None:
        """Number the decisions and store them with all that changed. After a `StorageFailure`, call it again."""
        now = self.clock()
        store = self.store
        store.check()
        touched = []
        for group in self.groups:
            slots = group.take_touched()
            amended = group.take_amended()
            group.heard[slots] = now
            touched.append(np.union1d(slots, amended) if len(amended) else slots)
        for producer in self.producers.touched.values():
            producer.heard = now
        if not (self._afresh or decisions or self.producers.touched or self.notes.changes or any(map(len, touched))):
            return
        for number, decision in enumerate(decisions, self.last_id + 1):
            decision["id"] = number
        afresh = (
            self._afresh or store.records > _MAX_RECORDS or store.size > _MOST_GROWTH * self._whole_size + _SPARE_BYTES
        )
        try:
            store.commit(self._records(None if afresh else touched, self.last_id + len(decisions)), decisions, afresh)
        except BaseException:
            for group, slots in zip(self.groups, touched, strict=True):
                group.amend(slots)
            raise
        for group in self.groups:
            group.saved_keys = len(group)
        self.last_id += len(decisions)
        self._afresh = False
        self.producers.touched = {}
        self.notes.changes = {}
        self._whole_size = sum(group.engine.size for group in self.groups)

    def _records(self, touched: list[Ints] | None, last_id: int) -> Iterator[Record]:
        """The records of the touched slots, or those of everything."""
        if touched is None:
            yield {"groups": [group.outline() for group in self.groups]}
        for number, group in enumerate(self.groups):
            slots = np.arange(len(group), dtype=np.int32) if touched is None else touched[number]
            saved = 0 if touched is None else group.saved_keys
            rows = max(_RECORD_BYTES * len(group) // max(group.engine.size, 1), 1)
            for first in range(0, len(slots), rows):
                part = slots[first : first + rows]
                end = max(saved, int(part[-1]) + 1)
                heard = group.heard[part]
                yield {
                    "group": number,
                    "keys": group.engine.index.text(saved, end).tobytes(),
                    "slots": part.astype("<i4").tobytes(),
                    "rows": group.engine.rows(part),
                    "heard": (heard[:1] if (heard == heard[0]).all() else heard).astype("<f8").tobytes(),
                }
                saved = end
        producers = self.producers.known if touched is None else self.producers.touched
        yield {
            "producers": {name: producer.record() for name, producer in producers.items()},
            "notes": dict(self.notes.items()) if touched is None else self.notes.changes,
            "last_id": last_id,
            "clock": self.clock(),
        }

    def _load(self) -> None:
        records = self.store.read()
        if (head := next(records, None)) is None:
            return
        stored = [(outline["policy"], outline["patterns"], outline.get("source")) for outline in head["groups"]]
        same = stored == [(group.policy.hash, group.patterns, group.source) for group in self.groups]
        foreign = [_Foreign(outline) for outline in head["groups"]]
        for record in records:
            if "producers" in record:
                self.producers.known |= {name: Producer(*fields) for name, fields in record["producers"].items()}
                self.notes.apply(record.get("notes", {}))
                self.last_id = record["last_id"]
                self._offset = record["clock"] - self.time.monotonic()
                continue
            slots = np.frombuffer(record["slots"], "<i4")
            heard = np.frombuffer(record["heard"], "<f8")
            target: Any = self.groups[record["group"]] if same else foreign[record["group"]]
            rows = record["rows"] if "version" in head["groups"][record["group"]] else upgraded(record["rows"])
            (target.engine if same else target).put(record["keys"], slots, rows)
            target.heard[slots] = heard
        if not same:
            self._move([Origin(old.outline, old.index, kernel.Fleet(*old.parts), old.heard) for old in foreign])
        # An older version's outlines do not describe the records that are written from now on.
        self._afresh |= head["groups"] != [group.outline() for group in self.groups]
        for group in self.groups:
            group.saved_keys = len(group)
        self._whole_size = sum(group.engine.size for group in self.groups)

    def replace_groups(self, groups: list[Group]) -> None:
        """Move the keys to other groups. Counts go on under the same name, as far as they mean the same."""
        old = self.groups
        self.groups = groups
        self._move([Origin.of(group) for group in old])
        for group in groups:
            for before in old:
                if before.name == group.name:
                    group.continue_counts(before)

    def _move(self, origins: list[Origin]) -> None:
        outcome = move(origins, self.groups)
        self._afresh = True
        log("info", "policies changed", **{f"keys_{name}": outcome[name] for name in ("kept", "restarted", "dropped")})

    def forget(self, group: Group, slots: Ints, by: str) -> list[Record]:
        """Drop keys, and return the decisions that end their alarms. No observation may be waiting for a step."""
        decisions = closing_decisions(group, slots, by, self.time.now())
        group.heard[group.take_touched()] = self.clock()
        group.take_amended()
        keep = np.ones(len(group), bool)
        keep[slots] = False
        group.keep_only(keep)
        self._afresh = True
        return decisions

    def expire(self, retention: Retention) -> list[Record]:
        """Forget idle keys and producers, as `forget` does."""
        now = self.clock()
        known = self.producers.known
        decisions = []
        for group in self.groups:
            if len(idle := np.flatnonzero(group.heard <= now - retention.idle_keys)):
                examples = group.engine.index.names(idle[:5])
                log("info", "keys expired", policy=group.name, count=len(idle), examples=examples)
                decisions += self.forget(group, idle, "expiry")
                self.expired += len(idle)
        self.producers.known = {name: p for name, p in known.items() if p.heard > now - retention.producers}
        self._afresh |= len(self.producers.known) < len(known)
        return decisions


class _Foreign:
    """The stored keys of a group whose policy is no longer served."""

    def __init__(self, outline: dict[str, Any]) -> None:
        self.outline = outline
        self.index = KeyIndex()
        self.heard = np.zeros(0)
        self.parts = unpacked([], 0, outline["widths"])

    def put(self, new_keys: bytes, slots: Ints, rows: list[bytes]) -> None:
        self.index.extend(new_keys)
        if len(self.index) > len(self.heard):
            self.heard, *self.parts = (grown(part, len(part), len(self.index)) for part in (self.heard, *self.parts))
        for part, given in zip(self.parts, unpacked(rows, len(slots), self.outline["widths"]), strict=True):
            part[slots] = given

"""From observations to decisions: screening keys, routing them to groups, and stepping many messages at once."""

import time
from collections import Counter
from typing import Any

import numpy as np

from stopwise.arrays import Floats
from stopwise.daemon.config import Config
from stopwise.daemon.protocol.columns import PackedKeys
from stopwise.daemon.state.groups import Group
from stopwise.daemon.telemetry.logs import Refusals
from stopwise.engine.keys import END, Bytes, all_within, pack
from stopwise.engine.values import as_floats, as_times

REASONS = ("bad_key", "key_too_long", "no_policy", "too_many_keys")
_STEP = 25_000  # observations that share the cost of calling the kernel and of bringing the keys into the cache

Piece = tuple[Bytes, list[Any] | Floats, Floats]


class Intake:
    """Observations wait here in order of arrival until `step`, which adds their decisions to `decisions`."""

    def __init__(self, groups: list[Group], config: Config, refusals: Refusals, unreadable: Refusals) -> None:
        self._unreadable = unreadable
        self.groups = groups
        self.decisions = list[dict[str, Any]]()
        self.now = time.time()  # for observations without a time
        self._limits = config.limits
        self._refusals = refusals
        self._changes = config.publish == "changes"
        self._everything = any("*" in group.patterns for group in groups)
        self._singles: list[Any] = []  # key, value and time, one after another
        self._pieces: list[Piece] = []
        self._waiting = 0
        self._room = 0  # keys that can surely still be added
        self.step()

    def add_one(self, key: Any, value: Any, moment: Any) -> Counter[str] | None:
        """Returns the explanations of what was refused, if anything."""
        usual = type(key) is str and key.isascii() and len(key) <= self._limits.key_bytes
        if not (usual and self._waiting < self._room and (self._everything or self._owner(key) >= 0)):
            return self.add([key], [value], as_times([moment]))
        self._singles += key, value, moment
        self._waiting += 1
        return None

    def add(
        self, keys: list[Any] | PackedKeys, values: list[Any] | Floats, times: Floats | None
    ) -> Counter[str] | None:
        self._gather_singles()
        if self._waiting >= _STEP or self._waiting + len(keys) > self._room:
            self.step()
        refused = None
        text = keys.text if isinstance(keys, PackedKeys) else _packed(keys)
        times = np.full(len(keys), self.now) if times is None else times
        if text is None or not all_within(text, self._limits.key_bytes) or self._may_refuse(text, len(keys)):
            keys = keys.names() if isinstance(keys, PackedKeys) else keys
            rows, refused = self._screen(keys)
            text = pack([keys[row] for row in rows])
            times = times[rows]
            values = values[rows] if isinstance(values, np.ndarray) else [values[row] for row in rows]
        self._pieces.append((text, _numbers_or_list(values), times))
        self._waiting += len(times)
        return refused

    def _may_refuse(self, text: Bytes, count: int) -> bool:
        if self._everything and self._waiting + count <= self._room:
            return False
        known = [group.engine.index.add_packed(text, count, 0) >= 0 for group in self.groups]
        return not known or not np.any(known, axis=0).all()

    def _owner(self, key: str) -> int:
        return next((number for number, group in enumerate(self.groups) if group.matches(key)), -1)

    def _screen(self, keys: list[Any]) -> tuple[list[int], Counter[str] | None]:
        """The rows that can be taken, one key at a time."""
        limits = self._limits
        rows = []
        new = set[str]()
        refused = Counter[str]()
        crowded = self._waiting + len(keys) > self._room
        for row, key in enumerate(keys):
            if _packed([key]) is None:
                reason = "bad_key"
                explanation = "a key must be a string in UTF-8."
            elif len(key.encode()) > limits.key_bytes:
                reason = "key_too_long"
                explanation = f"a key may have {limits.key_bytes} bytes (limits.key_bytes)."
            elif (owner := self._owner(key)) < 0:
                reason = "no_policy"
                explanation = "no policy's pattern matches the key."
            elif (fresh := crowded and key not in new and self.groups[owner].engine.index.find(key) < 0) and len(
                new
            ) >= self._room:
                reason = "too_many_keys"
                explanation = f"the daemon has its {limits.keys:,} keys (limits.keys), and takes no new ones."
            else:
                rows.append(row)
                new.update([key] * fresh)
                continue
            refused[explanation] += 1
            self._refusals.add(reason, f"{explanation} The key: {repr(key)[:100]}")
        return rows, refused or None

    def _gather_singles(self) -> None:
        if self._singles:
            keys, values, times = (self._singles[part::3] for part in range(3))
            moments = as_times([self.now if moment is None else moment for moment in times])
            self._pieces.append((pack(keys), _numbers_or_list(values), moments))
            self._singles = []

    def step(self) -> None:
        self._gather_singles()
        if self._waiting and self.groups:
            texts, columns, moments = zip(*self._pieces, strict=True)
            numeric = all(isinstance(column, np.ndarray) for column in columns)
            values = (
                np.concatenate(columns) if numeric else np.array([None, *(v for c in columns for v in c)], object)[1:]
            )
            times = np.concatenate(moments)
            if not np.isfinite(times).all():
                times[~np.isfinite(times)] = self.now
            self._route(np.concatenate(texts), values, times)
        self._pieces = []
        self._waiting = 0
        self._room = self._limits.keys - sum(map(len, self.groups))

    def _route(self, text: Bytes, values: Any, times: Floats) -> None:
        count = len(times)
        found = [group.engine.index.add_packed(text, count, 0) for group in self.groups]
        owners = None
        if len(found) > 1 or found[0].min() < 0:
            owners = np.where(np.max(found, axis=0) < 0, -1, np.argmax(found, axis=0))
            ends = np.flatnonzero(text == END)
            lengths = np.diff(ends, prepend=-1)
            new = np.flatnonzero(owners < 0)
            if len(found) == 1:
                owners[new] = 0
            else:
                owners[new] = [
                    self._owner(text[ends[row] + 1 - lengths[row] : ends[row]].tobytes().decode()) for row in new
                ]
        rows_of = []
        decided = []
        for number, (group, slots) in enumerate(zip(self.groups, found, strict=True)):
            rows = np.arange(count) if owners is None else np.flatnonzero(owners == number)
            if not len(rows):
                continue
            whole = len(rows) == count
            numbers, usable = group.engine.usable(self._as_taken(group, values if whole else values[rows]))
            if usable is not None:
                rows = rows[usable]
                numbers = numbers[usable]
                whole = False
            if owners is not None:
                # A key comes into being with its first usable value.
                fresh = np.zeros(count, bool)
                fresh[rows] = slots[rows] < 0
                slots[fresh] = group.engine.index.add_packed(text[np.repeat(fresh, lengths)], int(fresh.sum()))
            own = slots if whole else slots[rows]
            decisions = group.step(own, numbers, times if whole else times[rows])
            decisions = decisions.changes() if self._changes else decisions
            rows_of.append(rows[decisions.records["row"]])
            decided += decisions.as_dicts() if len(decisions) else []
        if len(rows_of) > 1:
            decided = [decided[at] for at in np.argsort(np.concatenate(rows_of)).tolist()]
        self.decisions += decided

    def _as_taken(self, group: Group, values: Any) -> Any:
        """Numbers that came as text, as Prometheus writes them, are numbers to a policy that has no categories."""
        if values.dtype != object or group.policy.encoding.categories:
            return values
        numbers = as_floats(values)
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            if type(text := values[row]) is str and text.strip():
                try:
                    numbers[row] = float(text)
                except ValueError:
                    self._unreadable.add("text", f"{text[:40]!r} is not a number, and is skipped.")
        return numbers


def _packed(keys: list[Any]) -> Bytes | None:
    """None unless every key is a string that UTF-8 can hold."""
    try:
        return pack(keys, integers=False)
    except ValueError:
        return None


def _numbers_or_list(values: list[Any] | Floats) -> list[Any] | Floats:
    """Only strings, which may be categories, stay in a list."""
    numbers = values if isinstance(values, np.ndarray) else as_floats(values)
    if numbers is values or not np.isnan(numbers).any() or str not in set(map(type, values)):
        return numbers
    return [value if type(value) is str else number for value, number in zip(values, numbers.tolist(), strict=True)]

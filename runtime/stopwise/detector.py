"""Running a policy on many keyed streams."""

import math
from typing import Any, NamedTuple

import numpy as np

from stopwise import kernel
from stopwise.arrays import Bools, Floats, Ints, Records
from stopwise.decisions import Decision, Decisions
from stopwise.errors import InputError
from stopwise.keys import KeyIndex, Keys
from stopwise.policy import Policy
from stopwise.values import Alphabet, Values, as_floats

_NO_TIMES = np.empty(0)


class Snapshot(NamedTuple):
    """All that a detector remembers of its keys. The arrays have one row for each slot of `index`."""

    keys: KeyIndex
    records: Records  # kernel.KEY
    extra: Floats


class Detector:
    """Keeps one test running for each key, and starts a new one after each decision.

    Missing, NaN and infinite values, and symbols outside the alphabet, are counted in `counts` and skipped.
    `seed` matters only to policies with randomised stopping. One thread at a time may use a detector.
    """

    def __init__(self, policy: Policy, seed: int = 0) -> None:
        self.policy = policy
        table, encoding = policy.table, policy.encoding
        self._alphabet = Alphabet(encoding)
        self._program = kernel.Program(
            table.next,
            table.stop,
            table.decision,
            table.theta,
            table.start,
            self._alphabet.edges if encoding.edges is None else encoding.edges,
            np.array(encoding.coefficients, np.float64),
            float(encoding.decay),
            encoding.priming,
            seed % (1 << 63),
        )
        self._index = KeyIndex()
        self._fleet = kernel.Fleet(
            np.zeros(0, kernel.KEY),
            np.zeros((0, len(encoding.history))),
            np.zeros(len(kernel.TALLIES), np.int64),
            np.zeros((len(table.start), encoding.symbols), np.int64),
        )

    def update(self, key: str, value: float | str | None, time: float | None = None) -> Decision | None:
        """Feed one observation, and return the decision if it ends the key's test."""
        decisions = self.update_many([key], [value], None if time is None else [time])
        return decisions[0] if decisions else None

    def update_many(self, keys: str | Keys, values: Values, times: Values | None = None) -> Decisions:
        """Feed a batch in order, and return its decisions. A single string is the key of every value."""
        if not isinstance(keys, str | list | tuple):
            keys = np.asarray(keys)
        for name, column in (("keys", keys), ("times", times)):
            if column is not None and not isinstance(column, str) and len(column) != len(values):
                raise InputError(
                    f"there are {len(column)} {name} for {len(values)} values. Give one for each."
                )
        if self.policy.encoding.edges is None:
            numbers, outside = self._alphabet.encode(
                values if isinstance(values, list) else _by_position(values)
            )
        else:
            numbers, outside = as_floats(values), 0
        stamps = _NO_TIMES if times is None else as_floats(times)

        usable, rows = np.isfinite(numbers), None
        if not usable.all():
            rows = np.flatnonzero(usable)
            numbers, stamps = numbers[rows], stamps[rows] if len(stamps) else stamps
            if not isinstance(keys, str):
                keys = keys[rows] if isinstance(keys, np.ndarray) else [keys[row] for row in rows.tolist()]
        if isinstance(keys, str):
            slots = self._slots([keys] if len(numbers) else []).repeat(len(numbers))
        else:
            slots = self._slots(keys)
        self._fleet.tallies[kernel.OUTSIDE_ALPHABET] += outside
        self._fleet.tallies[kernel.NOT_FINITE] += len(values) - len(numbers) - outside

        out = np.empty(len(numbers), kernel.DECIDED)
        out.resize(kernel.step(self._program, self._fleet, slots, numbers, stamps, out), refcheck=False)
        if rows is not None:
            out["row"] = rows[out["row"]]
        return Decisions(out, self._index, self.policy)

    @property
    def counts(self) -> dict[str, int]:
        """Observations accepted and skipped, and irregular steps in time, since the detector was made."""
        return dict(zip(kernel.TALLIES, self._fleet.tallies.tolist(), strict=True))

    def status(self, key: str) -> dict[str, Any] | None:
        """Where the key's test stands, or None for an unknown key."""
        slot = self._index.find(key)
        if slot < 0:
            return None
        record, table, names = self._fleet.keys[slot], self.policy.table, self.policy.hypotheses
        state = int(record["state"])
        return {
            "key": key,
            "position": int(record["position"]),
            "observations": int(record["observations"]),
            "time": None if math.isnan(record["time"]) else float(record["time"]),
            "last_decision": names[record["last"]] if record["last"] >= 0 else None,
            "leaning": names[table.decision[state]],
            "state": state,
            "log_z": [z if math.isfinite(z) else None for z in table.log_z[state].tolist()],
            "policy": self.policy.hash,
        }

    def reset(self, key: str) -> bool:
        """Discard the key's evidence and last decision, keeping its position. False for an unknown key."""
        slot = self._index.find(key)
        if slot >= 0:
            record, table = self._fleet.keys[slot], self.policy.table
            record["state"] = table.start[table.theta[record["state"]] % self.policy.lower.shape[1]]
            record["observations"], record["last"] = 0, -1
        return slot >= 0

    def __len__(self) -> int:
        return len(self._index)

    def _slots(self, keys: Keys) -> Ints:
        known = len(self._index)
        slots = self._index.add(keys)
        if len(self._index) > known:
            self._admit(known, len(self._index))
        return slots

    def _admit(self, first: int, end: int) -> None:
        """Give the new slots from `first` to `end` their starting state."""
        fleet, encoding = self._fleet, self.policy.encoding
        if end > len(fleet.keys):
            size = max(end, first + first // 4 + 16)
            grown = fleet._replace(
                keys=np.zeros(size, kernel.KEY), extra=np.zeros((size, fleet.extra.shape[1]))
            )
            grown.keys[:first], grown.extra[:first] = fleet.keys[:first], fleet.extra[:first]
            fleet = self._fleet = grown
        fleet.keys[first:end] = (0, 0, 0, np.nan, np.nan, self.policy.table.start[encoding.initial_theta], -1)
        fleet.keys["salt"][first:end] = self._index.salts(first)
        fleet.extra[first:end] = encoding.history


def _by_position(values: Values) -> Values:
    return values if isinstance(values, tuple | np.ndarray) else list(values)


# The functions below serve the daemon and Spark, which store a detector's state. They are not public.


def snapshot(detector: Detector) -> Snapshot:
    """Views of the detector's state, valid until its next update."""
    size = len(detector)
    return Snapshot(detector._index, detector._fleet.keys[:size], detector._fleet.extra[:size])


def restore(detector: Detector, saved: Snapshot) -> None:
    """Make `saved` the detector's state, without copying, or raise `InputError` if it does not fit."""
    policy, (keys, records, extra) = detector.policy, saved
    if not (
        records.dtype == kernel.KEY
        and len(records) == len(keys)
        and extra.shape == (len(keys), detector._fleet.extra.shape[1])
        and np.all((records["state"] >= 0) & (records["state"] < len(policy.table.stop)))
        and np.all((records["last"] >= -1) & (records["last"] < len(policy.hypotheses)))
    ):
        raise InputError(f"the stored state of the keys does not fit policy {policy.hash}.")
    detector._index = keys
    detector._fleet = detector._fleet._replace(
        keys=np.require(records, requirements=["C", "W"]),
        extra=np.require(extra, np.float64, ["C", "W", "A"]),
    )


def keep_only(detector: Detector, keep: Bools) -> None:
    """Forget every key whose slot is not marked. The others' slots move down, in order."""
    keys, records, extra = snapshot(detector)
    restore(detector, Snapshot(keys.kept(keep), records[keep], extra[keep]))


def symbol_counts(detector: Detector) -> Ints:
    """How often each symbol was seen, by [theta, symbol], since the detector was made."""
    return detector._fleet.seen

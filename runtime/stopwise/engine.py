"""The state of many keys under one policy, and everything that changes it.

`Detector` is its public face. The daemon and Spark, which store and expire state, use it directly.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise import baseline, kernel
from stopwise.arrays import Bools, Floats, Records
from stopwise.decisions import Decisions
from stopwise.errors import InputError
from stopwise.keys import Bytes, KeyIndex
from stopwise.policy import Policy
from stopwise.values import Alphabet, Values, as_floats

NO_TIMES = np.empty(0)
_NO_TRACE = np.empty(0, kernel.TRACE)


class Engine:
    def __init__(self, policy: Policy, seed: int = 0) -> None:
        self.policy = policy
        table, encoding = policy.table, policy.encoding
        self._alphabet = Alphabet(encoding.values) if encoding.values else None
        self._program = kernel.Program(
            table.next,
            table.stop,
            table.decision,
            table.theta,
            table.start,
            self._alphabet.edges if self._alphabet else np.asarray(encoding.edges),
            self._alphabet.symbol_of if self._alphabet else np.arange(encoding.symbols, dtype=np.int32),
            np.array(encoding.coefficients, np.float64),
            float(encoding.decay),
            encoding.priming,
            math.nan if encoding.expected is None else float(encoding.expected),
            seed % (1 << 63),
        )
        self.baselines, self._baseline_rows = baseline.from_arrays(policy.extras)
        self.index = KeyIndex()
        self._fleet = kernel.Fleet(
            np.zeros((0, 1), kernel.KEY),
            np.zeros((0, len(encoding.history))),
            np.zeros((0, int(policy.normal is not None)), kernel.ONSET),
            np.zeros((0, min(len(self.baselines.fitted), 1)), baseline.STATE),
        )
        self._admitted = 0
        self._out = np.empty(0, kernel.DECIDED)
        self.tallies = np.zeros(len(kernel.TALLIES), np.int64)
        self.seen = np.zeros((len(table.start), encoding.symbols), np.int64)

    def numbers(self, values: Values) -> Floats:
        """The values as the kernel takes them. Those it cannot take become NaN, and are counted."""
        numbers, outside = self._alphabet.encode(values) if self._alphabet else (as_floats(values), 0)
        self.tallies[kernel.OUTSIDE_ALPHABET] += outside
        self.tallies[kernel.NOT_FINITE] += len(numbers) - np.count_nonzero(np.isfinite(numbers)) - outside
        return numbers

    def step(
        self, slots: NDArray[np.int32], numbers: Floats, times: Floats, trace: Records = _NO_TRACE
    ) -> Decisions:
        """Feed finite numbers to slots of `index`."""
        if len(self.index) > self._admitted:
            self._admit()
        out = self._out if len(numbers) <= len(self._out) else np.empty(len(numbers), kernel.DECIDED)
        if len(out) <= 1 << 16:
            self._out = out
        batch = kernel.Batch(slots, numbers, times, trace)
        decided = kernel.step(self._program, self.baselines, self._fleet, batch, self.tallies, self.seen, out)
        return Decisions(out[:decided].copy(), self.index, self.policy)

    def _admit(self) -> None:
        """Give the slots that are new in `index` their starting state."""
        first, end, encoding = self._admitted, len(self.index), self.policy.encoding
        if end > len(self._fleet.keys):
            # One part at a time, so that the old and the new never both exist whole.
            for name in kernel.Fleet._fields:
                old = getattr(self._fleet, name)
                grown = np.zeros((max(end, first + first // 2 + 16), old.shape[1]), old.dtype)
                grown[:first] = old[:first]
                self._fleet = self._fleet._replace(**{name: grown})
        keys, history, _, baselines = (part[first:end] for part in self._fleet)
        keys[:] = (0, 0, 0, np.nan, np.nan, self.policy.table.start[encoding.initial_theta], -1)
        keys["salt"][:, 0] = self.index.salts(first)
        history[:] = encoding.history
        if baselines.shape[1]:
            rows = np.zeros(end - first, np.int32)
            if self._baseline_rows:
                rows[:] = [
                    self._baseline_rows.get(name, 0) for name in self.index.names(np.arange(first, end))
                ]
            baselines[:, 0] = baseline.first_states(self.baselines, rows)
        self._admitted = end

    @property
    def fleet(self) -> kernel.Fleet:
        """Views of the state, one row for each key, valid until the next step."""
        return kernel.Fleet(*(part[: self._admitted] for part in self._fleet))

    def parts(self) -> list[NDArray[Any]]:
        """The keys' text and then the parts of `fleet`: everything that `restore` needs."""
        return [self.index.text, *self.fleet]

    def restore(self, parts: list[Bytes]) -> None:
        """Take over the bytes of an earlier engine's `parts`. Raises `InputError` if they do not fit the policy."""
        try:
            index = KeyIndex(parts[0])
            shaped = zip(parts[1:], self._fleet, strict=True)
            fleet = kernel.Fleet(
                *(part.view(like.dtype).reshape(len(index), like.shape[1]) for part, like in shaped)
            )
        except ValueError:
            fleet = None
        if fleet is None or not (
            _within(fleet.keys["state"], 0, len(self.policy.table.stop))
            and _within(fleet.keys["last"], -1, len(self.policy.hypotheses))
            and _within(fleet.baselines["row"], 0, len(self.baselines.fitted))
        ):
            raise InputError(f"the stored state of the keys does not fit policy {self.policy.hash}.")
        self.index, self._fleet, self._admitted = index, fleet, len(index)

    def keep_only(self, keep: Bools) -> None:
        """Forget every key whose slot is not marked. The others' slots move down, in order."""
        self._fleet = kernel.Fleet(*(part[keep] for part in self.fleet))
        self.index = self.index.kept(keep)
        self._admitted = len(self.index)

    def status(self, slot: int) -> dict[str, Any]:
        keys, _, _, baselines = (part[slot] for part in self._fleet)
        record, table, names = keys[0], self.policy.table, self.policy.hypotheses
        state = int(record["state"])
        status = {
            "key": self.index.names(np.array([slot]))[0],
            "position": int(record["position"]),
            "observations": int(record["observations"]),
            "time": None if math.isnan(record["time"]) else float(record["time"]),
            "last_decision": names[record["last"]] if record["last"] >= 0 else None,
            "leaning": names[table.decision[state]],
            "evidence": dict(zip(names, table.log_z[state].tolist(), strict=False)),
            "state": state,
            "warm_up_left": int(baselines["learning"].sum()),
            "policy": self.policy.hash,
        }
        if len(baselines) and not status["warm_up_left"]:
            status["baseline"] = {
                name: float(baselines[0][name]) for name in ("level", "scale", "correlation")
            }
        return status

    def reset(self, slot: int) -> None:
        """Discard a key's evidence and last decision. Its position and memory of past values stay."""
        record, table = self._fleet.keys[slot, 0], self.policy.table
        record["state"] = table.start[table.theta[record["state"]] % self.policy.lower.shape[1]]
        record["observations"], record["last"] = 0, -1

    def check_acceptable(self, level: float | None) -> None:
        if not len(self.baselines.fitted):
            raise InputError(
                "only a policy with baselines can accept a new level. Make one with `stopwise fit`."
            )
        if level is not None and not np.isfinite(as_floats([level])[0]):
            raise InputError(f"the level must be a finite number, and is {repr(level)[:40]}.")

    def accept(self, slot: int, level: float | None) -> None:
        """Reset a key and make `level` its normal level, or have it learn a baseline anew."""
        self.check_acceptable(level)
        self.reset(slot)
        own = self._fleet.baselines[slot, 0]
        if level is None or own["learning"]:
            own["learning"] = self.baselines.warm_up
        else:
            own["level"], own["held"] = level, np.nan


def traced(engine: Engine, key: str, numbers: Floats, times: Floats | None) -> tuple[Decisions, Records]:
    """Feed one key's finite numbers, and also return what each did. During a warm-up the state is -1."""
    trace = np.zeros(len(numbers), kernel.TRACE)
    trace[:] = (np.nan, np.nan, np.nan, -1)
    slots = engine.index.add([key]).repeat(len(numbers))
    return engine.step(slots, numbers, NO_TIMES if times is None else times, trace), trace


def _within(array: NDArray[Any], low: int, end: int) -> bool:
    return bool(array.size == 0 or (low <= array.min() and array.max() < end))

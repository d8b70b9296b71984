"""Running a policy on many keyed streams."""

import warnings
from typing import Any

import numpy as np

from stopwise.engine import kernel
from stopwise.engine.decisions import Decision, Decisions
from stopwise.engine.engine import NO_TIMES, Engine
from stopwise.engine.keys import Keys
from stopwise.engine.values import Values, as_floats
from stopwise.errors import InputError
from stopwise.policy import Policy

SAME_DRAWS = (
    "This policy stops at random, and its draws depend only on seed, key and position. Its errors are certified for "
    "fresh draws, so give each lot or experiment a key or a seed of its own."
)
_UNSEEDED: set[str] = set()  # the randomised policies of the detectors made without a seed


class Detector:
    """Keeps one test running for each key, and starts a new one after each decision.

    Missing, NaN and infinite values, and symbols outside the alphabet, are counted in `counts` and skipped.
    One thread at a time may use a detector.

    Args:
        policy: The policy to run.
        seed: By default 0. It matters only to policies with randomised stopping: detectors with equal seeds make the
            same draws for the same key.

    Example:
        >>> detector = Detector(policy)
        >>> detector.update_many("coin", [1] * 20)[0].decision
        'loaded'
        >>> detector.status("coin")["position"]
        20
    """

    def __init__(self, policy: Policy, seed: int | None = None) -> None:
        self.policy = policy
        self._engine = Engine(policy, seed or 0)
        if seed is None and policy.certificate.get("randomised"):
            if policy.hash in _UNSEEDED:
                warnings.warn(
                    f"another Detector of policy {policy.hash} has no seed either. {SAME_DRAWS}", stacklevel=2
                )
            _UNSEEDED.add(policy.hash)

    def update(self, key: str, value: float | str | None, time: float | None = None) -> Decision | None:
        """Feed one observation, and return the decision if it ends the key's test. `time` is a Unix time."""
        decisions = self.update_many([key], [value], None if time is None else [time])
        return decisions[0] if decisions else None

    def update_many(self, keys: str | Keys, values: Values, times: Values | None = None) -> Decisions:
        """Feed a batch in order, and return the sequence of its decisions.

        Args:
            keys: A string or an integer for each value, or one string for all.
            values: Numbers, or the strings of a policy with categories.
            times: Unix times, in seconds or any finer unit. Decisions give them in seconds.
        """
        if not isinstance(keys, str | list | tuple):
            keys = np.asarray(keys)
        for name, column in (("keys", keys), ("times", times)):
            if column is not None and not isinstance(column, str) and len(column) != len(values):
                raise InputError(f"there are {len(column)} {name} for {len(values)} values. Give one for each.")
        engine = self._engine
        stamps = NO_TIMES if times is None else as_floats(times)
        numbers, usable = engine.usable(values)
        if usable is not None:
            rows = np.flatnonzero(usable)
            numbers = numbers[rows]
            stamps = stamps[rows] if len(stamps) else stamps
            if not isinstance(keys, str):
                keys = keys[rows] if isinstance(keys, np.ndarray) else [keys[row] for row in rows.tolist()]
        if isinstance(keys, str):
            return engine.step(engine.index.add([keys][: len(numbers)]).repeat(len(numbers)), numbers, stamps)
        return engine.step(engine.index.add(keys), numbers, stamps)

    @property
    def counts(self) -> dict[str, int]:
        """Observations accepted and skipped, and irregular steps in time, since the detector was made."""
        return dict(zip(kernel.TALLIES, self._engine.tallies.tolist(), strict=True))

    def status(self, key: str) -> dict[str, Any] | None:
        """Where the key's test stands, or None for an unknown key."""
        slot = self._engine.index.find(key)
        return self._engine.status(slot) if slot >= 0 else None

    def reset(self, key: str) -> None:
        """Discard the key's evidence and last decision, keeping its position."""
        self._engine.reset(self._slot(key))

    def accept(self, key: str, level: float | None = None) -> None:
        """Take `level` as the key's normal level from now on. Without one, the key learns its baseline anew."""
        self._engine.accept(self._slot(key), level)

    def mark(self, key: str, real: bool | None = True) -> None:
        """Say whether the key's latest alarm was wanted, which makes it and its family more or less sensitive.

        A later mark of the same alarm replaces this one, and None takes it back.
        """
        self._engine.mark(self._slot(key), real)

    def unmark(self, key: str) -> None:
        """Take back all marks of the key and its family."""
        self._engine.unmark(self._slot(key))

    def _slot(self, key: str) -> int:
        if (slot := self._engine.index.find(key)) < 0:
            raise InputError(f"the key {key[:80]!r} has not been seen.")
        return slot

"""The time limit of a design. Long loops call `check`, on any thread that `threads` has started for it.

The clock stands still while numba compiles, which happens once after installing and cannot be interrupted.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numba.core import event

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline of `until` has passed."""


class _Compiling(event.Listener):  # type: ignore[misc]
    """Adds up the time during which at least one compilation runs."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._since = 0.0
        self._spent = 0.0

    def on_start(self, _: object) -> None:
        with self._lock:
            if not self._depth:
                self._since = time.monotonic()
            self._depth += 1

    def on_end(self, _: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._spent += time.monotonic() - self._since

    def now(self) -> float:
        with self._lock:
            return (self._since if self._depth else time.monotonic()) - self._spent


_compiling = _Compiling()
event.register("numba:compile", _compiling)
now = _compiling.now


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Within this block `check` raises after `deadline`, a reading of `now`, or after an outer block's."""
    token = _deadline.set(min(deadline, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def check(needed: float = 0.0) -> None:
    """Raises `OutOfTime` unless the seconds `needed` for a step that cannot be interrupted are left."""
    if now() + needed > _deadline.get():
        raise OutOfTime

"""Structured logs: one JSON object a line on standard error. JSON's escapes keep keys from forging lines."""

import json
import sys
import time
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime

_QUIET = 10.0


def log(level: str, event: str, **fields: object) -> None:
    line = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "level": level,
        "event": event,
        **fields,
    }
    with suppress(OSError):  # a full or closed log must not stop detection
        print(json.dumps(line, default=str), file=sys.stderr, flush=True)


class Refusals:
    """Counts refusals by reason, and logs each reason at most once in ten seconds."""

    def __init__(self, unit: str, reasons: tuple[str, ...]) -> None:
        self.counts = Counter(dict.fromkeys(reasons, 0))
        self._unit = unit
        self._logged: dict[str, float] = {}

    def add(self, reason: str, explanation: str, count: int = 1) -> None:
        self.counts[reason] += count
        if time.monotonic() - self._logged.get(reason, -_QUIET) >= _QUIET:
            self._logged[reason] = time.monotonic()
            log(
                "warning",
                f"refused {self._unit}",
                reason=reason,
                explanation=explanation,
                total=self.counts[reason],
            )

"""Leaving a server alone for as long as it asks, by HTTP 429 or by `Retry-After` (RFC 9110, 10.2.3)."""

from email.utils import parsedate_to_datetime
from http import HTTPStatus

from stopwise.clock import Clock
from stopwise.polling.source import Busy

_FIRST_GUESS, _LAST_GUESS = 1.0, 60.0  # seconds, where it does not say; the guess doubles with each refusal
_LONGEST = 3600.0  # seconds


class Backoff:
    def __init__(self, name: str, clock: Clock) -> None:
        self._name = name
        self._clock = clock
        self._until = -float("inf")
        self._guess = _FIRST_GUESS
        self._status = 0

    def check(self) -> None:
        """Before a request. Raises `Busy` while the wait lasts."""
        if (left := self._until - self._clock.monotonic()) > 0:
            raise Busy(f"{self._name} asks for fewer requests (HTTP {self._status}).", left)

    def heed(self, status: int, retry_after: str | None) -> None:
        """After a request. Raises `Busy` if its answer begins a wait."""
        asked = self._seconds(retry_after) if status >= HTTPStatus.BAD_REQUEST else None
        if asked is None and status != HTTPStatus.TOO_MANY_REQUESTS:
            self._guess = _FIRST_GUESS
            return
        self._status = status
        self._until = self._clock.monotonic() + min(max(asked or self._guess, _FIRST_GUESS), _LONGEST)
        self._guess = min(2 * self._guess, _LAST_GUESS)
        self.check()

    def _seconds(self, retry_after: str | None) -> float | None:
        """It is a number of seconds, or a date."""
        text = (retry_after or "").strip()
        try:
            return float(text) if text[:1].isdigit() else parsedate_to_datetime(text).timestamp() - self._clock.now()
        except (ValueError, OverflowError):
            return None

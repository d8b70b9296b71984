"""The book of standing and recent alarms. It is in the ledger's notes, and so stored with the decisions behind it."""

import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from stopwise.daemon.state.notes import Notes
from stopwise.monitor.labels import series_labels, shown
from stopwise.terminal.output import moment, told_apart

FAULT = "StopwiseAlarm"
STOPPED = "StopwiseSeriesStopped"
NO_DATA = "StopwiseNoData"
REFIT_FAILED = "StopwiseRefitFailed"
RESOLVED_SECONDS = 900.0  # for which an ending is told again, as Prometheus does
_RECENT, _MOST_ENDED = 200, 50_000  # ended alarms that are always kept, and that are kept until they have been told
_PREFIX = "alarm:"
_COUNTER = "alarm events"
_ENDINGS = {
    None: "recovered",
    "accept_after": "its level stayed, and is now normal",
    "silence": "its series stopped",
    "expiry": "its series was forgotten",
    "forget": "its series was forgotten",
    "reset": "reset by request",
    "accept": "accepted by request",
}

Subject = tuple[str, str, str | None]  # the kind of alarm, the query and the key


@dataclass(frozen=True)
class Alarm:
    kind: str
    query: str
    key: str | None  # None if it is about the whole query
    since: float  # when it probably began
    number: int  # of the event that raised it; events are numbered 1, 2, 3
    decision: str | None = None
    level: float | None = None
    expected: float | None = None
    cause: str | None = None  # of a failure
    ended: float | None = None  # when that was decided, by the wall clock
    ended_at: float | None = None  # likewise, in the time of the data
    ending: str | None = None
    end_number: int | None = None

    @property
    def subject(self) -> Subject:
        return self.kind, self.query, self.key

    def labels(self, added: Mapping[str, str]) -> dict[str, str]:
        own = {"query": self.query} if self.key is None else series_labels(self.query, self.key, added)
        return {**added, **own, "alertname": self.kind} | ({"decision": self.decision} if self.decision else {})

    @property
    def title(self) -> str:
        return self.query if self.key is None else shown(series_labels(self.query, self.key))

    @property
    def summary(self) -> str:
        since = f"since {moment(self.since)} UTC"
        if self.kind == STOPPED:
            return f"{self.title} has had no new sample {since}, while other series of its query have."
        if self.kind == NO_DATA:
            return f"{self.title} has given no data {since}, so nothing of it is watched: {self.cause}"
        if self.kind == REFIT_FAILED:
            return f"{self.title} could not be fitted {since}, and keeps any policy that it had: {self.cause}"
        if self.level is None or self.expected is None:
            return f"{self.title} has been {self.decision} {since}."
        level, expected = told_apart(self.level, self.expected)
        return f"{self.title} has been {self.decision} {since}: level {level}, expected {expected}."


class Book:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        stored = [Alarm(**fields) for name, fields in notes.items() if name.startswith(_PREFIX)]
        self.standing = {alarm.subject: alarm for alarm in stored if alarm.ended is None}
        self.ended = deque(sorted((alarm for alarm in stored if alarm.ended), key=lambda alarm: alarm.end_number or 0))

    @property
    def events(self) -> int:
        """The number of the last."""
        return int(self._notes.get(_COUNTER, 0))

    def begin(self, subject: Subject, since: float, **details: Any) -> None:
        if subject not in self.standing:
            self.standing[subject] = self._stored(Alarm(*subject, since, self._next_event(), **details))

    def end(self, subject: Subject, ending: str, at: float | None = None) -> Alarm | None:
        if (alarm := self.standing.pop(subject, None)) is None:
            return None
        now = time.time()
        ended = replace(alarm, ended=now, ended_at=at or now, ending=ending, end_number=self._next_event())
        self.ended.append(self._stored(ended))
        return ended

    def follow(self, query: str, decision: Mapping[str, Any], normal: str) -> Alarm | None:
        """Take in a decision. Returns the alarm that it ends, if any."""
        subject = (FAULT, query, decision["key"])
        name = decision["decision"]
        if subject in self.standing and self.standing[subject].decision == name:
            return None
        ending = _ENDINGS.get(decision.get("by"), "ended") if name == normal else f"became {name}"
        ended = self.end(subject, ending, decision["time"])
        if name != normal:
            details = {field: decision.get(field) for field in ("decision", "level", "expected")}
            self.begin(subject, decision.get("began_time") or decision["time"] or time.time(), **details)
        return ended

    def keep_to(self, kind: str, query: str, keys: Iterable[str | None], ending: str) -> None:
        """End a query's alarms of one kind, but for those of these keys."""
        kept = set(keys)
        for subject in [each for each in self.standing if each[:2] == (kind, query) and each[2] not in kept]:
            self.end(subject, ending)

    def prune(self, told: int) -> None:
        """Forget old endings. `told` is the number of the last event that no receiver still needs."""
        while len(self.ended) > _RECENT:
            oldest = self.ended[0]
            needed = (oldest.end_number or 0) > told or (oldest.ended or 0) > time.time() - RESOLVED_SECONDS
            if needed and len(self.ended) <= _MOST_ENDED:
                return
            self._notes.drop(f"{_PREFIX}{self.ended.popleft().number}")

    def _next_event(self) -> int:
        self._notes.put(_COUNTER, self.events + 1)
        return self.events

    def _stored(self, alarm: Alarm) -> Alarm:
        self._notes.put(f"{_PREFIX}{alarm.number}", asdict(alarm))
        return alarm

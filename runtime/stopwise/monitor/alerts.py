"""Telling Alertmanager and a webhook of the book's alarms, each from a thread of its own.

Alertmanager keeps no alerts across a restart, and drops one that is not repeated. So it is told the whole standing
state again and again. A webhook is told each event once, in order, and again only until it has taken it.
"""

import json
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple
from urllib.parse import urlencode

from stopwise.daemon.telemetry.logs import log
from stopwise.errors import StopwiseError
from stopwise.monitor.alarms import RESOLVED_SECONDS, Alarm
from stopwise.monitor.config import MonitorConfig
from stopwise.monitor.labels import label_name
from stopwise.prometheus.access import Endpoint
from stopwise.series_keys import METRIC, braced, labels_of, spelt

_VALID_SECONDS = 900.0  # for which Alertmanager holds an alert without hearing of it, as while the monitor restarts
_REPEATS = 1.0, 30.0  # seconds: the range of the time between repeats, which is otherwise that between polls
_RETRY = 2.0  # seconds
_ALERTS = 500  # in a request
_GRAPH_RANGE = "3h"


class State(NamedTuple):
    """The book at one moment."""

    standing: list[Alarm]
    ended: list[Alarm]


def _stamp(seconds: float) -> str:
    return datetime.fromtimestamp(min(max(seconds, 0), time.time() + 2 * _VALID_SECONDS), UTC).isoformat(
        "T", "milliseconds"
    )


class Describer:
    """Makes an alarm into an alert."""

    def __init__(self, config: MonitorConfig, graph_url: str, page_url: str) -> None:
        self._config = config
        self._graph_url = graph_url.rstrip("/")
        self._page_url = page_url.rstrip("/")

    def alert(self, alarm: Alarm) -> dict[str, Any]:
        watched = self._config.queries.get(alarm.query)
        added = {label_name(name): value for name, value in watched.labels.items()} if watched else {}
        page = f"{self._page_url}/" + (f"?{urlencode({'key': alarm.key})}" if alarm.key else "")
        return {
            "labels": alarm.labels(added),
            "annotations": {"summary": alarm.summary, "page": page}
            | ({"ending": alarm.ending} if alarm.ending else {}),
            "startsAt": _stamp(min(alarm.since, alarm.ended or time.time())),
            "endsAt": _stamp(alarm.ended or time.time() + _VALID_SECONDS),
            "generatorURL": self.graph(alarm.query, alarm.key) or page,
        }

    def graph(self, query: str, key: str | None) -> str | None:
        """The address of the series' graph in Prometheus."""
        if query not in self._config.queries:
            return None
        expression = self._config.queries[query].expr
        own = {name: value for name, value in (labels_of(key or "", query) or {}).items() if name != METRIC}
        if own:  # absent() makes a series with just these labels, by which the one is picked from any expression
            expression = f"({expression}\n) and on ({', '.join(map(spelt, own))}) absent(stopwise_none{braced(own)})"
        return (
            f"{self._graph_url}/graph?{urlencode({'g0.expr': expression, 'g0.tab': 0, 'g0.range_input': _GRAPH_RANGE})}"
        )


class Receiver:
    """`state` may be called from any thread."""

    def __init__(self, name: str, endpoint: Endpoint, describer: Describer, state: Callable[[], State]) -> None:
        self.name = name
        self.counts = Counter({"success": 0, "failure": 0})
        self.trouble: str | None = None
        self._endpoint = endpoint
        self._describer = describer
        self._state = state
        self._news = threading.Event()

    def start(self, every: float) -> None:
        repeat = min(max(every, _REPEATS[0]), _REPEATS[1])
        threading.Thread(target=self._run, args=[repeat], daemon=True).start()

    def wake(self) -> None:
        self._news.set()

    def _run(self, repeat: float) -> None:
        while True:
            self._news.clear()
            try:
                self._tell(self._state())
                self.trouble = None
            except StopwiseError as error:
                self.counts["failure"] += 1
                if self.trouble is None:
                    log("error", "alerts not delivered", receiver=self.name, explanation=f"{error} Trying again.")
                self.trouble = str(error)
            self._news.wait(min(repeat, _RETRY) if self.trouble else repeat)

    def _tell(self, state: State) -> None:
        raise NotImplementedError

    def _post(self, path: str, document: object) -> None:
        status, body = self._endpoint.request(path, json.dumps(document).encode())
        if not 200 <= status < 300:
            said = self._endpoint.without_secrets(body[:2000].decode(errors="replace"))[:200]
            raise StopwiseError(f"{self._endpoint.name} answered with HTTP {status}: {said!r}.")
        self.counts["success"] += 1


def _in_requests(items: list[Any]) -> Iterator[list[Any]]:
    return (items[first : first + _ALERTS] for first in range(0, len(items), _ALERTS))


class Alertmanager(Receiver):
    def _tell(self, state: State) -> None:
        lately = [alarm for alarm in state.ended if (alarm.ended or 0) > time.time() - RESOLVED_SECONDS]
        # Of alarms with the same labels only the latest is told, or an old ending would resolve a new alarm.
        latest = {(alarm.subject, alarm.decision): alarm for alarm in [*lately, *state.standing]}
        for alarms in _in_requests(list(latest.values())):
            self._post("/api/v2/alerts", [self._describer.alert(alarm) for alarm in alarms])


class Webhook(Receiver):
    told = 0  # the number of the last event that it has taken

    def _tell(self, state: State) -> None:
        events = [(alarm.number, "firing", alarm) for alarm in [*state.standing, *state.ended]]
        events += [(alarm.end_number or 0, "resolved", alarm) for alarm in state.ended]
        new = sorted((event for event in events if event[0] > self.told), key=lambda event: event[0])
        for part in _in_requests(new):
            self._post("", {"alerts": [self._event(*event) for event in part]})
            self.told = part[-1][0]

    def _event(self, number: int, status: str, alarm: Alarm) -> dict[str, Any]:
        alert: dict[str, Any] = self._describer.alert(alarm) | {"id": number, "status": status}
        if status == "firing":
            alert["annotations"].pop("ending", None)
            del alert["endsAt"]
        return alert | {"level": alarm.level, "expected": alarm.expected}

"""The monitor's part in the daemon's loop.

Samples, the cursor that follows them, the decisions that they cause and the book of alarms all go into one commit.
So after a crash at any moment, no sample is lost or counted twice, and the book agrees with the keys.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stopwise.arrays import Records
from stopwise.daemon.config import Config, Route
from stopwise.daemon.network.web import Page
from stopwise.daemon.role import Role
from stopwise.daemon.service import Service, load_groups
from stopwise.daemon.state.groups import Group
from stopwise.daemon.state.store import Store
from stopwise.daemon.telemetry.logs import log
from stopwise.errors import InputError
from stopwise.monitor.alarms import FAULT, NO_DATA, REFIT_FAILED, STOPPED, Book
from stopwise.monitor.alerts import Alertmanager, Describer, Receiver, State, Webhook
from stopwise.monitor.bands import Bands
from stopwise.monitor.config import OTHERS, MonitorConfig
from stopwise.monitor.feed import Feed
from stopwise.monitor.fitting import BAD_INPUT, Fitting, policy_path
from stopwise.monitor.metrics import MonitorMetrics
from stopwise.monitor.page import Pages
from stopwise.monitor.schedule import Schedule, settings_of
from stopwise.monitor.view import View
from stopwise.policy import Policy
from stopwise.prometheus.access import Endpoint
from stopwise.prometheus.server import Server

_OWN_FIELDS = [name for name in MonitorConfig.model_fields if name not in Config.model_fields]
_SAVE_BANDS_EVERY = 600.0  # seconds
_PICTURES = 200  # of ended alarms
_TOLD = "webhook"  # the note of the last event that it has taken


def _note(name: str) -> str:
    return f"query:{name}"


class Monitor(Role):
    def __init__(self, config: MonitorConfig) -> None:
        """Reads the files of secrets and certificates, and asks nothing of any server."""
        self._config = config
        self._server = Server(config.prometheus)
        self._alertmanagers = [Endpoint(access, "alertmanager") for access in config.alertmanager]
        self._webhook = config.webhook and Endpoint(config.webhook, "webhook")
        self._folder = Path(config.state, "policies")
        self._policies: dict[str, Policy] = {}
        self._feeds: dict[str, Feed] = {}
        self._bands = Bands()
        self._pictures: dict[int, Records] = {}
        self._receivers: list[Receiver] = []
        self._bands_saved = time.time()
        self._announced = 0  # the number of the last event that the receivers were woken for

    def open(self, store: Store) -> None:
        """Find the policies that the stored state was made with. One for another expression is of no use."""
        self._folder.mkdir(exist_ok=True)
        expressions = {name: watched.expr for name, watched in self._config.queries.items()}
        for outline in store.outlines():
            name = outline["name"]
            wanted = (
                self._config.takes_messages if name == OTHERS else outline.get("source") == expressions.get(name, 0)
            )
            if wanted:
                self._policies[name] = Policy.load(policy_path(self._folder, name, outline["policy"]))
        self._bands.load(self._folder.parent / "bands.npz")

    def groups(self, config: Config) -> list[Group]:
        if changed := [name for name in _OWN_FIELDS if getattr(config, name) != getattr(self._config, name)]:
            raise InputError(f"{', '.join(changed)} cannot change in a reload. Restart the monitor.")
        groups = {name: self._group(name, config) for name in self._policies}
        last = [groups.pop(OTHERS)] if OTHERS in groups else []
        return [*(groups[name] for name in self._config.queries if name in groups), *load_groups(config), *last]

    def _group(self, name: str, config: Config) -> Group:
        route = Route(file="", name=name, keys=["*" if name == OTHERS else f"{name}{{*"])
        group = Group(route, self._policies[name], config.seed)
        if name != OTHERS:
            group.source = self._config.queries[name].expr
            group.observer = self._bands.add
        return group

    def pages(self, service: Service, wake: Callable[[], None]) -> dict[str, Page]:
        self._service = service
        self._wake = wake
        self._book = Book(service.ledger.notes)
        self._schedule = Schedule(self._config, self._folder, wake)
        for name, group in self._own_groups().items():
            note = service.ledger.notes.get(_note(name), {})
            current = name == OTHERS or note.get("settings") == settings_of(self._config.queries[name])
            self._schedule.fitted(name, note.get("fitted", 0.0) if current else 0.0, group)
        self._view = View(self._config, service, self._book, self._bands, self._pictures, self._feeds, self._schedule)
        self._view.receivers = self._receivers
        service.registry.register(MonitorMetrics(self._view))
        service.details = self._view.details
        return Pages(self._view).by_path()

    def start(self, address: str) -> None:
        config = self._config
        notes = self._service.ledger.notes
        describer = Describer(
            config, config.graph_url or self._server.endpoint.url, config.external_url or f"http://{address}"
        )
        self._view.describer = describer
        self._receivers += [Alertmanager(each.name, each, describer, self._state) for each in self._alertmanagers]
        if self._webhook:
            webhook = Webhook("webhook", self._webhook, describer, self._state)
            # A new webhook is told of what stands, and not of what has ended before its time.
            oldest = min((alarm.number for alarm in self._book.standing.values()), default=self._book.events + 1)
            webhook.told = notes.get(_TOLD, oldest - 1)
            self._receivers.append(webhook)
        with self._service.lock:
            self.regrouped()
            self._schedule.sweep(self._own_groups())
        for receiver in self._receivers:
            receiver.start(min(watched.every for watched in config.queries.values()))
        if not self._receivers:
            log("warning", "no receiver", explanation="Alarms show only on the page. Give --alertmanager or --webhook.")

    def regrouped(self) -> None:
        """Make the book agree with the keys, and poll for every query that has a policy."""
        groups = self._service.ledger.groups
        book = self._book
        for subject in list(book.standing):
            if subject[1] not in self._config.queries and all(group.name != subject[1] for group in groups):
                book.end(subject, "its query was removed")
        for name in set(self._config.queries) - set(self._policies):
            book.keep_to(FAULT, name, (), "its query was changed")
            book.keep_to(STOPPED, name, (), "its query was changed")
        for group in groups:
            alarms = group.alarms(group.alarmed())
            book.keep_to(FAULT, group.name, (alarm["key"] for alarm in alarms), "its policy was changed")
            for alarm in alarms:
                book.begin((FAULT, group.name, alarm["key"]), alarm["time"] or time.time(), decision=alarm["decision"])
        for name in self._config.queries:
            if name in self._policies and name not in self._feeds:
                note = self._service.ledger.notes.get(_note(name))
                watched = self._config.queries[name]
                self._feeds[name] = Feed(
                    self._server, self._config.query(name), watched, note["cursor"], note["newest"]
                )
                self._feeds[name].start(self._wake)

    def reloaded(self) -> None:
        self.regrouped()
        self._schedule.due |= dict.fromkeys(self._config.queries, 0.0)

    def unready(self) -> str | None:
        waiting = [name for name in self._schedule.watched if name not in self._policies]
        return f"fitting {', '.join(waiting)}" if waiting else None

    def feed(self) -> None:
        service = self._service
        for name, feed in self._feeds.items():
            if polled := feed.take():
                keys, values, times = polled.chunk
                if keys:
                    service.intake.add(keys, np.asarray(values), times)
                self._update_note(name, cursor=polled.cursor, newest=feed.newest)
                self._wake()

    def decided(self, decisions: list[dict[str, Any]]) -> None:
        for decision in decisions:
            group = next((each for each in self._service.ledger.groups if each.matches(decision["key"])), None)
            ended = group and self._book.follow(group.name, decision, group.policy.hypotheses[group.policy.quiet])
            if ended and ended.key:
                self._pictures[ended.number] = self._bands.of(ended.key)
        while len(self._pictures) > _PICTURES:
            del self._pictures[next(iter(self._pictures))]

    def committed(self, due: bool) -> None:
        if fitting := self._schedule.finished():
            self._adopt(fitting) if fitting.policy else self._fail(fitting)
        self._schedule.start_due(self._own_groups())
        if due:
            self._keep_house()
        if self._book.events > self._announced:
            self._announced = self._book.events
            for receiver in self._receivers:
                receiver.wake()

    def close(self) -> None:
        if self._schedule.running:
            self._schedule.running.stop()
        with self._service.lock:
            self._bands.save(self._folder.parent / "bands.npz")

    def _own_groups(self) -> dict[str, Group]:
        return {group.name: group for group in self._service.ledger.groups if group.name in self._policies}

    def _state(self) -> State:
        with self._service.lock:
            return State(list(self._book.standing.values()), list(self._book.ended))

    def _update_note(self, name: str, **fields: Any) -> None:
        notes = self._service.ledger.notes
        notes.put(_note(name), notes.get(_note(name), {}) | fields)

    def _adopt(self, fitting: Fitting) -> None:
        service = self._service
        job = fitting.job
        now = time.time()
        assert fitting.policy
        try:
            self._schedule.keep(fitting)
        except OSError as error:
            fitting.failure = f"its policy could not be stored ({error.strerror})."
            self._fail(fitting)
            return
        if job.name != OTHERS:
            if job.name not in self._policies:  # polling begins where the history ended
                self._update_note(job.name, cursor=round(1000 * (job.until or now)), newest=job.until)
            self._update_note(job.name, fitted=now, settings=settings_of(job.watched))
            self._schedule.counts[job.name]["success"] += 1
        self._policies[job.name] = fitting.policy
        service.reload(service.config, self.groups(service.config))
        self._book.end((REFIT_FAILED, job.name, None), "fitted")
        self.regrouped()
        service.commit()
        self._schedule.fitted(job.name, now, self._own_groups()[job.name])
        if not service.failure:
            self._schedule.sweep(self._own_groups())
        series = len(fitting.policy.spec["adaptive"].get("keys", ()))
        log("info", "fitted", query=job.name, policy=fitting.policy.hash, series=series, notes=fitting.notes)

    def _fail(self, fitting: Fitting) -> None:
        name = fitting.job.name
        if fitting.status == BAD_INPUT and not self._policies:  # nothing runs yet, and waiting will not mend it
            raise InputError(f"{name}: {fitting.failure}")
        self._schedule.failed(name)
        if name != OTHERS:
            self._schedule.counts[name]["failure"] += 1
        log("error", "fit failed", query=name, explanation=fitting.failure)
        kind = REFIT_FAILED if name in self._policies else NO_DATA
        # One failure may be a restart of Prometheus, and is tried again within seconds.
        if self._schedule.failures[name] > 1:
            self._book.begin((kind, name, None), time.time(), cause=fitting.failure)

    def _keep_house(self) -> None:
        book = self._book
        groups = self._own_groups()
        for name, feed in self._feeds.items():
            if cause := feed.no_data():
                book.begin((NO_DATA, name, None), feed.newest, cause=cause)
            elif not feed.poller.trouble and feed.poller.counts["succeeded"]:
                book.end((NO_DATA, name, None), "data came")
            if feed.poller.trouble:  # an outage must not make the keys idle, which would end their alarms
                groups[name].heard[:] = self._service.ledger.clock()
            if (stopped := feed.stopped(groups[name])) is not None:
                book.keep_to(STOPPED, name, stopped, "it came back, or was forgotten")
                for key, last in stopped.items():
                    book.begin((STOPPED, name, key), last)
        told = min((each.told for each in self._receivers if isinstance(each, Webhook)), default=book.events)
        if told != self._service.ledger.notes.get(_TOLD):
            self._service.ledger.notes.put(_TOLD, told)
        book.prune(told)
        if time.time() - self._bands_saved > _SAVE_BANDS_EVERY:
            self._bands_saved = time.time()
            self._bands.keep_to(
                [key for group in groups.values() for key in group.engine.index.names(np.arange(len(group)))]
            )
            self._bands.save(self._folder.parent / "bands.npz")

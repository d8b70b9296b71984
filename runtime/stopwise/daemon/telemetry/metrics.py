"""Prometheus metrics, read from the daemon's state at each scrape. docs/metrics.md lists them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from stopwise.daemon.requests import silent_slots
from stopwise.daemon.service import Service
from stopwise.daemon.state.groups import RUN_LENGTH_BOUNDS
from stopwise.engine import kernel

Samples = Iterable[tuple[Any, ...]]  # the labels' values, and then the number


def _family(kind: Any, name: str, text: str, labels: str, samples: Samples) -> Metric:
    family = kind(f"stopwise_{name}", text, labels=labels.split())
    for *values, number in samples:
        family.add_metric(values, float(number))
    metric: Metric = family
    return metric


def counter(name: str, text: str, labels: str, samples: Samples) -> Metric:
    return _family(CounterMetricFamily, name, text, labels, samples)


def gauge(name: str, text: str, labels: str, samples: Samples) -> Metric:
    return _family(GaugeMetricFamily, name, text, labels, samples)


def _certified_lengths(certificate: Mapping[str, Any]) -> Iterator[tuple[str, str, float]]:
    for name, cases in (certificate.get("run_lengths") or certificate.get("delays") or {}).items():
        yield from ((name, case, length) for case, length in cases.items() if length is not None)


class Metrics(Collector):
    def __init__(self, service: Service, sub_connected: Callable[[], bool | None]) -> None:
        self._service = service
        self._sub_connected = sub_connected

    def collect(self) -> list[Metric]:
        with self._service.lock:
            return [*self._traffic(), *self._keys(), *self._guarantees()]

    def _traffic(self) -> Iterator[Metric]:
        service = self._service
        groups = self._service.ledger.groups
        tallies = {group.name: dict(zip(kernel.TALLIES, group.engine.tallies, strict=True)) for group in groups}
        skipped = [
            (reason, sum(own[reason] for own in tallies.values())) for reason in ("not_finite", "outside_alphabet")
        ]
        yield counter(
            "observations",
            "Observations accepted.",
            "policy",
            ((n, own["accepted"]) for n, own in tallies.items()),
        )
        yield counter(
            "refused_observations",
            "Observations skipped or refused.",
            "reason",
            [*skipped, *service.refused_observations.counts.items()],
        )
        unreadable = [(service.unreadable_values.counts["text"],)]
        yield counter(
            "unreadable_values", "Values skipped as not_finite that were text, and no number.", "", unreadable
        )
        if (connected := self._sub_connected()) is not None:
            yield gauge("sub_connected", "Whether --sub is connected to its publisher.", "", [(connected,)])
        yield counter("messages", "Messages received.", "", [(service.messages,)])
        yield counter("repeated_messages", "Messages acknowledged again and not applied.", "", [(service.repeats,)])
        yield counter(
            "refused_messages",
            "Messages and connections refused whole.",
            "reason",
            service.refused_messages.counts.items(),
        )
        odd = (
            (name, kind, own[kind])
            for name, own in tallies.items()
            for kind in ("gaps", "repeated_times", "steps_back")
        )
        yield counter("irregular_times", "Irregular steps in a key's times.", "policy kind", odd)
        made = ((g.name, name, g.run_lengths[k].sum()) for g in groups for k, name in enumerate(g.policy.hypotheses))
        yield counter("decisions", "Decisions made, published or not.", "policy decision", made)
        yield counter("reloads", "Reloads of the config and policies.", "result", service.reloads.items())
        yield gauge("last_reload_successful", "Whether the files on disk are those in use.", "", [(service.reloaded,)])
        yield gauge("last_decision_id", "The id of the last stored decision.", "", [(service.ledger.last_id,)])
        yield gauge("storage_up", "Whether the last write succeeded.", "", [(service.failure is None,)])
        store = service.ledger.store
        yield gauge(
            "stored_bytes",
            "The size of what is stored.",
            "kind",
            [("state", store.size), ("decisions", store.decision_bytes)],
        )

    def _keys(self) -> Iterator[Metric]:
        ledger = self._service.ledger
        config = self._service.config
        groups = ledger.groups
        alarms = []
        named = list[tuple[float, dict[str, Any]]]()
        for group in groups:
            names = group.policy.hypotheses
            slots = group.alarmed()
            counts = np.bincount(group.engine.fleet.keys["last"][slots, 0], minlength=len(names))
            alarms += [(group.name, name, counts[k]) for k, name in enumerate(names) if k != group.policy.quiet]
            if config.key_labels:
                # Those heard from last are named first, so that keys that have stopped cannot take every label.
                latest = slots[np.argsort(-group.heard[slots], kind="stable")[: config.key_labels]]
                named += zip(group.heard[latest].tolist(), group.alarms(latest), strict=True)
        named.sort(key=lambda pair: -pair[0])
        labelled = [
            (alarm["policy_name"], alarm["key"], alarm["decision"], 1) for _, alarm in named[: config.key_labels]
        ]
        yield gauge("keys", "Keys with a state.", "policy", ((group.name, len(group)) for group in groups))
        yield gauge("keys_in_alarm", "Keys whose last decision is not the normal one.", "policy decision", alarms)
        silent = ((group.name, len(silent_slots(group, ledger, config.retention))) for group in groups)
        yield gauge("keys_silent", "Keys that have stopped sending.", "policy", silent)
        warming = ((group.name, group.engine.warming_up) for group in groups)
        yield gauge("keys_warming_up", "Keys that are learning their baseline.", "policy", warming)
        paced = ((group.name, len(group.engine.other_paces())) for group in groups)
        yield gauge("keys_at_other_interval", "Keys whose interval is not that of their history.", "policy", paced)
        yield counter("expired_keys", "Idle keys forgotten.", "", [(ledger.expired,)])
        if config.key_labels:
            yield gauge("key_in_alarm", "Keys in alarm, up to key_labels of them.", "policy key decision", labelled)

    def _guarantees(self) -> Iterator[Metric]:
        groups = self._service.ledger.groups
        lengths = HistogramMetricFamily(
            "stopwise_run_length_observations", "Observations to a decision.", labels=["policy", "decision"]
        )
        for group in groups:
            for name, counts, total in zip(
                group.policy.hypotheses, group.run_lengths, group.run_length_sums, strict=True
            ):
                bounds = [*(f"{bound:.1f}" for bound in RUN_LENGTH_BOUNDS), "+Inf"]
                lengths.add_metric(
                    [group.name, name], list(zip(bounds, counts.cumsum().tolist(), strict=True)), float(total)
                )
        yield lengths
        certificates = {group.name: group.policy.certificate for group in groups}
        certified = ((name, *sample) for name, own in certificates.items() for sample in _certified_lengths(own))
        yield gauge(
            "certified_run_length_observations",
            "The certified mean run length, or delay.",
            "policy hypothesis case",
            certified,
        )
        errors = ((name, *pair) for name, own in certificates.items() for pair in own.get("errors", {}).items())
        yield gauge(
            "certified_error_ratio",
            "The certified probability of a wrong decision.",
            "policy hypothesis",
            errors,
        )
        quiet = ((name, own["false_alarm_every"]) for name, own in certificates.items() if "false_alarm_every" in own)
        yield gauge("certified_false_alarm_observations", "The certified mean time to a false alarm.", "policy", quiet)
        straying = ((name, own.share()) for name, own in self._service.straying.items())
        yield gauge(
            "model_stray_ratio",
            "The share of recent observations that the model does not explain.",
            "policy",
            straying,
        )
        about = ((g.name, g.policy.hash, "tests" if g.policy.normal is None else "watch", 1) for g in groups)
        yield gauge("policy_info", "The policies in use.", "policy hash kind", about)

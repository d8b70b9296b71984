"""The daemon's rates beside a bare loop's, its latency beside the disk's, and its memory.

`--soak SECONDS` only measures memory under steady load. `--bare` is the loop that is compared with.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import count, product
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import psutil
import zmq
from measuring import adapted, daemon, designed, peak, serving, table

from stopwise import Client, Detector, Policy

SECONDS = 4.0
KEYS = [f"host-{number}" for number in range(10_000)]
random, context, producers = np.random.default_rng(0), zmq.Context(), count()


def bare_loop() -> None:
    socket = context.socket(zmq.ROUTER)
    socket.sndhwm = 0
    socket.bind("tcp://127.0.0.1:*")
    print(json.dumps({"event": "ready", "router": socket.last_endpoint.decode()}), file=sys.stderr, flush=True)
    receive, send, pack = socket.recv, socket.send, msgpack.Packer().pack
    while True:
        peer, message = receive(), msgpack.unpackb(receive())
        send(peer, int(zmq.SNDMORE))
        send(pack({"ack": message["seq"]}))


class Producer:
    """Sends messages that were packed beforehand, so that it is not what limits the rate."""

    def __init__(self, endpoint: str) -> None:
        self.socket, self.name, self.sent, self.answered = context.socket(zmq.DEALER), f"p{next(producers)}", 0, 0
        self.socket.linger, self.socket.sndhwm, self.socket.rcvhwm, self.socket.rcvtimeo = 0, 0, 0, 60_000
        self.socket.connect(endpoint)

    def packed(self, message: dict[str, Any]) -> bytes:
        return bytes(msgpack.packb(message | {"producer": self.name, "seq": 2**32 - 1})[:-4])

    def send(self, body: bytes, window: int) -> None:
        self.sent += 1
        self.socket.send(body + self.sent.to_bytes(4))
        self.wait(window)

    def wait(self, window: int = 0) -> None:
        while self.sent - self.answered > window:
            reply = self.socket.recv()
            self.answered += 1
            assert reply.startswith(b"\x81\xa3ack"), reply


def messages(size: int) -> list[dict[str, Any]]:
    if size == 1:
        return [{"key": key, "value": random.normal()} for key in KEYS * 5]
    keys = (random.choice(KEYS, size).tolist() for _ in range(500))
    return [{"keys": chosen, "values": random.normal(size=size).tolist()} for chosen in keys]


def rate(endpoint: str, load: list[dict[str, Any]], seconds: float = SECONDS) -> float:
    """Acknowledged observations a second."""
    producer, size = Producer(endpoint), len(load[0].get("keys", "1"))
    bodies, began = [producer.packed(message) for message in load], time.perf_counter()
    while time.perf_counter() - began < seconds:
        for _ in range(100):
            producer.send(bodies[producer.sent % len(bodies)], 5000 if size == 1 else 500)
    producer.wait()
    return producer.sent * size / (time.perf_counter() - began)


def client_rate(endpoint: str) -> float:
    """As `rate`, from lists through `Client.send_many`."""
    load = [(random.choice(KEYS, 10_000).tolist(), random.normal(size=10_000).tolist()) for _ in range(50)]
    sent, began = 0, time.perf_counter()
    with Client(endpoint) as client:
        while time.perf_counter() - began < SECONDS:
            for keys, values in load:
                client.send_many(keys, values)
                sent += len(keys)
    return sent / (time.perf_counter() - began)


def in_process(policies: list[Path]) -> Iterator[tuple[str, ...]]:
    from river import drift

    values, keys = random.normal(size=1_000_000), random.integers(0, len(KEYS), 1_000_000)
    rival, listed, began = drift.PageHinkley(), values.tolist(), time.perf_counter()
    for value in listed:
        rival.update(value)
    theirs = len(values) / (time.perf_counter() - began)
    kinds = {"an array of integer keys": keys, "a list of string keys": [KEYS[key] for key in keys]}
    for policy, (name, chosen) in product(policies, kinds.items()):
        detector = Detector(Policy.load(policy))
        batches = [(chosen[at : at + 50_000], values[at : at + 50_000]) for at in range(0, 10**6, 50_000)]
        detector.update_many(*batches[0])
        began = time.perf_counter()
        for batch in batches * 5:
            detector.update_many(*batch)
        ours = 5 * len(values) / (time.perf_counter() - began)
        yield compared(f"in process, `{policy.stem}`, {name}, beside PageHinkley", ours, theirs)


def compared(name: str, ours: float, theirs: float) -> tuple[str, ...]:
    return name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}"


def latencies(ready: dict[str, Any], batches_a_second: float) -> list[float]:
    """From sending a batch, in which one key's test ends, to receiving that decision."""
    producer, subscriber, sent, found = Producer(ready["router"]), context.socket(zmq.SUB), {}, []
    subscriber.subscribe(b"high")
    subscriber.connect(ready["pub"])
    load, total = messages(980), int(SECONDS * batches_a_second)
    probes = (
        {"keys": load[n % 500]["keys"] + [f"probe-{n}"] * 20, "values": load[n % 500]["values"] + [9.0] * 20}
        for n in range(total)
    )
    bodies, began = [producer.packed(probe) for probe in probes], time.perf_counter()
    while len(found) < total and time.perf_counter() < began + 3 * SECONDS:
        if producer.sent < total and time.perf_counter() >= began + producer.sent / batches_a_second:
            sent[f"probe-{producer.sent}"] = time.perf_counter()
            producer.send(bodies[producer.sent], 10**9)
        elif subscriber.poll(1):
            decisions = msgpack.unpackb(subscriber.recv_multipart()[1])
            found += [time.perf_counter() - sent[d["key"]] for d in decisions if d["key"] in sent]
    return found


def sync_times(folder: Path) -> list[float]:
    found = []
    with (folder / "sync").open("wb", buffering=0) as file:
        for _ in range(500):
            began = time.perf_counter()
            file.write(bytes(4096))
            os.fsync(file.fileno())
            found.append(time.perf_counter() - began)
    return found


def megabytes(ready: dict[str, Any]) -> str:
    return f"{psutil.Process(ready['pid']).memory_info().rss / 1e6:.0f}"


def million_keys(policy: Path, state: Path) -> tuple[str, ...]:
    with daemon(policy, state) as ready:
        producer = Producer(ready["router"])
        for first in [*range(0, 1_000_000, 1000)] * 3:
            keys = [f"host-{number}" for number in range(first, first + 1000)]
            producer.send(producer.packed({"keys": keys, "values": random.normal(size=1000).tolist()}), 100)
        producer.wait()
        loaded = f"{peak(ready['pid']):.0f}"
    with daemon(policy, state) as ready:
        assert ready["keys"] == 1_000_000
        return f"`{policy.stem}`", loaded, f"{ready['seconds']:.1f}", f"{peak(ready['pid']):.0f}"


def main(folder: Path) -> None:
    policy, batches = designed("watch_shift", folder), messages(1000)
    if "--soak" in sys.argv:
        tenth = float(sys.argv[-1]) / 10
        with daemon(policy, folder / "soak") as ready:
            rows = (
                (
                    f"{part * tenth:.0f}",
                    f"{rate(ready['router'], batches, tenth):,.0f}",
                    megabytes(ready),
                    f"{sum(f.stat().st_size for f in (folder / 'soak').iterdir()) / 1e6:.0f}",
                )
                for part in range(1, 11)
            )
            table(("seconds", "observations a second", "MB of memory", "MB on disk"), rows)
        return
    loads = {"batches of 1,000": batches, "single messages": messages(1)}
    with daemon(policy, folder / "rates") as ready, serving([sys.executable, __file__, "--bare"]) as bare:
        rates = {
            name: np.median([[rate(each["router"], load) for each in (ready, bare)] for _ in range(3)], axis=0)
            for name, load in loads.items()
        }
        through_client = np.median([client_rate(ready["router"]) for _ in range(3)])
        waits = latencies(ready, rates["batches of 1,000"][0] / 10_000)
    rows = [compared(f"{name}, beside the bare loop", *pair) for name, pair in rates.items()]
    rows.append(compared("`Client.send_many`, beside those batches", through_client, rates["batches of 1,000"][0]))
    adaptive = adapted(folder)
    table(("observations a second", "Stopwise", "beside it", "ratio"), [*rows, *in_process([policy, adaptive])])
    times = {"sent to published, at a tenth of full load": waits, "writing and syncing 4 KiB": sync_times(folder)}
    table(
        ("milliseconds", "median", "99th percentile"),
        ((name, *(f"{1000 * q:.2f}" for q in np.quantile(t, [0.5, 0.99]))) for name, t in times.items()),
    )
    crowds = (million_keys(each, folder / each.stem) for each in (designed("rds_cpu", folder), policy))
    table(("a million keys", "MB at the peak", "seconds to restart after SIGKILL", "MB at its peak"), crowds)


if __name__ == "__main__":
    if "--bare" in sys.argv:
        bare_loop()
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))

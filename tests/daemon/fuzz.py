"""Seeded damage to messages and policy files, in a process of limited memory. Prints how many were still taken."""

import json
import random
import resource
import sys
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np

from stopwise import Detector, InputError, Policy
from stopwise.clock import Clock
from stopwise.daemon.config import load_config
from stopwise.daemon.service import Service, load_groups, warm_up
from stopwise.daemon.state.ledger import Ledger
from stopwise.daemon.state.store import Store
from stopwise.policy.file import content_hash

policy, folder, rounds = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
chance = random.Random(0)
ODD = [
    None,
    True,
    -1,
    0,
    2**63,
    1e308,
    float("nan"),
    "",
    "x" * 3000,
    b"12345678",
    [],
    [[]],
    {},
    {"a": 1},
    ["k", 1, None],
]


def damaged(data):
    data = bytearray(data)
    for _ in range(chance.randint(0, 3)):
        at = chance.randrange(len(data) + 1)
        data[at : at + chance.choice([0, 1, 1, 4, 10**6])] = chance.choice(
            [b"", b"\xff" * 4, b"\xdd\x7f", chance.randbytes(1)]
        )
    return bytes(data)


config = load_config(None, str(policy), {})
groups = load_groups(config)
warm_up([group.policy for group in groups], config)
service = Service(config, Ledger(Store(folder / "state"), groups, Clock()))
size = (
    int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() if sys.platform == "linux" else 2**40
)
resource.setrlimit(resource.RLIMIT_AS, (size + 400_000_000,) * 2)

acknowledged = 0
bombs = [
    b"\xdc\xff\xff" * 100_000,
    b"\xdd\x00\x02\x00\x00" * 900 + bytes(200_000),
    b"\x9f" + (b"\xdd\x00\x02\x00\x00" + b"\x90" * 0x20000) * 15,
]
for turn in range(rounds):
    message = chance.choice(
        [
            {"key": "k", "value": 6.0, "time": 5},
            {"keys": ["a", "b", "c"], "values": [6, 7.5, None], "times": [1, 2, 3]},
            {"keys": ["a"], "values": bytes(8)},
            {"keys": ["a", "b" * 40] * 150, "values": [6.0] * 300, "times": [1.0] * 300},
            {
                "op": chance.choice(["status", "reset", "accept", "decisions", "silent", "resume"]),
                "key": "k",
                "after": 0,
                "request": 1,
            },
        ]
    ) | {"producer": "p", "seq": service.ledger.producers.resume("p", None, 10**6)["seq"] + 1}
    if chance.random() < 0.6:
        message[chance.choice([*message, "level", "limit"])] = chance.choice([*ODD, msgpack.ExtType(1, b"x")])
    frame = bombs[turn] if turn < len(bombs) else damaged(msgpack.packb(message))
    service.receive(frame)
    acknowledged += "ack" in msgpack.unpackb(msgpack.packb(service.receive_numbered(frame), unicode_errors="replace"))
    if turn % 100 == 0:
        json.dumps(service.commit(), allow_nan=False)

loaded, whole, target = 0, dict(np.load(policy)), folder / "fuzzed.npz"
del whole["hash"]
for turn in range(rounds // 5):
    if turn % 2:
        target.write_bytes(damaged(policy.read_bytes()))
    else:  # with a hash that matches, so that only the checks of structure stand before the kernel
        name = chance.choice(sorted(whole))
        model = json.loads(str(whole["model"]))
        model[chance.choice(sorted(model))] = chance.choice([odd for odd in ODD if not isinstance(odd, bytes)])
        raw = chance.randbytes(whole[name].nbytes) if whole[name].dtype.kind != "U" else bytes(whole[name].nbytes)
        other = chance.choice(
            [np.frombuffer(raw, whole[name].dtype).reshape(whole[name].shape), whole[name].ravel()[:-1], np.array(1)]
        )
        arrays = whole | chance.choice([{name: other}, {"model": np.array(json.dumps(model))}])
        np.savez(target, **arrays, hash=content_hash(arrays))
    with suppress(InputError):
        list(Detector(Policy.load(target)).update_many("k", np.linspace(-9, 9, 200)))
        loaded += 1
print(acknowledged, loaded)

"""The adaptive model's cost: the time of a step, beside a plain watch policy's, and the memory of a million keys."""

import tempfile
import time
from pathlib import Path

import numpy as np
from daemon_benchmark import million_keys
from measuring import HISTORY_ENDS, INTERVAL, adapted, daily_wave, designed, table

from stopwise import Detector, Policy

KEYS, ROUNDS, BATCHES = 10_000, 5, 200  # a batch has so many values of each key
RUNS = 5  # of which the least disturbed counts


def nanoseconds(policy: Path, patterned: bool) -> float:
    """For each value of the median batch, through `Detector.update_many`."""
    random = np.random.default_rng(0)
    detector = Detector(Policy.load(policy))
    keys = np.concatenate([random.permutation(KEYS) for _ in range(ROUNDS)])
    seconds = []
    for batch in range(BATCHES):
        times = HISTORY_ENDS + INTERVAL * (batch * ROUNDS + np.arange(ROUNDS).repeat(KEYS))
        values = random.normal(size=len(keys)) + patterned * daily_wave(times)
        began = time.perf_counter()
        detector.update_many(keys, values, times if patterned else None)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)) / len(keys) * 1e9


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        policies = [designed("watch_shift", folder), adapted(folder), adapted(folder, patterned=True)]
        runs = [[nanoseconds(policy, policy.stem == "patterned") for policy in policies] for _ in range(RUNS)]
        steps = dict(zip(policies, np.min(runs, axis=0), strict=True))
        rows = ((f"`{policy.stem}`", f"{own:.0f}", f"{own / steps[policies[0]]:.1f}") for policy, own in steps.items())
        table(("policy", "ns a value", "against the first"), rows)
        crowds = (million_keys(policy, folder / policy.stem) for policy in policies[1:])
        table(("a million keys", "MB at the peak", "seconds to restart after SIGKILL", "MB at its peak"), crowds)

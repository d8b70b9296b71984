"""Deployments whose pods come and go."""

import numpy as np

from stopwise_design.fit.history import Series
from support import DAY, MONDAY

STEP = 300  # seconds


def pod(name, deployment="cart"):
    return f'latency{{deployment="{deployment}",pod="{name}"}}'


def release(random, name, first, end, factor=1.0, pods=3, start=(1.8, 1.8), scatter=0.02, deployment="cart"):
    """Pods that live from one row to another. Their first values are multiplied by `start`."""
    times = MONDAY + STEP * np.arange(first, end, dtype=float)
    usual = 100 * factor * (1 + 0.25 * np.sin(2 * np.pi * (times - MONDAY) / DAY))
    usual[: len(start)] *= start[: len(usual)]
    return {
        pod(f"{name}-{number}", deployment): Series(
            usual * random.lognormal(0, scatter) * random.lognormal(0, 0.03, len(times)), times
        )
        for number in range(pods)
    }


def releases(random, first, end, life, **traits):
    starts = range(first, end, life)
    each = (release(random, f"r{at}", at, min(at + life, end), **traits) for at in starts)
    return {key: series for pods in each for key, series in pods.items()}


def rows_of(history):
    """The keys, the values and the times, by time and then by key."""
    rows = sorted(
        (time, key, value) for key, own in history.items() for time, value in zip(own.times, own.values, strict=True)
    )
    times, keys, values = map(list, zip(*rows, strict=True))
    return keys, values, times

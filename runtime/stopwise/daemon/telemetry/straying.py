"""How far live data stray from the sets on which a policy's guarantee rests."""

import time

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.policy import Policy

_WINDOW = 2000  # observations, at least
_SECONDS = 60.0


class Straying:
    """The share of recent observations that no mixture of the hypotheses explains, beyond sampling noise.

    It sees the frequencies of symbols over all keys, not their order. A watch policy is judged on the
    observations of keys that are not in alarm, against its normal hypothesis alone.
    """

    def __init__(self, policy: Policy, seen: Ints) -> None:
        chosen = slice(None) if policy.normal is None else [policy.normal]
        self._lower = policy.lower[chosen]
        self._upper = policy.upper[chosen]
        self._seen = seen[: policy.lower.shape[1]]
        self._older = self._seen.copy()
        self._newer = self._seen.copy()
        self._turned = time.monotonic()

    def age(self) -> None:
        """Start a new window if the last is full. The figure covers that one and the present one."""
        if (self._seen - self._newer).sum() >= _WINDOW and time.monotonic() - self._turned >= _SECONDS:
            self._older = self._newer
            self._newer = self._seen.copy()
            self._turned = time.monotonic()

    def share(self) -> float:
        counts = self._seen - self._older
        totals = counts.sum(axis=1)
        rows = np.argsort(-totals)[: min(np.count_nonzero(totals), 64)]
        return float(
            sum(totals[row] * self._unexplained(counts[row], row) for row in rows) / max(totals[rows].sum(), 1)
        )

    def _unexplained(self, counts: Ints, row: int) -> float:
        lower, upper = self._lower[:, row], self._upper[:, row]
        noise = 2 * np.sqrt(counts + 1) + 2
        least = (counts - noise) / counts.sum()
        most = (counts + noise) / counts.sum()
        weights: Floats = np.full(len(lower), 1 / len(lower))
        best = 1.0
        # Exponentiated subgradient descent on the mixture's weights.
        for turn in range(1, 200 if len(lower) > 1 else 2):
            short = np.maximum(weights @ lower - most, 0)
            over = np.maximum(least - weights @ upper, 0)
            best = min(best, float(max(short.sum(), over.sum())))
            if best < 1e-4:
                break
            slope = lower @ (short > 0) if short.sum() > over.sum() else -(upper @ (over > 0))
            weights = weights * np.exp(-2 * slope / np.sqrt(turn))
            weights /= weights.sum()
        return best

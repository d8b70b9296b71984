"""A table for counts, as a plan that a person can follow: what to decide at each total, after each observation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from stopwise.arrays import Ints
from stopwise.engine.kernel import symbols_of
from stopwise.errors import InputError
from stopwise.policy import Policy

_MOST_PAIRS = 1_000_000  # of a state and a total, after one number of observations


@dataclass(frozen=True)
class Stop:
    """With a total from `first` to `last`, stop with this chance. None stands for all totals on that side."""

    decision: str
    first: int | None
    last: int | None
    chance: float


@dataclass(frozen=True)
class Step:
    observations: int
    stops: tuple[Stop, ...]
    final: bool  # whether every test has ended by now


def counts_of(policy: Policy) -> Ints:
    """The count that each symbol stands for. Raises `InputError` unless symbols are single counts."""
    encoding = policy.encoding
    plain = policy.normal is None and len(policy.table.start) == 1 and not encoding.coefficients
    if not plain or "baseline" in policy.spec:
        raise InputError("a plan needs a test of independent counts, with no [watch], [memory] or [baseline].")
    whole = encoding.values and all(isinstance(value, int | float) and value % 1 == 0 for value in encoding.values)
    counts = np.array(encoding.values, np.int64) if whole else np.arange(encoding.symbols)
    if encoding.categories or not np.array_equal(symbols_of(encoding, counts), np.arange(encoding.symbols)):
        raise InputError(
            "a plan needs a symbol for each count, and this policy's are not. Use laws of counts, such as bernoulli, "
            "binom or poisson, without contamination; or list the counts in [observation] values."
        )
    return counts


def steps(policy: Policy) -> Iterator[Step]:
    """One for each number of observations, until every test has ended, which may be never.

    Raises `InputError` on reaching one at which the action depends on more than the total.
    """
    table = policy.table
    counts = counts_of(policy)
    states = table.start.astype(np.int64)
    totals = np.zeros(1, np.int64)
    taken = 0
    while len(states):
        taken += 1
        pairs = np.stack([(totals[:, None] + counts).ravel(), table.next[states].ravel()])
        totals, states = np.unique(pairs, axis=1)
        chances = table.stop[states]
        decisions = np.where(chances > 0, table.decision[states], -1)
        alike = (chances[1:] == chances[:-1]) & (decisions[1:] == decisions[:-1])
        if len(states) > _MOST_PAIRS or not (alike | (totals[1:] != totals[:-1])).all():
            raise InputError(
                f"after {taken} observations this table goes by their order or their sizes, and not only by their "
                "total, so it is no plan of that form. Exact laws of one family, or ranges of them, give one."
            )
        actions = dict(zip(totals.tolist(), zip(decisions.tolist(), chances.tolist(), strict=True), strict=True))
        states = states[chances < 1]
        totals = totals[chances < 1]
        yield Step(taken, _stops(policy, actions), final=not len(states))


def _stops(policy: Policy, actions: dict[int, tuple[int, float]]) -> tuple[Stop, ...]:
    """Runs of totals with one action. No test can reach a total beyond the first or the last, so those are open."""
    runs = [(action, list(totals)) for action, totals in groupby(actions, actions.__getitem__)]
    return tuple(
        Stop(
            policy.hypotheses[decision], totals[0] if run else None, totals[-1] if run < len(runs) - 1 else None, chance
        )
        for run, ((decision, chance), totals) in enumerate(runs)
        if chance > 0
    )

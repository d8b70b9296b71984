"""A table for counts, as a plan that a person can follow: what to decide at each total, after each observation."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise_design.model.counts import obstacle
from stopwise_design.model.spec import Spec, load_spec
from stopwise_design.problem import Problem

_MOST_PAIRS = 1_000_000  # of a state and a total, after one number of observations
_MOST_SLOTS = 1 << 20  # in which the pairs that are met again are recognised
_GREATEST_COUNT = 2**31  # so that a pair fits in one number
_GO_ON = -1


@dataclass(frozen=True, slots=True)
class Stop:
    """With a total from `first` to `last`, stop with this chance. None stands for all totals on that side."""

    decision: str
    first: int | None
    last: int | None
    chance: float

    def moved(self, shift: int) -> "Stop":
        first = None if self.first is None else self.first + shift
        last = None if self.last is None else self.last + shift
        return Stop(self.decision, first, last, self.chance)


@dataclass(frozen=True, slots=True)
class Step:
    observations: int
    stops: tuple[Stop, ...]
    final: bool  # whether every test has ended by now


@dataclass(frozen=True, eq=False)
class Counting:
    """What an observation adds to the total: itself over `unit`, rounded down, and kept from `floor` to `cap`."""

    counts: Ints  # by symbol
    unit: int = 1
    floor: int | None = None
    cap: int | None = None


def counting_of(policy: Policy) -> Counting:
    """Raises `InputError` unless the symbols are single counts, or even bins of them."""
    encoding = policy.encoding
    sections = {
        "watch": policy.normal is not None,
        "memory": len(policy.table.start) > 1 or encoding.coefficients,
        "baseline": "baseline" in policy.spec,
    }
    for section in (name for name, present in sections.items() if present):
        raise InputError(f"a plan is for a test of independent counts, and this policy has a [{section}].")
    if encoding.edges is not None:
        return _of_bins(policy, encoding.edges)
    values = encoding.values or ()
    if any(isinstance(value, str) or value % 1 or abs(value) > _GREATEST_COUNT for value in values):
        raise InputError("a plan adds up counts, and this policy's [observation] values are not counts.")
    return Counting(np.array(values, np.int64))


def _of_bins(policy: Policy, edges: Floats) -> Counting:
    starts = np.ceil(edges)  # the least count of each bin but the first
    unit = starts[1] - starts[0] if len(starts) > 1 else 1
    between_counts = (edges % 0.5 == 0).all()
    even = unit > 0 and (np.diff(starts) == unit).all() and starts[0] % unit == 0
    if not (between_counts and even):
        raise InputError(f"this policy's bins are not even ones of counts, so it has no plan: {_cause(policy)}")
    counts = int(starts[0] // unit) - 1 + np.arange(len(edges) + 1)
    if policy.problem is not None:
        counts = counts[Problem.of(policy).nearest_live_symbols()]
    return Counting(counts, int(unit), int(counts[0]), int(counts[-1]))


def _spec_of(policy: Policy) -> Spec | None:
    """None if the policy cannot hold it, as with laws that were given in Python."""
    try:
        return load_spec(policy.spec)
    except InputError:
        return None


def _cause(policy: Policy) -> str:
    spec = _spec_of(policy)
    if spec is None:
        return "only exact laws of counts from one family, or ranges of them, give one."
    if found := obstacle(spec):
        return found
    for given in ("bins", "edges"):
        if getattr(spec.observation, given):
            return f"the spec sets observation.{given}. Leave that out, and the designer chooses bins for a plan."
    return (
        "its laws allow one, but the designer rounded the evidence, as it does where a table of totals is too large or "
        "far from the optimum. Design it again, with a higher --max-states, a larger --gap, or under [stopping] a "
        "shorter max_observations or look_every. The gap does not help a table that is too large."
    )


def steps(policy: Policy) -> Iterator[Step]:
    """One for each number of observations, until every test has ended, which may be never.

    Raises `InputError` on reaching one at which the action depends on more than the total.

    Once the tests that go on are in the same states as before, with totals that differ only by a shift, the steps
    since then repeat. Each step is compared with the last whose number is a power of two (Brent's method).
    """
    table = policy.table
    counts = counting_of(policy).counts
    least = int(counts.min())
    above_least = counts - least
    pairs = table.start.astype(np.int64)
    base = 0
    marked_pairs = b""
    marked_base = 0
    since_mark: list[Step] = []
    for taken in count(1):
        entered = _entered(table.next, above_least, pairs)
        entered.sort()
        by_total, runs, pairs, shift = _actions(table.stop, table.decision, entered)
        if not by_total or len(pairs) > _MOST_PAIRS:
            raise InputError(
                f"after {taken:,} observations this table goes by more than their total, so it is no plan: "
                f"{_cause(policy)}"
            )
        step = Step(taken, _stops(policy, runs, base + least), final=not len(pairs))
        yield step
        if step.final:
            return
        base += least + shift
        since_mark.append(step)
        if pairs.tobytes() == marked_pairs:
            break
        if taken.bit_count() == 1:
            marked_pairs = pairs.tobytes()
            marked_base = base
            since_mark = []
    yield from _repeated(since_mark, base - marked_base)


def _repeated(cycle: list[Step], shift: int) -> Iterator[Step]:
    for turn in count(1):
        for step in cycle:
            stops = tuple(stop.moved(turn * shift) for stop in step.stops)
            yield Step(step.observations + turn * len(cycle), stops, final=False)


@compiled()
def _entered(moves: NDArray[np.int32], counts: Ints, pairs: Ints) -> Ints:
    """The pairs after one more count, with few repeats. A pair is `total * states + state`, and they come sorted."""
    states = len(moves)
    slots = 1
    while slots <= min(pairs[-1] // states + counts.max(), _MOST_SLOTS):
        slots *= 2
    latest = np.full(slots, -1)
    displaced = []
    for pair in pairs:
        total, state = divmod(pair, states)
        for symbol in range(len(counts)):
            after = total + counts[symbol]
            slot = after & (slots - 1)
            entering = after * states + moves[state, symbol]
            if latest[slot] >= 0 and latest[slot] != entering:
                displaced.append(latest[slot])
            latest[slot] = entering
    return np.concatenate((latest[latest >= 0], np.array(displaced, np.int64)))


@compiled()
def _actions(
    stop: Floats, decision: NDArray[np.int32], entered: Ints
) -> tuple[bool, list[tuple[int, float, int, int]], Ints, int]:
    """Whether each total of these sorted pairs has one action, the runs of totals with one, and the pairs that go on.

    A run is its decision, its chance of stopping, and its first and last total. The totals that go on are counted from
    their least, which is the last result.
    """
    states = len(stop)
    runs = [(_GO_ON, 0.0, 0, 0)][:0]
    going = np.empty(len(entered), np.int64)
    size = 0
    for pair in entered:
        total, state = divmod(pair, states)
        chance = stop[state]
        decided = int(decision[state]) if chance > 0 else _GO_ON
        if runs and runs[-1][0] == decided and runs[-1][1] == chance:
            runs[-1] = decided, chance, runs[-1][2], total
        elif runs and runs[-1][3] == total:
            return False, runs, going[:0], 0
        else:
            runs.append((decided, chance, total, total))
        if chance < 1 and (size == 0 or going[size - 1] != pair):
            going[size] = pair
            size += 1
    shift = going[0] // states if size else 0
    return True, runs, going[:size] - shift * states, shift


def _stops(policy: Policy, runs: list[tuple[int, float, int, int]], base: int) -> tuple[Stop, ...]:
    """No test can reach a total beyond the first run or the last, so those are open."""
    return tuple(
        Stop(
            policy.hypotheses[decision],
            base + first if run > 0 else None,
            base + last if run < len(runs) - 1 else None,
            chance,
        )
        for run, (decision, chance, first, last) in enumerate(runs)
        if chance > 0
    )

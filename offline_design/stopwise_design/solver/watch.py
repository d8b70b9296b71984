"""Change detection as a table: Page's CUSUM (1954), on least favourable pairs of laws.

The paper of Fauss, Zoubir and Poor has no change detector. Only the pairs come from it, from section 7.1.

The table is in the mode m of its last decision, normal at first. For every other hypothesis k it keeps

    S_k <- max(0, S_k + log q_k(x | memory) / q_m(x | memory))

where x is the symbol and (q_k, q_m) the closest pair of laws from the two sets. Each sum moves in whole steps, and the
first to reach its threshold decides. The thresholds are the least at which the table's shortest mean time to a wrong
decision, against any law of m, is `false_alarm_every`. In the mode of a fault:

- evidence for another fault must count both against normal and against the present fault;
- evidence for normal is reduced by half of what the hardest normal data bring on average, or by a third where
  normal is a range of levels, whose edge must still recover promptly. A level between normal and the fault
  therefore holds an alarm but does not raise one, so that it does not flap;
- recovery takes about a dozen observations at least, however clear each of them is;
- recovery waits while another fault has over half its threshold, so that a swing from one fault to the
  opposite one does not pass through normal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.policy import Table
from stopwise.policy.table import memory_in, mode_in, pack_theta
from stopwise_design import clock
from stopwise_design.certificate.chain import Chain, best_reply, shortest_time
from stopwise_design.certificate.separation import closest_pair, inseparable, overlap
from stopwise_design.obstacles import BeyondLimits
from stopwise_design.problem import Problem

_RUNGS = 150  # from no evidence to the threshold, where two sums are kept
_RUNGS_OF_ONE = 8 * _RUNGS  # where there is one sum, and so room for many more
_CROWDING = 0.4  # the rungs fall with this power of the memories times the pairs of faults, to bound the states
_HOLD = 12  # observations that a recovery takes
_HYSTERESIS, _RANGE_HYSTERESIS = 1 / 2, 1 / 3
_RANGE_DRIFT = 1.5  # normal is a range if its middle brings so many times the evidence of its edge
_MAX_EVIDENCE = 40.0  # from one observation
_LEAST_MASS = 1e-280  # in place of 0, under a logarithm
_MIXING_ROUNDS = 50  # toward how often each memory occurs, which only weighs rounding errors
_STEP_CHOICES = np.geomspace(1, 1e-4, 1200)  # as shares of the coarsest
_FINENESS_PRICE = 0.01  # the squared relative error that a step finer by a factor e must save
_COARSE_FROM = 12.0  # evidence; a threshold of recovery beyond this gets coarser steps in proportion
_LEAST_HEIGHT = 4.0  # that steps are sized for, however small the budget
_FIRST_HEIGHT = 0.8  # of log(false_alarm_every), which is the threshold's classical upper bound
_LEAST_PRECISION = 0.02  # of a threshold: 2% in the time between false alarms
_MOST_TRIES = 40  # of thresholds
_MOST_RAISE = 20.0  # of a fault's threshold over the alarm's
_MOST_MOVES = 20_000_000  # states times symbols, in one mode
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class _Mode:
    """The states of one mode, starts first. A successor `-1 - pack_theta(decision, memory, memories)` ends it."""

    next: Ints
    memory: Ints
    sums: Ints  # [state, hypothesis]

    def chain(self) -> Chain:
        """The mode, with one stopping state for all its endings."""
        size = len(self.memory)
        moves = np.vstack([np.where(self.next < 0, size, self.next), np.full(self.next.shape[1], size)])
        return Chain(moves.astype(np.int32), np.append(np.zeros(size), 1.0), np.append(self.memory, 0).astype(np.int32))


@dataclass(frozen=True, eq=False)
class _Sums:
    """How one mode counts evidence: a symbol adds `increments[theta, symbol, k]` of `steps[k]` to the sum of k."""

    increments: Ints
    steps: Floats
    least: Floats  # thresholds

    def thresholds(self, height: float) -> Ints:
        return np.ceil(np.maximum(height, self.least) / self.steps - _ROUNDING).astype(np.int64)


def _evidence(problem: Problem, candidate: int, against: int) -> tuple[Floats, Floats]:
    """The least favourable log-likelihood ratio [theta, symbol], and how often the candidate gives each."""
    one, other = closest_pair(problem.sets[candidate], problem.sets[against])
    ratio = np.log(np.maximum(one, _LEAST_MASS) / np.maximum(other, _LEAST_MASS))
    visits = np.full(len(one), 1 / len(one))
    for _ in range(_MIXING_ROUNDS):
        onward = np.bincount(problem.next_theta.ravel(), (visits[:, None] * one).ravel(), len(one))
        visits = (visits + onward) / 2
    return np.clip(ratio, -_MAX_EVIDENCE, _MAX_EVIDENCE), visits[:, None] * one


def _best_step(increments: Floats, weights: Floats, coarsest: float) -> float:
    """A step, not much finer than it must be, at which rounding changes the drift and the spread little."""
    exact = increments.ravel()
    weights = weights.ravel()
    steps = coarsest * _STEP_CHOICES
    errors = np.array([[(off := np.rint(exact / step) * step - exact) @ weights, off**2 @ weights] for step in steps])
    loss = (errors[:, 0] / (exact @ weights)) ** 2 + errors[:, 1] / (exact**2 @ weights)
    return float(steps[np.argmin(loss + _FINENESS_PRICE * np.log(coarsest / steps))])


def _count_evidence(problem: Problem, normal: int, coarsest: float) -> list[_Sums]:
    """The sums of each hypothesis's mode."""
    count = len(problem.sets)
    increments = np.zeros((count, *problem.next_theta.shape, count), np.int64)
    steps = np.full((count, count), coarsest)
    least = np.zeros((count, count))
    for fault in (k for k in range(count) if k != normal):
        if overlap(problem, normal, fault):
            raise inseparable(problem, normal, fault)
        ratio, weights = _evidence(problem, normal, fault)
        drift = float((ratio * weights).sum())
        typical = weights.sum(axis=1) @ (ratio * problem.sets[normal].central()).sum(axis=1)
        discount = drift * (_RANGE_HYSTERESIS if typical > _RANGE_DRIFT * drift else _HYSTERESIS)
        least[fault, normal] = _HOLD * (max(typical, drift) - discount)
        wanted = {(normal, fault): -ratio, (fault, normal): ratio - discount}
        for mode in set(range(count)) - {normal, fault}:
            against = _evidence(problem, fault, mode)[0]
            # Between unions the pair is only nearly least favourable. This makes sure that the sum does not drift up.
            odds = [best_reply(problem.sets[mode], theta, row) @ row for theta, row in enumerate(np.exp(against))]
            wanted[mode, fault] = np.minimum(-ratio, against - np.log(np.maximum(odds, 1))[:, None])
        for (mode, k), exact in wanted.items():
            steps[mode, k] = _best_step(exact, weights, coarsest * max(1, least[mode, k] / _COARSE_FROM))
            increments[mode, :, :, k] = np.rint(exact / steps[mode, k])
    if problem.waits:
        increments[:, 0] = 0
    return list(map(_Sums, increments, steps, least))


def _explore(problem: Problem, increments: Ints, normal: int, thresholds: Ints, limit: int) -> _Mode:
    """The states that a mode can reach."""
    next_theta = problem.next_theta
    count = len(thresholds)
    memories, symbols = next_theta.shape
    faults = np.arange(count) != normal
    memory = np.arange(memories)
    sums = np.zeros((memories, count), np.int64)
    known = {key: key for key in range(memories)}
    base = count * (int(thresholds.max()) + 1)  # above the code of any one sum
    layers = []
    while len(memory):
        clock.check()
        if len(known) > limit:
            raise BeyondLimits(
                "the problem is too large: each part of its table needs up to "
                f"{memories * np.sort(thresholds)[-2:].prod(dtype=float):.2g} "
                f"states, and the limit is {limit:,}. Move the faults further from normal, use fewer of them, or "
                "raise --max-states."
            )
        after = np.maximum(sums[:, None] + increments[memory], 0).reshape(-1, count)
        onward = next_theta[memory].ravel().astype(np.int64)
        waiting = (2 * after[:, faults] > thresholds[faults]).any(axis=1)
        after[waiting, normal] = np.minimum(after[waiting, normal], thresholds[normal] - 1)
        share = after / thresholds
        ended = share.max(axis=1) >= 1
        # Only the two leading sums are kept, which bounds the states however many faults there are.
        ranks = np.argsort(-share, axis=1, kind="stable")
        np.put_along_axis(after, ranks[:, 2:], 0, axis=1)
        leading = np.take_along_axis(after, ranks[:, :2], axis=1)
        codes = (leading * count + ranks[:, :2]) * (leading > 0)
        identities = pack_theta(codes[:, 0] * base + codes[:, 1], onward, memories)
        keys, first, which = np.unique(identities[~ended], return_index=True, return_inverse=True)
        before = len(known)
        numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)
        moves = -1 - pack_theta(ranks[:, 0], onward, memories)
        moves[~ended] = numbers[which]
        layers.append((moves.reshape(-1, symbols), memory, sums))
        fresh = np.flatnonzero(~ended)[first[numbers >= before]]
        memory = onward[fresh]
        sums = after[fresh]
    return _Mode(*map(np.concatenate, zip(*layers, strict=True)))


def _lowest_height(quiet_for: Callable[[float], float], guess: float, precision: float, target: float) -> float:
    """The least threshold that keeps quiet long enough. That time grows about as `exp(threshold)`."""
    failing = 0.0
    passing = math.inf
    height = guess
    for _ in range(_MOST_TRIES):
        time = quiet_for(height)
        if time >= target:
            passing = height
        else:
            failing = height
        if passing - failing <= 1.01 * precision:  # one step apart, but for rounding
            break
        height += math.log(target / time)
        if not failing + precision / 2 < height < passing - precision / 2:
            height = failing + precision if height < (failing + passing) / 2 else passing - precision
        elif failing and passing < math.inf:
            height = (2 * height + failing + passing) / 4
    return passing if passing < math.inf else height


def watch_table(problem: Problem, max_states: int) -> tuple[Table, float]:
    """The table, and the evidence at which it raises an alarm."""
    normal = problem.normal or 0
    count = len(problem.sets)
    memories, symbols = problem.next_theta.shape
    target = (problem.false_alarm_every or 0) * (1 + _ROUNDING)
    pairs = math.comb(count - 1, 2)
    rungs = _RUNGS / (memories * pairs) ** _CROWDING if pairs else _RUNGS_OF_ONE
    sums = _count_evidence(problem, normal, max(math.log(target), _LEAST_HEIGHT) / rungs)
    limit = min(max_states // count, _MOST_MOVES // symbols)

    @cache
    def states(mode: int, height: float) -> _Mode:
        return _explore(problem, sums[mode].increments, normal, sums[mode].thresholds(height), limit)

    @cache
    def lasts(mode: int, height: float) -> float:
        return float(shortest_time(states(mode, height).chain(), problem.sets[mode]).values[problem.starts].min())

    precision = max(float(np.delete(sums[normal].steps, normal).min()), _LEAST_PRECISION)
    alarm = _lowest_height(partial(lasts, normal), _FIRST_HEIGHT * math.log(target), precision, target)
    modes = {}
    for mode in (normal, *(k for k in range(count) if k != normal)):
        # A fault's mode must be left wrongly no more often than an alarm is raised wrongly.
        height = alarm
        while (time := lasts(mode, height)) < target and height < alarm + _MOST_RAISE:
            height += math.log(target / time) + precision
        modes[mode] = states(mode, height)
    return _joined(modes, sums, memories, alarm), alarm


def _joined(modes: dict[int, _Mode], sums: list[_Sums], memories: int, alarm: float) -> Table:
    """One table of the hypotheses' modes, in their order, and then a stopping state for each decision and memory."""
    offsets = np.cumsum([0, *(len(mode.memory) for mode in modes.values())])
    start = (offsets[:-1, None] + np.arange(memories)).ravel()
    moves = []
    thetas = []
    evidence = []
    leaders = []
    for number, (hypothesis, mode) in enumerate(modes.items()):
        moves.append(np.where(mode.next < 0, offsets[-1] - 1 - mode.next, mode.next + offsets[number]))
        thetas.append(pack_theta(number, mode.memory, memories))
        evidence.append(mode.sums * sums[hypothesis].steps)
        leaders.append(np.where(evidence[-1].any(axis=1), evidence[-1].argmax(axis=1), hypothesis))
    going = np.concatenate(moves)
    endings = np.arange(len(modes) * memories)
    decided = mode_in(endings, memories)
    onward = pack_theta(np.argsort(list(modes))[decided], memory_in(endings, memories), memories)
    return Table(
        next=np.concatenate([going, going[start[onward]]]).astype(np.int32),
        stop=np.concatenate([np.zeros(len(going)), np.ones(len(endings))]),
        decision=np.concatenate([*leaders, decided]).astype(np.int32),
        theta=np.concatenate([*thetas, onward]).astype(np.int32),
        log_z=np.concatenate([*evidence, alarm * np.eye(len(modes))[decided]]),
        start=start.astype(np.int32),
    )

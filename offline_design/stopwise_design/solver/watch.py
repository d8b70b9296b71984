"""Change detection as a table: Page's CUSUM (1954), on least favourable pairs of laws.

The paper of Fauss, Zoubir and Poor has no change detector. Only the pairs come from it, from section 7.1.

The table is in the mode of its last decision, normal at first, and theta is `mode * memories + memory`.
In each mode it keeps a CUSUM for every other hypothesis, on a lattice, and decides for the first to reach its
threshold. In the mode of a fault:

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
from functools import cache

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.chain import Chain, best_reply, shortest_time
from stopwise_design.model.separation import closest_pair, inseparable, overlap
from stopwise_design.problem import Problem

_RUNGS = 150  # from no evidence to the threshold, where two sums are kept
_HOLD = 12
_HYSTERESIS, _RANGE_HYSTERESIS = 1 / 2, 1 / 3
_MAX_EVIDENCE = 40.0  # from one observation


@dataclass(frozen=True, eq=False)
class _Mode:
    """The states of one mode, starts first. A successor `-1 - (decision * memories + memory)` ends it."""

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
        return np.ceil(np.maximum(height, self.least) / self.steps - 1e-9).astype(np.int64)


def _evidence(problem: Problem, candidate: int, against: int) -> tuple[Floats, Floats]:
    """The least favourable log-likelihood ratio [theta, symbol], and how often the candidate gives each."""
    one, other = closest_pair(problem.sets[candidate], problem.sets[against])
    ratio = np.log(np.maximum(one, 1e-280) / np.maximum(other, 1e-280))
    visits = np.full(len(one), 1 / len(one))
    for _ in range(50):
        visits = (visits + np.bincount(problem.next_theta.ravel(), (visits[:, None] * one).ravel(), len(one))) / 2
    return np.clip(ratio, -_MAX_EVIDENCE, _MAX_EVIDENCE), visits[:, None] * one


def _best_step(increments: Floats, weights: Floats, coarsest: float) -> float:
    """A step, not much finer than it must be, at which rounding changes the drift and the spread little."""
    exact, weights = increments.ravel(), weights.ravel()
    steps = coarsest * np.geomspace(1, 1e-4, 1200)
    errors = np.array([[(off := np.rint(exact / step) * step - exact) @ weights, off**2 @ weights] for step in steps])
    loss = (errors[:, 0] / (exact @ weights)) ** 2 + errors[:, 1] / (exact**2 @ weights)
    return float(steps[np.argmin(loss + 0.01 * np.log(coarsest / steps))])


def _count_evidence(problem: Problem, normal: int, coarsest: float) -> list[_Sums]:
    """The sums of each hypothesis's mode."""
    count = len(problem.sets)
    increments = np.zeros((count, *problem.next_theta.shape, count), np.int64)
    steps, least = np.full((count, count), coarsest), np.zeros((count, count))
    for fault in (k for k in range(count) if k != normal):
        if overlap(problem, normal, fault):
            raise inseparable(problem, normal, fault)
        ratio, weights = _evidence(problem, normal, fault)
        drift = float((ratio * weights).sum())
        typical = weights.sum(axis=1) @ (ratio * problem.sets[normal].central()).sum(axis=1)
        discount = drift * (_RANGE_HYSTERESIS if typical > 1.5 * drift else _HYSTERESIS)
        least[fault, normal] = _HOLD * (max(typical, drift) - discount)
        wanted = {(normal, fault): -ratio, (fault, normal): ratio - discount}
        for mode in set(range(count)) - {normal, fault}:
            against = _evidence(problem, fault, mode)[0]
            # Between unions the pair is only nearly least favourable. This makes sure that the sum does not drift up.
            odds = [best_reply(problem.sets[mode], theta, row) @ row for theta, row in enumerate(np.exp(against))]
            wanted[mode, fault] = np.minimum(-ratio, against - np.log(np.maximum(odds, 1))[:, None])
        for (mode, k), exact in wanted.items():
            steps[mode, k] = _best_step(exact, weights, coarsest * max(1, least[mode, k] / 12))
            increments[mode, :, :, k] = np.rint(exact / steps[mode, k])
    if problem.waits:
        increments[:, 0] = 0
    return list(map(_Sums, increments, steps, least))


def _explore(problem: Problem, increments: Ints, normal: int, thresholds: Ints, limit: int) -> _Mode:
    """The states that a mode can reach."""
    next_theta, count = problem.next_theta, len(thresholds)
    memories, symbols = next_theta.shape
    faults = np.arange(count) != normal
    memory, sums = np.arange(memories), np.zeros((memories, count), np.int64)
    known = {key: key for key in range(memories)}
    base, layers = count * (int(thresholds.max()) + 1), []
    while len(memory):
        clock.check()
        if len(known) > limit:
            raise InputError(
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
        keys, first, which = np.unique(((codes[:, 0] * base + codes[:, 1]) * memories + onward)[~ended], True, True)
        before = len(known)
        numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)
        moves = -1 - (ranks[:, 0] * memories + onward)
        moves[~ended] = numbers[which]
        layers.append((moves.reshape(-1, symbols), memory, sums))
        fresh = np.flatnonzero(~ended)[first[numbers >= before]]
        memory, sums = onward[fresh], after[fresh]
    return _Mode(*map(np.concatenate, zip(*layers, strict=True)))


def _lowest_height(quiet_for: Callable[[float], float], guess: float, precision: float, target: float) -> float:
    """The least threshold that keeps quiet long enough. That time grows about as `exp(threshold)`."""
    failing, passing, height = 0.0, math.inf, guess
    for _ in range(40):
        time = quiet_for(height)
        failing, passing = (failing, height) if time >= target else (height, passing)
        if passing - failing <= 1.01 * precision:
            break
        height += math.log(target / time)
        if not failing + precision / 2 < height < passing - precision / 2:
            height = failing + precision if height < (failing + passing) / 2 else passing - precision
        elif failing and passing < math.inf:
            height = (2 * height + failing + passing) / 4
    return passing if passing < math.inf else height


def watch_table(problem: Problem, max_states: int) -> tuple[Table, float]:
    """The table, and the evidence at which it raises an alarm."""
    normal, count, (memories, symbols) = problem.normal or 0, len(problem.sets), problem.next_theta.shape
    target = (problem.false_alarm_every or 0) * (1 + 1e-9)
    rungs = 8 * _RUNGS if count == 2 else _RUNGS / math.sqrt(memories * (count - 1) * (count - 2) / 2) ** 0.8
    sums = _count_evidence(problem, normal, max(math.log(target), 4) / rungs)
    limit = min(max_states // count, 20_000_000 // symbols)

    @cache
    def tried(mode: int, height: float) -> tuple[_Mode, float]:
        states = _explore(problem, sums[mode].increments, normal, sums[mode].thresholds(height), limit)
        return states, float(shortest_time(states.chain(), problem.sets[mode]).values[problem.starts].min())

    precision = max(float(np.delete(sums[normal].steps, normal).min()), 0.02)
    alarm = _lowest_height(lambda height: tried(normal, height)[1], 0.8 * math.log(target), precision, target)
    modes = []
    for mode in range(count):
        # A fault's mode must be left wrongly no more often than an alarm is raised wrongly.
        height = alarm
        while (time := tried(mode, height)[1]) < target and height < alarm + 20:
            height += math.log(target / time) + precision
        modes.append(tried(mode, height)[0])
    order = [normal, *(k for k in range(count) if k != normal)]
    offsets = np.cumsum([0, *(len(modes[k].memory) for k in order)])
    endings = np.arange(count * memories)
    ending_theta = np.argsort(order)[endings // memories] * memories + endings % memories
    parts = [modes[k] for k in order]
    moves = np.concatenate(
        [np.where(m.next < 0, offsets[-1] - 1 - m.next, m.next + at) for m, at in zip(parts, offsets, strict=False)]
    )
    start = (offsets[:-1, None] + np.arange(memories)).ravel()
    evidence = [modes[k].sums * sums[k].steps for k in order]
    leaders = [np.where(e.any(axis=1), e.argmax(axis=1), k) for e, k in zip(evidence, order, strict=True)]
    table = Table(
        next=np.concatenate([moves, moves[start[ending_theta]]]).astype(np.int32),
        stop=np.concatenate([np.zeros(offsets[-1]), np.ones(len(endings))]),
        decision=np.concatenate([*leaders, endings // memories]).astype(np.int32),
        theta=np.concatenate([*(m.memory + i * memories for i, m in enumerate(parts)), ending_theta]).astype(np.int32),
        log_z=np.concatenate([*evidence, alarm * np.eye(count)[endings // memories]]),
        start=start.astype(np.int32),
    )
    return table, alarm

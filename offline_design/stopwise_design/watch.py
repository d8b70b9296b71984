"""Change detection as a table: CUSUM on least favourable laws (section 7.1 of the paper).

The table is in the mode of its last decision, normal at first, and theta is `mode * memories + memory`.
In each mode it keeps a CUSUM for every other hypothesis, on a lattice, and decides for the first to reach its
threshold. In the mode of a fault:

- evidence for another fault must count both against normal and against the present fault;
- evidence for normal is reduced by half of what normal data bring on average. A level between normal and the
  fault therefore holds an alarm but does not raise one, so that it does not flap;
- recovery waits while another fault has over half its threshold, so that a swing from one fault to the
  opposite one does not pass through normal.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise_design.certificate.chain import Chain, shortest_time
from stopwise_design.problem import Problem
from stopwise_design.separation import closest_pair, inseparable, overlap

_MOVES = 1_500_000  # in one mode: the lattice is as fine as this allows
_HYSTERESIS = 0.5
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
        return Chain(
            moves.astype(np.int32), np.append(np.zeros(size), 1.0), np.append(self.memory, 0).astype(np.int32)
        )


def _evidence(problem: Problem, candidate: int, against: int) -> tuple[Floats, float, float]:
    """The least favourable log-likelihood ratio [theta, symbol], and its mean and spread under the candidate."""
    one, other = closest_pair(problem.sets[candidate], problem.sets[against])
    ratio = np.clip(
        np.log(np.maximum(one, 1e-280) / np.maximum(other, 1e-280)), -_MAX_EVIDENCE, _MAX_EVIDENCE
    )
    visits = np.full(len(one), 1 / len(one))
    for _ in range(50):
        visits = (
            visits + np.bincount(problem.next_theta.ravel(), (visits[:, None] * one).ravel(), len(one))
        ) / 2
    mean = float(visits @ (one * ratio).sum(axis=1))
    return ratio, mean, math.sqrt(float(visits @ (one * (ratio - mean) ** 2).sum(axis=1)))


def _increments(problem: Problem, normal: int) -> tuple[Floats, float]:
    """What a symbol adds to each sum, as [mode, theta, symbol, hypothesis], and a step that resolves it."""
    count = len(problem.sets)
    increments, steps = np.zeros((count, *problem.next_theta.shape, count)), []
    for fault in (k for k in range(count) if k != normal):
        if overlap(problem, normal, fault):
            raise inseparable(problem, normal, fault)
        ratio, drift, spread = _evidence(problem, normal, fault)
        increments[normal, :, :, fault] = -ratio
        increments[fault, :, :, normal] = ratio - _HYSTERESIS * drift
        steps.append(min(max(spread, drift) / 14, drift / 6, 0.1))
        for mode in set(range(count)) - {normal, fault}:
            increments[mode, :, :, fault] = np.minimum(-ratio, _evidence(problem, fault, mode)[0])
    return increments, min(steps)


def _explore(problem: Problem, increments: Ints, normal: int, thresholds: Ints, limit: int) -> _Mode | None:
    """The states that a mode can reach, or None if they are more than `limit`."""
    next_theta, count = problem.next_theta, len(thresholds)
    memories, symbols = next_theta.shape
    faults = np.arange(count) != normal
    memory, sums = np.arange(memories), np.zeros((memories, count), np.int64)
    known = {key: key for key in range(memories)}
    base, layers = count * (int(thresholds.max()) + 1), []
    while len(memory):
        if len(known) > limit:
            return None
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
        keys, first, which = np.unique(
            ((codes[:, 0] * base + codes[:, 1]) * memories + onward)[~ended], True, True
        )
        before = len(known)
        numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)
        moves = -1 - (ranks[:, 0] * memories + onward)
        moves[~ended] = numbers[which]
        layers.append((moves.reshape(-1, symbols), memory, sums))
        fresh = np.flatnonzero(~ended)[first[numbers >= before]]
        memory, sums = onward[fresh], after[fresh]
    return _Mode(*map(np.concatenate, zip(*layers, strict=True)))


class _TooFine(Exception):
    """The lattice has too many states."""


def _lowest_threshold(quiet_for: Callable[[int], float], guess: int, step: float, target: float) -> int:
    """The least threshold that keeps quiet long enough. That time grows about as `exp(step * threshold)`."""
    failing, passing, threshold = 0, math.inf, guess
    for _ in range(60):
        time = quiet_for(threshold)
        failing, passing = (failing, threshold) if time >= target else (threshold, passing)
        if passing - failing <= max(1, passing // 400 if passing < math.inf else 0):
            return int(passing)
        threshold = int(
            min(max(threshold + math.ceil(math.log(target / time) / step), failing + 1), passing - 1)
        )
    if passing == math.inf:
        raise _TooFine
    return int(passing)


def _modes(problem: Problem, increments: Floats, step: float, limit: int) -> tuple[list[_Mode], int]:
    """Each hypothesis's mode, with thresholds at which it is left wrongly no more often than asked."""
    normal, target, count = (
        problem.normal or 0,
        (problem.false_alarm_every or 0) * (1 + 1e-9),
        len(problem.sets),
    )
    rounded = np.rint(increments / step).astype(np.int64)
    found: dict[tuple[int, int], _Mode] = {}

    def quiet_for(mode: int, threshold: int) -> float:
        states = _explore(problem, rounded[mode], normal, np.full(count, threshold), limit)
        if states is None:
            raise _TooFine
        found[mode, threshold] = states
        return float(shortest_time(states.chain(), problem.sets[mode]).values[problem.starts].min())

    alarm = _lowest_threshold(
        partial(quiet_for, normal), math.ceil(0.7 * math.log(target) / step), step, target
    )
    modes = []
    for mode in range(count):
        threshold = alarm
        while mode != normal and (time := quiet_for(mode, threshold)) < target:
            threshold += math.ceil(math.log(target / time) / step)
        modes.append(found[mode, threshold])
    return modes, alarm


def watch_table(problem: Problem, max_states: int) -> tuple[Table, float]:
    """The table, and the evidence at which it raises an alarm."""
    normal, count, (memories, symbols) = problem.normal or 0, len(problem.sets), problem.next_theta.shape
    increments, useful = _increments(problem, normal)
    limit = min(max_states // count, 4 * _MOVES // symbols)
    height = math.log(problem.false_alarm_every or 0)
    affordable = height / (_MOVES / symbols / memories * (2 if count > 2 else 1)) ** (1 / min(count - 1, 2))
    for step in np.geomspace(max(useful, min(affordable, 3 * useful)), 8 * useful, 4):
        with suppress(_TooFine):
            modes, alarm = _modes(problem, increments, step, limit)
            break
    else:
        raise InputError(
            f"the problem is too large: its table needs about {memories * (height / useful) ** min(count - 1, 2):.2g} "
            f"states, and the limit is {limit * count:,}. Move the faults further from normal, or use fewer of them."
        )
    order = [normal, *(k for k in range(count) if k != normal)]
    offsets = np.cumsum([0, *(len(modes[k].memory) for k in order)])
    endings = np.arange(count * memories)
    ending_theta = np.argsort(order)[endings // memories] * memories + endings % memories
    parts = [modes[k] for k in order]
    moves = np.concatenate(
        [
            np.where(m.next < 0, offsets[-1] - 1 - m.next, m.next + at)
            for m, at in zip(parts, offsets, strict=False)
        ]
    )
    start = (offsets[:-1, None] + np.arange(memories)).ravel()
    leaders = [
        np.where(m.sums.any(axis=1), m.sums.argmax(axis=1), k) for m, k in zip(parts, order, strict=True)
    ]
    table = Table(
        next=np.concatenate([moves, moves[start[ending_theta]]]).astype(np.int32),
        stop=np.concatenate([np.zeros(offsets[-1]), np.ones(len(endings))]),
        decision=np.concatenate([*leaders, endings // memories]).astype(np.int32),
        theta=np.concatenate([*(m.memory + i * memories for i, m in enumerate(parts)), ending_theta]).astype(
            np.int32
        ),
        log_z=step * np.concatenate([*(m.sums for m in parts), alarm * np.eye(count)[endings // memories]]),
        start=start.astype(np.int32),
    )
    return table, float(step * alarm)

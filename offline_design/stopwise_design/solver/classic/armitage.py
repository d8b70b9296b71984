"""Armitage's test, for three or more hypotheses that lie in a row: all neighbours are compared at once, on one sum.

Each symbol has a whole-number score. With m and m' its means under the least favourable laws of two neighbours, and v
its variance, a sum s of n scores is about

    (m' - m) / v * (s - n * (m + m') / 2)

of evidence for the second. So between any two neighbours lies a corridor in (n, s), and a test stops on leaving those
on both its sides. The corridors narrow as n grows. Unlike a knockout, this spends no observation on one pair alone.
"""

import math
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from stopwise.arrays import Bools, Floats, Ints
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.separation import Pairs
from stopwise_design.solver.classic.increments import Evidence
from stopwise_design.solver.classic.knockout import CLEAR, most_states_of
from stopwise_design.solver.layout import Layout
from stopwise_design.solver.methods import TooLarge
from stopwise_design.solver.tables import Draft, compile_table

_NARROWING = 1 / 4  # of a threshold with each observation, as a share of the mean evidence
_CELLS = np.geomspace(1 / 20, 1.5, 30)  # to choose from, in spreads of the score
_LEAST_EFFICIENCY = 0.4  # the share of the closest pair's information that one score must keep for every pair
_GREATEST_RATIO = 30.0
_LONGEST = 3.5  # times Wald's approximation, by when nearly all tests have ended


@dataclass(frozen=True, eq=False)
class Armitage:
    layout: Layout
    scores: Ints  # [theta, symbol]
    sides: Ints  # [corridor, side]: the figures of errors below and above it
    slope: Floats  # by corridor: the evidence of a unit of the sum
    middle: Floats  # by corridor: the score that is no evidence
    information: Floats  # by corridor: the mean evidence of an observation
    stages: int
    most_states: int
    loss: float  # about the share by which rounding lengthens the test
    by_total = False  # as for a knockout

    def table(self, multipliers: Floats) -> Table:
        """May raise `TooLarge`."""
        layout = self.layout
        prices = layout.prices(multipliers)
        next_theta = layout.problem.next_theta
        thetas = len(next_theta)
        thresholds = np.log1p(prices.start[self.sides] * np.minimum(self.information, CLEAR)[:, None])
        layers = [np.arange(thetas)]  # each state as `sum * thetas + theta`
        moves = []
        states = thetas
        for taken in range(1, self.stages + 1):
            clock.check()
            sums, theta = np.divmod(layers[-1], thetas)
            after = (sums[:, None] + self.scores[theta]) * thetas + next_theta[theta]
            entered = np.arange(after.min(), after.max() + 1)
            reached = np.bincount((after - entered[0]).ravel()) > 0
            decision, going = self._verdict(entered // thetas, taken, thresholds)
            going &= reached
            number = np.where(going, states + going.cumsum() - 1, -1 - (decision * thetas + entered % thetas))
            moves.append(number[after - entered[0]].astype(np.int32))
            layers.append(entered[going])
            states += len(layers[-1])
            if states > self.most_states:
                raise TooLarge
            if not going.any():
                break
        sums, theta = np.divmod(np.concatenate(layers), thetas)
        taken_by_row = np.repeat(np.arange(len(layers)), [len(layer) for layer in layers])
        log_z = np.tile(np.log(prices.start), (states, 1))
        log_z[:, self.sides[:, 1]] += self._evidence(sums, taken_by_row).cumsum(axis=1)
        return compile_table(layout, prices, Draft.in_order(np.concatenate(moves), log_z, theta, thetas))

    def _evidence(self, sums: Ints, taken: Ints | int) -> Floats:
        """[sum, corridor]"""
        return np.asarray(self.slope * (sums[:, None] - np.multiply.outer(taken, self.middle)))

    def _verdict(self, sums: Ints, taken: int, thresholds: Floats) -> tuple[Ints, Bools]:
        """For each sum, the hypothesis that leads, and whether the test goes on."""
        lead = self._evidence(sums, taken) - (thresholds[:, 0] - thresholds[:, 1]) / 2
        inside = np.abs(lead) < thresholds.mean(axis=1) - _NARROWING * self.information * taken
        place = (lead > 0).sum(axis=1)
        beside = np.abs(np.arange(len(self.slope)) + 0.5 - place[:, None]) < 1
        going = (inside & beside).any(axis=1) | (taken % self.layout.problem.timing.look_every > 0)
        leader = np.append(self.sides[:, 0], self.sides[-1, 1])[place]
        return self.layout.decision_of_coordinate[leader], going & (taken < self.stages)


def armitage(layout: Layout, pairs: Pairs, multipliers: Floats, stages: int, price: float, max_states: int) -> Armitage:
    """As `knockout`. Raises `TooLarge` also if the hypotheses do not lie in a row."""
    problem = layout.problem
    sides = _neighbours(layout, pairs)
    laws = [pairs.laws(*pair) for pair in sides]
    evidence = [Evidence.of(*pair, problem.next_theta) for pair in laws]
    closest = min(each.information for each in evidence)
    if not closest:
        raise TooLarge
    score = np.sum([each.ratio.clip(-_GREATEST_RATIO, _GREATEST_RATIO) / each.information for each in evidence], axis=0)
    spread = math.sqrt(min(_moments(score, *each)[2] for each in zip(laws, evidence, strict=True)))

    threshold = math.log1p(multipliers[: problem.figures.errors].max() * min(closest, CLEAR))
    look_every = problem.timing.look_every
    enough = look_every * (math.ceil(_LONGEST * threshold / closest / look_every) + 1)
    stages = min(stages or enough, enough)
    states = len(sides) * stages * len(problem.next_theta) * threshold / math.sqrt(2 * closest) / _CELLS
    losses = _CELLS**2 / 12
    most_states = most_states_of(problem, max_states)
    costs = np.where(states <= most_states, losses + price * states * problem.next_theta.shape[1], np.inf)
    best = int(costs.argmin())
    if np.isinf(costs[best]) or not spread:
        raise TooLarge

    scores = np.rint((score - score.flat[evidence[0].weights.argmax()]) / (_CELLS[best] * spread)).astype(np.int64)
    below, above, variance = np.array([_moments(scores, *each) for each in zip(laws, evidence, strict=True)]).T
    with np.errstate(all="ignore"):
        slope = (above - below) / variance
    information = slope * (above - below) / 2
    if not ((slope > 0) & np.isfinite(slope) & (information >= _LEAST_EFFICIENCY * min(closest, CLEAR))).all():
        raise TooLarge
    middle = (below + above) / 2
    return Armitage(layout, scores, np.array(sides), slope, middle, information, stages, most_states, losses[best])


def _neighbours(layout: Layout, pairs: Pairs) -> list[tuple[int, int]]:
    """Along the line between the two that are furthest apart, each two figures of different hypotheses."""
    players = range(layout.problem.figures.errors)
    first, last = max(combinations(players, 2), key=lambda pair: pairs.distance(*pair))
    row = sorted(players, key=lambda k: math.sqrt(pairs.distance(first, k)) - math.sqrt(pairs.distance(k, last)))
    decision = layout.decision_of_coordinate
    return [(below, above) for below, above in pairwise(row) if decision[below] != decision[above]]


def _moments(score: Floats | Ints, laws: tuple[Floats, Floats], evidence: Evidence) -> tuple[float, float, float]:
    """The score's mean under each of two laws, and the mean of its variances."""
    visits = evidence.weights.sum(axis=1)
    means = [float(visits @ (law * score).sum(axis=1)) for law in laws]
    variances = [float(visits @ (law * (score - mean) ** 2).sum(axis=1)) for law, mean in zip(laws, means, strict=True)]
    return means[0], means[1], sum(variances) / 2

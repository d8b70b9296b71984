"""What the search asks of a solver, and the rough sizes from which solvers start."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stopwise.arrays import Floats
from stopwise.policy import Table
from stopwise_design.problem import Timing
from stopwise_design.solver.layout import Layout, Prices

MAX_LINKS = 100_000_000
PRECISION = 1 / 200  # of the figures in a search, as a share of the accuracy
WORTH_A_PLAN = 0.2  # the loss up to which a table that rounds nothing is kept, though another might do better
_LOOSEST_ACCURACY = 0.01  # a wider gap does not make the solvers' own approximations rougher
_DROPPING = 0.05  # the share of the accuracy that dropping a coordinate at the lattice's end may cost
_LEAST_REACH = 3.0
_LONG_TEST = 3.0  # times the typical length
_RARE_TEST = 10.0  # times the typical length; so few tests last longer that ending them costs next to nothing


class TooLarge(Exception):
    """The solution would exceed the limit on states or memory."""


@dataclass(frozen=True)
class Scales:
    """Rough sizes of a problem, and what the user allows."""

    step: float  # the coarsest useful step in log z: about the spread of one log-likelihood ratio
    observations: float  # in a test
    gap: float
    max_states: int

    @property
    def accuracy(self) -> float:
        return min(self.gap, _LOOSEST_ACCURACY)

    @property
    def slack(self) -> float:
        """With which a search works out a table's figures."""
        return self.accuracy * PRECISION / self.observations

    def reach(self, layout: Layout, prices: Prices) -> Floats:
        """How far below the largest each coordinate can fall before dropping it costs next to nothing."""
        objective = self.observations * (layout.weights.sum() + layout.budget_weight)
        worth = (layout.decision_of_coordinate >= 0) + _LONG_TEST * self.observations * prices.running
        exposure = (prices.start.sum() - prices.start) * worth
        return np.asarray(np.ceil(np.maximum(np.log(exposure / (_DROPPING * self.accuracy * objective)), _LEAST_REACH)))

    def max_rows(self, layout: Layout) -> int:
        return min(self.max_states, MAX_LINKS // (layout.problem.next_theta.shape[1] * len(layout.sets)))


def last_stage(timing: Timing, scales: Scales, longer: float = 1.0) -> int:
    """After how many observations a table that counts them stops at the latest."""
    enough = timing.look_every * (math.ceil(longer * _RARE_TEST * scales.observations / timing.look_every) + 1)
    return min(timing.horizon or enough, enough)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver gives for one choice of multipliers."""

    table: Table
    bounds: Floats  # by theta: no test that starts there has a lower weighted cost
    nodes: int = 0  # of the lattice behind it
    budget: float | None = None  # the run length under "anything", which such a table has by construction


class Method(Protocol):
    """A way to solve for given multipliers."""

    layout: Layout
    dimensions: int  # the work grows as this power of the resolution; 0 if there is nothing to refine

    def solve(self, multipliers: Floats, resolution: float) -> Solution:
        """The resolution is 1 at first, and steps are inversely proportional to it. May raise `TooLarge`."""

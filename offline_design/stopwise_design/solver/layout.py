"""Which coordinate of z serves which hypothesis and which term of the objective."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise_design.problem import LawSet, Problem


class Prices(NamedTuple):
    """One choice of multipliers, by coordinate."""

    start: Floats  # z at the start of a test
    running: Floats  # c: an observation costs c . z


class Bands(NamedTuple):
    """The sets of all coordinates, for kernels. Coordinate k owns the members `first[k]` to `first[k + 1]`."""

    lower: Floats  # [theta, member, symbol]
    upper: Floats
    outliers: Floats  # [member]
    first: Ints
    free: Ints  # the coordinates that have a choice of laws
    central: Floats  # [theta, coordinate, symbol]


@dataclass(frozen=True, eq=False)
class Layout:
    """The first coordinates are the hypotheses'. Terms under "anything" have none: they set a budget."""

    problem: Problem
    sets: tuple[LawSet, ...]
    weights: Floats  # of the run length under each coordinate
    budget_weight: float
    term_coordinate: Ints  # -1 under "anything"

    @property
    def hypotheses(self) -> int:
        return len(self.problem.sets)

    def prices(self, multipliers: Floats) -> Prices:
        start = np.concatenate([multipliers, self.weights[self.hypotheses :]])
        return Prices(start, self.weights / start)

    @cached_property
    def bands(self) -> Bands:
        return Bands(
            np.concatenate([laws.lower for laws in self.sets]).transpose(1, 0, 2).copy(),
            np.concatenate([laws.upper for laws in self.sets]).transpose(1, 0, 2).copy(),
            np.concatenate([laws.outliers for laws in self.sets]),
            np.cumsum([0, *(len(laws.lower) for laws in self.sets)]),
            np.flatnonzero([not laws.exact for laws in self.sets]),
            np.stack([laws.central() for laws in self.sets], axis=1),
        )


def lay_out(problem: Problem, share: bool) -> Layout:
    """Coordinates for a problem. Equal exact laws always share one, which costs nothing.

    With `share`, so do equal sets of laws. One adversary then serves an error and a run length at once,
    which saves a dimension and keeps the lower bound valid, but leaves a gap that refining cannot close.
    """
    sets, weights, budget_weight = list(problem.sets), [0.0] * len(problem.sets), 0.0
    coordinates = []
    for term in problem.terms:
        twins = [k for k, laws in enumerate(sets) if laws.same_as(term.laws) and (share or laws.exact)]
        if term.laws.anything:
            budget_weight += term.weight
        elif twins:
            weights[twins[0]] += term.weight
        else:
            sets.append(term.laws)
            weights.append(term.weight)
        coordinates.append(-1 if term.laws.anything else twins[0] if twins else len(sets) - 1)
    return Layout(problem, tuple(sets), np.array(weights), budget_weight, np.array(coordinates))

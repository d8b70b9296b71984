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
    """The first coordinates are those of the errors. Terms under "anything" have none: they set a budget."""

    problem: Problem
    sets: tuple[LawSet, ...]
    coordinate: Ints  # by figure; -1 under "anything"

    @cached_property
    def decision_of_coordinate(self) -> Ints:
        """The hypothesis whose error a coordinate stands for, or -1."""
        figures = self.problem.figures
        return np.append(figures.group[: figures.errors], np.full(len(self.sets) - figures.errors, -1))

    @cached_property
    def weights(self) -> Floats:
        """Of the run length under each coordinate, if each term's weight is spread evenly over its choices."""
        figures = self.problem.figures
        return self._weights((figures.price / np.bincount(figures.group))[figures.group])

    @property
    def budget_weight(self) -> float:
        return sum(term.weight for term in self.problem.terms if term.laws.anything)

    @property
    def only_hypotheses(self) -> bool:
        """Whether there is no memory, and each figure is under the whole of one hypothesis."""
        problem = self.problem
        if len(problem.next_theta) > 1 or any(term.span for term in problem.terms):
            return False
        return len(self.sets) == len(problem.sets) and not self.budget_weight

    def _weights(self, multipliers: Floats) -> Floats:
        timed = (np.arange(len(multipliers)) >= self.problem.figures.errors) & (self.coordinate >= 0)
        return np.bincount(self.coordinate[timed], multipliers[timed], len(self.sets)).astype(np.float64)

    def prices(self, multipliers: Floats) -> Prices:
        errors = self.problem.figures.errors
        weights = self._weights(multipliers)
        start = np.concatenate([multipliers[:errors], weights[errors:]])
        return Prices(start, weights / start)

    def by_hypothesis(self, log_z: Floats) -> Floats:
        """The log of the sum of each hypothesis's coordinates, for each row."""
        errors = self.problem.figures.errors
        firsts = np.searchsorted(self.decision_of_coordinate[:errors], np.arange(len(self.problem.sets)))
        return log_z[:, :errors] if len(firsts) == errors else np.logaddexp.reduceat(log_z[:, :errors], firsts, axis=1)

    def costs(self, prices: Prices, log_z: Floats) -> tuple[Floats, Floats]:
        """g(z), the cost of stopping, and c . z, the cost of one more observation, for each row."""
        losers = np.sort(self.by_hypothesis(log_z), axis=1)[:, :-1]
        return np.exp(losers).sum(axis=1), np.exp(log_z) @ prices.running

    def endings(self, log_z: Floats, theta: Ints) -> Ints:
        """For each row, the successor that stands for stopping there; see `tables.Draft`."""
        return np.asarray(-1 - (self.by_hypothesis(log_z).argmax(axis=1) * len(self.problem.next_theta) + theta))

    @property
    def term_columns(self) -> Ints:
        """Each term's column in a table's `log_z`, which has one for each hypothesis and then the others; or -1."""
        figures = self.problem.figures
        hypotheses = len(self.problem.sets)
        own = np.arange(len(self.sets)) - figures.errors + hypotheses
        column = np.append(np.where(self.decision_of_coordinate >= 0, self.decision_of_coordinate, own), -1)
        return np.asarray(
            column[self.coordinate[np.searchsorted(figures.group, np.arange(hypotheses, len(figures.price)))]]
        )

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


def lay_out(problem: Problem, share: bool = True) -> Layout:
    """Coordinates for a problem. Figures under equal sets share one; without `share`, only if the sets are exact.

    For exact laws that costs nothing. Otherwise the worst laws for an error and for a run length differ, and sharing
    makes the adversary use the same for both. That saves a dimension, and the lower bound stays valid, since a weaker
    adversary can only lower the cost. But it leaves a gap that refining cannot close.
    """
    figures = problem.figures
    sets = list(figures.sets[: figures.errors])
    coordinates = list(range(figures.errors))
    for figure, laws in list(enumerate(figures.sets))[figures.errors :]:
        twins = [k for k, other in enumerate(sets) if other.same_as(laws) and (share or laws.exact)]
        if problem.terms[figures.group[figure] - len(problem.sets)].laws.anything:
            coordinates.append(-1)
        elif twins:
            coordinates.append(twins[0])
        else:
            coordinates.append(len(sets))
            sets.append(laws)
    return Layout(problem, tuple(sets), np.array(coordinates))

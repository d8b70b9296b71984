"""The classic test: Wald's, on the least favourable pair. It needs one dimension, and so fits where nothing else does.

More than two hypotheses play a knockout. Of those that are left, the two that are furthest apart meet in a test of
Wald's, and the loser is out. Hypothesis k loses when the evidence against it reaches `log(1 + m[k] * information)`, so
that most of its error is allowed where evidence is dearest. The members of a `one_of` play each for itself.

Such a match lasts long if a third hypothesis is true. In a knockout by halves that cannot be, since each match is
between the hulls of two groups that hold all who are left. But hulls are closer than their members, so either kind may
be the shorter.

A test that must count its observations is the same with a clock: it waits for the next look, and at the last one the
leader wins. If there need be no last one, it can count from look to look alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.policy import Table
from stopwise_design import clock
from stopwise_design.certificate.separation import Pairs, distance, hardest_pair
from stopwise_design.problem import LawSet, Problem
from stopwise_design.solver.classic.counting import counted, counted_round
from stopwise_design.solver.classic.increments import Evidence, Increments, Room, increments
from stopwise_design.solver.layout import Layout, Prices
from stopwise_design.solver.methods import MAX_LINKS, WORTH_A_PLAN, TooLarge
from stopwise_design.solver.tables import OUT, Draft, compile_table

CLEAR = 2.0  # the information beyond which tests are too short for Wald's approximation
_MOST_MATCHES = 600
_MOST_IN_HALVES = 5  # players, since every way to halve them is tried
_HEADROOM = 1.3  # by which the thresholds may widen from their first guess before the table is too large
_NARROW = 300  # states. A wider band takes the certificate longer than sweeps along the period do.

Players = frozenset[int]  # figures of errors


class _Sides(NamedTuple):
    first: Players
    second: Players
    laws: tuple[Floats, Floats]  # the least favourable


class _Match(NamedTuple):
    first: Players
    second: Players
    information: float
    increments: Increments
    leeway: int  # the levels past each threshold in which the sum goes on between looks


class _Levels(NamedTuple):
    """Where a match's sum goes on, from `1 - down` to `up - 1`, and the draft's row of the lowest at theta 0."""

    down: int
    up: int
    row: int


@dataclass(frozen=True, eq=False)
class Knockout:
    layout: Layout
    matches: dict[Players, _Match]  # each before those that can follow it
    stages: int  # after which the test ends, or 0
    most_states: int

    @property
    def loss(self) -> float:
        """About the share by which rounding lengthens the test."""
        return max(match.increments.loss for match in self.matches.values())

    @property
    def by_total(self) -> bool:
        """Whether it goes by the number of counts and their total alone, as a printed plan must."""
        looks_always = self.layout.problem.timing.look_every == 1
        return all(match.increments.linear and (looks_always or match.leeway) for match in self.matches.values())

    def table(self, multipliers: Floats) -> Table:
        """May raise `TooLarge`."""
        prices = self.layout.prices(multipliers)
        thetas = len(self.layout.problem.next_theta)
        levels = {}
        rows = 0
        for players, match in self.matches.items():
            up, down = match.leeway + np.ceil(
                _thresholds(match.first, match.second, match.information, prices) / match.increments.unit
            )
            levels[players] = _Levels(int(down), int(up), rows)
            rows += int(down + up - 1) * thetas
        if rows > self.most_states:
            raise TooLarge
        parts = [self._rows(players, levels, prices) for players in self.matches]
        moves, verdicts, log_z, order = (np.concatenate(each) for each in zip(*parts, strict=True))
        roots = self._entry(next(iter(self.matches)), levels, np.arange(thetas))
        remaining = np.empty(rows)
        remaining[order] = -np.arange(rows)
        draft = Draft(moves.astype(np.int32), np.zeros(rows), log_z, np.arange(rows) % thetas, roots, remaining)
        return compile_table(self.layout, prices, self._with_clock(draft, verdicts))

    def _entry(self, players: Players, levels: dict[Players, _Levels], theta: Ints) -> Ints:
        """The row at which these players' match begins, or the ending if they are all of one hypothesis."""
        thetas = len(self.layout.problem.next_theta)
        if players in levels:
            return levels[players].row + (levels[players].down - 1) * thetas + theta
        return np.asarray(-1 - (self.layout.decision_of_coordinate[min(players)] * thetas + theta))

    def _rows(
        self, players: Players, levels: dict[Players, _Levels], prices: Prices
    ) -> tuple[Ints, Ints, Floats, Ints]:
        """One match's moves, verdicts at a look and log z, and the order in which its rows are certified fastest."""
        clock.check()
        next_theta = self.layout.problem.next_theta
        thetas = len(next_theta)
        first, second, _, rounded, leeway = self.matches[players]
        down, up, row = levels[players]
        level, theta = np.divmod(np.arange((1 - down) * thetas, up * thetas), thetas)
        after = level[:, None] + rounded.steps[theta]
        onward = next_theta[theta]
        without_first, without_second = (partial(self._entry, players - side, levels) for side in (first, second))
        within = row + (after + down - 1) * thetas + onward
        moves = np.select([after >= up, after <= -down], [without_first(onward), without_second(onward)], within)
        past = [level >= up - leeway, level <= leeway - down]
        verdicts = np.select(past, [without_first(theta), without_second(theta)], 0)

        # Players that wait for their match have no evidence of their own, and stand level with the one behind.
        log_z = np.tile(np.log(prices.start), (len(level), 1))
        log_z[:, sorted(second)] += rounded.unit * level[:, None]
        errors = set(range(self.layout.problem.figures.errors))
        log_z[:, sorted(players - first - second)] = log_z[:, sorted(first | second)].min(axis=1, keepdims=True)
        log_z[:, sorted(errors - players)] += OUT

        # With each observation the level falls by the lag, modulo the period, so the level tells the time.
        narrow = np.ptp(rounded.steps) * thetas <= min(_NARROW, len(level) / rounded.period)
        phase = -level * pow(rounded.lag, -1, rounded.period) % (1 if narrow else rounded.period)
        return moves, verdicts, log_z, row + np.argsort(phase, kind="stable")

    def _with_clock(self, draft: Draft, verdicts: Ints) -> Draft:
        look_every = self.layout.problem.timing.look_every
        if self.stages:
            return counted(self.layout, draft, verdicts, self.stages, self.most_states)
        if look_every == 1:
            return draft
        first, *others = self.matches.values()
        turn = look_every if others else math.lcm(look_every, first.increments.period)
        return counted_round(self.layout, draft, verdicts, turn, self.most_states)


def _thresholds(first: Players, second: Players, information: float, prices: Prices) -> Floats:
    """The evidence against each side at which it is out."""
    return np.log1p([prices.start[sorted(side)].max() * information for side in (first, second)])


def most_states_of(problem: Problem, max_states: int) -> int:
    """That go on, in a table that keeps the limits on states and memory."""
    thetas, symbols = problem.next_theta.shape
    return int(min(max_states - len(problem.sets) * thetas, MAX_LINKS // symbols // len(problem.sets)))


def knockout(layout: Layout, pairs: Pairs, multipliers: Floats, stages: int, price: float, max_states: int) -> Knockout:
    """Rounded for multipliers near these, with a `price` for work as in `increments`. May raise `TooLarge`."""
    return _rounded(layout, _draw(layout, partial(_furthest_two, pairs)), multipliers, stages, price, max_states)


def by_halves(
    layout: Layout, pairs: Pairs, multipliers: Floats, stages: int, price: float, max_states: int
) -> Knockout:
    """As `knockout`, with all that are left on one side or the other of each match."""
    if layout.problem.figures.errors > _MOST_IN_HALVES:
        raise TooLarge
    return _rounded(layout, _draw(layout, partial(_best_halves, layout)), multipliers, stages, price, max_states)


def _rounded(
    layout: Layout, draw: dict[Players, _Sides], multipliers: Floats, stages: int, price: float, max_states: int
) -> Knockout:
    problem = layout.problem
    prices = layout.prices(multipliers)
    thetas = len(problem.next_theta)
    most_states = most_states_of(problem, max_states)
    most_levels = most_states / _HEADROOM / thetas / len(draw)
    room = Room(price * len(draw), most_levels, stages, restarts=len(draw) > 1, look_every=problem.timing.look_every)
    plain = thetas == len(draw) == 1 and all(laws.exact or laws.source for laws in problem.sets)
    matches = {}
    for players, (first, second, laws) in draw.items():
        clock.check()
        evidence = Evidence.of(*laws, problem.next_theta)
        information = min(evidence.information, CLEAR)
        width = float(_thresholds(first, second, information, prices).sum())
        rounded = increments(evidence, width, room, plain)
        if plain and (rounded is None or rounded.loss > WORTH_A_PLAN):
            rounded = increments(evidence, width, room, of_counts=False)
        if rounded is None:
            raise TooLarge
        leeway = _leeway(rounded, width, room)
        matches[players] = _Match(first, second, information, rounded, leeway)
    return Knockout(layout, matches, stages, most_states)


def _leeway(rounded: Increments, width: float, room: Room) -> int:
    """How far a sum of counts can pass a threshold and be back by the next look; 0 if there is no room to follow it.

    Followed so far, the decision at a look goes by the total alone.
    """
    leeway = (room.look_every - 1) * int(min(rounded.steps.max(), -rounded.steps.min()))
    counts = room.stages or math.lcm(rounded.period, room.look_every)
    states = (width / rounded.unit + 2 * leeway) * max(counts / rounded.period, 1)
    return leeway if rounded.linear and states <= room.most_levels else 0


def _draw(layout: Layout, sides_of: Callable[[Players], _Sides]) -> dict[Players, _Sides]:
    """For each group of players that can be left, the sides that meet."""
    draw = {}
    groups = [frozenset(range(layout.problem.figures.errors))]
    for players in groups:
        if players in draw or len(set(layout.decision_of_coordinate[list(players)])) == 1:
            continue
        draw[players] = sides = sides_of(players)
        groups += [players - sides.first, players - sides.second]
        if len(draw) > _MOST_MATCHES:
            raise TooLarge
    return draw


def _furthest_two(pairs: Pairs, players: Players) -> _Sides:
    first, second = max(combinations(sorted(players), 2), key=lambda pair: pairs.distance(*pair))
    return _Sides(frozenset([first]), frozenset([second]), pairs.laws(first, second))


def _best_halves(layout: Layout, players: Players) -> _Sides:
    """Those whose hulls are furthest apart, with a preference for equal numbers, which need fewer matches."""

    def sides(first: Players) -> _Sides:
        second = players - first
        hulls = (LawSet.union([layout.sets[k] for k in sorted(side)]) for side in (first, second))
        return _Sides(first, second, hardest_pair(*hulls))

    def worth(sides: _Sides) -> float:
        return distance(*sides.laws, layout.problem.next_theta) * len(sides.first) * len(sides.second)

    others = sorted(players)[1:]
    firsts = [frozenset(some) for size in range(1, len(players)) for some in combinations(others, size)]
    return max(map(sides, firsts), key=worth)

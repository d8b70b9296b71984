"""The best corridor for two hypotheses, against the adversary of each figure.

The adversary of a run length holds tests back where they last longest. A test with the constant thresholds of Wald, or
one that is solved for a shared adversary, pays dearly for that, most of all where its limits differ. Walls that close
in with the count take much of it back.

The sum is of the rounded log-likelihood ratios of the closest pair, or of the counts themselves. Each wall is linear
between a few knots, whose heights solve

    minimise the objective      subject to      error <= limit

by sequential quadratic programming. The walls are then rounded, and moved as a whole until the limits hold again.

An error rises or falls with the sum, so its worst law is among one for each band, and the errors are exact. A run
length's adversary aims at some sum, and its laws are the best for a list of such aims.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from stopwise.arrays import Floats, Ints
from stopwise.policy import Table
from stopwise_design.certificate.chain import best_reply
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.problem import LawSet, Problem
from stopwise_design.solver.layout import Layout, lay_out
from stopwise_design.solver.methods import Scales, TooLarge
from stopwise_design.solver.surface import line_of
from stopwise_design.solver.tables import compile_table
from stopwise_design.solver.wide.corridor import Corridor, corridor, drafted, figure
from stopwise_design.threads import run_all

MAX_MOVES = 12_000_000  # states times symbols
_FEW_MOVES = 1_500_000  # up to which a finer rounding is worth its states
_CELLS = 4.0, 20.0  # the least and the most in one spread of the log-likelihood ratio
_STAGES = 4.5  # times the typical length
_KNOTS = 10
_AIMS = np.array([0, 0.3, 0.6, 1, 1.5, 2.2, 3.2, 5, 8, 14, 30])  # in spreads, to either side
_NEVER = 1e-280  # a mass of 0
_LEAST_SPREAD = 1e-6
_ALIKE = 1e-12  # by which the chances of two laws may differ
_TRUST = 0.8  # by which a knot may move in one turn, in the log-likelihood ratio
_LEAST_IMPORTANCE = 0.02
_TURNS, _ITERATIONS, _SETTLED = 4, 30, 2e-5
_ROUNDINGS = 30
_FIRST_MARGIN, _INSIDE = 3e-4, 1e-4  # in log error; the second leaves room for a search's slack
_PAYOFFS = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1], [0, 0, 1]])  # of the two errors and the two run lengths


def suits(problem: Problem) -> bool:
    return len(problem.sets) == 2 and lay_out(problem).only_hypotheses


class _Score(NamedTuple):
    """The log-likelihood ratio of a symbol is about `unit * (jump - slide)`."""

    jumps: Ints
    unit: float
    slide: float
    spread: float  # of the ratio


def _score(layout: Layout, width: float, stages: int) -> _Score | None:
    """For a corridor of about this width in the ratio. None if the closest laws cannot be told apart."""
    (one,), (other,) = closest_pair(*layout.problem.sets)
    masses = (one + other) / 2
    ratio = np.log(np.maximum(other, _NEVER) / np.maximum(one, _NEVER)).clip(-2 * width, 2 * width)
    spread = math.sqrt(masses @ (ratio - masses @ ratio) ** 2)
    if spread < _LEAST_SPREAD:
        return None
    line = line_of(layout)
    cells = np.clip(_FEW_MOVES / len(ratio) / stages / width * spread, *_CELLS)
    jumps = np.arange(len(ratio)) if line and line.counts else np.rint(ratio / spread * cells).astype(np.int64)
    unit, intercept = np.polyfit(jumps, ratio, 1, w=np.sqrt(masses))
    return _Score(jumps if unit > 0 else -jumps, abs(unit), -intercept / abs(unit), spread)


def _error_laws(laws: LawSet, worth: Ints) -> Floats:
    """Of each band the law with the greatest `worth`, unless another's is greater in distribution."""
    bands = (LawSet(laws.lower[[m]], laws.upper[[m]], laws.outliers[[m]]) for m in range(len(laws.lower)))
    found = np.unique([best_reply(band, 0, worth.astype(float)) for band in bands], axis=0)
    tails = found @ (worth[:, None] >= np.unique(worth))
    below = np.asarray((tails[:, None] <= tails + _ALIKE).all(axis=2))
    return np.asarray(found[~(below & ~below.T).any(axis=1)])


def _delaying_laws(laws: LawSet, score: _Score) -> Floats:
    moves = score.unit * (score.jumps - score.slide) / score.spread
    return np.unique([best_reply(laws, 0, -((moves - aim) ** 2)) for aim in np.append(-_AIMS, _AIMS)], axis=0)


class _Family:
    """Corridors by the heights of their knots: those of the low wall, those of the high one, and where both end."""

    def __init__(self, layout: Layout, scales: Scales, score: _Score, stages: int) -> None:
        problem = layout.problem
        look_every = problem.timing.look_every
        self._layout = layout
        self._score = score
        self._most_states = _most_states(layout, scales)
        self._counts = np.arange(stages + 1)
        self._looks = (self._counts > 0) & (self._counts % look_every == 0)
        self._laws = [_error_laws(laws, sign * score.jumps) for laws, sign in zip(problem.sets, (1, -1), strict=True)]
        self._laws += [_delaying_laws(laws, score) for laws in problem.sets]

        # Knots are closer at the start, where most tests still run, and at the end, where the walls curve.
        times = (1 + np.cos(np.linspace(0, np.pi, min(_KNOTS, stages // look_every))[::-1])) / 2
        knots = look_every + times * (stages - look_every)
        *hats, last = (np.interp(self._counts, knots, unit) for unit in np.eye(len(knots)))
        nothing = 0 * last
        self._basis = np.array([*((hat, nothing) for hat in hats), *((nothing, hat) for hat in hats), (last, last)])
        taper = np.sqrt(1 - times[:-1] ** 3)
        self.shape = np.concatenate([-taper, taper, [0]])
        importance = self._basis.sum(axis=1) @ np.exp(-self._counts / max(scales.observations, look_every))
        self.stiffness = np.sqrt(np.maximum(importance / importance.max(), _LEAST_IMPORTANCE))

    def corridor(self, heights: Floats, rounded: bool) -> Corridor:
        """May raise `TooLarge`."""
        jumps, unit, slide, _ = self._score
        low, high = np.tensordot(heights, self._basis, 1) / unit + slide * self._counts
        high = np.maximum(low, high)
        if rounded:
            low, high = np.floor([low, high]) + 0.5
        walls = corridor(np.where(self._looks, low, -np.inf), np.where(self._looks, high, np.inf), jumps)
        if walls.states > self._most_states:
            raise TooLarge
        return walls

    def figures(self, heights: Floats, rounded: bool = False) -> tuple[Floats, Floats]:
        """The objective and the logs of the limited errors over their limits, and the derivatives of all."""
        problem = self._layout.problem
        walls = self.corridor(heights, rounded)
        each = zip(self._laws, _PAYOFFS, strict=True)
        found = run_all(partial(figure, walls, self._score.jumps, laws, payoffs) for laws, payoffs in each)
        values = np.array([value for value, _ in found]) + _NEVER
        slopes = np.tensordot([slope for _, slope in found], self._basis, ((1, 2), (1, 2))) / self._score.unit
        prices = np.append(np.nan_to_num(problem.costs), self._layout.weights)
        limited = np.flatnonzero(np.isfinite(problem.limits))
        return (
            np.append(prices @ values, np.log(values[limited] / problem.limits[limited])),
            np.vstack([prices @ slopes, slopes[limited] / values[limited, None]]),
        )


def _most_states(layout: Layout, scales: Scales) -> int:
    return min(scales.max_rows(layout), MAX_MOVES // layout.problem.next_theta.shape[1]) - len(layout.sets)


def _best_heights(family: _Family, heights: Floats) -> Floats:
    """The program's variables are the heights times their stiffness.

    Each turn moves them only a little, since far from here lie tests that stop at once, and have no derivatives.
    """
    stiffness = family.stiffness
    walls = np.eye(len(stiffness) // 2)
    widths = np.hstack([-walls, walls, np.zeros((len(walls), 1))]) / stiffness

    @lru_cache(maxsize=1)
    def at(*point: float) -> tuple[Floats, Floats]:
        values, slopes = family.figures(np.array(point) / stiffness)
        return values, slopes / stiffness

    for _ in range(_TURNS):
        found = optimize.minimize(
            lambda point: np.log(at(*point)[0][0]),
            heights * stiffness,
            jac=lambda point: at(*point)[1][0] / at(*point)[0][0],
            method="SLSQP",
            bounds=optimize.Bounds((heights - _TRUST) * stiffness, (heights + _TRUST) * stiffness),
            constraints={
                "type": "ineq",
                "fun": lambda point: np.append(-at(*point)[0][1:], widths @ point),
                "jac": lambda point: np.vstack([-at(*point)[1][1:], widths]),
            },
            options={"maxiter": _ITERATIONS, "ftol": _SETTLED},
        )
        moved = np.abs(found.x / stiffness - heights).max()
        heights = found.x / stiffness
        if moved < _TRUST / 2:
            break
    return heights


def _rounded(family: _Family, heights: Floats) -> Floats | None:
    """Heights near these whose deterministic test keeps the limits, by Newton's steps in the softest directions."""
    slopes = family.figures(heights)[1][1:]
    steps = np.linalg.pinv(slopes / family.stiffness) / family.stiffness[:, None]
    margins = np.full(len(slopes), _FIRST_MARGIN)
    best = None
    least = math.inf
    for _ in range(_ROUNDINGS if len(slopes) else 1):
        objective, *excess = family.figures(heights, rounded=True)[0]
        over = np.array(excess) > -_INSIDE
        if not over.any() and objective < least:
            best = heights
            least = objective
        margins = np.maximum(margins * np.where(over, 2, 1 if over.any() else 1 / 2), _INSIDE)
        heights = heights - steps @ (excess + margins)
    return best


def _multipliers(problem: Problem, family: _Family, heights: Floats, guess: Floats) -> Floats:
    """Those at which moving the knots gains least. The guess stands where that is no price at all."""
    slopes = family.figures(heights)[1] / family.stiffness
    limited = np.isfinite(problem.figures.limit)
    found = guess.copy()
    found[limited] = np.linalg.lstsq(slopes[1:].T, -slopes[0])[0] / problem.figures.limit[limited]
    return np.where(found > 0, found, guess)


def corridor_table(problem: Problem, scales: Scales, guess: Floats) -> tuple[Table, Floats] | None:
    """For a problem that `suits`, a table within the limits and its multipliers by figure, from a rough `guess`."""
    layout = lay_out(problem)
    horizon, look_every, _ = problem.timing
    enough = look_every * math.ceil(_STAGES * scales.observations / look_every)
    stages = min(horizon or enough, enough)
    up, down = np.log1p(guess[:2] * scales.step**2 / 2 / layout.weights.sum()) + scales.step
    score = _score(layout, up + down, stages)
    if score is None or stages * max((up + down) / score.unit / 2, 1) > _most_states(layout, scales):
        return None
    family = _Family(layout, scales, score, stages)
    try:
        best = _best_heights(family, (up - down) / 2 + (up + down) / 2 * family.shape)
        heights = _rounded(family, best)
    except TooLarge:
        return None
    if heights is None:
        return None
    multipliers = _multipliers(problem, family, best, guess)
    prices = layout.prices(multipliers)
    draft = drafted(family.corridor(heights, True), score.jumps, np.log(prices.start), score.unit, score.slide)
    return compile_table(layout, prices, draft), multipliers

"""Lower bounds for wide sets, such as ranges, in which a set's error and its run length have an adversary each.

For any multipliers the bound is `V - multipliers . limits`, with V from `ratios`, less what blocks add to a test. Three
things make it lower than it might be, each by a share that is about

    (spacing / spread) ** 2 / 6       for the lattice, where the spread is that of one step's log-likelihood ratio
    0.0004 * steps / split ** 2      for the grid of ratios, where a test takes so many steps
    0.65 / steps                      for blocks of observations.

Each bound of a series allows the three the same loss, and less than the one before. The multipliers are those that
are best for a `Course`, raised by half the share that the second adversaries add to the cost.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from stopwise.arrays import Floats
from stopwise_design import clock
from stopwise_design.problem import Problem
from stopwise_design.solver.layout import lay_out
from stopwise_design.solver.methods import Scales, TooLarge
from stopwise_design.solver.wide.blocks import Step, block, single
from stopwise_design.solver.wide.course import Course
from stopwise_design.solver.wide.ratios import LOG_RATIOS, cost_with_ratios

_LATTICE_LOSS, _RATIO_LOSS, _BLOCK_LOSS = 1 / 6, 4e-4, 0.65
_LOSSES = 0.02 * 0.6 ** np.arange(7)
_LONGEST = {2: 1500, 3: 100}  # observations, by the number of hypotheses, unless they can be taken in blocks
_STAGES = {2: 9.0, 3: 6.0}  # times the typical length
_TURNS = 3  # of improving the errors' laws, which only more than two hypotheses need
_LEAST_REACH, _REACH_GROWTH = 2.0, 1.15
_REACH_LOSS = 5e-4
_REACH_MARGIN = 0.7  # for tests that go on further since their ratios are small
_FIRST_MOVE, _LAST_MOVE, _FURTHEST_MOVE = 0.4, 0.02, 8.0  # of the log multipliers
_MOST_TRIALS = 150
_LEAST_BLOCK = 2
_BLOCK_FACTORS = np.linspace(0.85, 1.15, 31)  # among which a block is sought whose moves end near nodes,
_SPACING_FACTORS = np.geomspace(0.8, 6, 1000)  # together with a spacing


@dataclass(frozen=True)
class _Settings:
    """All that a bound depends on. Any values give a true one."""

    multipliers: list[float]  # of the limited errors
    block: int
    spacing: float
    reach: float
    stages: int
    split: int


def suits(problem: Problem, scales: Scales) -> bool:
    """Whether there is no memory, each run length is under one hypothesis, and some have a choice of laws."""
    layout = lay_out(problem)
    if not _has_ratios(problem) or not layout.weights[layout.bands.free].any():
        return False
    return _has_blocks(problem) or _typical_length(problem, scales) <= _LONGEST[len(problem.sets)]


def bounds(problem: Problem, scales: Scales, multipliers: Floats) -> Iterator[tuple[float, dict[str, Any]]]:
    """Ever better lower bounds on the objective of a problem that `suits`, each with what `bound_from` needs.

    `multipliers`, by figure, is a rough guess. A bound takes up to six times as long as the one before.
    """
    one = single(problem)
    best = -math.inf
    with suppress(TooLarge):
        tuned, shared, length = _tuned(problem, one, scales, multipliers)
        raised = 1.0
        for loss in _LOSSES.tolist():
            settings = _settings(problem, one, scales, length, loss, raised * np.array(tuned.multipliers), tuned.reach)
            bound = _bound(problem, one, settings)
            raised = math.sqrt(max(bound / shared, 1.0)) if shared > 0 else 1.0
            if bound > best:
                best = bound
                yield bound, asdict(settings)


def bound_from(problem: Problem, params: Mapping[str, Any]) -> float:
    """A bound of `bounds` again. Raises `ValueError` or `TypeError` if the params would not give a true one."""
    settings = _Settings(**params)
    numbers = np.array([*settings.multipliers, settings.spacing, settings.reach, settings.stages, settings.split])
    if not _has_ratios(problem):
        raise ValueError("ratios give no bound for this problem")
    positive = np.isfinite(numbers) & (numbers > 0)
    if len(settings.multipliers) != np.isfinite(problem.limits).sum() or not positive.all():
        raise ValueError("its settings are not those of this objective")
    try:
        return _bound(problem, single(problem), settings)
    except TooLarge:
        raise ValueError("its grids are too large") from None


def _has_ratios(problem: Problem) -> bool:
    return len(problem.sets) in LOG_RATIOS and lay_out(problem).only_hypotheses


def _has_blocks(problem: Problem) -> bool:
    return len(problem.sets) == 2 and problem.next_theta.shape[1] == 2


def _typical_length(problem: Problem, scales: Scales) -> float:
    return min(scales.observations, problem.timing.horizon or math.inf)


def _start(problem: Problem, multipliers: Floats | list[float]) -> Floats:
    start = problem.costs.copy()
    start[np.isfinite(problem.limits)] = multipliers
    return start


def _course(problem: Problem, one: Step, settings: _Settings) -> Course:
    layout = lay_out(problem)
    start = _start(problem, settings.multipliers)
    course = Course.of(block(one, settings.block), settings.spacing, settings.reach, start)
    for _ in range(_TURNS if len(start) > 2 else 0):
        course = course.improved(layout.bands, layout.weights, settings.stages)
    return course


def _dual(problem: Problem, step: Step, start: Floats, cost: float) -> float:
    return cost - float(np.nansum(start * problem.limits)) - step.overshoot * sum(term.weight for term in problem.terms)


def _bound(problem: Problem, one: Step, settings: _Settings) -> float:
    course = _course(problem, one, settings)
    cost = cost_with_ratios(course, lay_out(problem).weights, settings.stages, settings.split)
    return _dual(problem, course.step, _start(problem, settings.multipliers), cost)


def _tuned(problem: Problem, one: Step, scales: Scales, guess: Floats) -> tuple[_Settings, float, float]:
    """Settings with the best multipliers and the least reach for a coarse `Course`, its bound, and a test's length."""
    layout = lay_out(problem)
    limited = np.isfinite(problem.limits)
    reach = float(scales.reach(layout, layout.prices(guess)).max())
    length = _typical_length(problem, scales)
    settings = _settings(problem, one, scales, length, _LOSSES[0], guess[: len(limited)][limited], reach)

    def shared(course: Course, multipliers: Floats | list[float]) -> float:
        start = _start(problem, multipliers)
        return _dual(problem, course.step, start, course.cost(layout.weights, settings.stages, start))

    for _ in range(2 if limited.any() else 0):
        course = _course(problem, one, settings)
        first = np.log(settings.multipliers)
        corners = first + _FIRST_MOVE * np.tri(len(first) + 1, len(first), -1)
        found = optimize.minimize(
            lambda logs, course=course: -shared(course, np.exp(logs)),
            first,
            method="Nelder-Mead",
            bounds=optimize.Bounds(first - _FURTHEST_MOVE, first + _FURTHEST_MOVE),
            options={"initial_simplex": corners, "xatol": _LAST_MOVE, "fatol": math.inf, "maxfev": _MOST_TRIALS},
        )
        settings = replace(settings, multipliers=np.exp(found.x).tolist())

    def within(reach: float) -> float:
        return shared(_course(problem, one, replace(settings, reach=reach)), settings.multipliers)

    whole = within(reach)
    least = _LEAST_REACH
    while least < reach and within(least) < whole - _REACH_LOSS * abs(whole):
        least *= _REACH_GROWTH
    length = float(np.clip(whole / layout.weights.sum(), length / 2, 2 * length))
    return replace(settings, reach=least + _REACH_MARGIN), whole, length


def _settings(
    problem: Problem, one: Step, scales: Scales, length: float, loss: float, multipliers: Floats, reach: float
) -> _Settings:
    """For tests of about this length, and this loss by each approximation."""
    look_every = problem.timing.look_every
    wanted = length * loss / _BLOCK_LOSS
    sizes = [1]
    if _has_blocks(problem) and wanted >= _LEAST_BLOCK:
        looks = np.unique(np.rint(wanted * _BLOCK_FACTORS / look_every).clip(1))
        sizes = (look_every * looks.astype(int)).tolist()
    steps = [block(one, size) for size in sizes]
    spacings = [_spacing(step, scales.step * math.sqrt(step.observations * loss / _LATTICE_LOSS)) for step in steps]
    step = steps[int(np.argmax(spacings / np.sqrt(sizes)))]
    typical = length / step.observations
    stages = min(math.ceil(_STAGES[len(one.sets)] * typical) + step.timing.look_every, step.timing.horizon or math.inf)
    split = math.ceil(math.sqrt(_RATIO_LOSS * typical / loss))
    return _Settings(multipliers.tolist(), step.observations, spacings[steps.index(step)], reach, int(stages), split)


def _spacing(step: Step, usual: float) -> float:
    """The widest that loses no more than the `usual` one does on average. Counts can end on nodes, and lose nothing."""
    clock.check()
    if len(step.sets) > 2:
        return usual
    one, other = step.closest[0, 1], step.closest[1, 0]
    both = (one > 0) & (other > 0)
    spacings = usual * _SPACING_FACTORS
    within = (np.log(other[both]) - np.log(one[both])) / spacings[:, None] % 1
    added = spacings**2 * ((within * (1 - within)) @ (one + other)[both] / 2)
    return float(spacings[added <= _LATTICE_LOSS * usual**2].max())

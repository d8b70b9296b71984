"""The table that decides on the adaptive model's scores, and the least reach at which it keeps a budget.

Evidence is weighed by size, as in a CUSUM of `log |score|`: a score on rung r adds r, a near one takes 2 away, a quiet
one or a change of sign clears the sum, and 4 raises an alarm. The likelihood ratio of the Markov band would not do:
under a persistent normal law, staying high is no evidence, so ramps would pass. The band sets the reach instead.

An alarm ends after QUIET_ROWS quiet scores in a row, of which a rested one counts as several. Any other fault replaces
it.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from stopwise.errors import InputError
from stopwise.policy import Table
from stopwise.policy.adaptive import CALM, HIGH, LOW, MEANINGS, NOISY, QUIET_ROWS, RESTED_ROWS, STUCK
from stopwise_design.certificate.watch import mode_of, quiet_time
from stopwise_design.model import scores
from stopwise_design.model.adaptive_spec import Adaptive
from stopwise_design.model.scores import NEAR, NEXT_THETA, QUIET, RESTED, RUNGS, SIDES, SIZES, THETAS

NEAR_COST = 2  # in rungs
_QUIET_WORTH = {CALM: 1, RESTED: RESTED_ROWS}
_PRECISION = 1e-3  # of the time to a false alarm
_ROUNDS = 60
_FAST_BUDGET = 1e6  # observations


class _State(NamedTuple):
    mode: int  # what the last decision means
    theta: int
    side: int = CALM  # while calm: where the scores lean
    tally: int = 0  # while calm, the rungs of evidence; else the quiet scores in a row
    stops: bool = False  # to decide for `mode`


def _after(state: _State, symbol: int, watched: list[int]) -> _State:
    side = int(SIDES[symbol])
    size = int(SIZES[symbol])
    theta = int(NEXT_THETA[state.theta, symbol])
    counts = side in watched and side not in (CALM, state.mode)
    if counts and (side in (STUCK, NOISY) or (state.mode != CALM and size > NEAR)):
        return _State(side, theta, stops=True)
    if state.mode != CALM:
        quiet = state.tally + _QUIET_WORTH[side] if side in _QUIET_WORTH else 0
        return _State(CALM, theta, stops=True) if quiet >= QUIET_ROWS else _State(state.mode, theta, tally=quiet)
    if not counts:
        return _State(CALM, theta)
    evidence = state.tally if side == state.side else 0
    evidence = max(evidence + (-NEAR_COST if size == NEAR else size - 1), 0)
    return _State(side, theta, stops=True) if evidence >= RUNGS else _State(CALM, theta, side, evidence)


def score_table(names: tuple[str, ...]) -> Table:
    """`names` are hypotheses of `scores`, normal first."""
    modes = [MEANINGS[name] for name in names]
    starts = [_State(mode, theta) for mode, theta in product(modes, range(THETAS))]
    numbers = {state: number for number, state in enumerate(starts)}
    states = list(starts)
    moves = []
    for state in states:  # which grows as new ones are reached
        origin = _State(state.mode, state.theta) if state.stops else state
        successors = [_after(origin, symbol, modes) for symbol in range(len(SIZES))]
        for successor in successors:
            if numbers.setdefault(successor, len(states)) == len(states):
                states.append(successor)
        moves.append([numbers[successor] for successor in successors])
    leaders = [modes.index(_leader(state)) for state in states]
    log_z = np.zeros((len(states), len(modes)))
    log_z[np.arange(len(states)), leaders] = [_evidence(state) for state in states]
    return Table(
        next=np.array(moves, np.int32),
        stop=np.array([state.stops for state in states], float),
        decision=np.array(leaders, np.int32),
        theta=np.array([modes.index(state.mode) * THETAS + state.theta for state in states], np.int32),
        log_z=log_z,
        start=np.arange(len(starts), dtype=np.int32),
    )


def _leader(state: _State) -> int:
    if state.mode == CALM:
        return state.side if state.side in (HIGH, LOW) else CALM
    return CALM if state.tally else state.mode


def _evidence(state: _State) -> float:
    """For the leader, in rungs."""
    if state.stops:
        return RUNGS
    return state.tally if state.mode == CALM else state.tally * RUNGS / QUIET_ROWS


def least_reach(given: Adaptive, table: Table, budget: float) -> float:
    """The least reach that keeps the budget at any interval. The time to a false alarm grows as `reach ** tail`.

    That time is the wait for excursions and their own length. Only the wait is the same in days for a key at another
    interval, so the reach is found for one so fast that the length is nothing beside it.
    """
    target = max(budget, scores.least_budget(given))
    faster = max(_FAST_BUDGET / target, 1)
    aim = target * faster * (1 + _PRECISION)
    reach = (given.excursions * aim / scores.rows_in_block(given)) ** (1 / given.tail)
    for _ in range(_ROUNDS):
        problem = scores.score_problem(given, target * faster, reach)
        start = mode_of(problem, table, 0)[1][QUIET]
        time = float(quiet_time(problem, table, 0, problem.sets[0]).values[start])
        if abs(math.log(time / aim)) < _PRECISION / 4:
            return float(reach * faster ** (-1 / given.tail))
        reach *= (aim / time) ** (1 / given.tail)
    raise InputError("adaptive: no limits keep that budget under this tail. Lower watch.false_alarm_every.")

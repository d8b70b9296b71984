"""Spending what is left under the error limits on randomised stopping.

With few symbols a deterministic table's errors move in steps, and the limits can fall between two. The
optimum then stops at random in a few states (section 7.2 of the paper). They are found by linear programs
on the derivatives of the certified values with respect to each state's stopping probability.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse

from stopwise.arrays import Floats
from stopwise.policy import Table
from stopwise_design.certificate.chain import ROUGH_SLACK, WorstCase
from stopwise_design.certificate.repeated import Performance, evaluate

_CANDIDATES = 3000
_STARTS = 4


def _worst_starts(performance: Performance, case: WorstCase) -> list[int]:
    starts = performance.table.start[performance.problem.starts]
    return list(starts[np.argsort(-case.values[starts])[:_STARTS]])


def _derivative(table: Table, case: WorstCase, start: int, payoff: Floats | float, cost: float) -> Floats:
    """Of one worst case at a start, by each state's stopping probability."""
    size, symbols = table.next.shape
    flow = (case.laws * (1 - table.stop)[:, None]).ravel()
    forward = sparse.csr_array((flow, table.next.flatten(), np.arange(size + 1) * symbols), (size, size)).T
    arriving = np.zeros(size)
    arriving[start] = 1
    visits = arriving.copy()
    for _ in range(100_000):
        arriving = forward @ arriving
        visits += arriving
        if arriving.sum() < 1e-5:
            break
    with np.errstate(invalid="ignore"):
        return np.asarray(visits * (payoff - cost - (case.laws * case.values[table.next]).sum(axis=1)))


def randomised(performance: Performance, rounds: int = 8) -> Iterator[Performance]:
    """Tables that come ever closer to the limits. Some may overstep them."""
    problem, least = performance.problem, performance.table.stop
    limited = ~np.isnan(problem.limits)
    allowed = least < 1
    allowed[performance.table.start] = False
    for turn in range(rounds):
        table = performance.table
        gain, slopes, rooms = np.zeros(len(least)), [], []
        for k, case in enumerate(performance.by_hypothesis):
            starts = _worst_starts(performance, case)
            derivatives = [_derivative(table, case, start, (table.decision != k) * 1.0, 0) for start in starts]
            if limited[k]:
                slopes += [derivative / problem.limits[k] for derivative in derivatives]
                rooms += list(1 - 1e-5 * 3**turn - case.values[starts] / problem.limits[k])
            else:
                gain += problem.costs[k] * derivatives[0]
        for term, case in zip(problem.terms, performance.by_term, strict=True):
            gain += term.weight * _derivative(table, case, _worst_starts(performance, case)[0], 0.0, 1)
        usable = np.flatnonzero(allowed & np.isfinite(gain) & ((gain < 0) | (table.stop > least)))
        states = usable[np.argsort(gain[usable], kind="stable")[:_CANDIDATES]]
        if not len(states):
            return
        bounds = np.column_stack([least[states], np.ones(len(states))]) - table.stop[states, None]
        found = optimize.linprog(gain[states], np.array(slopes)[:, states], rooms, bounds=bounds)
        if not found.success:
            return
        stop = table.stop.copy()
        stop[states] = np.clip(stop[states] + found.x, 0, 1).round(12)
        performance = evaluate(problem, table._replace(stop=stop), ROUGH_SLACK)
        yield performance

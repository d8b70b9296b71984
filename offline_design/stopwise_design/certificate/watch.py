"""The certificate of a table that watches for changes."""

import math
from functools import partial
from typing import Any

import numpy as np

from stopwise.arrays import Bools, Ints
from stopwise.policy import Table
from stopwise.policy.table import memory_in, mode_in, pack_theta
from stopwise_design.certificate import proved
from stopwise_design.certificate.chain import Chain, WorstCase, longest_time, shortest_time
from stopwise_design.certificate.cusum_bound import least_delay
from stopwise_design.certificate.repeated import finite
from stopwise_design.problem import LawSet, Problem
from stopwise_design.threads import run_all


def until(problem: Problem, table: Table, counted: Bools, within: Bools | None = None) -> Chain:
    """The table running until one of the `counted` hypotheses is decided. Other decisions restart it.

    States outside `within` must not be reachable from those that are asked about; they are left unsolved.
    """
    ends = table.stop > 0
    final = ends & counted[table.decision]
    landing = np.where(ends & ~final, table.start[table.theta], np.arange(len(ends))).astype(np.int32)
    stop = ends if within is None else ends | ~within
    return Chain(landing[table.next], stop.astype(float), memory_in(table.theta, len(problem.next_theta)))


def mode_of(problem: Problem, table: Table, hypothesis: int) -> tuple[Bools, Ints]:
    """The states in which a hypothesis is the standing decision, and those in which that begins."""
    memories = len(problem.next_theta)
    modes = mode_in(table.theta, memories)
    mode = modes[(table.stop > 0) & (table.decision == hypothesis)][0]
    return (modes == mode) & (table.stop == 0), table.start[pack_theta(mode, np.arange(memories), memories)]


def staying(problem: Problem, table: Table, hypothesis: int) -> Chain:
    """The table running for as long as a decision for the hypothesis stands."""
    everything = np.ones(len(problem.sets), bool)
    return until(problem, table, everything, mode_of(problem, table, hypothesis)[0])


def reaching(problem: Problem, table: Table, hypothesis: int) -> Chain:
    """The table running until the hypothesis is decided, from any other mode."""
    counted = np.arange(len(problem.sets)) == hypothesis
    return until(problem, table, counted, ~mode_of(problem, table, hypothesis)[0])


def quiet_time(problem: Problem, table: Table, hypothesis: int, laws: LawSet) -> WorstCase:
    """How long a standing decision for the hypothesis lasts, at least."""
    return shortest_time(staying(problem, table, hypothesis), laws)


def time_to(problem: Problem, table: Table, hypothesis: int, laws: LawSet) -> WorstCase:
    """How long it takes, at most, until the hypothesis is decided."""
    return longest_time(reaching(problem, table, hypothesis), laws)


def certify_watch(problem: Problem, table: Table) -> dict[str, Any]:
    """The part of the certificate that follows from the table and the problem alone.

    A worst delay is over the set, and over every state in which the change can find the table: for a fault, those of
    other faults too. A nominal one is under the nominal law, from no evidence.
    """
    hypotheses = range(len(problem.sets))
    normal = problem.normal or 0
    states, starts = zip(*(mode_of(problem, table, k) for k in hypotheses), strict=True)
    faults = {name: k for k, name in enumerate(problem.names) if k != normal}
    nominal = {k: LawSet.single(laws.nominal) for k, laws in enumerate(problem.sets) if laws.nominal is not None}
    quiet = run_all(partial(proved.shortest, staying(problem, table, k), problem.sets[k]) for k in hypotheses)
    worst = run_all(partial(proved.longest, reaching(problem, table, k), problem.sets[k]) for k in hypotheses)
    jobs = (partial(proved.longest, reaching(problem, table, k), laws) for k, laws in nominal.items())
    typical = dict(zip(nominal, run_all(jobs), strict=True))

    def delay(goal: int, origin: int, anywhere: Bools) -> dict[str, float | None]:
        fresh = starts[origin][problem.starts]
        return {
            "nominal": finite(float(typical[goal][fresh].max())) if goal in typical else None,
            "worst": finite(float(worst[goal][anywhere].max())),
        }

    false_alarm_every = float(quiet[normal][starts[normal][problem.starts]].min())
    from_normal = {name: float(worst[k][states[normal]].max()) for name, k in faults.items()}
    return {
        "false_alarm_every": false_alarm_every,
        "delays": {name: delay(k, normal, (table.stop == 0) & ~states[k]) for name, k in faults.items()},
        "delays_from_normal": {name: finite(value) for name, value in from_normal.items()},
        "wrong_fault_first": _wrong_fault_first(problem, table, faults),
        "false_recovery_every": {name: float(quiet[k][starts[k]].min()) for name, k in faults.items()},
        "recovery_delays": {name: delay(normal, k, states[k]) for name, k in faults.items()},
        "states": len(table.stop),
    } | _closeness(problem, from_normal, min(false_alarm_every, problem.false_alarm_every or math.inf))


def _wrong_fault_first(problem: Problem, table: Table, faults: dict[str, int]) -> dict[str, float]:
    """By fault, the worst chance that the first alarm names another, if it begins when there is no evidence."""
    if len(faults) == 1:
        return dict.fromkeys(faults, 0.0)
    chain = staying(problem, table, problem.normal or 0)
    starts = mode_of(problem, table, problem.normal or 0)[1]
    errors = run_all(
        partial(proved.error, chain, problem.sets[k], (table.decision != k) * 1.0) for k in faults.values()
    )
    return {name: float(values[starts].max()) for name, values in zip(faults, errors, strict=True)}


def _closeness(problem: Problem, delays: dict[str, float], false_alarm_every: float) -> dict[str, Any]:
    """Bounds on every detector's worst delay from normal, and how far the slowest fault is from the greatest."""
    if len(problem.next_theta) > 1 or false_alarm_every <= 1:
        return {"least_delays": None, "lower_bound": None, "gap": None}
    sets = dict(zip(problem.names, problem.sets, strict=True))
    least = {name: least_delay(problem.sets[problem.normal or 0], sets[name], false_alarm_every) for name in delays}
    bound = max(least.values())
    return {"least_delays": least, "lower_bound": bound, "gap": finite(max(delays.values()) / bound - 1)}

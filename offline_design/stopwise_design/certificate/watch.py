"""The certificate of a table that watches for changes."""

from functools import partial
from typing import Any

import numpy as np

from stopwise.arrays import Bools, Ints
from stopwise.policy import Table
from stopwise_design.certificate.chain import Chain, WorstCase, longest_time, shortest_time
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
    return Chain(landing[table.next], stop.astype(float), table.theta % np.int32(len(problem.next_theta)))


def mode_of(problem: Problem, table: Table, hypothesis: int) -> tuple[Bools, Ints]:
    """The states in which a hypothesis is the standing decision, and those in which that begins."""
    memories = len(problem.next_theta)
    mode = table.theta[(table.stop > 0) & (table.decision == hypothesis)][0] // memories
    return (table.theta // memories == mode) & (table.stop == 0), table.start[mode * memories :][:memories]


def quiet_time(problem: Problem, table: Table, hypothesis: int, laws: LawSet) -> WorstCase:
    """How long a standing decision for the hypothesis lasts, at least."""
    everything = np.ones(len(problem.sets), bool)
    return shortest_time(until(problem, table, everything, mode_of(problem, table, hypothesis)[0]), laws)


def time_to(problem: Problem, table: Table, hypothesis: int, laws: LawSet) -> WorstCase:
    """How long it takes, at most, until the hypothesis is decided."""
    counted = np.arange(len(problem.sets)) == hypothesis
    return longest_time(until(problem, table, counted, ~mode_of(problem, table, hypothesis)[0]), laws)


def certify_watch(problem: Problem, table: Table) -> dict[str, Any]:
    """The part of the certificate that follows from the table and the problem alone.

    A worst delay is Lorden's: over the set, and over every state in which the change can find the table.
    A nominal one is under the nominal law, from no evidence.
    """
    count, normal = len(problem.sets), problem.normal or 0
    modes = [mode_of(problem, table, k) for k in range(count)]
    nominal = {k: LawSet.single(laws.nominal) for k, laws in enumerate(problem.sets) if laws.nominal is not None}
    cases = run_all(
        [partial(quiet_time, problem, table, k, laws) for k, laws in enumerate(problem.sets)]
        + [partial(time_to, problem, table, k, laws) for k, laws in [*enumerate(problem.sets), *nominal.items()]]
    )
    quiet, worst, typical = cases[:count], cases[count:], dict(zip(nominal, cases[2 * count :], strict=True))

    def delay(goal: int, origin: int) -> dict[str, float | None]:
        states, starts = modes[origin]
        return {
            "nominal": finite(float(typical[goal].values[starts[problem.starts]].max())) if goal in typical else None,
            "worst": finite(float(worst[goal].values[states].max())),
        }

    faults = {name: k for k, name in enumerate(problem.names) if k != normal}
    return {
        "false_alarm_every": float(quiet[normal].values[modes[normal][1][problem.starts]].min()),
        "delays": {name: delay(k, normal) for name, k in faults.items()},
        "false_recovery_every": {name: float(quiet[k].values[modes[k][1]].min()) for name, k in faults.items()},
        "recovery_delays": {name: delay(normal, k) for name, k in faults.items()},
        "states": len(table.stop),
    }

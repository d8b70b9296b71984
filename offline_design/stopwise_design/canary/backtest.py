"""One test after another over the past, and the least change that its pairs can afford to look for."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from stopwise_design.canary.config import Check
from stopwise_design.canary.gate import Gate, Verdict
from stopwise_design.canary.trial import FAIL, PASS, Reason, Trial
from stopwise_design.canary.votes import Intervals, Vote
from stopwise_design.obstacles import BeyondLimits

CHANGES = 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0  # that are tried
_FIRST_WINDOW, _GROWTH = 64, 8  # intervals in which a verdict is looked for; most tests are far shorter than a deadline


def verdicts(gate: Gate, past: Intervals) -> Iterator[Verdict]:
    """Each test begins at the next interval in which a baseline has data. One that the past cuts short is left out."""
    ballots = gate.ballots_on(past)
    starts = np.flatnonzero(np.any([votes != Vote.NO_DATA for votes in ballots.values()], axis=0))
    end = 0
    while (at := np.searchsorted(starts, end)) < len(starts):
        start = int(starts[at])
        window = _FIRST_WINDOW
        while not (verdict := gate.judge({name: votes[start : start + window] for name, votes in ballots.items()})):
            if start + window >= len(past):
                return
            window *= _GROWTH
        yield verdict
        end = start + verdict.finding.intervals


def changes_for(check: Check) -> list[float]:
    """Those that are tried, the greatest first."""
    changes = sorted({*CHANGES, check.worse_by}, reverse=True)
    return [change for change in changes if check.direction == "up" or change < 1]


def least_change(check: Check, limits: tuple[float, float], deadline: int, past: Intervals) -> float | None:
    """The least of `CHANGES` from which on the check alone keeps its limit on false fails. None if none does.

    A test that runs into the deadline counts against it, since that stops a release too. One without data does not.
    """
    least = None
    for change in changes_for(check):
        try:
            trial = Trial.of(check.model_copy(update={"worse_by": change}), *limits)
        except BeyondLimits:
            break
        findings = [verdict.finding for verdict in verdicts(Gate({"": trial}, deadline), past)]
        counts = Counter(FAIL if each.reason == Reason.DEADLINE else each.decision for each in findings)
        if not counts[PASS] or counts[FAIL] > limits[0] * (counts[FAIL] + counts[PASS]):
            break
        least = change
    return least

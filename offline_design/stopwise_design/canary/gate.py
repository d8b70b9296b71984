"""All checks together. The gate passes when every one has, and the first that ends otherwise ends it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stopwise.errors import InputError
from stopwise_design.canary.config import Check, Config
from stopwise_design.canary.trial import FAIL, PASS, UNDECIDED, Finding, Reason, Trial
from stopwise_design.canary.votes import NO_INTERVALS, NO_VOTES, Intervals, Votes, votes_on
from stopwise_design.obstacles import BeyondLimits

LONGEST_DEADLINE = 100_000  # intervals
_PATIENCE = 4  # the default deadline, in mean lengths of the noisiest pair's test. Under 1% of those take longer.
_ROUNDING = 1e-9

Ballots = Mapping[str, Votes]  # by check


class Verdict(NamedTuple):
    finding: Finding
    check: str | None  # that ended the test, if one did


class Standing(NamedTuple):
    """A test after some intervals."""

    seen: Intervals
    ballots: Ballots
    verdict: Verdict | None


def deadline_of(config: Config, every: float) -> int | None:
    """In intervals, if it has one."""
    if config.deadline is None:
        return None
    count = config.deadline / every + _ROUNDING
    if count < 1:
        raise InputError(f"the deadline is shorter than one interval, which is {every:g} s. Raise --deadline.")
    if count >= LONGEST_DEADLINE + 1:
        raise InputError(f"the deadline is over {LONGEST_DEADLINE:,} intervals of {every:g} s. Lower --deadline.")
    return int(count)


def _trial(name: str, check: Check, limits: tuple[float, float]) -> Trial:
    try:
        return Trial.of(check, *limits)
    except BeyondLimits:
        change = check.remedy("--worse-by", "its worse_by")
        raise InputError(f"{name}: its test would be too long to design. Raise {change}, or --max-error.") from None


@dataclass(frozen=True, eq=False)
class Gate:
    trials: Mapping[str, Trial]
    deadline: int  # intervals

    @staticmethod
    def of(config: Config, deadline: int | None) -> "Gate":
        trials = {name: _trial(name, check, config.limits) for name, check in config.checks.items()}
        longest = max(trial.mean_votes("worst") for trial in trials.values())
        return Gate(trials, deadline or min(round(_PATIENCE * longest), LONGEST_DEADLINE))

    @property
    def false_fail(self) -> float:
        return sum(trial.false_fail for trial in self.trials.values())

    @property
    def false_pass(self) -> float:
        return max(trial.false_pass for trial in self.trials.values())

    def ballots_on(self, intervals: Intervals) -> Ballots:
        return {name: votes_on(own.check, intervals, own.broken_votes) for name, own in self.trials.items()}

    def judge(self, ballots: Ballots) -> Verdict | None:
        """How a test that begins with these votes ends, if it does among them."""
        findings = {name: trial.judge(ballots[name][: self.deadline]) for name, trial in self.trials.items()}
        ended = [Verdict(finding, name) for name, finding in findings.items() if finding]
        if against := [verdict for verdict in ended if verdict.finding.decision != PASS]:
            return min(against, key=lambda verdict: (verdict.finding.intervals, verdict.finding.decision != FAIL))
        if len(ended) == len(findings):
            return max(ended, key=lambda verdict: verdict.finding.intervals)
        if all(len(votes) >= self.deadline for votes in ballots.values()):
            return Verdict(Finding(self.deadline, UNDECIDED, Reason.DEADLINE), None)
        return None

    def run(self, arrivals: Iterable[Intervals], show: Callable[[Standing], None]) -> tuple[Verdict, Standing]:
        """Take intervals until there is a verdict, or they end. `show` is called after each."""
        standing = Standing(NO_INTERVALS, dict.fromkeys(self.trials, NO_VOTES), None)
        for arrival in arrivals:
            seen = standing.seen.then(arrival)
            ballots = {name: np.r_[standing.ballots[name], votes] for name, votes in self.ballots_on(arrival).items()}
            for count in range(len(standing.seen) + 1, len(seen) + 1):
                so_far = {name: votes[:count] for name, votes in ballots.items()}
                standing = Standing(seen[:count], so_far, self.judge(so_far))
                show(standing)
                if standing.verdict:
                    return standing.verdict, standing
        return Verdict(Finding(len(standing.seen), UNDECIDED, Reason.NO_DATA), None), standing

"""What a gate says before, during and after a test, for people and as JSON."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stopwise.monitor.quantities import spelt_out
from stopwise.terminal.bounds import at_most
from stopwise.terminal.output import moment
from stopwise_design.canary.backtest import changes_for
from stopwise_design.canary.config import Check, Config, percent
from stopwise_design.canary.gate import Gate, Standing, Verdict
from stopwise_design.canary.trial import BROKEN_IN_A_ROW, FAIL, LONGEST_GAP, MOST_ABSENT, PASS, UNDECIDED, Reason, Trial
from stopwise_design.canary.votes import (
    NO_VOTES,
    USUAL_REQUESTS,
    Intervals,
    Vote,
    Votes,
    broken_factor,
    observed_ratio,
    wrong_votes,
)

Document = dict[str, Any]
_VOTES = {
    Vote.BETTER: "far better",
    Vote.FINE: "fine",
    Vote.WORSE: "worse",
    Vote.BROKEN: "far worse",
    Vote.TIE: "no vote (a tie)",
    Vote.NO_CANARY: "no vote (the canary has no data)",
    Vote.NO_DATA: "no vote (the baseline has no data)",
}


def announcement(gate: Gate, every: float | None) -> Iterator[str]:
    """`every` is None where intervals have no times."""

    def lasting(intervals: float) -> str:
        time = f" ({spelt_out([round(intervals) * every], 'seconds')[0]})" if every else ""
        return f"{_counted(round(intervals), 'interval')}{time}"

    for name, trial in gate.trials.items():
        check = trial.check
        sign = "rise" if check.direction == "up" else "fall"
        yield f"{name}: looking for a {sign} of {percent(check.worse_by)} or more{_allowance(check)}."
    trials = gate.trials.values()
    usual, noisy = (max(each.mean_votes(case) for each in trials) for case in ("nominal", "worst"))
    yield (
        f"The test usually takes {lasting(usual)}, and at most {lasting(gate.deadline)}. "
        f"The noisiest pair that it covers needs about {lasting(noisy)}."
    )
    if any(trial.check.counts for trial in trials):
        yield "Counts take longer if they have few errors and few requests."


def _allowance(check: Check) -> str:
    if check.canary_requests:
        return f", beyond {percent(check.floor)} of the requests"
    return f", beyond {check.floor * USUAL_REQUESTS:g} an interval, in groups of equal size" if check.counts else ""


def haste(gate: Gate) -> str | None:
    """The warning about a deadline that no canary can pass within."""
    fewest = max(trial.votes_to(Vote.FINE, NO_VOTES) for trial in gate.trials.values())
    if fewest <= gate.deadline:
        return None
    return f"a pass takes at least {fewest:,} intervals, and the deadline allows {gate.deadline:,}. Raise --deadline."


def evidence(gate: Gate, standing: Standing) -> Iterator[str]:
    """A line on the last interval for each check that was still open."""
    last = standing.seen[-1:]
    when = f"{moment(last.times[0])}  " if np.isfinite(last.times[0]) else ""
    for name, trial in gate.trials.items():
        votes = standing.ballots[name]
        finding = trial.judge(votes)
        if finding and finding.intervals < len(votes):
            continue
        left = f"{trial.votes_to(Vote.FINE, votes)} from pass, {trial.votes_to(Vote.WORSE, votes)} from fail"
        outlook = finding.decision if finding else left
        yield f"{when}#{len(votes)}  {name}  {_pair(trial.check, last)}: {_VOTES[Vote(votes[-1])]}; {outlook}"


def _pair(check: Check, interval: Intervals) -> str:
    numbers = [interval.columns[name][0] for name in check.reads]
    texts = ["-" if np.isnan(number) else f"{number:.6g}" for number in numbers]
    return " against ".join(" of ".join(texts[side::2]) for side in range(2))


def outcome(gate: Gate, verdict: Verdict, standing: Standing) -> Document:
    checks = {name: _of_check(trial, standing.ballots[name], standing.seen) for name, trial in gate.trials.items()}
    unsettled = (name for name, own in checks.items() if own["decision"] != PASS)
    name = verdict.check or next(unsettled)
    return {
        "decision": verdict.finding.decision,
        "reason": str(verdict.finding.reason),
        "explanation": _explanation(verdict, gate.trials[name].check),
        "check": name,
        "observations": verdict.finding.intervals,
        "ratio": checks[name]["ratio"],
        "errors": _errors(gate),
        "checks": checks,
    }


def _of_check(trial: Trial, votes: Votes, seen: Intervals) -> Document:
    finding = trial.judge(votes)
    taken = finding.intervals if finding else len(votes)
    counts = np.bincount(votes[:taken], minlength=len(Vote)).tolist()
    return {
        "decision": finding.decision if finding else UNDECIDED,
        "observations": taken,
        "ratio": observed_ratio(trial.check, seen[:taken]) if taken else None,
        "votes": {vote.name.lower(): counts[vote] for vote in Vote},
        "errors": _errors(trial),
        "assumes": {"wrong_votes": wrong_votes(trial.check), "broken_votes": trial.broken_votes},
        "policy": trial.policy.hash,
        "gap": trial.policy.certificate["gap"],
    }


def _errors(test: Gate | Trial) -> dict[str, float]:
    return {"false_fail": test.false_fail, "false_pass": test.false_pass}


def _explanation(verdict: Verdict, check: Check) -> str:
    factor = f"{broken_factor(check):.3g}"
    far = f"over {factor} times the baseline" if check.direction == "up" else f"under 1/{factor} of the baseline"
    by_votes = f"is not {percent(check.worse_by)} worse" if verdict.finding.decision == PASS else "is worse"
    no_data = f"{LONGEST_GAP} intervals in a row had no data." if verdict.check else "The data ended before a verdict."
    return {
        Reason.VOTES: f"The votes show that the canary {by_votes}.",
        Reason.BROKEN: f"The canary was {far} {BROKEN_IN_A_ROW} times in a row.",
        Reason.GAPS: f"The votes were fine, but the canary had no data in over {percent(MOST_ABSENT)} of intervals.",
        Reason.NO_DATA: no_data,
        Reason.DEADLINE: "The deadline came before a verdict.",
    }[verdict.finding.reason]


def misgivings(gate: Gate, standing: Standing) -> Iterator[str]:
    """About checks that passed on numbers which may hide a bad canary."""
    for name, trial in gate.trials.items():
        finding = trial.judge(standing.ballots[name])
        if (
            finding
            and finding.decision == PASS
            and (text := _misgiving(trial.check, standing.seen[: finding.intervals]))
        ):
            yield f"{name}: its votes passed, but {text}"


def _misgiving(check: Check, seen: Intervals) -> str | None:
    canary, baseline = (seen.columns[name] for name in (check.canary, check.baseline))
    pairs = np.isfinite(canary) & np.isfinite(baseline)
    if (canary == baseline)[pairs].all():
        return "both sides were the same throughout. Check that the queries match, and that no histogram is at its top."
    if not (canary[pairs].any() or check.canary_requests):
        return "the canary was 0 throughout. Check that it had traffic."
    ratio = observed_ratio(check, seen)
    if ratio is not None and (ratio >= check.factor if check.direction == "up" else ratio <= 1 / check.factor):
        return (
            f"in total it is {ratio:.3g} times the baseline. Votes miss what is under the floor, or in a few clusters."
        )
    return None


def told(outcome: Document) -> Iterator[str]:
    about = f"{outcome['check']}: " if len(outcome["checks"]) > 1 and outcome["decision"] != PASS else ""
    explanation = "Every check has passed." if len(outcome["checks"]) > 1 and not about else outcome["explanation"]
    yield f"{outcome['decision']} after {_counted(outcome['observations'], 'interval')}. {about}{explanation}"
    for name, own in outcome["checks"].items():
        votes = own["votes"]
        ratio = "no finite ratio" if own["ratio"] is None else f"{own['ratio']:.3g} times the baseline"
        tally = f"{votes['better'] + votes['fine']:,} fine, {votes['worse'] + votes['broken']:,} worse"
        yield f"  {name}: {own['decision']}, at {ratio}. Votes: {tally}."
    yield _certified(outcome["errors"])


def _certified(errors: Mapping[str, float]) -> str:
    fails, passes = (at_most(100 * errors[kind], 3) for kind in ("false_fail", "false_pass"))
    return f"Certified for the votes: at most {fails}% of good canaries fail, and at most {passes}% of bad ones pass."


def backtest_outcome(gate: Gate, verdicts: Sequence[Verdict], least: Mapping[str, float | None]) -> Document:
    decisions = Counter(verdict.finding.decision for verdict in verdicts)
    failed = Counter(verdict.check for verdict in verdicts if verdict.finding.decision == FAIL)
    found = [change for change in least.values() if change]
    return {
        "runs": len(verdicts),
        **{decision: decisions[decision] for decision in (PASS, FAIL, UNDECIDED)},
        "mean_observations": float(np.mean([verdict.finding.intervals for verdict in verdicts])),
        "least_worse_by": max(found) if len(found) == len(least) else None,
        "errors": _errors(gate),
        "checks": {name: {FAIL: failed[name], "least_worse_by": least[name]} for name in gate.trials},
    }


def backtest_told(outcome: Document, config: Config) -> Iterator[str]:
    limit = config.max_error
    runs = outcome["runs"]
    counts = ", ".join(f"{outcome[name]:,} {name} ({outcome[name] / runs:.1%})" for name in (PASS, FAIL, UNDECIDED))
    yield f"{_counted(runs, 'test')} of {outcome['mean_observations']:.1f} intervals on average: {counts}."
    keeps = "within" if outcome[FAIL] <= limit * runs else "over"
    yield f"If both sides ran the same release, the fails are false rollbacks, {keeps} the limit of {percent(limit)}."
    for name, own in outcome["checks"].items():
        check = config.checks[name]
        if least := own["least_worse_by"]:
            setting = check.remedy(f"--worse-by {percent(least)}", f'worse_by = "{percent(least)}" in its check')
            yield f"  {name}: the least change that keeps the limit is {setting}."
        else:
            most = percent(changes_for(check)[0])
            yield f"  {name}: no --worse-by up to {most} passes often enough within the deadline."


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"

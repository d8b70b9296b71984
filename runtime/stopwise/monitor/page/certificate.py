"""What the page shows of a policy that a query names: its certificate, and where a series' test stands."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from stopwise.policy import Policy
from stopwise.terminal.bounds import at_least, at_most

_GREATEST = 700.0  # of a logarithm
_DIGITS = 3


class Certificate(NamedTuple):
    policy: str  # its hash
    headline: str
    header: tuple[str, str, str]
    rows: list[tuple[str, str, str]]
    sentences: list[str]


class Weight(NamedTuple):
    hypothesis: str
    log_ratio: float  # against the normal one
    share: float  # of all the hypotheses' likelihood


class Evidence(NamedTuple):
    observations: int  # since the last decision
    last_decision: str | None
    normal: str
    weights: list[Weight]


def evidence_of(policy: Policy, status: Mapping[str, Any]) -> Evidence:
    """`status` is the engine's, of one key."""
    logs = np.nan_to_num(list(status["evidence"].values())).clip(-_GREATEST, _GREATEST)
    likelihoods = np.exp(logs - logs.max())
    columns = policy.hypotheses, (logs - logs[policy.quiet]).tolist(), (likelihoods / likelihoods.sum()).tolist()
    return Evidence(
        status["observations"], status["last_decision"], policy.hypotheses[policy.quiet], list(map(Weight, *columns))
    )


def certificate_of(policy: Policy) -> Certificate:
    figures = policy.certificate
    if policy.normal is None:
        header = "if the truth is", "chance of an error, at most", "samples a test, at worst"
        # A query's tests follow each other, so each begins with whatever memory the last has left.
        errors = figures.get("errors_from_any_theta", {})
        rows = [(name, at_most(error, _DIGITS), _mean(figures["run_lengths"][name])) for name, error in errors.items()]
    else:
        header = "fault", "samples to an alarm, at worst", "to recover, at worst"
        delays = figures.get("delays", {})
        rows = [(name, _mean(delay), _mean(figures["recovery_delays"][name])) for name, delay in delays.items()]
    return Certificate(policy.hash, headline(policy), header, rows, list(_remarks(policy)))


def headline(policy: Policy) -> str:
    normal = policy.hypotheses[policy.quiet]
    figures = policy.certificate
    quiet = figures.get("false_alarm_every") or figures.get("time_between_errors", {}).get(normal)
    alerts = f"Every decision but {normal!r} raises an alert."
    if quiet is None:
        return alerts
    return f"{alerts} On average, false ones are at least {at_least(quiet, _DIGITS)} samples of a series apart."


def _remarks(policy: Policy) -> Iterator[str]:
    figures = policy.certificate
    yield "Samples are counted on average. The figures hold for data that follow the policy's model."
    if "initial" in policy.spec.get("memory", {}):
        yield "The samples are those of a series' first test. Later ones begin with other memories, and may take more."
    if figures.get("about") == "scores":
        yield "They speak of the series' scores, and not of their raw values."
    if "errors" in figures and figures.get("gap") is not None:
        schedule = " for its stopping schedule" if "max_observations" in figures else ""
        yield f"The test is within {at_most(100 * max(figures['gap'], 0), _DIGITS)}% of the optimum{schedule}."
    if covers := figures.get("covers"):
        yield covers


def _mean(cases: Mapping[str, float | None]) -> str:
    return at_most(cases["worst"], _DIGITS)

"""Monte Carlo runs of a policy's table, under nominal laws and under the adversaries of its certificate."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from stopwise.arrays import Floats, Ints
from stopwise.compiling import compiled
from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise_design.certificate.chain import Chain, WorstCase, longest_time
from stopwise_design.certificate.repeated import chain_of, evaluate, longest_under
from stopwise_design.certificate.watch import mode_of, quiet_time, time_to, until
from stopwise_design.problem import LawSet, Problem
from stopwise_design.threads import run_all

BUDGET = 50_000_000  # observations in one scenario


@dataclass(frozen=True, eq=False)
class Scenario:
    truth: str
    laws: str  # "nominal", "worst error" or "worst run length"
    chain: Chain
    masses: Floats  # [state, symbol]
    start: int


@compiled()
def _walk(
    successor: NDArray[np.int32],
    stop: Floats,
    cumulated: Floats,
    start: int,
    random: np.random.Generator,
    lengths: Ints,
    ends: Ints,
) -> int:
    """Run tests until `lengths` is full or the budget is spent. A test that is cut short ends in state -1."""
    left = BUDGET
    for run in range(len(lengths)):
        state = start
        lengths[run] = 0
        ends[run] = -1
        while left > 0:
            chance = random.random() * cumulated[state, -1]
            x = 0
            while cumulated[state, x] <= chance and x < cumulated.shape[1] - 1:
                x += 1
            state = successor[state, x]
            left = left - 1
            lengths[run] += 1
            if stop[state] > 0 and random.random() < stop[state]:
                ends[run] = state
                break
        if left == 0:
            return run + 1
    return len(lengths)


def sample(scenario: Scenario, runs: int, seed: int) -> tuple[Ints, Ints]:
    """The length and the last state of each run."""
    lengths = np.empty(runs, np.int64)
    ends = np.empty(runs, np.int64)
    chain = scenario.chain
    cumulated = scenario.masses.cumsum(axis=1)
    done = _walk(chain.next, chain.stop, cumulated, scenario.start, np.random.default_rng(seed), lengths, ends)
    return lengths[:done], ends[:done]


def scenarios(policy: Policy) -> list[Scenario]:
    problem = Problem.of(policy)
    table = policy.table
    found = []

    def add(truth: str, laws: str, chain: Chain, case: WorstCase, starts: Ints, sign: int = 1) -> None:
        found.append(Scenario(truth, laws, chain, case.laws, int(starts[np.argmax(sign * case.values[starts])])))

    if problem.normal is None:
        chain = chain_of(table)
        starts = table.start[problem.starts]
        cases = evaluate(problem, table).by_group
        for name, laws, error in zip(problem.names, problem.sets, cases, strict=False):
            if laws.nominal is not None:
                add(name, "nominal", chain, longest_time(chain, LawSet.single(laws.nominal)), starts)
            if not laws.exact or len(starts) > 1:
                add(name, "worst error", chain, error, starts)
            if not laws.exact:
                add(name, "worst run length", chain, longest_under(problem, table, laws), starts)
        for term, case in zip(problem.terms, cases[len(problem.sets) :], strict=True):
            if term.name not in problem.names:
                add(term.name, "worst run length", chain, case, starts)
        return found
    quiet, starts = mode_of(problem, table, problem.normal)
    for k, (name, laws) in enumerate(zip(problem.names, problem.sets, strict=True)):
        counted = np.arange(len(problem.sets)) == k
        solve, chain = (
            (quiet_time, until(problem, table, ~counted))
            if k == problem.normal
            else (time_to, until(problem, table, counted))
        )
        sign = -1 if k == problem.normal else 1
        if laws.nominal is not None:
            add(
                name,
                "nominal",
                chain,
                solve(problem, table, k, LawSet.single(laws.nominal)),
                starts[problem.starts],
                sign,
            )
        if not laws.exact:
            origins = starts[problem.starts] if k == problem.normal else np.flatnonzero(quiet)
            add(name, "worst run length", chain, solve(problem, table, k, laws), origins, sign)
    return found


def simulate(policy: Policy, runs: int = 10_000, seed: int = 0) -> dict[str, Any]:
    """For each hypothesis and kind of law: the decisions, the error and the mean run length, with 95% intervals.

    A scenario stops early, with fewer runs, after 50 million observations.

    Args:
        policy: One that `design` made.
        runs: Of each scenario.
        seed: Of the simulated data.

    Example:
        >>> simulate(policy, runs=100)["scenarios"][0]["truth"]
        'fair'
    """
    if not 2 <= runs <= 10_000_000:
        raise InputError(f"runs is {runs}. Choose from 2 to 10,000,000.")
    chosen = scenarios(policy)
    samples = run_all(partial(sample, scenario, runs, seed * 1000 + i) for i, scenario in enumerate(chosen))
    return {
        "policy": policy.hash,
        "seed": seed,
        "scenarios": [_summary(policy, s, *drawn) for s, drawn in zip(chosen, samples, strict=True)],
    }


def _summary(policy: Policy, scenario: Scenario, lengths: Ints, ends: Ints) -> dict[str, Any]:
    ended = ends >= 0
    runs = int(ended.sum())
    counts = np.bincount(policy.table.decision[ends[ended]], minlength=len(policy.hypotheses)).tolist()
    summary = {
        "truth": scenario.truth,
        "laws": scenario.laws,
        "runs": runs,
        "observations": int(lengths.sum()),
        "decisions": dict(zip(policy.hypotheses, counts, strict=True)),
        "error": None,
        "error_interval": None,
        "run_length": None,
        "run_length_interval": None,
    }
    if runs > 1:
        mean = float(lengths.sum() / runs)
        half = float(stats.t.ppf(0.975, runs - 1) * lengths[ended].std(ddof=1) / math.sqrt(runs))
        summary |= {"run_length": mean, "run_length_interval": [max(mean - half, 1.0), mean + half]}
    if runs and policy.normal is None and scenario.truth in policy.hypotheses:
        wrong = runs - counts[policy.hypotheses.index(scenario.truth)]
        summary |= {
            "error": wrong / runs,
            "error_interval": list(map(float, stats.binomtest(wrong, runs).proportion_ci())),
        }
    return summary

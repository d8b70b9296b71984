"""Wald's lower bound on every test's objective. It needs no lattice, and is tight for long tests of two hypotheses.

A decision cannot tell two laws apart better than the observations behind it. So with data from a law q of a term's set,
a law p of hypothesis k, and d the divergence of two coins,

    d(q(decide against k), error of k)  <=  E_q sum of KL(q, p)  <=  rate * E_q observations + head start,

where the head start is 0 unless there is a memory. One of two hypotheses is always decided against, so the
inequalities for a pair bound the run length whatever the test does under q.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from stopwise.arrays import Floats, Ints
from stopwise_design import clock
from stopwise_design.certificate.separation import Pairs, closest_pair
from stopwise_design.problem import LawSet, Problem, Term

_ROUNDING = 1e-6  # taken off the bound
_RELATIVE_SWEEPS = 100
_HALVINGS = 60
_LEAST_ERROR = 1e-15
_PROBE = 1e-4  # of a log error, for derivatives
_CLOSEST_PAIRS = 12  # that are tried for a term under laws of its own


class WaldBound(NamedTuple):
    objective: float
    errors: Floats  # by hypothesis: the limit, or for a price the error at which the bound is least
    multipliers: Floats  # what a unit of each error saves


class _Rival(NamedTuple):
    hypothesis: int
    rate: float
    head_start: float

    def needs(self, against: float, errors: Floats) -> float:
        """The least mean length of a test that decides against the hypothesis with this chance."""
        error = errors[self.hypothesis]
        if against <= error or np.isinf(self.rate):
            return 0.0
        if not self.rate and not self.head_start:  # the data are the hypothesis's own
            return np.inf
        divergence = special.rel_entr(against, error) + special.rel_entr(1 - against, 1 - error)
        return float(max(divergence - self.head_start, 0) / max(self.rate, 1e-300))


Duel = tuple[_Rival, _Rival]


def wald_bound(problem: Problem, pairs: Pairs) -> WaldBound:
    priced = np.isnan(problem.limits)
    weight = sum(term.weight for term in problem.terms)
    guess = np.where(priced, np.clip(weight / problem.costs, _LEAST_ERROR, 0.1), problem.limits)
    duels = [max(_duels(problem, pairs, term), key=lambda duel: _length(duel, guess)) for term in problem.terms]

    def run_length(errors: Floats) -> float:
        return sum(term.weight * _length(duel, errors) for term, duel in zip(problem.terms, duels, strict=True))

    def with_priced(logs: Floats) -> Floats:
        errors = guess.copy()
        errors[priced] = np.exp(logs)
        return errors

    def objective(logs: Floats) -> float:
        return run_length(with_priced(logs)) + float(problem.costs[priced] @ np.exp(logs))

    logs = np.log(guess[priced])
    if priced.any():
        bounds = [(np.log(_LEAST_ERROR), -2 * _PROBE)] * len(logs)
        logs = optimize.minimize(lambda logs: np.log(objective(logs)), logs, jac="3-point", bounds=bounds, tol=1e-12).x
    errors = with_priced(logs)
    reached = objective(logs)
    less, more = (
        np.array([run_length(errors * np.exp(side * _PROBE * unit)) for unit in np.eye(len(errors))])
        for side in (-1, 1)
    )
    here = run_length(errors)
    most_saved = (less - here) / (errors * -np.expm1(-_PROBE))
    least_saved = (here - more) / (errors * np.expm1(_PROBE))
    # The objective is convex in the errors, so its slopes bound what other errors could gain.
    costs = problem.costs[priced]
    by_less = np.maximum(costs - least_saved[priced], 0) * errors[priced]
    by_more = np.maximum(most_saved[priced] - costs, 0) * np.minimum(reached / costs, 1)
    bound = (reached - float(np.maximum(by_less, by_more).sum())) * (1 - _ROUNDING)
    return WaldBound(max(bound, problem.least_objective), errors, most_saved)


def _length(duel: Duel, errors: Floats) -> float:
    """By bisection on the chance of deciding against the first, whose need rises with it as the second's falls."""
    clock.check()
    first, second = duel
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if first.needs(middle, errors) > second.needs(1 - middle, errors) else (middle, high)
    return max(first.needs(low, errors), second.needs(1 - high, errors))


def _duels(problem: Problem, pairs: Pairs, term: Term) -> list[Duel]:
    """For laws of the term's set that are hard to place, the two hypotheses between which each lies."""
    figures = problem.figures
    rivals = sorted(pairs.rivals, key=lambda pair: pairs.distance(*pair))
    duels = []
    for choice in term.laws.fixed:
        own = next((k for k in range(figures.errors) if figures.sets[k].same_as(choice)), None)
        for pair in [pair for pair in rivals if own is None or own in pair][:_CLOSEST_PAIRS]:
            laws = pairs.laws(*pair)
            law = laws[pair.index(own)] if own in pair else _between(choice, *laws)
            first, second = (
                _Rival(int(figures.group[k]), *_rate(law, theirs, problem.next_theta, problem.starts[0]))
                for k, theirs in zip(pair, laws, strict=True)
            )
            duels.append((first, second))
    return duels


def _between(laws: LawSet, one: Floats, other: Floats) -> Floats:
    """The law of the set that is closest to the middle of two others."""
    middle = np.sqrt(one * other) + 1e-300
    return closest_pair(laws, LawSet.single(middle / middle.sum(axis=1, keepdims=True)))[0]


def _rate(law: Floats, other: Floats, next_theta: Ints, start: int) -> tuple[float, float]:
    """For any potential h, the rate `max(KL + E h(next theta) - h)` and the head start `h(start) - min h` will do."""
    divergence = np.maximum(special.kl_div(law, other).sum(axis=1), 0)
    if not np.isfinite(divergence).all():
        return np.inf, 0.0
    potential = np.zeros(len(law))
    for _ in range(_RELATIVE_SWEEPS if len(law) > 1 else 0):
        potential = (potential + divergence + (law * potential[next_theta]).sum(axis=1)) / 2
        potential -= potential.min()
    gains = divergence + (law * potential[next_theta]).sum(axis=1) - potential
    return float(gains.max()), float(potential[start])

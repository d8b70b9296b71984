"""A policy's cost function, least favourable laws and performance, state by state."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise.policy.table import memory_in
from stopwise.settings import suggestion
from stopwise_design.certificate.chain import WorstCase, best_reply
from stopwise_design.certificate.repeated import evaluate, longest_under
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.certificate.watch import quiet_time, time_to
from stopwise_design.problem import Problem, term_coordinates

_ROUNDS = 300
_NEIGHBOURS = 4000


class Analysis:
    """Arrays here have one entry for each state of `policy.table`, and hold on entering that state.

    Args:
        policy: One that `design` made. A watch policy has only run lengths and laws.

    Example:
        >>> analysis, start = Analysis(policy), policy.table.start[0]
        >>> bool(analysis.errors("fair")[start] <= 0.01)
        True
    """

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._table = policy.table
        self._problem = Problem.of(policy)

    def errors(self, hypothesis: str) -> Floats:
        """The worst-case probability of deciding against the hypothesis when it holds (Theorem 5)."""
        return self._cases[self._index(hypothesis)].values

    def run_length(self, under: str | None = None) -> Floats:
        """The worst-case mean number of observations still to come, under a hypothesis or as the objective counts it.

        For a watch policy it is the time to the alarm under a fault, and the least time to a false one under normal.
        """
        if under is None:
            terms = zip(self._problem.terms, self._cases[len(self._problem.sets) :], strict=True)
            return np.asarray(sum(term.weight * case.values for term, case in terms))
        return self._run_case(self._index(under)).values

    def cost(self, log_z: ArrayLike | None = None, theta: int = 0) -> Floats:
        """The cost function of Theorem 7, as the table attains it: at every state, or at the points `log_z`.

        A point has one log-likelihood for each hypothesis and then one for each run-length term. The cost there is
        the least that stopping or any state of the table achieves, so it is an upper bound.
        """
        if log_z is None:
            return np.asarray((np.exp(self._points) * self._prices).sum(axis=1))
        z = np.exp(np.atleast_2d(np.asarray(log_z, np.float64)))
        prices = self._prices[self._table.theta == theta]
        if z.shape[1] != prices.shape[1] or not len(prices):
            raise InputError(
                f"a point needs {prices.shape[1]} coordinates, and a theta below {len(self._table.start)}."
            )
        return np.array([(prices @ point).min() for point in z])

    def least_favourable(self, state: int) -> dict[str, Floats]:
        """Each hypothesis's masses for the next symbol that make the state's decision hardest (Theorem 8)."""
        problem = self._problem
        table = self._table
        if not 0 <= state < len(table.stop):
            raise InputError(f"there is no state {state}: the table has {len(table.stop)}.")
        theta = memory_in(table.theta[state], len(problem.next_theta))
        if problem.normal is not None:
            faults = [k for k in range(len(problem.sets)) if k != problem.normal]
            pairs = {k: closest_pair(problem.sets[problem.normal], problem.sets[k]) for k in faults}
            leading = pairs.get(int(table.decision[state]), pairs[faults[0]])
            return {name: (pairs[k][1] if k in pairs else leading[0])[theta] for k, name in enumerate(problem.names)}
        # Frank and Wolfe's method on the cost function, whose slopes at a point are those of its best state.
        sets = [*problem.sets, *(term.laws for term in problem.terms)]
        laws = np.array([each.central()[theta] for each in sets])
        z = np.exp(self._points[state])
        nearby = np.unique(table.next[np.append(table.next[state], state)])[:_NEIGHBOURS]
        nearby = np.union1d(nearby, np.flatnonzero(table.stop == 1))
        prices = self._prices[nearby]
        barred = np.where(table.theta[nearby] == problem.next_theta[theta][:, None], 0, np.inf)
        for turn in range(_ROUNDS):
            slopes = prices[((laws.T * z) @ prices.T + barred).argmin(axis=1)].T
            replies = np.array([best_reply(each, theta, slope) for each, slope in zip(sets, slopes, strict=True)])
            laws += 2 / (turn + 3) * (replies - laws)
        return dict(zip(problem.names, laws, strict=False))

    def worst_laws(self, hypothesis: str, of: str = "error") -> Floats:
        """The masses [state, symbol] that attain the hypothesis's worst `error` or `run_length` (Theorem 6)."""
        index = self._index(hypothesis)
        if of not in ("error", "run_length"):
            raise InputError(f"of is {of!r}. Use 'error' or 'run_length'.")
        repeated_error = of == "error" and self._problem.normal is None
        return (self._cases[index] if repeated_error else self._run_case(index)).laws

    def _index(self, name: str) -> int:
        if name not in self._problem.names:
            raise InputError(f"no hypothesis is named {name!r}. {suggestion(name, self._problem.names)}")
        return self._problem.names.index(name)

    def _run_case(self, index: int) -> WorstCase:
        problem = self._problem
        laws = self._problem.sets[index]
        if problem.normal is None:
            return longest_under(problem, self._table, laws)
        return (quiet_time if index == problem.normal else time_to)(problem, self._table, index, laws)

    @cached_property
    def _cases(self) -> list[WorstCase]:
        """The errors, and then the terms' run lengths."""
        if self._problem.normal is not None:
            raise InputError("a watch policy has no errors or costs by state. Ask for run_length under a hypothesis.")
        return evaluate(self._problem, self._table).by_group

    @cached_property
    def _prices(self) -> Floats:
        """What a unit of each coordinate of z costs in each state."""
        multipliers = self._policy.certificate["error_costs"].values()
        weights = [*multipliers, *(term.weight for term in self._problem.terms)]
        return np.minimum(
            np.column_stack([w * case.values for w, case in zip(weights, self._cases, strict=True)]), 1e100
        )

    @cached_property
    def _points(self) -> Floats:
        """Each state's log z by hypothesis and term, scaled so that the largest hypothesis has 1."""
        problem = self._problem
        log_z = self._table.log_z
        count = len(problem.sets)
        log_z = log_z - log_z[:, :count].max(axis=1, keepdims=True)
        # A term that the table has no coordinate for is set as high as the likeliest hypothesis.
        log_z = np.column_stack([log_z, np.zeros(len(log_z))])
        return log_z[:, [*range(count), *term_coordinates(self._policy)]]

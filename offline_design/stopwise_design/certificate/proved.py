"""Worst cases on entering each state, found by `chain` and passed by `verifier`. A set's choices count by the worst."""

import numpy as np

from stopwise.arrays import Floats
from stopwise_design.certificate import verifier
from stopwise_design.certificate.chain import SLACK, Chain, longest_time, shortest_time, worst_error
from stopwise_design.problem import LawSet


def error(chain: Chain, laws: LawSet, wrong: Floats) -> Floats:
    found = []
    for choice in laws.fixed:
        found.append(worst_error(chain, choice, wrong).values)
        verifier.verify_error(chain, choice, wrong, found[-1])
    return np.asarray(np.max(found, axis=0))


def longest(chain: Chain, laws: LawSet) -> Floats:
    worst = np.zeros(len(chain.stop))
    for choice in laws.fixed:
        values = longest_time(chain, choice).values
        verifier.verify_longest(chain, choice, values)
        worst = np.maximum(worst, values)
    return worst


def shortest(chain: Chain, laws: LawSet, slack: float = SLACK) -> Floats:
    found = []
    for choice in laws.fixed:
        found.append(shortest_time(chain, choice, slack).values)
        verifier.verify_shortest(chain, choice, found[-1])
    return np.asarray(np.min(found, axis=0))

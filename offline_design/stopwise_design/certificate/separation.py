"""How far apart two uncertainty sets are: their least favourable pair, and whether they overlap.

For bands, the pair that is closest in Hellinger distance is closest in every f-divergence, and has the
form `q0 = clip(c0 * q1)`, `q1 = clip(c1 * q0)` (section 7.1 of the paper).
"""

from itertools import combinations, product

import numpy as np
from scipy import optimize, sparse

from stopwise.arrays import Bools, Floats, Ints
from stopwise.compiling import compiled
from stopwise.errors import InputError
from stopwise_design import clock
from stopwise_design.certificate.chain import best_reply
from stopwise_design.problem import LawSet, Problem

_INDISTINCT = 1e-12  # a distance
_NO_MASS = 1e-300
_MOST_REPLIES, _GAINING = 2000, 0.02  # a reply must promise this share of the distance
_SHARES = np.append(np.geomspace(1, 1e-4, 24), 0)


@compiled()
def _clipped_multiple(target: Floats, lower: Floats, upper: Floats, mass: float) -> Floats:
    """The masses `clip(c * target, lower, upper)` that sum to `mass`."""
    low, high = -700.0, 700.0
    for _ in range(56):
        middle = (low + high) / 2
        factor = np.exp(middle)
        total = 0.0
        for x in range(len(target)):
            total += min(max(factor * max(target[x], 1e-300), lower[x]), upper[x])
        if total > mass:
            high = middle
        else:
            low = middle
    law = np.empty(len(target))
    for x in range(len(target)):
        law[x] = min(max(np.exp(low) * max(target[x], 1e-300), lower[x]), upper[x])
    return law


def _approach(law: Floats, target: Floats, laws: LawSet, theta: int) -> Floats:
    """A law in the hull of the set that is closer to `target` than `law` is."""
    members = np.empty((len(laws.lower), len(law)))
    for member, (lower, upper) in enumerate(zip(laws.lower[:, theta], laws.upper[:, theta], strict=True)):
        if outliers := laws.outliers[member]:  # they lift the band's ceiling where the target is furthest above it
            upper = _clipped_multiple(target, upper, upper + outliers, upper.sum() + outliers)
        members[member] = _clipped_multiple(target, lower, upper, 1.0)
    shares = (_SHARES if len(members) > 1 else _SHARES[:1])[:, None, None]
    mixtures = (shares * members + (1 - shares) * law).reshape(-1, len(law))
    return np.asarray(mixtures[np.argmax(np.sqrt(mixtures) @ np.sqrt(target))])


def closest_pair(first: LawSet, second: LawSet) -> tuple[Floats, Floats]:
    """The least favourable laws [theta, symbol] for telling two sets apart by one observation."""
    one = first.central()
    other = second.central()
    if first.exact and second.exact:
        return one, other
    for theta in range(len(one)):
        # Starting from the members' floors keeps symbols that neither law needs from holding mass.
        other[theta] = _approach(other[theta], first.lower[:, theta].mean(axis=0) + 1e-9 * one[theta], second, theta)
        for _ in range(200):
            clock.check()
            before = np.concatenate([one[theta], other[theta]])
            one[theta] = _approach(one[theta], other[theta], first, theta)
            other[theta] = _approach(other[theta], one[theta], second, theta)
            if np.allclose(before, np.concatenate([one[theta], other[theta]]), rtol=1e-7, atol=1e-30):
                break
    return one, other


def hardest_pair(first: LawSet, second: LawSet) -> tuple[Floats, Floats]:
    """`closest_pair`, taken on by Frank and Wolfe's method until no law of a set gains much against their ratio.

    That can stall between the members of a union. Under some of its laws a test of that pair would then never end.
    """
    one, other = closest_pair(first, second)
    for theta in range(len(one) if len(first.lower) + len(second.lower) > 2 else 0):
        for _ in range(_MOST_REPLIES):
            moved = _reply(one[theta], other[theta], first, theta), _reply(other[theta], one[theta], second, theta)
            if not any(moved):
                break
        clock.check()
    return one, other


def _reply(law: Floats, target: Floats, laws: LawSet, theta: int) -> bool:
    """Move `law` in place toward the set's best reply to `target`, and say whether that was worth it."""
    slope = np.sqrt(target / np.maximum(law, _NO_MASS))
    reply = best_reply(laws, theta, slope)
    if (reply - law) @ slope <= _GAINING * (1 - np.sqrt(law) @ np.sqrt(target)) + _INDISTINCT:
        return False
    mixtures = law + _SHARES[:, None] * (reply - law)
    best = int(np.argmax(np.sqrt(mixtures) @ np.sqrt(target)))
    law[:] = mixtures[best]
    return bool(_SHARES[best])


def distance(one: Floats, other: Floats, next_theta: Ints) -> float:
    """The Bhattacharyya distance per observation of two Markov laws, from a typical theta.

    It is a quarter of the Kullback-Leibler divergence, and an eighth of the variance of the log-likelihood
    ratio, when the laws are close.
    """
    overlap = np.ones(len(one))
    logs = []
    for _ in range(1 if len(one) == 1 else 8):
        overlap = (np.sqrt(one * other) * overlap[next_theta]).sum(axis=1)
        logs.append(-np.log(max(np.median(overlap), 1e-20)))
        overlap /= max(np.median(overlap), 1e-20)
    return max(float(np.mean(logs)), 0.0)


class Pairs:
    """The least favourable laws of any two of a problem's figures of errors, found when they are first asked for."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._found: dict[tuple[int, int], tuple[Floats, Floats, float]] = {}
        group = problem.figures.group
        self.rivals = [(i, j) for i, j in combinations(range(problem.figures.errors), 2) if group[i] != group[j]]

    def laws(self, first: int, second: int) -> tuple[Floats, Floats]:
        return self._of(first, second)[:2]

    def distance(self, first: int, second: int) -> float:
        return self._of(first, second)[2]

    def nearest(self, figure: int) -> float:
        """The distance to the closest other hypothesis, which is never quite 0."""
        return max(min(self.distance(*pair) for pair in self.rivals if figure in pair), _INDISTINCT)

    def _of(self, first: int, second: int) -> tuple[Floats, Floats, float]:
        if first > second:
            other, one, apart = self._of(second, first)
            return one, other, apart
        if (first, second) not in self._found:
            sets = self._problem.figures.sets
            one, other = hardest_pair(sets[first], sets[second])
            self._found[first, second] = one, other, distance(one, other, self._problem.next_theta)
        return self._found[first, second]


def _share_a_law(first: LawSet, second: LawSet, theta: int, allowed: Bools) -> bool:
    """Whether the two hulls have a law in common that uses only the allowed symbols."""
    floor = np.maximum(*(laws.lower[:, theta].min(axis=0) for laws in (first, second)))
    ceiling = np.minimum(*(laws.ceiling[:, theta].max(axis=0) for laws in (first, second))) * allowed
    if (floor > ceiling + 1e-12).any() or floor.sum() > 1 + 1e-12 or ceiling.sum() < 1 - 1e-12:
        return False
    if first.exact and second.exact:
        return True
    # A linear program. Each member has a weight in its set's mixture, masses in its band, and masses of outliers.
    unit = np.eye(len(allowed))
    zero = np.zeros(len(allowed))
    one = np.ones(len(allowed))
    within = []
    sums = []
    agree = []
    weights = []
    for sign, laws in ((1, first), (-1, second)):
        for lower, upper, outliers in zip(laws.lower[:, theta], laws.upper[:, theta], laws.outliers, strict=True):
            within.append(np.block([[lower[:, None], -unit, 0 * unit], [-upper[:, None], unit, 0 * unit]]))
            sums.append(np.array([np.r_[outliers - 1, one, zero], np.r_[-outliers, zero, one]]))
            agree.append(sign * np.c_[zero, unit, unit])
            weights.append(np.r_[sign > 0, zero, zero])
    equalities = sparse.vstack([sparse.block_diag(sums), np.hstack(agree), np.hstack(weights)[None]])
    right = np.r_[np.zeros(equalities.shape[0] - 1), 1.0]
    most = np.tile(np.r_[1, allowed, allowed], len(sums))
    bounds = np.column_stack([0 * most, most])
    inequalities = sparse.block_diag(within)
    found = optimize.linprog(0 * most, inequalities, np.zeros(inequalities.shape[0]), equalities, right, bounds)
    return bool(found.success)


def overlap(problem: Problem, first: int, second: int) -> bool:
    """Whether one process, from a starting theta, belongs to both hypotheses for ever."""
    pairs = product(problem.sets[first].fixed, problem.sets[second].fixed)
    return any(_share_a_process(problem, *pair) for pair in pairs)


def _share_a_process(problem: Problem, first: LawSet, second: LawSet) -> bool:
    shared = np.ones(len(problem.next_theta), bool)
    while True:
        before = shared.copy()
        for theta in np.flatnonzero(shared).tolist():
            allowed = shared[problem.next_theta[theta]]
            shared[theta] = _share_a_law(first, second, theta, allowed)
        if (shared == before).all():
            return bool(shared[problem.starts].any())


def inseparable(problem: Problem, first: int, second: int) -> InputError:
    return InputError(
        f"hypotheses {problem.names[first]!r} and {problem.names[second]!r} overlap: the same data can come "
        "from both, so no test can meet the limits. Move them apart, or lower their contamination or band."
    )


def require_separation(problem: Problem) -> None:
    """Refuse error limits that no test can meet (Corollary 4)."""
    for first, second in combinations(range(len(problem.sets)), 2):
        if problem.limits[first] + problem.limits[second] < 1 and overlap(problem, first, second):
            raise inseparable(problem, first, second)

"""How far apart two uncertainty sets are: their least favourable pair, and whether they overlap.

For bands, the pair that is closest in Hellinger distance is closest in every f-divergence, and has the
form `q0 = clip(c0 * q1)`, `q1 = clip(c1 * q0)` (section 7.1 of the paper).
"""

from itertools import combinations

import numpy as np
from scipy import optimize, sparse

from stopwise.arrays import Bools, Floats, Ints, compiled
from stopwise.errors import InputError
from stopwise_design.problem import LawSet, Problem


@compiled()
def _clipped_multiple(target: Floats, lower: Floats, upper: Floats) -> Floats:
    """The law `clip(c * target, lower, upper)` that sums to one."""
    low, high = -700.0, 700.0
    for _ in range(56):
        middle = (low + high) / 2
        factor, total = np.exp(middle), 0.0
        for x in range(len(target)):
            total += min(max(factor * max(target[x], 1e-300), lower[x]), upper[x])
        if total > 1:
            high = middle
        else:
            low = middle
    law = np.empty(len(target))
    for x in range(len(target)):
        law[x] = min(max(np.exp(low) * max(target[x], 1e-300), lower[x]), upper[x])
    return law


def _approach(law: Floats, target: Floats, laws: LawSet, theta: int) -> Floats:
    """A law in the hull of the set that is closer to `target` than `law` is."""
    members = np.array(
        [
            _clipped_multiple(target, *band)
            for band in zip(laws.lower[:, theta], laws.upper[:, theta], strict=True)
        ]
    )
    shares = np.linspace(1, 0, 17 if len(members) > 1 else 1)[:, None, None]
    mixtures = (shares * members + (1 - shares) * law).reshape(-1, len(law))
    return np.asarray(mixtures[np.argmax(np.sqrt(mixtures) @ np.sqrt(target))])


def closest_pair(first: LawSet, second: LawSet) -> tuple[Floats, Floats]:
    """The least favourable laws [theta, symbol] for telling two sets apart by one observation."""
    one, other = first.central(), second.central()
    if first.exact and second.exact:
        return one, other
    for theta in range(len(one)):
        # Starting from the members' floors keeps symbols that neither law needs from holding mass.
        other[theta] = _approach(
            other[theta], first.lower[:, theta].mean(axis=0) + 1e-9 * one[theta], second, theta
        )
        for _ in range(200):
            before = np.concatenate([one[theta], other[theta]])
            one[theta] = _approach(one[theta], other[theta], first, theta)
            other[theta] = _approach(other[theta], one[theta], second, theta)
            if np.allclose(before, np.concatenate([one[theta], other[theta]]), rtol=1e-7, atol=1e-30):
                break
    return one, other


def distance(one: Floats, other: Floats, next_theta: Ints) -> float:
    """The Bhattacharyya distance per observation of two Markov laws, from a typical theta.

    It is a quarter of the Kullback-Leibler divergence, and an eighth of the variance of the log-likelihood
    ratio, when the laws are close.
    """
    overlap, logs = np.ones(len(one)), []
    for _ in range(1 if len(one) == 1 else 8):
        overlap = (np.sqrt(one * other) * overlap[next_theta]).sum(axis=1)
        logs.append(-np.log(max(np.median(overlap), 1e-20)))
        overlap /= max(np.median(overlap), 1e-20)
    return max(float(np.mean(logs)), 0.0)


def distances(problem: Problem) -> dict[tuple[int, int], float]:
    """The distance of each pair of hypotheses."""
    return {
        (i, j): distance(*closest_pair(problem.sets[i], problem.sets[j]), problem.next_theta)
        for i, j in combinations(range(len(problem.sets)), 2)
    }


def _share_a_law(first: LawSet, second: LawSet, theta: int, allowed: Bools) -> bool:
    """Whether the two hulls have a law in common that uses only the allowed symbols."""
    if len(first.lower) == len(second.lower) == 1:
        lower = np.maximum(first.lower[0, theta], second.lower[0, theta])
        upper = np.minimum(first.upper[0, theta], second.upper[0, theta]) * allowed
        return bool((lower <= upper + 1e-12).all() and lower.sum() <= 1 + 1e-12 <= upper.sum() + 2e-12)
    # Variables: for each member, its weight in the mixture and then its share of each symbol's mass.
    lower, upper = (
        np.concatenate([getattr(s, end)[:, theta] for s in (first, second)]) for end in ("lower", "upper")
    )
    sign = np.where(np.arange(len(lower)) < len(first.lower), 1.0, -1.0)
    count = len(allowed)
    unit = np.eye(count)
    inside = sparse.block_diag(
        [
            np.block([[low[:, None], -unit], [-(high * allowed)[:, None], unit]])
            for low, high in zip(lower, upper, strict=True)
        ]
    )
    sums = sparse.kron(np.eye(len(sign)), np.r_[-1.0, np.ones(count)][None])
    equal = sparse.kron(sign[None], np.c_[np.zeros(count), unit])
    total = sparse.kron((sign > 0)[None], np.r_[1.0, np.zeros(count)][None])
    equalities = sparse.vstack([sums, equal, total])
    right = np.r_[np.zeros(equalities.shape[0] - 1), 1.0]
    found = optimize.linprog(np.zeros(inside.shape[1]), inside, np.zeros(inside.shape[0]), equalities, right)
    return bool(found.success)


def overlap(problem: Problem, first: int, second: int) -> bool:
    """Whether one process, from a starting theta, belongs to both hypotheses for ever."""
    shared = np.ones(len(problem.next_theta), bool)
    while True:
        before = shared.copy()
        for theta in np.flatnonzero(shared).tolist():
            allowed = shared[problem.next_theta[theta]]
            shared[theta] = _share_a_law(problem.sets[first], problem.sets[second], theta, allowed)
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

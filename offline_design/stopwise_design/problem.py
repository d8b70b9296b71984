"""The finite problem, where model families end and solvers start.

There are M symbols and a statistic theta with finitely many values, updated as `next_theta[theta, symbol]`.
An uncertainty set says which laws the next symbol may have, given theta. The adversary picks one of them
anew for every observation, knowing the whole past (section 2.2 of the paper).
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Policy

_PARTS = ("lower", "upper", "outliers")


@dataclass(frozen=True, eq=False)
class LawSet:
    """A union of contaminated bands.

    A law of member m puts the mass `1 - outliers[m]` between `lower[m, theta]` and `upper[m, theta]`,
    and the mass `outliers[m]` anywhere.
    """

    lower: Floats  # [member, theta, symbol]
    upper: Floats
    outliers: Floats  # [member]
    nominal: Floats | None = None  # [theta, symbol]

    @staticmethod
    def bands(lower: Floats, upper: Floats, nominal: Floats | None = None) -> "LawSet":
        return LawSet(lower, upper, np.zeros(len(lower)), nominal)

    @staticmethod
    def single(masses: Floats) -> "LawSet":
        return LawSet.bands(masses[None], masses[None], masses)

    @staticmethod
    def union(sets: Sequence["LawSet"]) -> "LawSet":
        if len(sets) == 1:
            return sets[0]
        return LawSet(*(np.concatenate([getattr(s, part) for s in sets]) for part in _PARTS))

    @property
    def ceiling(self) -> Floats:
        """The greatest mass of each symbol, by member."""
        return self.upper + self.outliers[:, None, None]

    @property
    def exact(self) -> bool:
        """Whether there is just one law for each theta."""
        return bool((self.lower == self.upper[0]).all() and (self.ceiling == self.upper[0]).all())

    @property
    def anything(self) -> bool:
        """Whether every law belongs to it."""
        return bool((self.ceiling >= 1).all(axis=(1, 2)).any())

    def same_as(self, other: "LawSet") -> bool:
        return all(np.array_equal(getattr(self, part), getattr(other, part)) for part in _PARTS)

    def contaminated(self, rate: float) -> "LawSet":
        """Huber's model: each observation is replaced by any value at all with probability `rate`."""
        kept = 1 - rate
        return LawSet(kept * self.lower, kept * self.upper, kept * self.outliers + rate, self.nominal)

    def repeated(self, thetas: int) -> "LawSet":
        """A set without memory, as one with a row for each theta."""
        nominal = None if self.nominal is None else self.nominal.repeat(thetas, axis=0)
        return LawSet(self.lower.repeat(thetas, axis=1), self.upper.repeat(thetas, axis=1), self.outliers, nominal)

    def central(self) -> Floats:
        """A law [theta, symbol] well inside the set's convex hull."""
        room, outliers = self.upper - self.lower, self.outliers[:, None, None]
        free = np.maximum(1 - outliers - self.lower.sum(-1, keepdims=True), 0)
        share = np.minimum(free / np.maximum(room.sum(-1, keepdims=True), 1e-300), 1)
        return np.asarray((self.lower + share * room + outliers / room.shape[-1]).mean(axis=0))


@dataclass(frozen=True, eq=False)
class Term:
    """One weighted worst-case run length of the objective."""

    name: str
    weight: float
    laws: LawSet


@dataclass(frozen=True, eq=False)
class Problem:
    names: tuple[str, ...]
    sets: tuple[LawSet, ...]
    next_theta: Ints  # [theta, symbol]
    initial: int | None  # None: the guarantees hold from every theta
    terms: tuple[Term, ...]
    limits: Floats  # by hypothesis; NaN where it has none
    costs: Floats  # by hypothesis; NaN where it has none
    normal: int | None = None  # for change detection, with the next
    false_alarm_every: float | None = None
    waits: bool = False  # whether a table must stand still for as long as theta stays 0

    @property
    def starts(self) -> list[int]:
        """The values of theta from which the guarantees hold."""
        return list(range(len(self.next_theta))) if self.initial is None else [self.initial]

    def nearest_live_symbols(self) -> Ints:
        """Each bin, or for an outer bin that only outliers can reach, the nearest that the laws can.

        The solver has no reason to give such a bin any meaning, yet a shift far beyond the model must count.
        """
        sets = [*self.sets, *(term.laws for term in self.terms if not term.laws.anything)]
        dead = 1e-9 if all(laws.outliers.min() > 1e-6 for laws in sets) else 1e-100
        live = np.flatnonzero(np.max([laws.upper.max(axis=(0, 1)) for laws in sets], axis=0) > dead)
        symbols = np.arange(self.next_theta.shape[1])
        return symbols.clip(live[0], live[-1]) if len(live) else symbols

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays by which a policy file carries its problem, so that it can be certified without SciPy's laws."""
        outline = {
            "initial": self.initial,
            "terms": [[term.name, term.weight] for term in self.terms],
            "false_alarm_every": self.false_alarm_every,
        }
        arrays: dict[str, NDArray[Any]] = {
            "problem": np.array(json.dumps(outline)),
            "next_theta": self.next_theta,
            "max_error": self.limits,
            "error_cost": self.costs,
        }
        for index, laws in enumerate([*self.sets, *(term.laws for term in self.terms)]):
            arrays |= {f"set{index}_{name}": part for name, part in vars(laws).items() if part is not None}
        return {name: np.asarray(array, order="C") for name, array in arrays.items()}

    @staticmethod
    def of(policy: Policy) -> "Problem":
        """The problem that a policy was designed for."""
        arrays, count = policy.extras, len(policy.hypotheses)
        try:
            outline = json.loads(str(arrays["problem"]))
            sets = [_stored_set(arrays, i, policy.lower.shape[1:]) for i in range(count + len(outline["terms"]))]
            terms = (
                Term(name, weight, laws) for (name, weight), laws in zip(outline["terms"], sets[count:], strict=True)
            )
            return Problem(
                policy.hypotheses,
                tuple(sets[:count]),
                arrays["next_theta"],
                outline["initial"],
                tuple(terms),
                arrays["max_error"],
                arrays["error_cost"],
                policy.normal,
                outline["false_alarm_every"],
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"policy {policy.hash} does not hold the problem it was designed for ({error}). "
                "Make it anew with `stopwise design`."
            ) from None


def _stored_set(arrays: Mapping[str, NDArray[Any]], index: int, shape: tuple[int, ...]) -> LawSet:
    lower, upper, outliers = (arrays[f"set{index}_{part}"] for part in _PARTS)
    laws = LawSet(lower, upper, outliers, arrays.get(f"set{index}_nominal"))
    nominal = shape if laws.nominal is None else laws.nominal.shape
    if not laws.lower.shape[1:] == nominal == shape or upper.shape != lower.shape or outliers.shape != lower.shape[:1]:
        raise ValueError(f"set{index} has the wrong shape")
    return laws

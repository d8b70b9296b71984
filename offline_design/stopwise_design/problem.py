"""The finite problem, where model families end and solvers start.

There are M symbols and a statistic theta with finitely many values, updated as `next_theta[theta, symbol]`.
An uncertainty set says which laws the next symbol may have, given theta. The adversary picks one of them
anew for every observation, knowing the whole past (section 2.2 of the paper). Where a set has `choices`, the
adversary first commits to one of them.

The task is to minimise

    sum over terms of weight * run length  +  sum over priced hypotheses of cost * error

subject to `error <= limit` for the other hypotheses, with every figure at its own worst case.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Policy

if TYPE_CHECKING:
    from stopwise_design.model.laws import Law

_PARTS = ("lower", "upper", "outliers")
_ROUNDING = 1e-9  # by which sums of masses may miss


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
    choices: tuple["LawSet", ...] = ()  # if any, the members are theirs, and one of them holds throughout
    source: "Law | None" = None  # the nominal law, if the set is that law or a range that ends at it; not stored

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
        lower, upper, outliers = (np.concatenate([getattr(laws, part) for laws in sets]) for part in _PARTS)
        return LawSet(lower, upper, outliers)

    @staticmethod
    def one_of(sets: Sequence["LawSet"]) -> "LawSet":
        choices = tuple(choice for laws in sets for choice in laws.fixed)
        return replace(LawSet.union(choices), choices=choices) if len(choices) > 1 else choices[0]

    @property
    def fixed(self) -> tuple["LawSet", ...]:
        """The sets of which one holds throughout: the choices, or else the set itself."""
        return self.choices or (self,)

    def flaw(self) -> str | None:
        """Why some band holds no law, if that is so. A certificate for such a band would be false."""
        if not all(np.isfinite(getattr(self, part)).all() for part in _PARTS):
            return "a mass is not a number"
        if (self.lower < 0).any() or (self.outliers < 0).any() or (self.lower > self.upper + _ROUNDING).any():
            return "a lower bound is negative, or above its upper bound"
        outliers = self.outliers[:, None]
        if (least := (self.lower.sum(-1) + outliers).max()) > 1 + _ROUNDING:
            return f"the least masses sum to {least:.7g}"
        if (most := (self.upper.sum(-1) + outliers).min()) < 1 - _ROUNDING:
            return f"the greatest masses sum to only {most:.7g}"
        return None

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
        alike = all(np.array_equal(getattr(self, part), getattr(other, part)) for part in _PARTS)
        return alike and len(self.choices) == len(other.choices)

    def contaminated(self, rate: float) -> "LawSet":
        """Huber's model: each observation is replaced by any value at all with probability `rate`."""
        if not rate:
            return self
        kept = 1 - rate
        choices = tuple(choice.contaminated(rate) for choice in self.choices)
        return LawSet(kept * self.lower, kept * self.upper, kept * self.outliers + rate, self.nominal, choices)

    def repeated(self, thetas: int) -> "LawSet":
        """A set without memory, as one with a row for each theta."""
        nominal = None if self.nominal is None else self.nominal.repeat(thetas, axis=0)
        choices = tuple(choice.repeated(thetas) for choice in self.choices)
        lower, upper = self.lower.repeat(thetas, axis=1), self.upper.repeat(thetas, axis=1)
        return LawSet(lower, upper, self.outliers, nominal, choices)

    def central(self) -> Floats:
        """A law [theta, symbol] well inside the set's convex hull."""
        room, outliers = self.upper - self.lower, self.outliers[:, None, None]
        free = np.maximum(1 - outliers - self.lower.sum(-1, keepdims=True), 0)
        share = np.minimum(free / np.maximum(room.sum(-1, keepdims=True), 1e-300), 1)
        return np.asarray((self.lower + share * room + outliers / room.shape[-1]).mean(axis=0))


@dataclass(frozen=True, eq=False)
class Span:
    """A range of a parameter of which one value holds throughout."""

    first: float
    last: float
    at: Callable[[float], LawSet]
    between: Callable[[float, float], LawSet]


@dataclass(frozen=True, eq=False)
class Term:
    """One weighted worst-case run length of the objective."""

    name: str
    weight: float
    laws: LawSet
    span: Span | None = None  # what `laws` encloses, until `worst_parameter` has cut it into choices; not stored


class Timing(NamedTuple):
    """When a test may stop."""

    horizon: int | None = None  # at the latest; a multiple of `look_every`
    look_every: int = 1
    at_random: bool = True

    @property
    def counts(self) -> bool:
        """Whether a table must know how many observations it has seen."""
        return self.horizon is not None or self.look_every > 1


class Figures(NamedTuple):
    """The errors and run lengths that have a multiplier each: one for every choice of every set, errors first.

    A figure's group is its hypothesis, or the number of hypotheses plus its term. A group counts by its worst figure,
    so the multipliers of a priced group sum to its price, and those of a limited group are free.
    """

    sets: tuple[LawSet, ...]
    group: Ints
    limit: Floats  # NaN in priced groups
    price: Floats  # by group; NaN for the limited ones
    errors: int  # how many of the figures are errors


@dataclass(frozen=True, eq=False)
class Problem:
    """Making one raises `InputError` unless every band holds a law."""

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
    timing: Timing = field(default_factory=Timing)

    def __post_init__(self) -> None:
        named = [*zip(self.names, self.sets, strict=True), *((term.name, term.laws) for term in self.terms)]
        for name, laws in named:
            if flaw := laws.flaw():
                raise InputError(
                    f"the laws of {name!r} are impossible on these symbols, since {flaw}. "
                    "Nothing can be certified for them. Correct the spec, and design the policy anew."
                )

    @cached_property
    def figures(self) -> Figures:
        groups = [*self.sets, *(term.laws for term in self.terms)]
        group = np.repeat(np.arange(len(groups)), [len(laws.fixed) for laws in groups])
        return Figures(
            sets=tuple(choice for laws in groups for choice in laws.fixed),
            group=group,
            limit=np.append(self.limits, np.full(len(self.terms), np.nan))[group],
            price=np.append(self.costs, [term.weight for term in self.terms]),
            errors=int((group < len(self.sets)).sum()),
        )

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
        if self.timing != Timing():
            arrays["timing"] = np.array(self.timing._replace(horizon=self.timing.horizon or 0), np.int64)
        for index, laws in enumerate([*self.sets, *(term.laws for term in self.terms)]):
            parts = {name: getattr(laws, name) for name in (*_PARTS, "nominal")}
            if laws.choices:
                parts["choices"] = np.array([len(choice.outliers) for choice in laws.choices])
            arrays |= {f"set{index}_{name}": part for name, part in parts.items() if part is not None}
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
                timing=_stored_timing(*arrays["timing"].tolist()) if "timing" in arrays else Timing(),
            )
        except InputError as error:
            raise InputError(f"policy {policy.hash}: {error}") from None
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"policy {policy.hash} does not hold the problem it was designed for ({error}). "
                "Make it anew with `stopwise design`."
            ) from None


def _stored_timing(horizon: int, look_every: int, at_random: int) -> Timing:
    return Timing(horizon or None, max(look_every, 1), bool(at_random))


def _stored_set(arrays: Mapping[str, NDArray[Any]], index: int, shape: tuple[int, ...]) -> LawSet:
    lower, upper, outliers = (arrays[f"set{index}_{part}"] for part in _PARTS)
    laws = LawSet(lower, upper, outliers, arrays.get(f"set{index}_nominal"))
    nominal = shape if laws.nominal is None else laws.nominal.shape
    if not laws.lower.shape[1:] == nominal == shape or upper.shape != lower.shape or outliers.shape != lower.shape[:1]:
        raise ValueError(f"set{index} has the wrong shape")
    if f"set{index}_choices" not in arrays:
        return laws
    cuts = arrays[f"set{index}_choices"].cumsum()[:-1]
    parts = zip(np.split(lower, cuts), np.split(upper, cuts), np.split(outliers, cuts), strict=True)
    return LawSet.one_of([LawSet(*choice) for choice in parts])

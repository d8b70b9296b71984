"""The finite problem, where model families end and solvers start.

There are M symbols and a statistic theta with finitely many values, updated as `next_theta[theta, symbol]`.
An uncertainty set says which laws the next symbol may have, given theta. The adversary picks one of them
anew for every observation, knowing the whole past (section 2.2 of the paper). Where a set has `choices`, the
adversary first commits to one of them.

The task is to minimise

    sum over terms of weight * run length  +  sum over priced hypotheses of cost * error

subject to `error <= limit` for the other hypotheses, with every figure at its own worst case.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError
from stopwise.policy import Policy, baselines
from stopwise.policy.problem import StoredProblem, StoredSet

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
        lower = self.lower.repeat(thetas, axis=1)
        upper = self.upper.repeat(thetas, axis=1)
        return LawSet(lower, upper, self.outliers, nominal, choices)

    def central(self) -> Floats:
        """A law [theta, symbol] well inside the set's convex hull."""
        room = self.upper - self.lower
        outliers = self.outliers[:, None, None]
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
    priming: int = 0  # the most observations that a key takes before its first test, of which `timing` counts none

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

    @property
    def least_objective(self) -> float:
        """That of a test that stops at its first look and never errs."""
        return sum(term.weight for term in self.terms) * self.timing.look_every

    def nearest_live_symbols(self) -> Ints:
        """Each bin, or for an outer bin that only outliers can reach, the nearest that the laws can.

        The solver has no reason to give such a bin any meaning, yet a shift far beyond the model must count.
        """
        sets = [*self.sets, *(term.laws for term in self.terms if not term.laws.anything)]
        dead = 1e-9 if all(laws.outliers.min() > 1e-6 for laws in sets) else 1e-100
        live = np.flatnonzero(np.max([laws.upper.max(axis=(0, 1)) for laws in sets], axis=0) > dead)
        symbols = np.arange(self.next_theta.shape[1])
        return symbols.clip(live[0], live[-1]) if len(live) else symbols

    def stored(self, term_coordinate: Ints | None) -> StoredProblem:
        """As a policy carries it."""
        timing = np.array(self.timing._replace(horizon=self.timing.horizon or 0), np.int64)
        return StoredProblem(
            sets=tuple(map(_stored_set, [*self.sets, *(term.laws for term in self.terms)])),
            terms=tuple((term.name, term.weight) for term in self.terms),
            next_theta=self.next_theta,
            initial=self.initial,
            max_error=self.limits,
            error_cost=self.costs,
            false_alarm_every=self.false_alarm_every,
            timing=None if self.timing == Timing() else timing,
            term_coordinate=term_coordinate,
        )

    @staticmethod
    def of(policy: Policy) -> "Problem":
        """The problem that a policy was designed for."""
        stored = policy.problem
        count = len(policy.hypotheses)
        try:
            if stored is None:
                raise ValueError("its arrays are missing")
            sets = [_restored_set(each, policy.lower.shape[1:]) for each in stored.sets]
            return Problem(
                names=policy.hypotheses,
                sets=tuple(sets[:count]),
                next_theta=stored.next_theta,
                initial=stored.initial,
                terms=tuple(Term(*term, laws) for term, laws in zip(stored.terms, sets[count:], strict=True)),
                limits=stored.max_error,
                costs=stored.error_cost,
                normal=policy.normal,
                false_alarm_every=stored.false_alarm_every,
                timing=Timing() if stored.timing is None else _restored_timing(*stored.timing.tolist()),
                priming=_priming_of(policy),
            )
        except InputError as error:
            raise InputError(f"policy {policy.hash}: {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"policy {policy.hash} does not hold the problem it was designed for ({error}). "
                "Make it anew with `stopwise design`."
            ) from None


def term_coordinates(policy: Policy) -> list[int]:
    """For each term of a policy of repeated tests, its column of the table's log z."""
    columns = policy.problem.term_coordinate if policy.problem else None
    return [] if columns is None else columns.tolist()


def _priming_of(policy: Policy) -> int:
    fitted, _ = baselines.from_arrays(policy.extras)
    return policy.encoding.priming + fitted.warm_up * fitted.learn


def _restored_timing(horizon: int, look_every: int, at_random: int) -> Timing:
    return Timing(horizon or None, max(look_every, 1), bool(at_random))


def _stored_set(laws: LawSet) -> StoredSet:
    sizes = np.array([len(choice.outliers) for choice in laws.choices]) if laws.choices else None
    return StoredSet(laws.lower, laws.upper, laws.outliers, laws.nominal, sizes)


def _restored_set(stored: StoredSet, shape: tuple[int, ...]) -> LawSet:
    lower, upper, outliers, nominal, sizes = stored
    masses_fit = lower.shape[1:] == shape and upper.shape == lower.shape and (nominal is None or nominal.shape == shape)
    if not masses_fit or outliers.shape != lower.shape[:1]:
        raise ValueError("a set has the wrong shape")
    if sizes is None:
        return LawSet(lower, upper, outliers, nominal)
    cuts = sizes.cumsum()[:-1]
    parts = zip(np.split(lower, cuts), np.split(upper, cuts), np.split(outliers, cuts), strict=True)
    return LawSet.one_of([LawSet(*choice) for choice in parts])

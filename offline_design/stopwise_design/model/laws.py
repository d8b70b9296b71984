"""Single probability laws, from SciPy or from Python functions, and their masses in bins."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, stats

from stopwise.arrays import Floats
from stopwise.settings import suggestion

_FAMILY = stats.rv_continuous | stats.rv_discrete
_BISECTIONS = 56  # enough to find an atom to the last bit
_ENDLESS = 1e100  # stands for an infinite end of a range, and its inverse for an end at 0 that is itself no law


@dataclass(frozen=True)
class Law:
    """A law on the real line, behind the methods of a frozen SciPy distribution."""

    frozen: Any
    discrete: bool

    def below(self, edges: Floats) -> tuple[Floats, Floats]:
        """P(X < edge) and P(X >= edge), each precise where it is small. An atom on an edge is above it."""
        if self.listed is not None:
            atoms, masses = self.listed
            under = np.searchsorted(atoms, edges)
            return np.append(0, masses.cumsum())[under], np.append(masses[::-1].cumsum()[::-1], 0)[under]
        with np.errstate(all="ignore"):
            if not self.discrete:
                last = np.nextafter(edges, -np.inf)
                return self.frozen.cdf(last), self.frozen.sf(last)
            # The atoms are `whole + loc` as floats add them, which subtracting loc does not always undo.
            whole = np.ceil(edges - self._loc) - 1
            whole = whole + (whole + 1 + self._loc < edges) - (whole + self._loc >= edges)
            return self._unmoved.cdf(whole), self._unmoved.sf(whole)

    @cached_property
    def listed(self) -> tuple[Floats, Floats] | None:
        """The atoms and their masses, for a law that is given as a list of them."""
        if not self.discrete or not hasattr(self.frozen.dist, "xk"):
            return None
        return np.asarray(self.frozen.dist.xk + self._loc, float), np.asarray(self.frozen.dist.pk, float)

    @property
    def _loc(self) -> Any:
        placing = self.frozen.args[self.frozen.dist.numargs :]
        return self.frozen.kwds.get("loc", placing[0] if placing else 0)

    @cached_property
    def _unmoved(self) -> Any:
        shapes = {name: value for name, value in self.frozen.kwds.items() if name != "loc"}
        return self.frozen.dist(*self.frozen.args[: self.frozen.dist.numargs], **shapes)

    @property
    def counts(self) -> bool:
        """Whether its values are whole numbers from some least one on, and not from a list."""
        return self.discrete and self.listed is None and self._loc % 1 == 0 and self.frozen.support()[0] > -math.inf

    def atoms(self, most: int) -> Floats | None:
        """Every value that the law can give, if they are at most `most`."""
        if self.listed is not None:
            return self.listed[0] if len(self.listed[0]) <= most else None
        if not self.discrete:
            return None
        first, last = self._unmoved.support()
        return np.arange(first, last + 1.0) + self._loc if last - first < most else None

    def at(self, values: Floats) -> Floats:
        """P(X = value)."""
        return self.between(values, np.nextafter(values, np.inf))

    def log_density(self, values: Floats) -> Floats:
        """Of the masses, for a discrete law. NaN where it is not known."""
        with np.errstate(all="ignore"):
            if isinstance(self.frozen, _Function):
                return np.full(len(values), np.nan)
            return np.asarray(self.frozen.logpmf(values) if self.discrete else self.frozen.logpdf(values))

    def cuts(self, count: int) -> Floats:
        """About `count` candidates for edges. For a discrete law they lie between its atoms."""
        points = self.quantiles(count)
        if self.listed is not None:
            atoms = self.listed[0]
            between = np.concatenate([atoms[:1] - 0.5, atoms[:-1] / 2 + atoms[1:] / 2, atoms[-1:] + 0.5])
            places = np.searchsorted(atoms, points).clip(0, len(atoms) - 1)
            return np.union1d(between[places], between[places + 1])
        return np.union1d(points - 0.5, points + 0.5) if self.discrete else points

    def between(self, left: Floats, right: Floats) -> Floats:
        """P(left <= X < right)."""
        (under_left, over_left) = self.below(left)
        (under_right, over_right) = self.below(right)
        return np.maximum(np.where(under_left < 0.5, under_right - under_left, over_left - over_right), 0)

    def masses(self, edges: Floats) -> Floats:
        bounds = np.concatenate([[-np.inf], edges, [np.inf]])
        return self.between(bounds[:-1], bounds[1:])

    def quantile(self, chances: Floats) -> Floats:
        """The least values at or below which the law has these masses."""
        if isinstance(self.frozen, _Function):
            return self.frozen.exact_ppf(chances)
        with np.errstate(all="ignore"):  # SciPy gives 0 for a geometric law that is always 1
            return np.asarray(np.maximum(self.frozen.ppf(chances), self.frozen.support()[0]), np.float64)

    def quantiles(self, count: int, reach: float = 6.0) -> Floats:
        """Finite points that cover the law evenly in normal scores, `reach` of them to either side."""
        tail = stats.norm.cdf(np.linspace(-reach, 0, count // 2 + 1))
        with np.errstate(all="ignore"):
            points = np.concatenate([self.frozen.ppf(tail), self.frozen.isf(tail), self.frozen.support()])
        return np.unique(points[np.isfinite(points)])

    def spread(self) -> float:
        """A standard deviation that exists for every law: half the width of the central 68%."""
        return float(self.frozen.ppf(0.841345) - self.frozen.ppf(0.158655)) / 2


@dataclass(frozen=True)
class LawRange:
    """The laws of a SciPy family as the parameter `name` goes from `first` to `last`."""

    family: Any
    fixed: Mapping[str, float]
    name: str
    first: float
    last: float

    def at(self, value: float | Floats) -> Law:
        """The law at a value of the parameter. With a column of values, its methods give a row for each."""
        return Law(self.family(**self.fixed, **{self.name: value}), isinstance(self.family, stats.rv_discrete))

    def ends(self) -> list[Law]:
        """The laws at the finite ends."""
        return [self.at(end) for end in (self.first, self.last) if abs(end) not in (_ENDLESS, 1 / _ENDLESS)]

    @property
    def whole(self) -> bool:
        """Whether the parameter takes whole numbers only."""
        return self.first % 1 == 0 and self.last - self.first >= 1 and not self.is_law(self.first + 0.5)

    def allowed(self, value: float) -> float:
        return float(round(value)) if self.whole else value

    def within(self, first: float, last: float) -> "LawRange":
        """The least range of this family that holds the values from `first` to `last`."""
        if self.whole:
            first, last = float(math.floor(first)), float(math.ceil(last))
        return replace(self, first=first, last=last)

    def is_law(self, value: float) -> bool:
        with np.errstate(all="ignore"):
            return not np.isnan(self.at(value).frozen.support()[0])


@dataclass(frozen=True)
class BinomialAr1:
    """Of `n` units, each that is on stays on with probability beta[0], and each other comes on with beta[1]."""

    n: int
    beta: tuple[float, float]

    def rows(self) -> Floats:
        """The transition matrix [previous, next], section 8.2 of the paper."""

        def binomial(count: int, chance: float) -> Floats:
            return np.asarray(stats.binom.pmf(np.arange(count + 1), count, chance))

        stay, start = self.beta
        return np.array([np.convolve(binomial(on, stay), binomial(self.n - on, start)) for on in range(self.n + 1)])


class _Function:
    """A density or a distribution function on a finite interval, with the methods that `Law` needs."""

    def __init__(self, function: Callable[[float], float], is_density: bool, support: list[float]) -> None:
        self._function = function
        self._is_density = is_density
        self._grid = np.linspace(support[0], support[1], 1025)
        if is_density:
            pieces = [self._integral(a, b) for a, b in zip(self._grid[:-1], self._grid[1:], strict=True)]
            self._cumulative = np.concatenate([[0], np.cumsum(pieces)])
        else:
            self._cumulative = np.array([function(x) for x in self._grid], np.float64)
        self._total = self._cumulative[-1] - self._cumulative[0]
        if not abs(self._total - 1) <= 1e-6 or (np.diff(self._cumulative) < -1e-12).any():
            raise ValueError(
                f"the function gives its support the mass {self._total:.6g}, or a negative mass somewhere. "
                "Normalise it, or widen the support."
            )

    def _integral(self, left: float, right: float) -> float:
        return float(integrate.quad(self._function, left, right, epsabs=1e-15, epsrel=1e-10, full_output=1)[0])

    def _point(self, x: float) -> float:
        x = min(max(x, self._grid[0]), self._grid[-1])
        cell = int(np.searchsorted(self._grid, x, "right")) - 1
        mass = self._cumulative[cell] + self._integral(self._grid[cell], x) if self._is_density else self._function(x)
        return float((mass - self._cumulative[0]) / self._total)

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(np.vectorize(self._point, otypes=[float])(x))

    def sf(self, x: Floats) -> Floats:
        return 1 - self.cdf(x)

    def ppf(self, chance: Floats) -> Floats:
        return np.asarray(np.interp(chance, self._cumulative, self._grid))

    def exact_ppf(self, chances: Floats) -> Floats:
        """`ppf`, by bisection where a distribution function may jump within a cell of the grid."""
        if self._is_density:
            return self.ppf(chances)
        cells = np.searchsorted(self._cumulative, chances).clip(1, len(self._grid) - 1)
        low, high = self._grid[cells - 1], self._grid[cells]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = np.array([self._function(x) for x in middle.tolist()]) >= chances
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return np.asarray(high)

    def isf(self, chance: Floats) -> Floats:
        return self.ppf(1 - chance)

    def support(self) -> tuple[float, float]:
        return self._grid[0], self._grid[-1]


def make_law(given: Any) -> Law | LawRange | BinomialAr1:
    """The law that a spec's `law` field describes. Raises `ValueError` with the remedy."""
    if isinstance(given, _FAMILY) and not given.numargs:
        return _checked(given())
    if isinstance(getattr(given, "dist", None), _FAMILY):
        return _checked(given)
    if not isinstance(given, Mapping):
        raise ValueError(
            'is not a law. Write it as { family = "norm", loc = 0, scale = 1 }. From Python, a frozen '
            'scipy.stats distribution or {"pdf": function, "support": [a, b]} also serves.'
        )
    if callable(given.get("pdf") or given.get("cdf")):
        kind = "pdf" if "pdf" in given else "cdf"
        support = _parameters(given, {kind, "support"}, {kind, "support"})["support"]
        if not (_is_pair(support) and support[0] < support[1]):
            raise ValueError("support must be two finite numbers, the smaller first. Correct it.")
        return Law(_Function(given[kind], kind == "pdf", support), discrete=False)
    name = given.get("family")
    if name == "binomial_ar1":
        return _binomial_ar1(**_parameters(given, {"family", "n", "beta"}, {"family", "n", "beta"}))
    family = getattr(stats, name, None) if isinstance(name, str) else None
    if family is None or not isinstance(family, _FAMILY):
        known = [n for n in stats.__all__ if isinstance(getattr(stats, n), _FAMILY)] + ["binomial_ar1"]
        if name is None:
            raise ValueError('needs a family. Add one of the names in scipy.stats, as in family = "norm".')
        hint = "Did you mean 'norm'?" if str(name).lower() in ("normal", "gaussian") else suggestion(name, known)
        raise ValueError(f"scipy.stats has no family {name!r}. {hint}")
    shapes = set((family.shapes or "").replace(",", " ").split())
    placing = {"loc"} if isinstance(family, stats.rv_discrete) else {"loc", "scale"}
    parameters = _parameters(given, shapes, shapes | placing | {"family"})
    del parameters["family"]
    ranged = [parameter for parameter, value in parameters.items() if isinstance(value, list)]
    if len(ranged) > 1:
        raise ValueError(f"both {ranged[0]} and {ranged[1]} are ranges. Keep one, or use any_of.")
    fixed = {parameter: value for parameter, value in parameters.items() if parameter not in ranged}
    for parameter, value in fixed.items():
        if not _is_number(value):
            raise ValueError(f"{parameter} should be a finite number, and is {value!r}. Correct it.")
    return _range(family, fixed, ranged[0], parameters[ranged[0]]) if ranged else _checked(family(**fixed))


def _range(family: Any, fixed: Mapping[str, float], name: str, ends: list[Any]) -> LawRange:
    ends = [float(end) if end in ("inf", "-inf") else end for end in ends]  # as a policy's spec spells them
    ends = [math.copysign(_ENDLESS, end) if end in (math.inf, -math.inf) else end for end in ends]
    if not (_is_pair(ends) and ends[0] < ends[1]):
        raise ValueError(f"{name} should be a number, or a range with the smaller end first, as in [9, inf].")
    found = LawRange(family, fixed, name, *map(float, ends))
    if found.first == 0 and not found.is_law(0):
        found = replace(found, first=1 / _ENDLESS)
    if not (found.is_law(found.first) and found.is_law(found.last) and found.ends()):
        raise ValueError(
            f"the range of {name} must lie within that of {family.name}'s parameters, and have a finite end. "
            f"See scipy.stats.{family.name}."
        )
    return found


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _is_pair(value: object) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))


def _parameters(given: Mapping[str, Any], needed: set[str], allowed: set[str]) -> dict[str, Any]:
    for name in given:
        if name not in allowed:
            raise ValueError(f"unknown parameter {name!r}. {suggestion(name, sorted(allowed - {'family'}))}")
    for name in sorted(needed - set(given)):
        raise ValueError(f"the parameter {name!r} is missing. Add it.")
    return dict(given)


def _checked(frozen: Any) -> Law:
    with np.errstate(all="ignore"):
        median = frozen.median()
    if np.ndim(median) or math.isnan(median):
        raise ValueError(
            f"{frozen.kwds or frozen.args} is outside the range of {frozen.dist.name}'s parameters. "
            f"See scipy.stats.{frozen.dist.name}; a scale must be positive."
        )
    if getattr(frozen.dist, "inc", 1) != 1:
        raise ValueError("SciPy misplaces the masses of a law whose inc is not 1. Use rv_discrete(values=...).")
    return Law(frozen, isinstance(frozen.dist, stats.rv_discrete))


def _binomial_ar1(family: str, n: Any, beta: Any) -> BinomialAr1:
    if type(n) is not int or not 1 <= n <= 255:
        raise ValueError(f"n of {family} should be a whole number from 1 to 255, and is {n!r}. Correct it.")
    if not _is_pair(beta) or not all(0 <= chance <= 1 for chance in beta):
        raise ValueError(f"beta of {family} should be two probabilities, and is {beta!r}. Correct it.")
    return BinomialAr1(n, (beta[0], beta[1]))

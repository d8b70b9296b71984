"""Single probability laws, from SciPy or from Python functions, and their masses in bins."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, stats

from stopwise.arrays import Floats
from stopwise.settings import suggestion

_FAMILY = stats.rv_continuous | stats.rv_discrete


@dataclass(frozen=True)
class Law:
    """A law on the real line, behind the methods of a frozen SciPy distribution."""

    frozen: Any
    discrete: bool

    def below(self, edges: Floats) -> tuple[Floats, Floats]:
        """P(X < edge) and P(X >= edge), each precise where it is small."""
        if self.discrete:
            atom = self.frozen.median()
            edges = atom + np.ceil(edges - atom) - 1 + (1e-9 if atom % 1 else 0)  # the last atom under each
        with np.errstate(all="ignore"):
            return self.frozen.cdf(edges), self.frozen.sf(edges)

    def between(self, left: Floats, right: Floats) -> Floats:
        """P(left <= X < right)."""
        (under_left, over_left), (under_right, over_right) = self.below(left), self.below(right)
        return np.maximum(np.where(under_left < 0.5, under_right - under_left, over_left - over_right), 0)

    def masses(self, edges: Floats) -> Floats:
        bounds = np.concatenate([[-np.inf], edges, [np.inf]])
        return self.between(bounds[:-1], bounds[1:])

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
        self._function, self._is_density = function, is_density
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

    def isf(self, chance: Floats) -> Floats:
        return self.ppf(1 - chance)

    def support(self) -> tuple[float, float]:
        return self._grid[0], self._grid[-1]


def make_law(given: Any) -> Law | BinomialAr1:
    """The law that a spec's `law` field describes. Raises `ValueError` with the remedy."""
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
    for parameter, value in parameters.items():
        if not _is_number(value):
            raise ValueError(f"{parameter} should be a finite number, and is {value!r}. Correct it.")
    return _checked(family(**parameters))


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
    return Law(frozen, isinstance(frozen.dist, stats.rv_discrete))


def _binomial_ar1(family: str, n: Any, beta: Any) -> BinomialAr1:
    if type(n) is not int or not 1 <= n <= 255:
        raise ValueError(f"n of {family} should be a whole number from 1 to 255, and is {n!r}. Correct it.")
    if not _is_pair(beta) or not all(0 <= chance <= 1 for chance in beta):
        raise ValueError(f"beta of {family} should be two probabilities, and is {beta!r}. Correct it.")
    return BinomialAr1(n, (beta[0], beta[1]))

"""From a spec's description of an uncertainty set to bands of masses on given symbols.

Exact laws, bands and contamination become exactly what they say. Everything else becomes bands that
contain it, so a certificate for the bands is one for the set.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import rel_entr

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise_design.model.laws import BinomialAr1, Law, LawRange, make_law
from stopwise_design.model.ranges import NEAR_ENDS, range_bands
from stopwise_design.model.spec import Laws, Masses
from stopwise_design.problem import LawSet

SUM_TOLERANCE = 1e-6
_SHIFT_STEPS = 1500
_LIST_ALL = "List all its values, or use edges."

# The f-divergence of a law from the nominal one, as the part that one outcome adds.
_DIVERGENCES: dict[str, Callable[[Floats, Floats], Floats]] = {
    "kl": lambda law, nominal: rel_entr(law, nominal),
    "reverse_kl": lambda law, nominal: rel_entr(nominal, law),
    "hellinger": lambda law, nominal: (np.sqrt(law) - np.sqrt(nominal)) ** 2 / 2,
    "chi_squared": lambda law, nominal: (law - nominal) ** 2 / np.maximum(nominal, 1e-300),
    "total_variation": lambda law, nominal: np.abs(law - nominal) / 2,
}


@dataclass(frozen=True, eq=False)
class Symbols:
    """What the masses are masses of. `previous` says that theta is the previous symbol."""

    values: tuple[float | str, ...] | None = None
    edges: Floats | None = None
    thetas: int = 1
    previous: bool = False
    staying: float | None = None  # if set, both outer bins are theta 0, and are stayed in with at most this chance
    rough: bool = False  # only for choosing bins: ranges are sampled, not bounded

    @property
    def shape(self) -> tuple[int, int]:
        return self.thetas, len(self.values or ()) if self.edges is None else len(self.edges) + 1


def is_enclosed(laws: Laws) -> bool:
    """Whether the set's bands hold more than the set."""
    parts = (laws.shift, laws.ar_coefficient, laws.divergence, laws.cdf_within, laws.cdf_lower)
    ranged = laws.law is not None and isinstance(make_law(laws.law), LawRange)
    switching = any(member.one_of for member in laws.any_of or ())
    return any(parts) or ranged or switching or any(map(is_enclosed, laws.any_of or laws.one_of or ()))


def law_set(laws: Laws, symbols: Symbols, field: str) -> LawSet:
    """The set on these symbols. `field` says where it stands in the spec, for messages."""
    if laws.any_of:
        base = LawSet.union([law_set(part, symbols, f"{field}.any_of[{i}]") for i, part in enumerate(laws.any_of)])
    elif laws.one_of:
        base = LawSet.one_of([law_set(part, symbols, f"{field}.one_of[{i}]") for i, part in enumerate(laws.one_of)])
    elif laws.lower is not None and laws.upper is not None:
        lower = _rows(laws.lower, symbols, f"{field}.lower")
        upper = _rows(laws.upper, symbols, f"{field}.upper")
        base = _band(lower, upper, field)
    elif laws.cdf_lower is not None and laws.cdf_upper is not None:
        base = _band(*_cdf_band(laws, symbols, field), field)
    elif laws.pmf is not None:
        base = _normalised(_rows(laws.pmf, symbols, f"{field}.pmf"), f"{field}.pmf", "Correct the masses.")
    else:
        base = _from_law(laws, symbols, field)
    return _widened(base, laws).contaminated(laws.contamination or 0.0)


def _tight(lower: Floats, upper: Floats, nominal: Floats | None) -> LawSet:
    """The same bands, with no upper bound that the other symbols' lower bounds put out of reach."""
    free = np.maximum(1 - lower.sum(-1, keepdims=True), 0)
    return LawSet.bands(lower, np.maximum(lower, np.minimum(upper, lower + free)), nominal)


def _rows(masses: Masses, symbols: Symbols, field: str, short: int = 0) -> Floats:
    thetas, count = symbols.shape
    count -= short
    if callable(masses):
        if symbols.values is None:
            raise InputError(f"{field}: a function gives the masses of values. Add [observation] values.")
        states = [(value,) for value in symbols.values] if symbols.previous else [(t,) for t in range(thetas)]
        masses = [[masses(value, *(state if thetas > 1 else ())) for value in symbols.values] for state in states]
    rows: list[Any] = [row for row in masses if isinstance(row, list)]
    rows = rows or [masses]
    if len(rows) not in (1, thetas):
        remedy = f"Give one row, or {thetas}." if thetas > 1 else "Give one row, or add [memory]."
        raise InputError(f"{field}: has {len(rows)} rows, and theta has {thetas} values. {remedy}")
    for row in rows:
        if len(row) != count:
            raise InputError(f"{field}: has {len(row)} entries, and there are {count + short} symbols. Give {count}.")
    array = np.array(rows * (thetas // len(rows)), np.float64)
    if not (array >= 0).all():
        raise InputError(f"{field}: has a mass that is negative or not a number. Correct it.")
    return array


def _in_row(row: int, rows: Floats) -> str:
    return f" in row {row}" if (rows != rows[0]).any() else ""


def _normalised(masses: Floats, field: str, remedy: str) -> LawSet:
    totals = masses.sum(axis=1)
    for row in np.flatnonzero(~(np.abs(totals - 1) <= SUM_TOLERANCE)).tolist():
        raise InputError(f"{field}: the masses{_in_row(row, masses)} sum to {totals[row]:.7g}, not 1. {remedy}")
    return LawSet.single(masses / totals[:, None])


def _band(lower: Floats, upper: Floats, field: str) -> LawSet:
    for row, symbol in np.argwhere(lower > upper).tolist():
        raise InputError(f"{field}: lower is above upper at symbol {symbol}{_in_row(row, lower)}. Correct one.")
    least = lower.sum(axis=1, keepdims=True)
    most = upper.sum(axis=1, keepdims=True)
    for name, excess, totals in (("lower", least - 1, least), ("upper", 1 - most, most)):
        for row in np.flatnonzero(excess > SUM_TOLERANCE).tolist():
            raise InputError(
                f"{field}.{name}: sums to {totals[row, 0]:.7g}{_in_row(row, totals)}, so the masses cannot "
                "sum to one. Lower must sum to at most 1, and upper to at least 1."
            )
    lower = lower / np.maximum(least, 1)
    upper = upper / np.minimum(most, 1)
    return _tight(lower[None], upper[None], lower if np.allclose(lower, upper, rtol=1e-12, atol=0) else None)


def _between_cdfs(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds on masses, from bounds on the cumulated masses of all symbols but the last."""
    ends = [(0, 0)] * (low.ndim - 1) + [(1, 1)]
    low, high = (np.pad(np.clip(cdf, 0, 1), ends, constant_values=(0, 1)) for cdf in (low, high))
    return np.maximum(low[..., 1:] - high[..., :-1], 0), high[..., 1:] - low[..., :-1]


def _cdf_band(laws: Laws, symbols: Symbols, field: str) -> tuple[Floats, Floats]:
    low, high = (_rows(getattr(laws, n), symbols, f"{field}.{n}", short=1) for n in ("cdf_lower", "cdf_upper"))
    if (low > high).any() or (high > 1).any() or (np.diff(low) < 0).any() or (np.diff(high) < 0).any():
        raise InputError(f"{field}: cdf_lower and cdf_upper must rise, in that order, to at most 1. Correct them.")
    return _between_cdfs(low, high)


def _widened(base: LawSet, laws: Laws) -> LawSet:
    lower, upper = base.lower, base.upper
    if laws.band:
        lower, upper = lower * laws.band[0], upper * min(laws.band[1], 1e300)
    elif laws.cdf_within:
        low = np.maximum(lower.cumsum(-1), 1 - (upper.sum(-1, keepdims=True) - upper.cumsum(-1)))
        high = np.minimum(upper.cumsum(-1), 1 - (lower.sum(-1, keepdims=True) - lower.cumsum(-1)))
        lower, upper = _between_cdfs(low[..., :-1] - laws.cdf_within, high[..., :-1] + laws.cdf_within)
    elif laws.divergence:
        part = _DIVERGENCES[laws.divergence.kind]
        radius = laws.divergence.radius
        lower = _furthest(lower, 0.0, part, radius)
        upper = _furthest(upper, 1.0, part, radius)
    else:
        return base
    return _tight(lower, upper, base.nominal)


def _furthest(nominal: Floats, end: float, part: Callable[[Floats, Floats], Floats], radius: float) -> Floats:
    """How far toward `end` one symbol's mass can go. Merging all other symbols cannot raise a divergence."""
    nominal = np.minimum(nominal, 1)
    inside = nominal
    outside = np.full_like(nominal, end)
    for _ in range(60):
        middle = (inside + outside) / 2
        within = part(middle, nominal) + part(1 - middle, 1 - nominal) <= radius
        inside = np.where(within, middle, inside)
        outside = np.where(within, outside, middle)
    return outside


def _from_law(laws: Laws, symbols: Symbols, field: str) -> LawSet:
    law = make_law(laws.law)
    if isinstance(law, BinomialAr1):
        if not symbols.previous or symbols.values != tuple(range(law.n + 1)) or laws.shift or laws.ar_coefficient:
            raise InputError(
                f'{field}.law: binomial_ar1 needs [memory] kind = "previous" and the values 0 to {law.n}, '
                "and takes no shift. Set them so."
            )
        return LawSet.single(law.rows())
    if isinstance(law, LawRange):
        if laws.shift or laws.ar_coefficient:
            raise InputError(f"{field}: has both a range of {law.name} and a shift or ar_coefficient. Keep one.")
        return range_set(law, symbols, field)
    if laws.shift or laws.ar_coefficient:
        return _moving(law, laws, symbols, field)
    return exact_set(law, symbols, field)


def exact_set(law: Law, symbols: Symbols, field: str) -> LawSet:
    if symbols.edges is not None:
        masses = law.masses(symbols.edges)
        remedy = "Check the law's parameters."
    else:
        masses = law.at(_numbers(law, symbols, field))
        remedy = _LIST_ALL
    found = _normalised(np.tile(masses, (symbols.thetas, 1)), f"{field}.law", remedy)
    return replace(found, source=law)


def _numbers(law: Law, symbols: Symbols, field: str) -> Floats:
    """The alphabet, for a law that can have masses on it."""
    if not law.discrete or any(isinstance(value, str) for value in symbols.values or ()):
        raise InputError(f"{field}.law: has no masses on [observation] values. Use pmf, or use edges.")
    return np.array(symbols.values, np.float64)


def range_set(laws: LawRange, symbols: Symbols, field: str) -> LawSet:
    """Every law of the range. It has no nominal law until `discretise` has seen the other hypotheses."""
    edges = symbols.edges
    bin_of = np.arange(symbols.shape[1])
    if edges is None:
        values = _numbers(laws.at(laws.first), symbols, field)
        for end in (laws.first, laws.last):
            _normalised(laws.at(end).at(values)[None], f"{field}.law", _LIST_ALL)
        edges = np.sort(values)[1:]
        bin_of = np.argsort(np.argsort(values))
    try:
        lower, upper = range_bands(laws, edges, symbols.rough)
    except ValueError as error:
        raise InputError(f"{field}.law: {error}") from None
    lower, upper = (bound[:, None, bin_of].repeat(symbols.thetas, axis=1) for bound in (lower, upper))
    return _tight(lower, upper, None)


def _moving(law: Law, laws: Laws, symbols: Symbols, field: str) -> LawSet:
    """A law whose location is uncertain: by a `shift`, or because the previous value is known only by its bin."""
    edges = symbols.edges
    if edges is None or law.discrete:
        raise InputError(f"{field}: shift and ar_coefficient need a continuous law and bins. Use any_of instead.")
    if laws.ar_coefficient:
        if not symbols.previous:
            raise InputError(f'{field}.ar_coefficient: needs [memory] kind = "previous". Add it.')
        if len(edges) < 2:
            raise InputError(
                f"{field}.ar_coefficient: with two bins the previous value is always unbounded, so the next could be "
                "anything. Use at least 3 bins; a few dozen lose much less."
            )
        spans = pairwise(laws.ar_coefficient * edges)
        outside = np.array([np.zeros(len(edges) + 1), np.ones(len(edges) + 1)])
        if symbols.staying:
            outside[1, [0, -1]] = symbols.staying / 2
        bands = np.array([outside, *(_shifted(law, edges, min(span), max(span), symbols.rough) for span in spans)])
        return _tight(bands[None, :, 0], bands[None, :, 1], None)
    # One band around a long range would hold laws far worse than its ends, so the ends get their own.
    first, last = laws.shift or (0, 0)
    near = law.spread() * NEAR_ENDS
    cuts = np.concatenate([first + near, last - near])
    cuts = np.unique([first, last, *cuts[(cuts > first) & (cuts < last)]])
    bands = np.array([_shifted(law, edges, a, b, symbols.rough) for a, b in list(pairwise(cuts)) or [(0, 0)]])
    bands = bands[:, :, None].repeat(symbols.thetas, axis=2)
    return _tight(bands[:, 0], bands[:, 1], np.tile(law.masses(edges), (symbols.thetas, 1)))


def _shifted(law: Law, edges: Floats, first: float, last: float, rough: bool) -> tuple[Floats, Floats]:
    """The least and the greatest mass of each bin, over all shifts of the law from `first` to `last`.

    Within a step from shift a to shift b, a bin [l, r) holds at least the mass of [l - a, r - b) and at
    most that of [l - b, r - a), whatever the law's shape.
    """
    reach = 8 * law.spread()
    low = edges[0] - law.frozen.ppf(0.5) - reach
    high = edges[-1] - law.frozen.ppf(0.5) + reach
    steps = np.linspace(np.clip(low, first, last), np.clip(high, first, last), 33 if rough else _SHIFT_STEPS)
    steps = np.clip(np.concatenate([[first], steps, [last]]), -1e300, 1e300)[:, None]
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])
    left, right = bounds[:-1] - steps, bounds[1:] - steps
    if rough:
        masses = law.between(left, right)
        return masses.min(axis=0), masses.max(axis=0)
    return law.between(left[:-1], right[1:]).min(axis=0), law.between(left[1:], right[:-1]).max(axis=0)

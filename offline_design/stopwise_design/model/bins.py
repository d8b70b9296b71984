"""Choosing the symbols where a spec does not give them, and measuring the information that bins lose.

Information is the Bhattacharyya distance between two hypotheses' least favourable laws; run lengths are
about inversely proportional to it. The loss is that of the pair that loses the largest share.
"""

from collections.abc import Mapping
from itertools import combinations, product

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise_design.certificate.separation import closest_pair, distance
from stopwise_design.model.counts import edges_for_totals, even_edges, usual_counts
from stopwise_design.model.laws import BinomialAr1, Law, LawRange, make_law
from stopwise_design.model.sets import Symbols, law_set
from stopwise_design.model.spec import Laws, Spec
from stopwise_design.problem import LawSet

MAX_BINS = 64
_FINE = 400
_CHAIN_BINS = 56
_CHAIN_REACH = 3.2  # standard deviations of an AR(1) process, which it exceeds about once in 700
_MOST_COEFFICIENT = 0.99  # for that reach, which grows without bound toward 1

Sets = Mapping[str, Laws]  # by their field in the spec


def _laws(sets: Sets) -> list[Law | BinomialAr1]:
    """Every law that the sets name, with a range standing for its finite ends."""
    given = [make_law(leaf.law) for laws in sets.values() for leaf in laws.leaves() if leaf.law is not None]
    return [end for law in given for end in (law.ends() if isinstance(law, LawRange) else [law])]


def _alphabet(laws: list[Law], most: int) -> Symbols | None:
    """All the laws' values, if they are few."""
    each = [atoms for law in laws if (atoms := law.atoms(most)) is not None]
    values = np.unique(np.concatenate([*each, []]))
    if len(each) < len(laws) or not 2 <= len(values) <= most:
        return None
    return Symbols(values=tuple(int(atom) if atom % 1 == 0 else atom for atom in values.tolist()))


def _unit_bins(leaves: list[Laws]) -> Symbols | None:
    """A bin for each count that occurs, if they are few. Only for laws that nothing widens."""
    usual = None if any(leaf.widenings() for leaf in leaves) else usual_counts(leaves)
    if usual is None or usual[1] - usual[0] >= MAX_BINS:
        return None
    return Symbols(edges=even_edges(*usual))


def choose_symbols(spec: Spec, sets: Sets, aim: float) -> Symbols:
    """An alphabet if the laws have few values between them, and otherwise edges that lose about the share `aim`."""
    bins = spec.observation.bins
    laws = _laws(sets)
    leaves = [leaf for each in sets.values() for leaf in each.leaves()]
    for law in laws:
        if isinstance(law, BinomialAr1):
            return Symbols(values=tuple(range(law.n + 1)))
    for leaf in leaves:
        if isinstance(row := leaf.lower if leaf.pmf is None else leaf.pmf, list):
            return Symbols(values=tuple(range(len(row[0] if isinstance(row[0], list) else row))))
        if leaf.law is None:
            raise InputError("observation: cannot be chosen from these hypotheses. Give values or edges.")
    plain = [law for law in laws if isinstance(law, Law)]
    given = [make_law(leaf.law) for leaf in leaves]
    endless = any(isinstance(law, LawRange) and len(law.ends()) < 2 for law in given)
    if not endless and (alphabet := _alphabet(plain, bins or MAX_BINS)):
        return alphabet
    if not bins and (even := edges_for_totals(spec)) is not None:
        return Symbols(edges=even)
    if not bins and (counts := _unit_bins(leaves)):
        return counts
    if any(leaf.ar_coefficient for leaf in leaves):
        return Symbols(edges=_chain_edges(leaves, bins or _CHAIN_BINS))
    fine = _fine_edges(sets)
    ladder = _merge_ladder(fine, _fine_pairs(sets, fine))
    if bins:
        return Symbols(edges=ladder[min(bins, max(ladder))][0])
    enough = min((count for count, (_, loss) in ladder.items() if loss <= aim), default=MAX_BINS)
    if any(leaf.divergence or leaf.cdf_within for leaf in leaves):
        # The band around such a ball grows with the number of bins, so a few bins can tell more than many.
        sizes = [count for count in (2, 3, 4, 5, 6, 8, 12, 16, 24, enough) if count in ladder]
        enough = max(sizes, key=lambda count: min(_distances(sets, Symbols(edges=ladder[count][0]))))
    return Symbols(edges=ladder[min(enough, MAX_BINS)][0])


def information_lost(hypotheses: Sets, symbols: Symbols) -> float | None:
    """The share of information that the bins, and any bands drawn around sets, lose. None if not known."""
    leaves = [leaf for laws in hypotheses.values() for leaf in laws.leaves()]
    if symbols.edges is None or any(leaf.law is None for leaf in leaves):
        return None
    if any(leaf.ar_coefficient for leaf in leaves):
        if any(laws.one_of for laws in hypotheses.values()):
            return None
        whole = _unbinned_chain_distances(hypotheses, symbols.edges)
    else:
        fine = np.union1d(_fine_edges(hypotheses), symbols.edges)
        symbols = Symbols(edges=symbols.edges)
        whole = [_distance(*pair) for pair in _fine_pairs(hypotheses, fine)]
    kept = _distances(hypotheses, symbols)
    return max([1 - part / total for part, total in zip(kept, whole, strict=True) if total > 1e-12] + [0.0])


def _distance(one: Floats, other: Floats) -> float:
    thetas, count = one.shape
    return distance(one, other, np.tile(np.arange(count) % thetas, (thetas, 1)))


def _pairs(sets: list[LawSet]) -> list[tuple[Floats, Floats]]:
    return [
        closest_pair(*pair) for first, second in combinations(sets, 2) for pair in product(first.fixed, second.fixed)
    ]


def _distances(sets: Sets, symbols: Symbols) -> list[float]:
    return [_distance(*pair) for pair in _pairs([law_set(laws, symbols, field) for field, laws in sets.items()])]


def _centre(laws: Laws) -> Laws:
    """The set with its balls shrunk to their centres, and no dependence on the previous value."""
    changes: dict[str, object] = {"divergence": None, "cdf_within": None, "ar_coefficient": None}
    for kind in ("any_of", "one_of"):
        if members := getattr(laws, kind):
            changes[kind] = [_centre(member) for member in members]
    return laws.model_copy(update=changes)


def _fine_pairs(sets: Sets, edges: Floats) -> list[tuple[Floats, Floats]]:
    return _pairs([law_set(_centre(laws), Symbols(edges=edges, rough=True), field) for field, laws in sets.items()])


def _fine_edges(sets: Sets) -> Floats:
    laws = [law for law in _laws(sets) if isinstance(law, Law)]
    count = max(_FINE // len(laws), 60)
    points = [law.cuts(count) for law in laws]
    # Laws that lie far apart are told apart in the gap between them.
    with np.errstate(all="ignore"):
        medians = np.unique([law.frozen.ppf(0.5) for law in laws])
    middles = (medians[1:] + medians[:-1]) / 2
    return np.unique(np.concatenate([*points, np.floor(middles) + 0.5 if laws[0].discrete else middles]))


def _merge_ladder(edges: Floats, pairs: list[tuple[Floats, Floats]]) -> dict[int, tuple[Floats, float]]:
    """By number of bins, the edges and the loss left by always merging the two neighbours that lose least."""
    masses = np.array(pairs)[:, :, 0]  # [pair, side, bin]
    # Beyond this overlap one observation decides, and more precision buys nothing.
    whole = np.sqrt(masses.prod(axis=1)).sum(axis=1) + 1e-16
    worth = np.maximum(-np.log(whole), 1e-9)
    ladder = {}
    while True:
        overlaps = np.sqrt(masses[:, 0]) * np.sqrt(masses[:, 1])
        now = overlaps.sum(axis=1) + 1e-16
        ladder[len(edges) + 1] = edges, float((np.log(now / whole) / worth).max())
        if len(edges) == 1:
            return ladder
        merged = masses[..., 1:] + masses[..., :-1]
        growth = np.sqrt(merged[:, 0]) * np.sqrt(merged[:, 1]) - overlaps[:, 1:] - overlaps[:, :-1]
        cut = int(np.argmin((np.log1p(np.maximum(growth, 0) / now[:, None]) / worth[:, None]).sum(axis=0)))
        masses = np.delete(masses, cut, axis=2)
        masses[..., cut] = merged[..., cut]
        edges = np.delete(edges, cut)


def _chain_edges(leaves: list[Laws], count: int) -> Floats:
    """Even bins over the range in which the AR(1) processes spend their time."""
    ends = []
    for leaf in leaves:
        law = make_law(leaf.law)
        coefficient = float(np.clip(leaf.ar_coefficient or 0, -_MOST_COEFFICIENT, _MOST_COEFFICIENT))
        if isinstance(law, Law):
            centre = law.frozen.ppf(0.5) / (1 - coefficient)
            reach = _CHAIN_REACH * law.spread() / np.sqrt(1 - coefficient**2)
            ends += [centre - reach, centre + reach]
    return np.linspace(min(ends), max(ends), count + 1)[1:-1]


def _unbinned_chain_distances(hypotheses: Sets, edges: Floats) -> list[float]:
    """The distances of the processes seen through much finer bins, with the previous value known exactly."""
    margin = (edges[-1] - edges[0]) / 8 + 1e-9
    points = np.linspace(edges[0] - margin, edges[-1] + margin, 121)
    fine = (points[1:] + points[:-1]) / 2
    sets = []
    for field, laws in hypotheses.items():
        slope = laws.leaves()[0].ar_coefficient or 0.0
        rows = [law_set(_centre(laws), Symbols(edges=fine - slope * point, rough=True), field) for point in points]
        lower, upper = (np.concatenate([getattr(row, end) for row in rows], axis=1) for end in ("lower", "upper"))
        sets.append(LawSet(lower, upper, rows[0].outliers))
    return [_distance(*pair) for pair in _pairs(sets)]

"""Laws of counts: whether their total tells all, and the even bins on which a table can go by it."""

import math
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from stopwise.arrays import Floats
from stopwise_design.model.laws import Law, LawRange, make_law
from stopwise_design.model.spec import ANYTHING, MAX_SYMBOLS, Laws, Spec

_RARE_ABOVE = 1e-9  # the chance of a count above the last bin's
_RARE_BELOW = 1e-18  # and below the first's; so small that most plans take low counts as they are
_PROBES = 60  # counts of each law at which the family's form is checked
_STRAIGHT = 1e-7  # by how much log-likelihood ratios may leave a line, relative to their size
_CORRIDOR = 8.0  # about the span of log-likelihood ratios within which a test goes on
_STAGES = 50.0  # about the longest test, times the variance of one observation's log-likelihood ratio
_MOST_LINKS = 30_000_000  # of a table that has a bin for each count
_MOST_BINS = 600
_WIDEST = 1 / 7.5  # of a bin, in standard deviations; such bins lose 0.15% of the information


def _named(leaf: Laws) -> list[Law]:
    """A set's law, or the finite ends of its range. Empty if it has other laws than those of SciPy or Python."""
    law = None if leaf.law is None else make_law(leaf.law)
    if isinstance(law, LawRange):
        return law.ends()
    return [law] if isinstance(law, Law) else []


def _all_named(laws: Laws) -> list[Law]:
    return [law for leaf in laws.leaves() for law in _named(leaf)]


def _parts(laws: Laws) -> Iterator[Laws]:
    yield laws
    for member in laws.any_of or laws.one_of or ():
        yield from _parts(member)


def _slopes(sets: list[list[Law]]) -> list[Floats] | None:
    """Of each law's log masses over the count, less the mean of all. None unless those are straight lines.

    NaN for a law of one value, such as the end of a range from 0, which is the limit of any family.
    """
    laws = [law for own in sets for law in own]
    counts = np.unique(np.concatenate([law.quantiles(_PROBES) for law in laws]))
    logs = np.array([law.log_density(counts) for law in laws])
    spread = np.isfinite(logs).sum(axis=1) > 1
    possible = np.isfinite(logs[spread]).any(axis=0)
    logs = logs[spread][:, possible]
    if not logs.size or not np.isfinite(logs).all():
        return None
    ratios = logs - logs.mean(axis=0)
    steps = counts[possible] - counts[possible][0]
    fitted = (ratios[:, -1] - ratios[:, 0]) / steps[-1]
    if np.abs(ratios[:, :1] + fitted[:, None] * steps - ratios).max() > _STRAIGHT * np.abs(ratios).max():
        return None
    slopes = np.full(len(laws), np.nan)
    slopes[spread] = fitted
    return np.split(slopes, np.cumsum([len(own) for own in sets])[:-1])


def obstacle(spec: Spec) -> str | None:
    """What keeps the best test from going by the total of its counts, with any remedy. None if nothing does."""
    sets: dict[str, Laws] = {f"hypotheses.{name}": laws for name, laws in spec.hypotheses.items()}
    sets |= {f"run_length[{index}]": term for index, term in enumerate(spec.run_length)}
    for field, laws in sets.items():
        if not all(law.discrete for law in _all_named(laws)):
            return f"{field} has a continuous law, and a plan is for counts."
    for field, laws in sets.items():
        for part in _parts(laws):
            for widening in part.widenings():
                return (
                    f"with the {widening} of {field}, a count's weight as evidence is not in proportion to its size. "
                    f"Design a plan without {widening}, and see what that costs with `stopwise certify --against`."
                )
            if part.any_of:
                return f"the any_of of {field} may switch laws at each count. If one holds throughout, write one_of."
    for index, term in enumerate(spec.run_length):
        if term.under == ANYTHING or (isinstance(term.under, list) and len(set(term.under)) > 1):
            return f"run_length[{index}] is under laws that may switch at each count. Give it a single law."
    for field, laws in sets.items():
        if laws.sources() != ["under"] and not all(map(_named, laws.leaves())):
            return f"{field} is given by its masses. Name its family, such as binom, poisson, geom or nbinom."
    slopes = _slopes([_all_named(laws) for laws in sets.values()])
    if slopes is None:
        return (
            "under these laws, counts with the same total are not equally strong evidence. They are if the laws "
            "differ only in the mu of poisson, or in the p of bernoulli, binom, geom or nbinom."
        )
    hypotheses = slopes[: len(spec.hypotheses)]
    for (name, laws), own in zip(spec.hypotheses.items(), hypotheses, strict=True):
        others = np.concatenate([each for each in hypotheses if each is not own])
        between = (others < own.min()).any() and (others > own.max()).any()
        if any(map(_is_range, laws.leaves())) and (between or laws.one_of):
            return (
                f"hypotheses.{name} has a range with no one end that is nearest to all other hypotheses. Write its "
                "ends as a one_of, and check the range with `stopwise certify --against`."
            )
    return None


def _is_range(leaf: Laws) -> bool:
    return leaf.law is not None and isinstance(make_law(leaf.law), LawRange)


def usual_counts(leaves: list[Laws]) -> tuple[int, int] | None:
    """The least and the greatest count that need a bin of their own. None unless all laws are of counts.

    A range counts by its inner end: beyond the counts of that, it is plain which way the evidence points.
    """
    named = [_named(leaf) for leaf in leaves]
    if not all(ends and all(end.counts for end in ends) for ends in named):
        return None
    with np.errstate(all="ignore"):
        least = min(max(end.frozen.ppf(_RARE_BELOW) for end in ends) for ends in named)
        greatest = max(min(end.frozen.isf(_RARE_ABOVE) for end in ends) for ends in named)
    if not math.isfinite(greatest - least):
        return None
    return int(least), int(max(greatest, least + 1))


def even_edges(least: int, greatest: int, width: int = 1) -> Floats:
    """Of bins that each begin at a multiple of the width."""
    return np.arange(least // width + 1, greatest // width + 1, dtype=np.float64) * width - 0.5


def edges_for_totals(spec: Spec) -> Floats | None:
    """Even bins, if the spec is a test that can go by the total. They are one count wide where that is affordable."""
    if spec.watch or spec.memory or spec.baseline or obstacle(spec):
        return None
    own = [term for term in spec.run_length if term.under is None]
    usual = usual_counts([leaf for laws in (*spec.hypotheses.values(), *own) for leaf in laws.leaves()])
    if usual is None:
        return None
    least, greatest = usual
    width = _width(spec, greatest - least + 1)
    edges = even_edges(least, greatest, width)
    return edges if 0 < len(edges) < MAX_SYMBOLS else None


def _width(spec: Spec, counts: int) -> int:
    """The least at which the table for the two closest laws is affordable, unless that would lose information."""
    named = [_all_named(laws) for laws in spec.hypotheses.values()]
    slopes = _slopes(named)
    if slopes is None:
        return 1
    sets = [zip(own, laws, strict=True) for own, laws in zip(slopes, named, strict=True)]
    rivals = [pair for two in combinations(map(list, sets), 2) for pair in product(*two)]
    distinct = [
        (abs(slope - other_slope), min(law.frozen.std(), other.frozen.std()))
        for (slope, law), (other_slope, other) in rivals
        if abs(slope - other_slope) > 0
    ]
    if not distinct:
        return 1
    apart, deviation = min(distinct)
    stages = min(_STAGES / (apart * deviation) ** 2, spec.stopping.max_observations or math.inf)
    links = counts * stages * _CORRIDOR / apart
    affordable = math.ceil(max(math.sqrt(links / _MOST_LINKS), counts / _MOST_BINS))
    return max(min(affordable, int(_WIDEST * deviation)), 1)

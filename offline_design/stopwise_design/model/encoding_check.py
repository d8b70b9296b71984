"""Holding a spec's masses against the symbols that the runtime itself gives to values."""

from collections.abc import Iterable

import numpy as np

from stopwise.arrays import Floats
from stopwise.engine.kernel import symbols_of
from stopwise.errors import InputError
from stopwise.policy import Encoding
from stopwise_design.model.laws import Law, LawRange, make_law
from stopwise_design.model.spec import Laws
from stopwise_design.problem import LawSet

_PROBES = 512  # quantiles that stand for a law whose atoms cannot be listed
_TOLERANCE = 1e-5  # for listed atoms, of which an alphabet may leave out a trace
_RESIDUAL_ROUNDING = 1e-7  # relative; what computing a residual may move a value by
_ATOM = 1e-4  # a greater mass within that rounding is an atom


def _named_laws(laws: Laws) -> list[Law]:
    given = [make_law(leaf.law) for leaf in laws.leaves() if leaf.law is not None and not leaf.ar_coefficient]
    ends = [end for law in given if isinstance(law, LawRange) for end in law.ends()]
    return ends + [law for law in given if isinstance(law, Law)]


def clear_of_atoms(edges: Floats, sets: Iterable[Laws]) -> Floats:
    """Edges for computed residuals. One on an atom moves just below it, so that rounding cannot decide the bin."""
    blur = _RESIDUAL_ROUNDING * np.maximum(np.abs(edges), np.ptp(edges) or 1.0)
    struck = np.zeros(len(edges), bool)
    for law in (law for laws in sets for law in _named_laws(laws)):
        near = law.between(edges - blur, edges + blur)
        wider = law.between(edges - 2 * blur, edges + 2 * blur)
        struck |= near > (0 if law.discrete else np.maximum(_ATOM, 0.9 * wider))
    return np.unique(edges - 3 * blur * struck)


def check_masses(laws: Laws, found: LawSet, encoding: Encoding, field: str) -> None:
    """Raise `InputError` unless each law that a set names, passed through the runtime's encoding, lies in its bands."""
    if encoding.values and (symbols_of(encoding, encoding.values) != np.arange(encoding.symbols)).any():
        raise InputError("observation.values: two of them are the same number to a 64-bit float. Rescale them.")
    for law in _named_laws(laws):
        values, weights, tolerance = _probes(law)
        symbols = symbols_of(encoding, values)
        masses = np.bincount(symbols[symbols >= 0], weights[symbols >= 0], encoding.symbols)
        above_floor = (masses >= found.lower - tolerance).all(axis=-1)
        under_ceiling = (masses <= found.ceiling + tolerance).all(axis=-1)
        if not (above_floor & under_ceiling).any():
            raise InputError(
                f"{field}.law: its values do not fall into the symbols as its distribution function says, so no "
                "certificate for it could be trusted. Give its masses as pmf, with [observation] values or edges."
            )


def _probes(law: Law) -> tuple[Floats, Floats, float]:
    """Values with weights that make up the law, and by how much a bin's mass may differ from theirs."""
    if law.listed is not None:
        return *law.listed, _TOLERANCE
    values = law.quantile((np.arange(_PROBES) + 0.5) / _PROBES)
    return values, np.full(_PROBES, 1 / _PROBES), 2 / _PROBES

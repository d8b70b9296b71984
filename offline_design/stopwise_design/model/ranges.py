"""Bands that contain a family's laws over a range of one parameter.

The parameter must order the family: at every edge, the chance F of a value below it must move one way. Within a step
of the parameter F then stays between its values at the step's two ends, so the mass of a bin [l, r) is at least
`min F(r) - max F(l)` and at most `max F(r) - min F(l)`.

That is wide for a narrow bin, such as a single count. In an exponential family a bin's mass rises to one peak and then
falls, so away from the peak it stays between its values at a step's ends. At the peak it exceeds the greater by at most
the factor `exp(rise of the natural parameter * rise of the mean / 4)`, by Hölder's inequality and since the log of the
normalising sum is convex.

Distances along the range are in standard deviations of one observation: twice the distance between the square roots
of two laws' masses.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import special

from stopwise.arrays import Floats
from stopwise_design.model.laws import LawRange

# One band around a long range would hold laws far worse than its ends, so it is cut at these distances from each.
NEAR_ENDS = np.array([0.4, 1.6])
_FIRST_STEPS = 64
_STEP = 0.004  # the distance of one step, which over a bin's width is about the share by which its band is too wide
_STEP_AT_ENDS, _STEP_GROWTH = 1e-6, 0.01  # the least step, and its share of the distance from the nearer end
_EXPONENTIAL_STEP = 0.02
_ROUGH_STEP = 0.1
_MOST_STEPS = 12_000
_HALVINGS = 60
_ROUNDING = 1e-12
_AT_PEAK = 1 - 1e-9  # of a bin's greatest mass, from which rounding could hide on which side the peak lies
# The natural parameter of exponential families, by their name and the parameter that has the range.
_NATURAL: dict[tuple[str, str], Callable[[Floats], Floats]] = {
    ("poisson", "mu"): np.log,
    ("binom", "p"): special.logit,
    ("geom", "p"): lambda p: np.log1p(-p),
    ("nbinom", "p"): lambda p: np.log1p(-p),
}


def range_bands(laws: LawRange, edges: Floats, rough: bool) -> tuple[Floats, Floats]:
    """The lower and upper masses [piece, bin]. If `rough`, they are sampled and not bounded."""
    natural = _NATURAL.get((laws.family.name, laws.name))
    steps = (_ROUGH_STEP,) * 2 if rough else (_EXPONENTIAL_STEP,) * 2 if natural else (_STEP_AT_ENDS, _STEP)
    values, under, over = _along(laws, np.concatenate([[-np.inf], edges, [np.inf]]), *steps)
    whole = laws.whole and len(values) == laws.last - laws.first + 1
    rises = np.diff(under, axis=0)
    if ((rises.max(axis=0) > _ROUNDING) & (rises.min(axis=0) < -_ROUNDING)).any():
        raise ValueError(f"{laws.name} does not order the laws of {laws.family.name}. List some of them in any_of.")
    masses = _masses(under, over, under, over)
    lower = np.minimum(masses[:-1], masses[1:])
    upper = np.maximum(masses[:-1], masses[1:])
    least = np.minimum(under[:-1], under[1:]), np.maximum(over[:-1], over[1:])
    most = np.maximum(under[:-1], under[1:]), np.minimum(over[:-1], over[1:])
    if natural and not rough:
        with np.errstate(all="ignore"):
            excess = np.exp(np.diff(natural(values)) * np.diff(laws.at(values).frozen.mean()) / 4)
            peak = np.fmin(upper * excess[:, None], _masses(*least, *most))
        upper = np.where(upper < _AT_PEAK * masses.max(axis=0), upper, np.maximum(upper, peak))
    elif not (rough or whole):
        lower, upper = _masses(*most, *least), _masses(*least, *most)
    travelled = _distances(masses).cumsum()
    places = np.concatenate([NEAR_ENDS, travelled[-1] - NEAR_ENDS]) if len(edges) > 1 else np.zeros(0)
    cuts = np.union1d(np.searchsorted(travelled, places), [0, len(travelled)])
    pieces = [slice(first, end) for first, end in pairwise(cuts.tolist())]
    return np.array([lower[p].min(axis=0) for p in pieces]), np.array([upper[p].max(axis=0) for p in pieces])


def _masses(under_left: Floats, over_left: Floats, under_right: Floats, over_right: Floats) -> Floats:
    """The bins' masses, with the first two arrays taken at their left edges and the last two at their right ones."""
    from_below = under_right[:, 1:] - under_left[:, :-1]
    from_above = over_left[:, :-1] - over_right[:, 1:]
    return np.maximum(np.where(under_left[:, :-1] < 0.5, from_below, from_above), 0)


def _distances(masses: Floats) -> Floats:
    return np.asarray(2 * np.linalg.norm(np.diff(np.sqrt(masses), axis=0), axis=1))


def _along(laws: LawRange, bounds: Floats, at_ends: float, step: float) -> tuple[Floats, Floats, Floats]:
    """Values of the parameter about `step` apart, and at each the chances [value, bound] under and over each bound.

    Steps shrink to `at_ends`, since the laws there are the least favourable, and any excess lengthens tests.
    """
    whole = laws.whole
    values = np.zeros(0)
    chances = np.zeros((2, 0, len(bounds)))
    new = np.array([laws.first, laws.last])
    for _ in range(_HALVINGS):
        places = np.searchsorted(values, new)
        values = np.insert(values, places, new)
        chances = np.insert(chances, places, laws.at(new[:, None]).below(bounds), axis=1)
        under, over = chances
        if np.isnan(under).any():
            raise ValueError(f"SciPy cannot compute {laws.family.name} over this range of {laws.name}. Narrow it.")
        distances = _distances(_masses(under, over, under, over))
        travelled = distances.cumsum()
        from_end = np.minimum(travelled - distances, travelled[-1] - travelled)
        wide = (distances > np.clip(_STEP_GROWTH * from_end, at_ends, step)) | (len(values) <= _FIRST_STEPS)
        # Halving on this scale crosses many orders of magnitude in a few turns.
        middles = np.sinh((np.arcsinh(values[:-1]) + np.arcsinh(values[1:])) / 2)[wide].clip(laws.first, laws.last)
        new = np.setdiff1d(middles.round() if whole else middles, values)
        if not 0 < len(new) <= _MOST_STEPS - len(values):
            break
    return values, under, over

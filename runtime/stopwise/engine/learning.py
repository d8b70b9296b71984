"""Learning a fixed baseline from a key's own values, in constant memory.

Three running estimates are kept: the level m, the scale s, and the size d of the change from one value to the next,
from which the correlation is `1 - d^2 / (2 s^2)`. Each moves by a gain times a clipped deviation. In the first third
of the warm-up the gain is large, which forgets a bad start, and from then on it is 1 / n, which averages.

The estimates become the key's baseline at the end of the warm-up. A few hundred values of a strongly correlated series
say little, so a watched key goes on learning while it is calm, and its baseline is renewed whenever n has doubled.
"""

from typing import Any, NamedTuple

import numpy as np

from stopwise.compiling import compiled, inlined
from stopwise.engine.baseline import symmetric
from stopwise.policy.baselines import Baselines

LEARNER = np.dtype(
    [
        ("level", "<f8"),  # m; for a usual value, the first candidate
        ("scale", "<f8"),  # s
        ("change", "<f8"),  # d
        ("last", "<f8"),  # the value before
        ("rival", "<f8"),  # the second candidate for a usual value
        ("previous", "<f4"),  # the value before, in units of s and made symmetric
        ("seen", "<i4"),  # values learnt from; 0 if the key is not learning
        ("still", "<i4"),  # changes in a row that were tiny beside s
        ("votes", "<i4"),  # for `level`
        ("rival_votes", "<i4"),
    ]
)
_ROUGH_MEMORY = 5  # the inverse of the large gain
_CLIP = 2.5
_CLIPPED_VARIANCE = 0.9776  # of a standard normal value clipped at 2.5
_TINY, _STILL = 1 / 30, 5  # so many changes under this share of s show that s came from a wild start
_RENEWALS = 32  # learning ends at this multiple of the warm-up
_SCALE_ERRORS = 2.0  # over the root of n: by how much a learnt scale is widened
_CORRELATION_ERRORS = (0.0, 1.5)  # standard errors above the estimate, between which the fleet's correlation is taken
_MOST_CORRELATION = 0.999
_RESOLUTION = 1e-9  # relative to the level; differences below it are rounding


class Prior(NamedTuple):
    """What the policy says of a key that it has not seen."""

    correlation: float
    below: float  # the log of the greatest normal chance of a value below the usual one
    at: float
    above: float


@compiled(allocates=False)
def learn(baselines: Baselines, prior: Prior, state: Any, learner: Any, value: float, spread: float) -> None:
    """One value, with the profile's level taken off. `state` is the key's `baseline.STATE`."""
    warm_up = baselines.warm_up
    learner["seen"] += 1
    seen = learner["seen"]
    state["learning"] = max(warm_up - seen, 0)
    if baselines.usual:
        _vote(learner, value)
        if seen == warm_up:
            _adopt_usual(prior, state, learner)
            learner["seen"] = 0
        return
    averaged = seen - warm_up // 3 + _ROUGH_MEMORY - 1
    if seen == 1 or (averaged < _ROUGH_MEMORY and learner["still"] >= _STILL):
        _start(learner, value)
    else:
        skew = baselines.fitted[state["row"]]["skew"]
        _track(learner, value, spread, skew, 1 / max(averaged, _ROUGH_MEMORY))
    multiple = seen // warm_up
    if seen % warm_up == 0 and multiple & (multiple - 1) == 0:
        _adopt(prior, state, learner, averaged)
        if multiple == _RENEWALS:
            learner["seen"] = 0


@inlined
def _start(learner: Any, value: float) -> None:
    learner["level"] = learner["last"] = value
    learner["scale"] = learner["change"] = 0.0
    learner["previous"] = 0.0
    learner["still"] = 0


@inlined
def _clipped(deviation: float) -> float:
    return min(max(deviation, -_CLIP), _CLIP)


@inlined
def _rescaled(size: float, deviation: float, gain: float) -> float:
    """A running root mean square, after a deviation that is given in units of it."""
    return float(size * np.sqrt(1 + gain * (_clipped(deviation) ** 2 / _CLIPPED_VARIANCE - 1)))


@inlined
def _track(learner: Any, value: float, spread: float, skew: float, gain: float) -> None:
    tiny = abs(value - learner["last"]) < _TINY * learner["scale"] * spread
    learner["still"] = learner["still"] + 1 if tiny else 0
    learner["last"] = value
    deviation = (value - learner["level"]) / spread
    if learner["scale"] == 0:
        learner["scale"] = learner["change"] = abs(deviation)
    scale = learner["scale"]
    if scale == 0:
        return
    r = _clipped(symmetric(deviation / scale, skew))
    learner["change"] = _rescaled(learner["change"], (r - learner["previous"]) * scale / learner["change"], gain)
    learner["level"] += gain * r * scale
    learner["scale"] = _rescaled(scale, r, gain)
    learner["previous"] = (1 - gain) * r * scale / learner["scale"]
    if not (np.isfinite(learner["level"] + learner["scale"] + learner["change"]) and learner["change"] > 0):
        _start(learner, value)


@inlined
def _least_scale(level: float) -> float:
    return max(_RESOLUTION * abs(level), 1e-300)


@inlined
def _adopt(prior: Prior, state: Any, learner: Any, averaged: int) -> None:
    """Too low a correlation raises false alarms, and too high a one hides faults, so the fleet's is preferred."""
    scale = max(learner["scale"], _least_scale(learner["level"]))
    change = learner["change"] / scale if learner["scale"] else np.sqrt(2.0)
    own = max(1 - change * change / 2, 0.0)
    error = np.sqrt((1 - own * own) / averaged)
    least = own + _CORRELATION_ERRORS[0] * error
    most = own + _CORRELATION_ERRORS[1] * error
    correlation = min(max(prior.correlation, least), most, _MOST_CORRELATION)
    innovation_variance = (1 - correlation) ** 2 + 2 * correlation * (1 - own)
    widening = np.sqrt(innovation_variance / (1 - correlation * correlation)) * (1 + _SCALE_ERRORS / np.sqrt(averaged))
    state["level"] = learner["level"]
    state["scale"] = max(scale * widening, _least_scale(learner["level"]))
    state["correlation"] = correlation
    state["held"] = np.nan


@inlined
def _vote(learner: Any, value: float) -> None:
    """The count of Misra and Gries, which keeps every value that makes up over a third."""
    if learner["seen"] == 1:
        learner["votes"] = learner["rival_votes"] = 0
    if learner["rival_votes"] and value == learner["rival"]:
        learner["rival_votes"] += 1
    elif value == learner["level"] or learner["votes"] == 0:
        learner["level"] = value
        learner["votes"] += 1
    elif learner["rival_votes"] == 0:
        learner["rival"] = value
        learner["rival_votes"] = 1
    else:
        learner["votes"] -= 1
        learner["rival_votes"] -= 1


@inlined
def _adopt_usual(prior: Prior, state: Any, learner: Any) -> None:
    """Of the two candidates, the one under which the warm-up looks more normal. The commoner may be so by chance."""
    level = learner["level"]
    rival = learner["rival"]
    rival_side, level_side = (prior.above, prior.below) if rival > level else (prior.below, prior.above)
    for_level = learner["votes"] * prior.at + learner["rival_votes"] * rival_side
    for_rival = learner["rival_votes"] * prior.at + learner["votes"] * level_side
    state["level"] = rival if for_rival > for_level else level
    state["scale"] = _least_scale(state["level"])
    state["held"] = np.nan

"""From the estimates of one or many series to the hypotheses of one policy, in standard units.

A value's score is its distance from its baseline, in scales, after the correlation is taken out. A lasting shift of d
standard deviations moves the scores by `gain * d`. With the tolerance t, the shift s and the outliers' share e:

    normal      the scores' mean is within -t and t, and a share e of them may be anything
    high, low   their mean is s or more from 0, with the same share

Series that mostly equal one value get bands on the rates of values below, at and above it instead.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise.policy.baselines import SPIKE
from stopwise_design.fit.fixed.series import (
    CONFIDENCE,
    Estimate,
    continuous,
    deviations,
    rate_bounds,
    usual_value,
    wander,
)
from stopwise_design.fit.history import Series

SHIFT = 3.0
OUTLIERS = 0.02
MAX_OUTLIERS = 0.25
_RARE_OUTLIERS = 0.005  # where most values are one value, and the rate of the others is measured
_MEDIAN_ERROR = 1.25  # the standard error of a median, in those of a mean
_TOLERATED_SHARE = 0.3  # of the shift, which is still normal
# A fleet's laws suit these shares of its keys. The others get wider scales of their own.
_SUITED, _SUITED_OUTLIERS = 0.75, 0.9
# The room between normal and a fault, in scales, is at least the greatest of these. With less, the two sets nearly
# touch, and the delay grows without bound. Outliers close a gap of about 2.5 times their share by themselves.
_LEAST_ROOM, _ROOM_PER_OUTLIERS, _ROOM_PER_TOLERANCE = 0.4, 9.0, 0.8
_LEAST_SPREAD = 1.5  # likewise for a change of spread, times (1 + tolerance)
_NOTABLY_MORE = 1.1  # times the shift that was asked for, from which the user is told
_RATE_TOLERANCE = 0.15  # by which the odds of a rate may differ and be normal
_LEAST_ODDS_FACTOR = 1.5  # of a fault
_LEAST_FAULT_RATE = 0.05
_COMMON_RATE = 0.1  # of one side, from which its fall can be watched
_FEWEST_CASES = 10  # from which a rate is estimated
_COUNT_TAIL = 0.1  # added to a count's deviation, whose tail is longer than the normal law that `wander` allows for
_BURSTY_EXCESS = 0.05  # in the rate after an unusual value
_BAND_UNITS = 1e5  # bands are rounded outward to one part in this


@dataclass(frozen=True)
class Wishes:
    """What the user asked for. Sizes are in standard deviations of the series."""

    shift: float | None = None
    tolerance: float | None = None
    outliers: float | None = None
    spread: float | None = None

    def shift_for(self, gain: float) -> float:
        """Values that alternate about their level reveal it better, so by default a smaller shift is watched."""
        return self.shift or SHIFT / math.sqrt(max(gain, 1))


@dataclass
class Model:
    """The parts of a spec, and what a reader should know about them."""

    baselines: dict[str, Estimate]
    usual: bool
    sections: dict[str, Any] = field(default_factory=dict)
    comments: dict[str, str] = field(default_factory=dict)  # by section
    notes: list[str] = field(default_factory=list)
    outliers: float = 0.0
    scale: float = 1.0  # of the laws


def _short(number: float) -> float:
    return float(f"{number:.3g}")


def build_model(history: dict[str, Series], wishes: Wishes, usual: bool | None = None) -> Model:
    """`usual` fixes the kind of model; otherwise it is that of rates if every series mostly equals one value."""
    parts = {key: (series, *deviations(series)) for key, series in history.items()}
    found = {key: estimate for key, part in parts.items() if usual is not False and (estimate := usual_value(*part))}
    if len(found) == len(parts):
        return _rate_model(found, wishes)
    return _shift_model({key: continuous(*part) for key, part in parts.items()}, wishes)


def _tolerance(estimate: Estimate, wishes: Wishes) -> float:
    """The shift in the scores that is still normal: harmless wander, and the error in the level."""
    error = CONFIDENCE * _MEDIAN_ERROR / math.sqrt(len(estimate.scores))
    if wishes.tolerance is not None:
        return wishes.tolerance * estimate.gain + error
    inliers = np.where(np.abs(estimate.scores) <= SPIKE, estimate.scores, 0.0)
    return max(wishes.shift_for(estimate.gain) * _TOLERATED_SHARE * estimate.gain, *wander(inliers, 1.0)) + error


def outlier_rate(scores: Floats) -> tuple[float, float]:
    """Bounds on the share of scores that are outliers."""
    return rate_bounds(int((np.abs(scores) > SPIKE).sum()), len(scores))


def _shift_model(estimates: dict[str, Estimate], wishes: Wishes) -> Model:
    needs = np.array([(_tolerance(each, wishes), each.doubt) for each in estimates.values()])
    tolerance, scale = map(_short, np.quantile(needs, _SUITED, axis=0))
    gain = float(np.median([each.gain for each in estimates.values()]))
    outliers = wishes.outliers
    if outliers is None:
        found = np.quantile([outlier_rate(each.scores)[1] for each in estimates.values()], _SUITED_OUTLIERS)
        outliers = _short(min(max(float(found), OUTLIERS), MAX_OUTLIERS))
    # A key that needs more room than the fleet's laws give it gets a wider scale of its own.
    factors = np.maximum((needs / [tolerance, scale]).max(axis=1), 1) if len(needs) > 1 else [1.0]
    baselines = {key: e.widened(float(f)) for (key, e), f in zip(estimates.items(), factors, strict=True)}
    model = Model(baselines, usual=False, outliers=outliers, scale=scale)
    for_wander = _ROOM_PER_TOLERANCE * tolerance if wishes.tolerance is None else 0.0
    room = max(_LEAST_ROOM, _ROOM_PER_OUTLIERS * outliers, for_wander) * scale
    wanted = wishes.shift_for(gain)
    shift = _short(max(wanted * gain, tolerance + room))
    if shift > _NOTABLY_MORE * wanted * gain:
        model.notes.append(
            f"a shift of {wanted:.2g} standard deviations cannot be told from the history's own wander, "
            f"correlation and outliers; the spec watches for {shift / gain:.2g}."
        )

    def hypothesis(centre: float, low: float, high: float, width: float = 1.0) -> dict[str, Any]:
        law = {"family": "norm", "loc": centre, "scale": _short(scale * width)}
        return {"law": law, "shift": [low, high], "contamination": outliers}

    model.sections = {
        "hypotheses.normal": hypothesis(0.0, -tolerance, tolerance),
        "hypotheses.high": hypothesis(shift, 0.0, math.inf),
        "hypotheses.low": hypothesis(-shift, -math.inf, 0.0),
    }
    model.comments = {
        "hypotheses.normal": f"The level is within {tolerance / gain:.2g} standard deviations of the baseline, "
        f"and {outliers:.1%} of the values may be anything.\nThe range and the scale allow for the errors of "
        "estimation.",
        "hypotheses.high": f"The level is up by {shift / gain:.2g} standard deviations or more.",
        "hypotheses.low": "The level is down by as much.",
    }
    if wishes.spread:
        width = max(wishes.spread, _LEAST_SPREAD * (1 + tolerance) + _ROOM_PER_OUTLIERS * outliers)
        model.sections["hypotheses.spread"] = hypothesis(0.0, -tolerance, tolerance, width)
        model.comments["hypotheses.spread"] = f"The spread is {width:.2g} times the usual."
    return model


def _times_odds(rate: Floats, factor: float) -> Floats:
    return rate * factor / (1 - rate + rate * factor)


def _rate_band(sides: Floats, after: int | None) -> Floats:
    """Bounds [low or high, below or above] on the rates, among the values that follow the side `after`."""
    chosen = sides if after is None else sides[1:][sides[:-1] == after]
    chosen = chosen if len(chosen) >= _FEWEST_CASES else sides
    bounds = np.array([rate_bounds(int((chosen == side).sum()), len(chosen)) for side in (-1, 1)]).T
    for column, side in enumerate((-1, 1)):
        rate = float(np.mean(chosen == side))
        down, up = wander((chosen == side) - rate, math.sqrt(rate * (1 - rate)) + _COUNT_TAIL)
        bounds[:, column] = (
            max(min(bounds[0, column], rate - down), 0),
            min(max(bounds[1, column], rate + up), 1),
        )
    return bounds


def _rate_model(estimates: dict[str, Estimate], wishes: Wishes) -> Model:
    """Three symbols: below, at and above the usual value. A fault multiplies the odds of one side."""
    if wishes.spread:
        raise InputError("most values are the same, so there is no spread to watch. Leave out --spread.")
    outliers = _RARE_OUTLIERS if wishes.outliers is None else wishes.outliers
    bursty = any(_repeats(estimate.scores != 0) for estimate in estimates.values())
    each = np.array(
        [[_rate_band(e.scores, after) for after in ((-1, 0, 1) if bursty else (None,))] for e in estimates.values()]
    )
    slack = 1 + (_RATE_TOLERANCE if wishes.tolerance is None else wishes.tolerance)
    low = _times_odds(each[:, :, 0].min(axis=0), 1 / slack)
    high = _times_odds(each[:, :, 1].max(axis=0), slack)
    factor = max(wishes.shift or SHIFT, _LEAST_ODDS_FACTOR)

    def band(low: Floats, high: Floats) -> dict[str, Any]:
        lower = np.column_stack([low[:, 0], np.maximum(1 - high.sum(axis=1), 0), low[:, 1]])
        upper = np.column_stack([high[:, 0], np.ones(len(high)), high[:, 1]])
        rows = (
            (np.floor(lower * _BAND_UNITS) / _BAND_UNITS).tolist(),
            (np.ceil(upper * _BAND_UNITS) / _BAND_UNITS).tolist(),
        )
        return {
            "lower": rows[0] if bursty else rows[0][0],
            "upper": rows[1] if bursty else rows[1][0],
            "contamination": outliers,
        }

    def fault(side: int) -> dict[str, Any]:
        """More values on this side; or, where the other side is common and this one is not, fewer on that."""
        least, most = np.zeros_like(low), np.ones_like(high)
        more = np.maximum(_times_odds(np.minimum(high[:, side] + outliers, 1), factor), _LEAST_FAULT_RATE)
        fewer = _times_odds(np.maximum(low[:, 1 - side] - outliers, 0), 1 / factor)
        if low[len(low) // 2, 1 - side] > _COMMON_RATE + outliers and not low[:, side].any():
            most[:, 1 - side] = fewer
        else:
            least[:, side] = more
            most[:, 1 - side] = np.minimum(high[:, 1 - side], 1 - more)
        return band(least, most)

    model = Model(estimates, usual=True, outliers=outliers)
    model.sections = {"observation": {"edges": [-0.5, 0.5]}} | ({"memory": {"kind": "previous"}} if bursty else {})
    model.sections |= {
        "hypotheses.normal": band(low, high),
        "hypotheses.high": fault(1),
        "hypotheses.low": fault(0),
    }
    model.comments = {
        "observation": "Most values equal the baseline, so all that counts is whether one is below, at or above it.",
        "memory": "Other values come in bursts, so each row below holds after one kind of value.",
        "hypotheses.normal": "The rates of the three kinds, with room for wander and the errors of estimation.",
        "hypotheses.high": f"The odds of a higher value are up {factor:g} times or more.",
        "hypotheses.low": "Likewise for lower values.",
    }
    return model


def _repeats(unusual: Any) -> bool:
    """Whether an unusual value makes the next one clearly more likely to be so."""
    rate = float(unusual.mean())
    after = unusual[1:][unusual[:-1]]
    return len(after) >= _FEWEST_CASES and rate_bounds(int(after.sum()), len(after))[0] > rate + _BURSTY_EXCESS

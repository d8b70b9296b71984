"""The baseline of one series, and how far its history strays from that baseline."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from stopwise.arrays import Floats, Records
from stopwise.compiling import compiled
from stopwise.engine import baseline
from stopwise.policy.baselines import SPIKE
from stopwise_design.fit.fixed.profile import Profile, find_profile, find_spreads
from stopwise_design.fit.history import Series

CONFIDENCE = 2.5  # standard errors allowed for in every estimate
_DOUBT_ERRORS = 0.8 * CONFIDENCE  # but fewer in scale and correlation, whose allowances multiply
_MOST_DOUBT = 1.6  # past which a short history would hide every fault
_ROUNDING = 1e-9  # of the level
# Of a standard normal value: its deviation within SPIKE, the size that 70% stay under, and its interquartile range.
_TRIMMED_SD = 0.9969
_INLIER_SHARE, _INLIER_SIZE = 0.7, 1.0364
_QUARTILE_RANGE = 1.349
_TRIMMINGS = 4
# Values are quantised if this share of them takes at most so many values, each so often on average.
_COMMON_SHARE = 0.8
_MOST_COMMON = 25
_LEAST_REPEATS = 8
# The likelihood is that of a normal law, less a little, over a Cauchy floor that keeps outliers from counting.
_NORMAL_PEAK = 0.39
_FLOOR_PEAK, _FLOOR_WIDTH = 0.004, 4
_SLOPE_STEP = 1e-6
_POINTS = 400  # quantiles, which stand for the history in the likelihood
_FURTHEST = 1e6  # standard deviations, which keeps the likelihood finite
_MOST_FITTED_SKEW, _MOST_SKEW = 2.5, 3  # the latter after widening
_FIRST_SKEW = 0.01  # the search starts off the symmetric optimum
_LEAST_SKEW = 0.1
_SKEW_EVIDENCE = 5  # in log-likelihood; chance gives that about once in 600 fits
_CORRELATIONS = -0.95, 0.999  # beyond these an innovation is mostly the estimate's error
_WANDER_WINDOWS = 12, 48, 192  # values
_LEAST_WINDOWS = 4  # that a history must hold
_WANDER_QUANTILES = 0.005, 0.995
_WANDER_NOISE = 2.8  # standard errors; noise alone puts those quantiles at 2.6


@dataclass(frozen=True, eq=False)
class Estimate:
    """The parts of a baseline, with the history in standard units as `scores`."""

    level: float
    scale: float
    scores: Floats
    skew: float = 0.0
    correlation: float = 0.0
    quantum: float = 0.0
    profile: Profile | None = None
    spreads: Floats | None = None

    @property
    def gain(self) -> float:
        """What a lasting shift of one standard deviation adds to the scores."""
        return math.sqrt((1 - self.correlation) / (1 + self.correlation))

    @property
    def doubt(self) -> float:
        """By what factor the scores may spread more widely, given the errors in scale and correlation."""
        error = _DOUBT_ERRORS / math.sqrt(len(self.scores))
        return min((1 + error / math.sqrt(2)) * (1 + error / self.gain), _MOST_DOUBT)

    def widened(self, factor: float) -> "Estimate":
        """The same baseline with scores smaller by `factor`."""
        return replace(
            self,
            scale=self.scale * factor,
            skew=float(np.clip(self.skew * factor, -_MOST_SKEW, _MOST_SKEW)),
            scores=self.scores / factor,
        )


def deviations(series: Series) -> tuple[Profile | None, Floats]:
    interval = series.interval
    profile = find_profile(series.values, series.times, interval) if series.times is not None and interval else None
    return profile, profile.deviations if profile else series.values


def _resolution(level: float, profile: Profile | None) -> float:
    """Differences below this are rounding."""
    return max(_ROUNDING * (abs(level) + (float(np.abs(profile.levels).max()) if profile else 0)), 1e-300)


def usual_value(series: Series, profile: Profile | None, rest: Floats) -> Estimate | None:
    """For data that mostly equal one value: that value, with the scores -1, 0 and 1 for below, at and above it."""
    level = float(np.sort(rest)[(len(rest) - 1) // 2])
    scale = _resolution(level, profile)
    sides = np.where(np.abs(rest - level) < scale / 2, 0.0, np.sign(rest - level))
    return Estimate(level, scale, sides, profile=profile) if np.mean(sides == 0) >= 0.5 else None


@compiled()
def _symmetric(u: Floats, skew: float) -> Floats:
    out = np.empty(len(u))
    for i in range(len(u)):
        out[i] = baseline.symmetric(u[i], skew)
    return out


@compiled()
def _innovations(state: Records, r: Floats) -> Floats:
    out = np.empty(len(r))
    for i in range(len(r)):
        out[i] = baseline.innovation(state[0], r[i])
    return out


def _scores(r: Floats, correlation: float) -> Floats:
    state = np.zeros(1, baseline.STATE)
    state["correlation"] = correlation
    state["held"] = np.nan
    return _innovations(state, r)


def trimmed_sd(centred: Floats) -> float:
    """The root mean square without the outliers, of which there may be a quarter."""
    sd = float(np.quantile(np.abs(centred), _INLIER_SHARE)) / _INLIER_SIZE
    for _ in range(_TRIMMINGS if sd else 0):
        sd *= math.sqrt(np.mean((centred[np.abs(centred) <= SPIKE * sd] / sd) ** 2)) / _TRIMMED_SD
    return sd


def lag_correlation(centred: Floats) -> float:
    """From the robust spreads of sums and differences of neighbours (Gnanadesikan and Kettenring)."""
    total, change = (trimmed_sd(centred[1:] + sign * centred[:-1]) ** 2 for sign in (1, -1))
    return (total - change) / (total + change) if total + change else 0.0


def _quantum(values: Floats) -> float:
    """The step between the common values, if a few values make up most of the data."""
    distinct, counts = np.unique(values, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    needed = np.searchsorted(np.cumsum(counts[order]), _COMMON_SHARE * len(values)) + 1
    common = np.sort(distinct[order[: max(2, needed)]])
    quantised = 1 < len(common) <= min(_MOST_COMMON, len(values) // _LEAST_REPEATS)
    return float(np.median(np.diff(common))) if quantised else 0.0


@compiled()
def _misfit(guess: Floats, points: Floats) -> float:
    """The mean negative log-likelihood of (level, log scale, skew), with a thin floor of outliers."""
    level = guess[0]
    scale = np.exp(guess[1])
    skew = min(max(guess[2], -_MOST_FITTED_SKEW), _MOST_FITTED_SKEW)
    total = 0.0
    for point in points:
        u = (point - level) / scale
        r = baseline.symmetric(u, skew)
        slope = (baseline.symmetric(u + _SLOPE_STEP, skew) - r) / _SLOPE_STEP
        floor = _FLOOR_PEAK / (1 + point * point / _FLOOR_WIDTH**2)
        total -= np.log(_NORMAL_PEAK * np.exp(-r * r / 2) * slope / scale + floor)
    return total / len(points)


def _shape(rest: Floats) -> tuple[float, float, float]:
    """The level, scale and skew. A skew that is slight, or that chance explains, is dropped."""
    low, middle, high = np.quantile(rest, [0.25, 0.5, 0.75]).tolist()
    if low == high:
        return middle, 0.0, 0.0
    unit = (high - low) / _QUARTILE_RANGE
    centred = np.clip((rest - middle) / unit, -_FURTHEST, _FURTHEST)
    points = np.quantile(centred, (np.arange(_POINTS) + 0.5) / _POINTS)
    even = optimize.minimize(lambda guess: _misfit(np.append(guess, 0.0), points), np.zeros(2), method="BFGS")
    skewed = optimize.minimize(_misfit, np.append(even.x, _FIRST_SKEW), (points,), method="BFGS")
    alike = max(lag_correlation(centred), 0.0)
    independent = len(rest) * (1 - alike) / (1 + alike)
    clear = (even.fun - skewed.fun) * independent > _SKEW_EVIDENCE and abs(skewed.x[2]) > _LEAST_SKEW
    level, log_scale, skew = skewed.x if clear else (*even.x, 0.0)
    skew = np.clip(skew, -_MOST_FITTED_SKEW, _MOST_FITTED_SKEW)
    return float(middle + unit * level), unit * math.exp(log_scale), float(skew)


def continuous(series: Series, profile: Profile | None, rest: Floats) -> Estimate:
    quantum = _quantum(series.values)
    rest = rest + quantum * (np.arange(1, len(rest) + 1) * baseline.GOLDEN % 1 - 0.5)
    spreads = find_spreads(replace(profile, deviations=rest)) if profile else None
    if profile and spreads is not None:
        rest = rest / spreads[profile.slot]
    level, scale, skew = _shape(rest)
    scale = max(scale, _resolution(level, profile))
    r = _symmetric((rest - level) / scale, skew)
    correlation = float(np.clip(lag_correlation(r), *_CORRELATIONS))
    if abs(correlation) < CONFIDENCE / math.sqrt(len(r)):
        correlation = 0.0
    found = Estimate(level, scale, _scores(r, correlation), skew, correlation, quantum, profile, spreads)
    found = found.widened(trimmed_sd(found.scores) or 1.0)
    return replace(found, scores=_scores(_symmetric((rest - level) / found.scale, found.skew), correlation))


def rate_bounds(count: float, total: float) -> tuple[float, float]:
    """The rates that could have given `count` in `total` (Clopper and Pearson)."""
    tail = float(stats.norm.sf(CONFIDENCE))
    low = stats.beta.ppf(tail, count, total - count + 1) if count else 0.0
    return float(low), float(stats.beta.isf(tail, count + 1, total - count)) if count < total else 1.0


def wander(centred: Floats, sd: float) -> tuple[float, float]:
    """How far running means stray down and up, beyond what noise of this `sd` explains."""
    sums = np.concatenate([[0], np.cumsum(centred)])
    down = 0.0
    up = 0.0
    for window in (w for w in _WANDER_WINDOWS if w <= len(centred) / _LEAST_WINDOWS):
        low, high = np.quantile((sums[window:] - sums[:-window]) / window, _WANDER_QUANTILES).tolist()
        noise = _WANDER_NOISE * sd / math.sqrt(window)
        down = max(down, -low - noise)
        up = max(up, high - noise)
    return down, up

"""The constants of the adaptive model that were learnt from real series.

`benchmarks/tune_tracker.py` derives `TUNING`, and `benchmarks/derive_band.py` the normal hypothesis.
docs/benchmarks.md names the series.
"""

from dataclasses import dataclass

ByScale = tuple[float, float, float, float]  # spikes, bursts, steps, drift


@dataclass(frozen=True)
class Tuning:
    """How a key is followed; `stopwise.engine.scales` has the equations."""

    level_rows: ByScale  # the time constants of the levels
    mean_rows: ByScale  # and of the means. A spike is its own mean.
    mean_clips: ByScale  # the most that one value moves a mean, in noises; for spikes, the level, in units
    weights: ByScale  # of the limits, against that for spikes
    reach_powers: ByScale  # under 1 where a scale's tail is lighter, so that it need give way less to a strict budget
    wary_shares: ByScale  # how much of the wariness after an alarm falls on each scale
    youth: float  # limits are wider by (1 + 1 / blocks seen) to this power
    peak_rise: float  # a peak above the unit draws it this many times as hard as one below
    peak_clip: float  # the greatest logarithm of peak over unit that counts
    unit_blocks: float  # the units' time constant
    slow_floor: float  # the least unit of the slow scales, against that of bursts
    wary_power: float  # after an alarm, the fast limits grow by its greatest score to this power
    wary_budgets: float  # and shrink back with this time constant, as a share of the time between false alarms
    allowance_rows: float  # of an alarm, after which half of the slow scales' wander is allowed for
    pattern_gain: float  # the share of an hour's deviation that is learnt in a day
    trend_rows: float  # the trend's time constant


TUNING = Tuning(
    level_rows=(17.5, 44.0, 233.0, 7190.0),
    mean_rows=(1.0, 2.21, 17.1, 50.2),
    mean_clips=(0.443, 7.42, 2.71, 5.28),
    weights=(1.0, 1.02, 2.4, 2.68),
    reach_powers=(1.0, 1.0, 0.6, 0.5),
    wary_shares=(1.0, 0.737, 0.101, 0.0),
    youth=0.6,
    peak_rise=2.93,
    peak_clip=0.692,
    unit_blocks=30.1,
    slow_floor=0.139,
    wary_power=0.212,
    wary_budgets=0.378,
    allowance_rows=52.0,
    pattern_gain=0.1,
    trend_rows=20000.0,
)

# The normal hypothesis. A quiet key whose limits are r units stops being quiet at most EXCURSIONS * r ** -TAIL times
# in a block. Each row below gives chances by the size of the next score: near, and then the four rungs.
EXCURSIONS = 2.93
TAIL = 3.29
FIRST_SIZES = (0.912, 0.0244, 0.0172, 0.0116, 0.0348)  # as it does so
GOING_ON = (
    (0.907, 0.00546, 0.00181, 0.00084, 0.000868),  # after a score near the limit
    (0.26, 0.263, 0.121, 0.0684, 0.0834),  # after one beyond it
)
STUCK_SHARE = 0.05  # of the false alarms, at most

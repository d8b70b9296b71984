"""The constants of the adaptive model that were learnt from real series.

`benchmarks/tune_tracker.py` searches for `TUNING`, and `benchmarks/derive_band.py` measures the normal hypothesis.
docs/benchmarks.md names the series, and says how these values stand to what the scripts print.
"""

from dataclasses import dataclass

ByScale = tuple[float, float, float, float]  # spikes, bursts, steps, drift


@dataclass(frozen=True)
class Tuning:
    """How a key is followed; `stopwise.tracker.scales` has the equations."""

    level_rows: ByScale  # the time constants of the levels
    mean_rows: ByScale  # and of the means. A spike is its own mean.
    mean_clips: ByScale  # the most that one value moves a mean, in noises; for spikes, the level, in units
    weights: ByScale  # of the limits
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
    side_ratios: tuple[float, float]  # the most by which one side's peak is raised toward the other's: spikes, bursts
    spread_weight: float  # of the limit of `stopwise.tracker.spread`
    spread_power: float  # by which that limit grows for a key whose roughness comes in bursts
    worse_factor: float  # by which a fault must grow to be announced again


TUNING = Tuning(
    level_rows=(13.8, 60.1, 284.0, 3790.0),
    mean_rows=(1.0, 2.71, 24.2, 49.4),
    mean_clips=(0.243, 7.63, 4.26, 3.78),
    weights=(0.943, 1.12, 2.62, 2.85),
    reach_powers=(1.0, 0.94, 0.6, 0.5),
    wary_shares=(1.0, 0.348, 0.0814, 0.0),
    youth=0.6,
    peak_rise=2.85,
    peak_clip=0.584,
    unit_blocks=29.0,
    slow_floor=0.127,
    wary_power=0.23,
    wary_budgets=0.319,
    allowance_rows=27.9,
    pattern_gain=0.1,
    trend_rows=20000.0,
    side_ratios=(3.0, 3.0),
    spread_weight=1.3,
    spread_power=1.5,
    worse_factor=2.0,
)

# The normal hypothesis. A quiet key whose limits are r units stops being quiet at most EXCURSIONS * r ** -TAIL times
# in a block. Each row below gives chances by the size of the next score: near, and then the four rungs.
EXCURSIONS = 1.96
TAIL = 2.75
FIRST_SIZES = (0.892, 0.0253, 0.0173, 0.0209, 0.0442)  # as it does so
GOING_ON = (
    (0.899, 0.00547, 0.00189, 0.000708, 0.00141),  # after a score near the limit
    (0.252, 0.216, 0.143, 0.0597, 0.0808),  # after one beyond it
)
STUCK_SHARE, NOISY_SHARE = 0.05, 0.1  # of the false alarms, at most

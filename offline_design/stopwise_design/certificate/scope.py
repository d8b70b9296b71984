"""Where a certificate speaks of something other than the raw values, in words."""

import math
from collections.abc import Mapping
from typing import Any

from stopwise.policy.adaptive import RESTED_SECONDS
from stopwise.policy.baselines import SPIKE
from stopwise.tracker.marks import KEENEST, NOTCH

_CORRELATED = (
    "The figures cover the innovations, not the raw values: what is new in each value, given the one before. One "
    f"spike disturbs two of those, which is undone only if it is over {SPIKE} times their usual size. With frequent "
    "spikes of about that size, false alarms can come several times as often as certified."
)
_FILTERED = (
    "The figures cover the residuals, not the raw values. A spike added to one raw value disturbs several residuals "
    "in a row, which the rate of outliers does not cover."
)
_LEARNT = (
    "For a key that learns its baseline, the figures hold as far as that estimate is right. It is widened for its "
    "error, but is not itself certified."
)
_UNSTATED_TAIL = 3.0  # no less than any release has assumed
_MARKED = (
    "The time between false alarms is for keys without marks. Marks that call alarms real lower a key's limits, and "
    "may make its false alarms up to {times:.1f} times as frequent. Marks that call them false "
    "only make them rarer."
)
_RESTED = (
    "The times to a false recovery are for keys at the intervals of this fit. A later key whose values are "
    f"{RESTED_SECONDS / 3600:g} hours or more apart recovers after two quiet ones."
)
_QUANTISED = "The laws describe quantised values after they have been spread evenly over their step."


def covers(spec: Mapping[str, Any]) -> list[str]:
    """The sentences that apply to a policy's stored spec."""
    baseline = spec.get("baseline", {})
    each = [baseline, *baseline.get("keys", {}).values()]
    learns = baseline.get("learn", False)
    tail = spec.get("adaptive", {}).get("tail") or _UNSTATED_TAIL
    applies = {
        _CORRELATED: any(key.get("correlation") for key in each) or (learns and not baseline.get("usual")),
        _FILTERED: spec.get("memory", {}).get("kind") in ("ar", "ewma"),
        _LEARNT: learns,
        _QUANTISED: any(key.get("quantum") for key in each),
        _MARKED.format(times=math.exp(-KEENEST * NOTCH * tail)): "adaptive" in spec,
        _RESTED: "adaptive" in spec,
    }
    return [sentence for sentence, needed in applies.items() if needed]

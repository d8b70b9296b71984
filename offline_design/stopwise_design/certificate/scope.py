"""Where a certificate speaks of something other than the raw values, in words."""

from collections.abc import Mapping
from typing import Any

from stopwise.policy.baselines import SPIKE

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
_QUANTISED = "The laws describe quantised values after they have been spread evenly over their step."


def covers(spec: Mapping[str, Any]) -> list[str]:
    """The sentences that apply to a policy's stored spec."""
    baseline = spec.get("baseline", {})
    each = [baseline, *baseline.get("keys", {}).values()]
    learns = baseline.get("learn", False)
    applies = {
        _CORRELATED: any(key.get("correlation") for key in each) or (learns and not baseline.get("usual")),
        _FILTERED: spec.get("memory", {}).get("kind") in ("ar", "ewma"),
        _LEARNT: learns,
        _QUANTISED: any(key.get("quantum") for key in each),
    }
    return [sentence for sentence, needed in applies.items() if needed]

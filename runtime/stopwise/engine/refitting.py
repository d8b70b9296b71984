"""What a key keeps when its adaptive policy is replaced by another.

A key has followed its series up to this moment, and a fit sees only the history as a whole. So the level is always the
key's own. What a fit knows better is the pattern and the trend, and for a young key the scale.

    in alarm, or with no new fit    keeps everything, since a fit might have taken the fault for normal
    calm, with a new fit            takes its pattern and trend; and its scale, if it had no fit or no pattern before
    calm, gains or loses a pattern  also finds its level anew, from its next values
    calm, turned counter or gauge   starts from the new fit, as does a key that has lost its fit

A key always keeps its marks, and its place in its family.

A key that has seen under half as much as its new fit also starts from that, since its own level and scale may be those
of a few hours of the day. One in alarm does so only if the new history ends no later than its old one, and so cannot
hold the fault. Its alarm then stands against the new fit.
"""

import numpy as np

from stopwise.arrays import Bools, Ints, Records
from stopwise.engine.kernel import Fleet
from stopwise.policy.adaptive import Adaptive
from stopwise.tracker.kin import SETTLING_ROWS

_UNDER_AN_ALARM = ("scales", "lead"), ("readings", "run"), ("readings", "run_explained")  # what one rests on
_MOST_SWING = 100.0
_OUTGROWN = 2.0  # times as many observations as a key has seen


def carry_over(models: tuple[Adaptive | None, Adaptive], old: Fleet, new: Fleet, slots: Ints, alarmed: Bools) -> None:
    """Move the keys of `old` to their `slots` in `new`. The models are the old one, if it is known, and the new."""
    before, model = models
    states = old.trackers[:, 0].copy()
    fresh = new.trackers[slots, 0]
    fit = model.fitted[fresh["row"]]
    was = None if before is None else before.fitted[states["row"]]
    had_fit = states["row"] > 0 if was is None else was["observations"] > 0
    has_fit = fit["observations"] > 0
    held = alarmed | (states["hold"]["standing"] != 0)
    same_fit = (
        np.zeros(len(slots), bool) if was is None else (was["until"] == fit["until"]) & (was["level"] == fit["level"])
    )
    same_kind = states["readings"]["counter"] == fresh["readings"]["counter"]
    usable = (same_kind | held) & (states["scales"]["settled"] > 0) & (states["kin"]["grace_left"] == 0)
    states["course"]["swing"][~same_kind] = 0  # that pattern is of something else
    nothing_newer = np.zeros(len(slots), bool) if was is None else had_fit & (fit["until"] <= was["until"])
    knows_more = fresh["scales"]["experience"] > _OUTGROWN * states["scales"]["experience"]
    outgrown = usable & same_kind & knows_more & (~held | nothing_newer)
    usable &= ~outgrown
    for stage, name in _UNDER_AN_ALARM:
        new.trackers[stage][name][slots[outgrown], 0] = states[stage][name][outgrown]

    # A held key that has never had a fit stays without one, if the policy has a place for such keys.
    stays_unfitted = held & ~had_fit & (model.fitted["observations"][0] == 0)
    whole = stays_unfitted | (~had_fit & ~has_fit) | (usable & (held | (same_fit & has_fit)))
    renewed = usable & has_fit & ~whole
    _renew(states, fresh, fit, was, had_fit, renewed)
    states["row"] = np.where(stays_unfitted, 0, fresh["row"])
    states["scales"]["stale"] = True
    new.trackers[slots[whole | renewed], 0] = states[whole | renewed]
    _keep_kin(states, fresh, fit, ~(whole | renewed), new.trackers[:, 0], slots)
    if old.patterns.shape[1] == new.patterns.shape[1]:
        # What a key has learnt of its pattern is in the new one, if there is one.
        kept = whole | (renewed & (fit["slots"] == 0))
        new.patterns[slots[kept]] = old.patterns[kept]


def _keep_kin(states: Records, fresh: Records, fit: Records, afresh: Bools, trackers: Records, slots: Ints) -> None:
    """Write the marks and the kin. `afresh` are the keys that start from their new fits."""
    kin = states["kin"].copy()
    kin["arriving"] = fresh["kin"]["arriving"] & (kin["rank"] == 0)
    kin["grace_left"][~kin["arriving"]] = 0
    kin["shift"][afresh] = 0
    kin["tolerance"][afresh] = fit["tolerance"][afresh]
    kin["settling_left"][afresh] = SETTLING_ROWS * fit["family"][afresh]
    warming_up = kin["grace_left"] > 0
    trackers["readings"]["last"][slots[warming_up]] = states["readings"]["last"][warming_up]
    trackers["kin"][slots] = kin
    trackers["marks"][slots] = states["marks"]


def _renew(states: Records, fresh: Records, fit: Records, was: Records | None, had_fit: Bools, chosen: Bools) -> None:
    had_pattern = had_fit & (fit["slots"] > 0) if was is None else was["slots"] > 0
    reshaped = chosen & (had_pattern != (fit["slots"] > 0))
    rescaled = reshaped | (chosen & ~had_fit)
    scales = states["scales"]
    for name in ("noise", "units"):
        scales[name][rescaled] = fresh["scales"][name][rescaled]
    scales["peaks"][rescaled] = 0
    respread = rescaled | (chosen & (states["spread"]["unit"] == 0))
    states["spread"][respread] = fresh["spread"][respread]
    if was is not None:  # a beat that was not listened for has not been missed
        unheard = was["beat_height"] == 0
        states["rhythm"][unheard] = fresh["rhythm"][unheard]
    scales["resuming"] |= chosen
    for name in ("trend", "trending"):
        states["course"][name][chosen] = fresh["course"][name][chosen]
    for stage, name in (("scales", "experience"), ("scales", "settled"), ("readings", "longest_run")):
        states[stage][name][chosen] = np.maximum(states[stage][name], fresh[stage][name])[chosen]
    # Every level has followed what the pattern now explains, or the reverse, so the next values must show them anew.
    scales["settled"][reshaped] = 0
    # The pattern keeps the size that the key has found it to have.
    swing = np.ones(len(states))
    if was is not None:
        both = (was["variance"] > 0) & (fit["variance"] > 0)
        swing[both] = states["course"]["swing"][both] * np.sqrt(was["variance"][both] / fit["variance"][both])
    states["course"]["swing"][chosen] = np.minimum(swing, _MOST_SWING)[chosen]

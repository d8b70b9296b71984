"""A fitted model as the text of a spec that a person can read and edit."""

import math
from typing import Any

import numpy as np
import tomli_w

from stopwise_design.fit.fixed.model import Model
from stopwise_design.fit.fixed.series import Estimate


def _rounded(estimate: Estimate) -> dict[str, Any]:
    """The baseline's fields, with as many digits as its scale needs, and without those at their defaults."""
    digits = 4 - math.floor(math.log10(estimate.scale))
    fields: dict[str, Any] = {"level": round(estimate.level, digits), "scale": round(estimate.scale, digits)}
    for name, places in (("skew", 3), ("correlation", 4), ("quantum", digits)):
        if getattr(estimate, name):
            fields[name] = round(getattr(estimate, name), places)
    if estimate.profile:
        # The level is the profile's mean, so that it reads as the series' own.
        centre = round(float(estimate.profile.levels.mean()), digits)
        offsets = (
            estimate.profile.levels
            - centre
            + estimate.level * ((estimate.spreads if estimate.spreads is not None else 1) - 1)
        )
        fields |= {"level": round(fields["level"] + centre, digits), "period": estimate.profile.period}
        fields["levels"] = [round(offset, digits - 1) for offset in offsets.tolist()]
    if estimate.spreads is not None:
        fields["spreads"] = np.round(estimate.spreads, 3).tolist()
    return fields


def spec_text(
    model: Model, false_alarm_every: float, timing: dict[str, float], fleet: bool, preamble: list[str]
) -> str:
    """`timing` holds the baseline's `interval` and `origin`, where the history has times."""
    sections = {
        "watch": {"normal": "normal", "false_alarm_every": math.ceil(false_alarm_every)},
        **model.sections,
    }
    comments = {
        "watch": "The mean number of observations between false alarms on one key is at least this.",
        **model.comments,
    }
    common: dict[str, Any] = ({"usual": True} if model.usual else {}) | timing
    if fleet:
        skew = round(float(np.median([estimate.skew for estimate in model.baselines.values()])), 3)
        sections["baseline"] = {"learn": True, "warm_up": 200, **common} | ({"skew": skew} if skew else {})
        sections["baseline.keys"] = {key: _rounded(estimate) for key, estimate in model.baselines.items()}
        comments["baseline"] = "A key that is not listed below learns its baseline from its first observations."
        comments["baseline.keys"] = "What is normal for each key. The laws above are in units of its scale."
    else:
        sections["baseline"] = common | _rounded(*model.baselines.values())
        comments["baseline"] = "What is normal, for whatever key is given. The laws above are in units of this scale."
    lines = [f"# {line}" for line in preamble]
    for name, fields in sections.items():
        lines += ["", *(f"# {line}" for line in comments[name].split("\n"))]
        for part in reversed(name.split(".")):
            fields = {part: fields}
        lines.append(tomli_w.dumps(fields, indent=2).rstrip())
    return "\n".join(lines) + "\n"

"""The whole fit: gather the series, check a model of their start on their end, then fit all of them."""

import textwrap
import tomllib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stopwise.engine.engine import Engine
from stopwise.errors import InputError
from stopwise.policy import Policy
from stopwise.terminal.output import plain
from stopwise_design.designer import design
from stopwise_design.fit.budget import Budget
from stopwise_design.fit.fixed.check import Checker
from stopwise_design.fit.fixed.model import Wishes, build_model
from stopwise_design.fit.fixed.spec_text import spec_text
from stopwise_design.fit.history import FEWEST, GREATEST_FIXED, Series, long_enough
from stopwise_design.model.spec import load_spec
from stopwise_design.obstacles import BeyondLimits

_FITTED_SHARE = 0.7
_LISTED = 10


@dataclass(frozen=True)
class Fit:
    text: str  # the spec
    document: dict[str, Any]  # the same, parsed
    notes: list[str]
    objections: dict[str, list[str]]  # by key; the guarantee should not be trusted for these
    observations: int
    policy: Policy  # of the spec, as it was checked

    def warnings(self) -> list[str]:
        """The objections as sentences, for the first few keys."""
        lines = [
            f"Do not trust the guarantee for {plain(key)[:200]!r}: {'; '.join(reasons)}."
            for key, reasons in list(self.objections.items())[:_LISTED]
        ]
        more = len(self.objections) - _LISTED
        return lines + ([f"Nor for {more:,} more keys, which --json lists."] if more > 0 else [])


def fit(history: dict[str, Series], wishes: Wishes, budget: Budget, sharing: int = 1) -> Fit:
    """`sharing` is the number of series that share the budget."""
    fleet = len(history) > 1
    notes = []
    long = long_enough(history)
    if max(np.abs(series.values).max() for series in long.values()) > GREATEST_FIXED:
        raise InputError("has values beyond 1e150. Remove them, or scale the series.")
    if len(long) < len(history):
        notes.append(
            f"{len(history) - len(long):,} keys have under {FEWEST} values, and will learn their baselines live."
        )
    intervals = [interval for series in long.values() if (interval := series.interval)]
    # The fastest series sets the count, so that a duration holds for all of them.
    count = budget.observations(min(intervals, default=None), sharing)
    model = build_model(long, wishes)
    timing = {"interval": float(f"{min(intervals):.6g}")} if intervals else {}
    if any(estimate.profile for estimate in model.baselines.values()):
        timing["origin"] = max(float(series.times.max()) for series in long.values() if series.times is not None)

    cuts = {key: int(_FITTED_SHARE * len(series.values)) for key, series in long.items()}
    trial = build_model({key: series.first(cuts[key]) for key, series in long.items()}, wishes, model.usual)
    try:
        early, final = (
            design(load_spec(tomllib.loads(spec_text(m, count, timing, fleet, [])))) for m in (trial, model)
        )
    except BeyondLimits:
        remedy = "Leave out --spread" if wishes.spread else "Raise --shift"
        raise InputError(f"no monitor can be made of it, since its table would be too large. {remedy}.") from None
    except InputError as error:
        raise InputError(f"no monitor can be made of it, since in {error}") from None
    checker = Checker(Engine(early), trial, Engine(final))
    found = {key: checker.objections(key, series, cuts[key]) for key, series in long.items()}
    total = sum(len(series.values) for series in long.values())
    result = Fit("", {}, notes + model.notes, {key: reasons for key, reasons in found.items() if reasons}, total, final)
    verdict = result.warnings() or [f"A model of the first {_FITTED_SHARE:.0%} of the history held on the rest."]
    preamble = [f"Fitted by `stopwise fit` on {total:,} observations of {len(long):,} series.", *verdict]
    text = spec_text(model, count, timing, fleet, [part for line in preamble for part in textwrap.wrap(line, 108)])
    return replace(result, text=text, document=tomllib.loads(text))

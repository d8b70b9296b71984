"""Checking a fit with the real detector: a model of the start of the history must hold on the rest."""

from dataclasses import dataclass

import numpy as np

from stopwise.arrays import Floats
from stopwise.engine.engine import Engine, traced
from stopwise_design.fit.fixed.model import MAX_OUTLIERS, Model, outlier_rate
from stopwise_design.fit.fixed.series import lag_correlation, trimmed_sd
from stopwise_design.fit.history import Series

SHORT = 300  # observations, under which too few are held out to show a misfit
_RANDOM_WALK = 0.97  # a correlation
# What the held-out scores may show before it is worth a warning, beside so many standard errors.
_MOST_SPREAD = 1.15
_MOST_CORRELATION = 0.25
_NOISE_ERRORS = 3


def _remedy(decision: str) -> str:
    """For a false alarm. The size of the shift has no bearing on one about the spread."""
    return "leave out --spread" if decision == "spread" else "raise --shift"


@dataclass(frozen=True)
class Checker:
    early: Engine  # runs `model`, which was fitted on the start
    model: Model
    final: Engine  # runs the model of the whole history

    def objections(self, key: str, series: Series, held_from: int) -> list[str]:
        """The reasons not to trust the guarantee for one key."""
        decisions, trace = traced(self.early, key, series.values, series.times)
        held = [d for d in decisions if d.decision != "normal" and d.position > held_from]
        own = [d for d in traced(self.final, key, series.values, series.times)[0] if d.decision != "normal"]
        found = [
            f"{part} raises {len(alarms)} alarm(s), the first ({alarms[0].decision}) at observation "
            f"{alarms[0].position:,} (if those are real incidents, fit on a calm stretch; if not, "
            f"{_remedy(alarms[0].decision)})"
            for part, alarms in (("the held-out part", held), ("the history itself", own))
            if alarms
        ][:1]
        if len(series.values) < SHORT:
            found.append(f"{len(series.values)} observations are too few to check the model, which takes {SHORT}")
        if self.model.baselines[key].correlation > _RANDOM_WALK:
            found.append("it drifts like a random walk, so it has hardly a level to watch (try its differences)")
        return found if self.model.usual else found + self._misfits(trace["residual"][held_from:])

    def _misfits(self, scores: Floats) -> list[str]:
        model = self.model
        centred = scores - np.median(scores)
        noise = _NOISE_ERRORS / np.sqrt(len(scores))
        found = []
        if (rate := outlier_rate(scores / model.scale)[0]) > model.outliers:
            remedy = "raise --outliers" if rate < MAX_OUTLIERS else "more than any model allows; fit on a calm stretch"
            found.append(f"over {rate:.1%} of the held-out values are outliers, not {model.outliers:.1%} ({remedy})")
        if (spread := trimmed_sd(centred) / model.scale) > _MOST_SPREAD + noise:
            found.append(f"the held-out values spread {spread:.1f} times as widely as the model says")
        if (left := lag_correlation(centred)) > _MOST_CORRELATION + noise:
            found.append(f"the held-out values keep a correlation of {left:.2f} that the model does not explain")
        return found

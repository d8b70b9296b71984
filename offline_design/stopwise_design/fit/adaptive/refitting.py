"""The fit that a monitor makes by itself: no backtest and no advice, and no series can make it fail."""

from typing import Any

import numpy as np

from stopwise.policy import Policy
from stopwise.policy.adaptive import GREATEST_VALUE
from stopwise_design.designer import design
from stopwise_design.fit.adaptive.fitting import estimate
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import FEWEST, Series
from stopwise_design.model.spec import load_spec


def refit(history: dict[str, Series], kept: dict[str, dict[str, Any]], wishes: Wishes, interval: float) -> Policy:
    """`kept` are the entries for keys that get none from the history. A key without either starts from nothing."""
    usable = {
        key: series
        for key, series in history.items()
        if len(series.values) >= FEWEST and np.abs(series.values).max() <= GREATEST_VALUE
    }
    entries = kept | estimate(usable, wishes, interval)
    document = wishes.document(interval, max(len(history.keys() | kept.keys()), 1))
    document["adaptive"]["keys"] = entries
    return design(load_spec(document))

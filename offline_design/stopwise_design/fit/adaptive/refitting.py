"""The fit that a monitor makes by itself: no backtest and no advice, and no series can make it fail.

Series come one at a time, and their entries become arrays in batches. The policy's spec therefore has the settings
alone: as text and as lists, the patterns of 10,000 series would take many times the memory of the policy.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from stopwise.arrays import Floats
from stopwise.policy import Policy, adaptive
from stopwise_design.designer import design
from stopwise_design.fit.adaptive.estimating import Estimate, Estimator
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import FEWEST, Series
from stopwise_design.model.adaptive import fitted_rows
from stopwise_design.model.spec import load_spec

_BATCH = 50  # series


class Entry(NamedTuple):
    """One key's part of a model."""

    row: np.void  # of `adaptive.FITTED`
    pattern: Floats
    spreads: Floats


def entries_in(policy: Policy, keys: Collection[str]) -> dict[str, Entry]:
    """Those that a policy has for these keys and their families."""
    model, rows = adaptive.from_arrays(policy.extras, len(policy.hypotheses))
    assert model
    names = dict.fromkeys([*keys, *filter(None, map(adaptive.ephemeral_in(policy.extras).family_of, keys))])
    return {name: _entry(model.fitted[rows[name]], model.profiles) for name in names if name in rows}


def refit(history: Iterable[tuple[str, Series]], kept: dict[str, Entry], wishes: Wishes, interval: float) -> Policy:
    """`kept` are the entries for keys and families that the history says too little of.

    A key without any entry starts from its family, or from nothing. `history` is in the order of `in_families`.
    """
    entries = dict(kept)
    unseen = set(kept)
    ephemeral = wishes.ephemeral_labels

    def usable() -> Iterator[tuple[str, Series]]:
        for key, series in history:
            unseen.discard(key)
            if np.abs(series.values).max() <= adaptive.GREATEST_VALUE:
                if ephemeral.family_of(key):
                    entries.pop(key, None)  # its family's fit may serve it better now
                yield key, series

    estimator = Estimator(wishes, interval, FEWEST)
    remaining = estimator.estimates(usable())
    while batch := list(islice(remaining, _BATCH)):
        entries.update(_as_arrays(batch, wishes, interval))
    absent = sum(not kept[key].row["family"] for key in unseen)
    bare = design(load_spec(wishes.document(interval, max(estimator.fleet_size + absent, 1))))
    model, _ = adaptive.from_arrays(bare.extras, len(bare.hypotheses))
    assert model
    return replace(bare, extras=adaptive.to_arrays(_with_entries(model, entries.values()), list(entries), ephemeral))


def _as_arrays(estimates: list[Estimate], wishes: Wishes, interval: float) -> Iterator[tuple[str, Entry]]:
    document = wishes.document(interval, 1)
    document["adaptive"]["keys"] = {each.name: each.entry for each in estimates}
    given = load_spec(document).adaptive
    assert given
    rows, profiles = fitted_rows(given)
    return ((key, _entry(row, profiles)) for key, row in zip(given.keys, rows[1:], strict=True))


def _entry(row: np.void, profiles: Floats) -> Entry:
    pattern = profiles[row["pattern_first"] :][: row["slots"] * (row["kinds"].max() + 1)]
    spreads = profiles[row["spreads_first"] :][: adaptive.spreads_size(row)]
    return Entry(row, pattern, spreads)


def _with_entries(model: adaptive.Adaptive, entries: Collection[Entry]) -> adaptive.Adaptive:
    """`model` has none yet."""
    fitted = np.array([model.fitted[0], *(entry.row for entry in entries)], adaptive.FITTED)
    parts = [part for entry in entries for part in (entry.pattern, entry.spreads)]
    firsts = np.cumsum([0, *map(len, parts)])[:-1]
    named = fitted[1:]
    named["pattern_first"] = firsts[0::2]
    named["spreads_first"] = np.where(named["spreads_first"] < 0, -1, firsts[1::2])
    return model._replace(fitted=fitted, profiles=np.concatenate([np.zeros(0), *parts]))

"""From the histories of series and families to their entries in the spec."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import msgpack
import numpy as np

from stopwise.series_keys import Ephemeral
from stopwise_design.fit.adaptive.families import Course, Entry, Family
from stopwise_design.fit.adaptive.series import entry, find_shape
from stopwise_design.fit.adaptive.wishes import Wishes
from stopwise_design.fit.history import Series
from stopwise_design.model.adaptive import calendar, settings
from stopwise_design.model.spec import load_spec


class Estimate(NamedTuple):
    name: str  # of a key or a family
    entry: Entry
    series: Series | None  # a family's


def in_families(keys: Iterable[str], ephemeral: Ephemeral) -> list[str]:
    """The keys in their order, but with each family's members where its first one is."""
    groups: dict[str, list[str]] = {}
    for key in keys:
        groups.setdefault(ephemeral.family_of(key) or key, []).append(key)
    return [key for group in groups.values() for key in group]


class Estimator:
    def __init__(self, wishes: Wishes, interval: float | None, fewest: int) -> None:
        """A series with under `fewest` values gets no entry."""
        bare = load_spec(wishes.document(interval, 1)).adaptive
        assert bare
        self.fleet_size = 0  # of all that it has been given: the series that there are at a time
        self._wishes = wishes
        self._interval = interval
        self._fewest = fewest
        self._calendar = calendar(bare.timezone, bare.days_off)
        self._settings = settings(bare, 0, 0)
        self._ephemeral = bare.ephemeral_labels

    def estimates(self, history: Iterable[tuple[str, Series]]) -> Iterator[Estimate]:
        """The members of a family must come together, as from `in_families`."""
        kind = self._wishes.kind
        told = ((key, series if kind == "auto" else replace(series, kind=kind)) for key, series in history)
        for name, members in groupby(told, lambda pair: self._ephemeral.family_of(pair[0])):
            estimate = partial(self._of_family, Family(name, self._interval)) if name else self._of_each
            yield from estimate(members)

    def _of_each(self, history: Iterable[tuple[str, Series]]) -> Iterator[Estimate]:
        for key, series in history:
            self.fleet_size += 1
            if len(series.values) >= self._fewest:
                yield Estimate(key, self._fitted(key, series)[0], None)

    def _of_family(self, family: Family, members: Iterable[tuple[str, Series]]) -> Iterator[Estimate]:
        undecided = {}
        for key, series in members:
            family.add(key, series)
            if family.is_sure_of_its_fit(key):
                yield Estimate(key, self._fitted(key, series)[0], None)
            elif family.may_keep_its_fit(key):
                undecided[key] = msgpack.packb(self._fitted(key, series)[0])  # a quarter of its size as lists
        self.fleet_size += family.size
        series = family.series()
        if len(series.values) < self._fewest:
            return
        own, course = self._fitted(family.name, series)
        grace = family.grace(own, course)
        if family.newcomers and len((warm := family.series(grace)).values) >= self._fewest:
            series = warm
            own, course = self._fitted(family.name, series)
        own["family"] = {"newcomers": family.newcomers, "grace": grace, "tolerance": family.tolerance(own, course)}
        yield Estimate(family.name, own, series)
        keeping = family.keeping_their_fits(own, course)
        yield from (Estimate(key, msgpack.unpackb(packed), None) for key, packed in undecided.items() if key in keeping)

    def _fitted(self, name: str, series: Series) -> tuple[Entry, Course]:
        series = series if self._interval else replace(series, times=None)
        shape = find_shape(name, series, self._calendar, self._wishes.weekends)
        own = entry(shape, self._settings)
        if self._interval and not series.interval:  # a trend for each observation would be taken for one in time
            own.pop("trend_per_day", None)
        return own, partial(shape.course_at, calendar=self._calendar) if self._interval else np.zeros_like

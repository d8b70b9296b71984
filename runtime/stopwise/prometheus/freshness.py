"""Leaving out what Prometheus only repeats.

At each instant Prometheus gives a series' latest sample, for up to five minutes. So through a gap in scraping, or
between scrapes rarer than the polls, one sample comes again and again, which looks like a stuck or a shifted series.
`timestamp()` shows when it was really taken. A plain selector's series are judged one by one. Any other expression
is judged as a whole: an instant is stale if none of the raw series that it reads has a new sample.
"""

import numpy as np

from stopwise.arrays import Bools, Floats, Ints
from stopwise.prometheus.queries import Query
from stopwise.prometheus.server import Answer, Failed, Rejected, Samples, Server
from stopwise.series_keys import METRIC, Labels

_LEAST_AGE = 1000  # milliseconds, under which no sample is stale
_GREATEST_AGE = 86_400_000  # a greater one is no timestamp of a sample that was looked back to


def fresh_samples(server: Server, query: Query, first: int, last: int, step: int) -> tuple[Answer, int]:
    """What `Server.ask` gives for the query, less the stale samples, and how many those were."""
    answer = server.ask(query.expression, first, last, step)
    if not (answer.series and query.selectors):
        return answer, 0
    try:
        stamps = server.ask(_stamps_of(query), first, last, step).series
    except (Failed, Rejected):  # as where two metrics have the same labels; the samples are then taken as they are
        return answer, 0
    stale = {_identity(each.labels): each.instants[_is_stale(each.instants, each.values, step)] for each in stamps}
    kept = []
    dropped = 0
    for series in answer.series:
        instants = stale.get(_identity(series.labels if query.is_selector else {}), ())
        if len(instants):
            fresh = ~np.isin(series.instants, instants)
            dropped += int(np.count_nonzero(~fresh))
            series = Samples(series.labels, series.instants[fresh], series.values[fresh])
        kept.append(series)
    return Answer(kept, answer.warnings), dropped


def _stamps_of(query: Query) -> str:
    if query.is_selector:
        return f"timestamp({query.selectors[0]})"
    newest = [f"max(timestamp({selector}))" for selector in query.selectors]
    told_apart = [f'label_replace({each}, "part", "{number}", "", "")' for number, each in enumerate(newest)]
    return newest[0] if len(newest) == 1 else f"max({' or '.join(told_apart)})"


def _identity(labels: Labels) -> frozenset[tuple[str, str]]:
    return frozenset(pair for pair in labels.items() if pair[0] != METRIC)


def _is_stale(instants: Ints, stamps: Floats, step: int) -> Bools:
    """A sample counts at the first instant that is not before it."""
    ages = instants - np.rint(1000 * stamps)
    return np.asarray((ages >= max(step, _LEAST_AGE)) & (ages < _GREATEST_AGE))

"""Reading the JSON of the query API. A page has a million points, so only one series' are objects at a time."""

import json
from array import array
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.series_keys import Labels

_NOTHING = msgspec.Raw(b"")
_NUMBERS = msgspec.json.Decoder(list[float], strict=False)  # values come as text


class Reply(msgspec.Struct, rename="camel"):
    status: str
    data: msgspec.Raw = _NOTHING
    error: Any = None
    warnings: list[Any] | None = None
    is_partial: bool = False  # VictoriaMetrics's


class Metadata(msgspec.Struct):
    type: str


class Data(msgspec.Struct, rename="camel"):
    result: msgspec.Raw
    result_type: str = ""
    warnings: list[Any] | None = None  # where an older Thanos puts them


class _Series(msgspec.Struct, gc=False):
    metric: msgspec.Raw = msgspec.Raw(b"{}")
    value: msgspec.Raw = _NOTHING
    values: msgspec.Raw = _NOTHING
    histogram: msgspec.Raw = _NOTHING
    histograms: msgspec.Raw = _NOTHING


class Points(NamedTuple):
    names: list[bytes]  # each series' labels, for `labels_in`
    owners: Ints
    times: Floats
    values: Floats
    has_histograms: bool


def points_in(data: Data) -> Points:
    """Raises `ValueError` if it is no result of a query."""
    if data.result_type in ("scalar", "string"):
        found = [_Series(value=data.result)] if data.result_type == "scalar" else []
    else:
        found = msgspec.json.decode(data.result, type=list[_Series])
    names = []
    counts = []
    numbers = array("d")
    for series in found:
        text = bytes(series.value or series.values)
        if b"," in text:
            # Without its brackets, a list of pairs is a list of numbers.
            own = _NUMBERS.decode(b"[%b]" % text.translate(None, b"[]").replace(b"+Inf", b"Inf"))
            if len(own) % 2:
                raise ValueError("the points are not pairs")
            names.append(bytes(series.metric))
            counts.append(len(own) // 2)
            numbers.fromlist(own)
    times, values = np.frombuffer(numbers).reshape(-1, 2).T
    owners = np.repeat(np.arange(len(names)), counts)
    return Points(names, owners, times, values, any(series.histogram or series.histograms for series in found))


def labels_in(name: bytes) -> Labels:
    """Raises `ValueError` if they are no labels. One that is null is none."""
    labels = json.loads(name) or {}
    if not (isinstance(labels, dict) and all(isinstance(value, str | None) for value in labels.values())):
        raise ValueError("the labels are not texts")
    return {label: value for label, value in labels.items() if value is not None}

"""The query API. Instants are whole milliseconds, so that a grid of them is exact."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np

from stopwise.arrays import Floats, Ints
from stopwise.errors import InputError, StopwiseError
from stopwise.prometheus.access import Access, Endpoint, Response
from stopwise.series_keys import Labels

_LONGEST_GET = 2000  # characters of parameters; proxies refuse much longer addresses
_SHOWN = 300  # characters of what the server says
_BAD_REQUEST = 400
_NO_ENTRY = 401, 403


class Rejected(InputError):
    """The query or the credentials are wrong, so asking again will not help."""


class Failed(StopwiseError):
    """An answer came, but no result. It may come for another instant, a shorter range, or later."""


class Samples(NamedTuple):
    labels: Labels
    instants: Ints
    values: Floats


@dataclass(frozen=True)
class Answer:
    series: list[Samples]
    warnings: list[str]


class Server:
    def __init__(self, access: Access) -> None:
        self.endpoint = Endpoint(access, "prometheus")
        self.identity = self.endpoint.url, sorted(access.headers.items()), access.username  # which tell tenants apart

    def ask(self, expression: str, first: int, last: int, step: int) -> Answer:
        """The values at the instants from `first` to `last`. Raises `Rejected`, `Failed` or `Unreachable`."""
        # With nocache, VictoriaMetrics evaluates at the very instants that are asked for. Others ignore it.
        parameters = {"query": expression, "nocache": "1"}
        if first == last:
            path = "/api/v1/query"
            parameters["time"] = _seconds(first)
        else:
            path = "/api/v1/query_range"
            parameters |= {"start": _seconds(first), "end": _seconds(last), "step": _seconds(step)}
        encoded = urlencode(parameters)
        if len(encoded) <= _LONGEST_GET:
            response = self.endpoint.request(f"{path}?{encoded}")
        else:
            response = self.endpoint.request(path, encoded.encode(), "application/x-www-form-urlencoded")
        document = self._document(response)
        try:
            series, histograms = _series(document["data"], first, last, step)
            warnings = [self._said(warning) for warning in document.get("warnings") or ()]
        except (KeyError, TypeError, AttributeError, IndexError, ValueError):
            raise Failed(f"{self.endpoint.name} does not answer like Prometheus. Check the address.") from None
        if first == last and document["data"].get("resultType") in ("matrix", "string"):
            raise Rejected("the query does not give one number for each series. Put it in a function such as rate().")
        if histograms:
            warnings.append("native histograms are skipped. Watch histogram_quantile() or histogram_count() of them.")
        return Answer(series, warnings)

    def _said(self, text: object) -> str:
        return self.endpoint.without_secrets(str(text))[:_SHOWN]

    def _document(self, response: Response) -> dict[str, Any]:
        name = self.endpoint.name
        status = response.status
        if status in _NO_ENTRY:
            raise Rejected(f"{name} refuses the credentials (HTTP {status}). Check the token, or user and password.")
        try:
            document = json.loads(response.body)
        except (ValueError, RecursionError):
            document = None
        if not isinstance(document, dict) or "status" not in document:
            raise Failed(f"{name} does not answer like Prometheus (HTTP {status}). Check the address, and any proxy.")
        if document["status"] == "success":
            return document
        cause = self._said(document.get("error"))
        if status == _BAD_REQUEST:
            raise Rejected(f"Prometheus answered with an error: {cause!r}. Correct the query.")
        raise Failed(f"Prometheus answered with an error (HTTP {status}): {cause!r}.")


def _seconds(instant: int) -> str:
    return f"{instant / 1000:.3f}"


def _series(data: dict[str, Any], first: int, last: int, step: int) -> tuple[list[Samples], bool]:
    """The series, and whether any had histograms."""
    result = [{"value": data["result"]}] if data.get("resultType") == "scalar" else data["result"]
    found = []
    histograms = False
    for series in result if data.get("resultType") != "string" else ():
        histograms |= "histogram" in series or "histograms" in series
        labels = {_text(label): _text(value) for label, value in series.get("metric", {}).items()}
        if "value" in series:
            found.append(Samples(labels, np.array([first]), np.array([float(series["value"][1])])))
        elif points := series.get("values"):
            times, values = zip(*points, strict=True)
            # A cache in front of the server may have moved the range a little.
            instants = first + step * np.rint((1000 * np.array(times, float) - first) / step).astype(np.int64)
            asked = (first <= instants) & (instants <= last)
            found.append(Samples(labels, instants[asked], np.array(values, float)[asked]))
    return found, histograms


def _text(label: str) -> str:
    return label if label.isascii() else label.encode(errors="replace").decode()

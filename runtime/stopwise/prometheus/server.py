"""The query API: what is asked, and what each kind of answer means."""

from collections.abc import Callable
from functools import cached_property
from http import HTTPStatus
from urllib.parse import urlencode

import msgspec
import numpy as np

from stopwise.clock import Clock
from stopwise.polling.source import Failed, Rejected, Samples, TooMuch, Unreachable
from stopwise.prometheus.access import MAX_ANSWER, Access, Endpoint, Response
from stopwise.prometheus.queries import NOT_ONE_NUMBER
from stopwise.prometheus.replies import Data, Metadata, Reply, points_in

MOST_OF_A_RANGE = 64 << 20  # bytes; it can be asked for in smaller pages, which an instant cannot
_LONGEST_GET = 2000  # characters of parameters; proxies refuse much longer addresses
_SHOWN = 300  # characters of what the server says
_NO_ENTRY = HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN
_TOO_MUCH = HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.UNPROCESSABLE_ENTITY
# Each server ignores the parameters of the others.
_EXACT_INSTANTS = {"nocache": "1"}  # VictoriaMetrics
_WHOLE_ANSWERS = {"partial_response": "false", "deny_partial_response": "1"}  # Thanos; VictoriaMetrics
# Prometheus and Thanos mark a partial answer only by a warning, in the words of whichever store failed. These are the
# beginnings of the warnings that mean something else.
_HARMLESS = "PromQL warning", "PromQL info", "No StoreAPIs matched"

Namer = Callable[[list[bytes]], list[str]]  # from series' labels, as the server writes them, to their keys


def _unnamed(names: list[bytes]) -> list[str]:
    return [""] * len(names)


class Server:
    def __init__(self, access: Access, clock: Clock) -> None:
        self.endpoint = Endpoint(access, "prometheus", clock)
        self.identity = self.endpoint.url, sorted(access.headers.items()), access.username  # which tell tenants apart
        self._accepts_partial = access.accept_partial
        self._clock = clock

    @cached_property
    def windows_include_their_start(self) -> bool:
        """They do up to Prometheus 2, and do not in Prometheus 3 and VictoriaMetrics."""
        second = 1000 * int(self._clock.now())
        try:
            counted = self.ask("count_over_time(vector(1)[1s:1s])", second, second, 1000)
        except (Rejected, TooMuch):
            return False
        return np.array_equal(counted.values, [2])

    def ask(self, expression: str, first: int, last: int, step: int, namer: Namer = _unnamed) -> Samples:
        """The values at the instants from `first` to `last`. It raises what a `Source` may."""
        reply = self._reply(self._request(expression, first, last, step))
        try:
            data = msgspec.json.decode(reply.data, type=Data)
            points = points_in(data)
            keys = namer(points.names)
        except (ValueError, RecursionError):
            raise Failed(f"{self.endpoint.name} does not answer like Prometheus. Check the address.") from None
        if data.result_type == "string" or (first == last and data.result_type == "matrix"):
            raise Rejected(f"the query {NOT_ONE_NUMBER}")
        warnings = self._warnings(reply, data)
        if points.has_histograms:
            warnings.append("native histograms are skipped. Watch histogram_quantile() or histogram_count() of them.")
        # A cache in front of the server may have moved the range a little.
        steps = np.rint((1000 * points.times - first) / step) if first < last else np.zeros(len(points.times))
        instants = first + step * steps.astype(np.int64)
        samples = Samples(keys, points.owners, instants, points.values, tuple(warnings))
        return samples.only((first <= instants) & (instants <= last))

    def types_of(self, metric: str) -> set[str]:
        """Those in its targets' metadata. None where the server keeps no such thing, or does not show it."""
        try:
            response = self.endpoint.request(f"/api/v1/metadata?{urlencode({'metric': metric})}")
            described = msgspec.json.decode(self._reply(response).data, type=dict[str, list[Metadata]])
        except (Rejected, Failed, Unreachable, ValueError):
            return set()
        return {each.type for each in described.get(metric, ())}

    def _request(self, expression: str, first: int, last: int, step: int) -> Response:
        parameters = {"query": expression} | _EXACT_INSTANTS | ({} if self._accepts_partial else _WHOLE_ANSWERS)
        if first == last:
            path = "/api/v1/query"
            most = MAX_ANSWER
            parameters["time"] = _seconds(first)
        else:
            path = "/api/v1/query_range"
            most = MOST_OF_A_RANGE
            parameters |= {"start": _seconds(first), "end": _seconds(last), "step": _seconds(step)}
        encoded = urlencode(parameters)
        if len(encoded) <= _LONGEST_GET:
            return self.endpoint.request(f"{path}?{encoded}", most_bytes=most)
        return self.endpoint.request(path, encoded.encode(), "application/x-www-form-urlencoded", most)

    def _reply(self, response: Response) -> Reply:
        name = self.endpoint.name
        status = response.status
        if status in _NO_ENTRY:
            raise Rejected(f"{name} refuses the credentials (HTTP {status}). Check the token, or user and password.")
        failure = TooMuch if status in _TOO_MUCH else Failed
        try:
            reply = msgspec.json.decode(response.body, type=Reply)
        except (ValueError, RecursionError):
            problem = f"{name} does not answer like Prometheus (HTTP {status})"
            raise failure(f"{problem}. Check the address, and any proxy.") from None
        if reply.status == "success":
            return reply
        cause = self._said(reply.error)
        if status == HTTPStatus.BAD_REQUEST:
            raise Rejected(f"Prometheus answered with an error: {cause!r}. Correct the query.")
        raise failure(f"Prometheus answered with an error (HTTP {status}): {cause!r}.")

    def _warnings(self, reply: Reply, data: Data) -> list[str]:
        """Raises `Failed` if they mark the answer as partial, since part of a sum looks like a fall."""
        warnings = [self._said(warning) for warning in [*(reply.warnings or ()), *(data.warnings or ())]]
        if reply.is_partial:
            warnings.append("some storage nodes did not answer")
        signs = [warning for warning in warnings if not warning.startswith(_HARMLESS)]
        if signs and not self._accepts_partial:
            raise Failed(
                f"{self.endpoint.name} gave a partial answer, which is not used: {signs[0]!r}. "
                "Mend that, or give --accept-partial."
            )
        return warnings

    def _said(self, text: object) -> str:
        said = self.endpoint.without_secrets(str(text))
        return said if len(said) <= _SHOWN else f"{said[:_SHOWN]}..."


def _seconds(instant: int) -> str:
    return f"{instant / 1000:.3f}"

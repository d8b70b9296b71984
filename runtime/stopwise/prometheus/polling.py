"""Polling a Prometheus query."""

import http.client
import json
import math
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import urlencode, urlsplit

from stopwise.errors import InputError, StopwiseError
from stopwise.readers.documents import MAX_DOCUMENT, prometheus_series
from stopwise.readers.files import joined
from stopwise.readers.reading import Chunk


def poll(url: str, query: str, every: float, polls: int | None, warn: Callable[[str], None]) -> Iterator[Chunk]:
    """The query's value at evenly spaced times. After an outage the times that were missed are asked for."""
    if urlsplit(url).scheme not in ("http", "https") or "@" in urlsplit(url).netloc:
        raise InputError("--prometheus is not a plain HTTP address. Write it as http://localhost:9090.")
    moment, done, trouble = math.floor(time.time() * 1000) / 1000, 0, ""
    while polls is None or done < polls:
        time.sleep(max(moment - time.time(), 0))
        try:
            answer = _ask(url, query, moment)
        except (OSError, http.client.HTTPException) as error:
            if not done:
                raise StopwiseError(f"{url}: cannot be reached ({error}). Check the address.") from None
            news, series = f"{url} cannot be reached ({error}). Trying again.", None
            time.sleep(min(every, 5))
        else:
            try:
                series = prometheus_series(answer)
            except (KeyError, TypeError, AttributeError, IndexError):
                raise InputError(f"{url}: does not answer like Prometheus. Check the address.") from None
            news, moment, done = "" if series else "the query matches no series.", moment + every, done + 1
        if news and news != trouble:
            warn(f"warning: {news}")
        trouble = news
        if series:
            yield joined(series)


def _ask(url: str, query: str, moment: float) -> Any:
    address = f"{url.rstrip('/')}/api/v1/query?{urlencode({'query': query, 'time': f'{moment:.3f}'})}"
    try:
        with urllib.request.urlopen(address, timeout=30) as response:
            body = response.read(MAX_DOCUMENT)
    except urllib.error.HTTPError as error:
        if error.code not in (400, 422):  # the codes with which Prometheus rejects a query
            raise
        body = error.read(MAX_DOCUMENT)
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None

"""JSON: lines of records, arrays of records, and the exports of Prometheus, Datadog, iostat and AWS."""

import json
import math
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from stopwise.engine.values import from_epoch
from stopwise.errors import InputError
from stopwise.readers.columns import Columns, find_columns
from stopwise.readers.converter import Converter
from stopwise.readers.numbers import is_number
from stopwise.readers.reading import BadCell, Chunk, Options, Remarks, shown
from stopwise.readers.sample import SAMPLE
from stopwise.readers.sysstat import iostat_records
from stopwise.readers.text import key_text, require_decoded, whole_lines
from stopwise.readers.times import Times
from stopwise.series_keys import plain_key

MAX_DOCUMENT = 256 << 20
_EXPORTS = ("status", "MetricDataResults", "Datapoints", "sysstat")
_LISTED_NUMBER = re.compile(r'(?:[\[,:] ?)"?-?\d[\d.eE+-]*"?(?=[,\]}])')
_STATISTICS = ("Average", "Sum", "Maximum", "Minimum", "SampleCount")


def read_json(blocks: Iterator[str], options: Options, remarks: Remarks) -> Iterator[Chunk]:
    head = ""
    for block in blocks:
        head += block
        if "\n" in head.lstrip() or len(head) > MAX_DOCUMENT:
            break
    lines = head.lstrip().split("\n", 6)[:6]
    records = _Records(options, remarks)
    if any(_is_record(_loads(line)) and not line.startswith((" ", "\t")) for line in lines) and head.lstrip()[0] != "[":
        number = 0
        for block in whole_lines(chain([head], blocks), quoted=False):
            parsed = []
            for number, line in enumerate(block[:-1].split("\n"), number + 1):  # noqa: B020
                if isinstance(record := _loads(line.rstrip(", ")), dict):
                    parsed.append(record)
                elif line.strip():
                    remarks.add("unreadable_rows", f"line {number} is not a JSON object. Such lines are skipped.")
            yield from records.chunks(parsed)
        return
    parts = [head]
    for block in blocks:
        parts.append(block)
        if sum(map(len, parts)) > MAX_DOCUMENT:
            raise InputError(f"is one JSON document of over {MAX_DOCUMENT >> 20} MiB. Split it, or use JSON Lines.")
    try:
        document = json.loads("".join(parts))
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON ({error}). Export it again.") from None
    try:
        if _is_datadog(document):
            yield from _datadog(document)
        elif isinstance(document, dict) and "status" in document:
            chunks = prometheus_series(document)
            if not chunks:
                raise InputError("Prometheus found no series for the query. Check the query and its time range.")
            yield from chunks
        elif isinstance(document, dict) and "sysstat" in document:
            yield from records.chunks(list(iostat_records(document)))
        elif isinstance(document, dict) and not _is_record(document):
            yield from _aws(document, options)
        else:
            yield from records.chunks(document if isinstance(document, list) else [document])
    except (KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"is JSON, but not in the shape of records or of a known export ({error!r}).") from None


def _loads(line: str) -> object:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _is_record(document: object) -> bool:
    if not isinstance(document, dict) or _is_datadog(document):
        return False
    prometheus = document.get("status") in ("success", "error") and (
        "data" in document or "errorType" in document or "error" in document
    )
    return not prometheus and not any(name in document for name in _EXPORTS[1:])


def _is_datadog(document: object) -> bool:
    return isinstance(document, dict) and "res_type" in document and isinstance(document.get("series"), list)


def _datadog(document: dict[str, Any]) -> Iterator[Chunk]:
    """Keys are `metric{scope}`, or the series' expressions where those are not distinct."""
    names = [f"{series['metric'] or ''}{{{series['scope'] or ''}}}" for series in document["series"]]
    if len(set(names)) < len(names):
        names = [str(series["expression"]) for series in document["series"]]
    for name, series in zip(names, document["series"], strict=True):
        times, values = (np.array([_number(point[i]) for point in series["pointlist"]], np.float64) for i in (0, 1))
        yield Chunk([require_decoded(key_text(name))] * len(times), values, from_epoch(times))


def _cell(value: object) -> str:
    return "" if value is None else value if isinstance(value, str) else json.dumps(value)


def _flat(record: object, prefix: str = "") -> dict[str, str]:
    """A record's fields as cells, those of nested records under dotted names."""
    if not isinstance(record, dict):
        return {"value": _cell(record)}
    cells: dict[str, str] = {}
    for name, value in record.items():
        cells |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: _cell(value)}
    return cells


class _Records:
    """Records as the rows of a table, which gains a column with each new field."""

    def __init__(self, options: Options, remarks: Remarks) -> None:
        self._options = options
        self._converter = Converter(options, ",", remarks)
        self._remarks = remarks
        self._fields: dict[str, None] = {}
        self._columns: Columns | None = None

    def chunks(self, records: list[Any]) -> Iterator[Chunk]:
        flat = [_flat(each) for record in records for each in _unbatched(record)]
        if not flat:
            return
        if new := dict.fromkeys(name for record in flat for name in record if name not in self._fields):
            self._fields |= new
            if len(self._fields) > 20_000:
                raise InputError("has over 20,000 different fields. Use records with the fields key, value and time.")
        rows = [[record.get(name, "") for name in self._fields] for record in flat]
        if new or self._columns is None:
            self._check_lists(flat[:SAMPLE])
            self._columns = find_columns(list(self._fields), rows, self._options, self._remarks)
        try:
            yield self._converter.chunk(self._columns, rows)
        except BadCell as bad:
            raise InputError(bad.args[1]) from None

    def _check_lists(self, records: list[dict[str, str]]) -> None:
        """Numbers in lists are not read. If they are the most, the file is not made of records."""
        listed = Counter[str]()
        read = Counter[str]()
        for name, cell in chain.from_iterable(record.items() for record in records):
            if cell.startswith("["):
                listed[name] += len(_LISTED_NUMBER.findall(cell))
            elif is_number(cell):
                read[name] += 1
        if listed.total() > read.total() and not self._options.value_column:
            complaint = f"most of its numbers are in the list {shown(listed.most_common(1)[0][0])}, which is not read."
            if "value" not in self._fields:
                instead = (
                    f", or read a field beside it with --value-column {shlex.quote(read.most_common(1)[0][0])}"
                    if read
                    else ""
                )
                raise InputError(f"{complaint} Give one record for each observation{instead}.")
            self._remarks.add("unread_lists", complaint)


def _unbatched(record: Any) -> list[Any]:
    """The records of a batch as it is sent on the wire, or else the record itself."""
    if not (isinstance(record, dict) and isinstance(record.get("values"), list)):
        return [record]
    columns = {name[:-1]: record[name] for name in ("keys", "values", "times") if isinstance(record.get(name), list)}
    if len(set(map(len, columns.values()))) > 1:
        raise InputError("has a batch whose keys, values and times differ in length. Give one of each.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def prometheus_series(answer: dict[str, Any]) -> list[Chunk]:
    """One chunk for each series of an answer to `query` or `query_range`, keyed as Prometheus prints it."""
    if answer["status"] != "success":
        raise InputError(f"Prometheus answered with an error: {str(answer.get('error'))[:300]!r}. Correct the query.")
    result = answer["data"]["result"]
    if answer["data"].get("resultType") == "scalar":
        result = [{"value": result}]
    chunks = []
    for series in result:
        points = series.get("values") or ([series["value"]] if "value" in series else [])
        times, values = (np.array([_number(point[i]) for point in points], np.float64) for i in (0, 1))
        labels = {name: _cell(value) for name, value in (series.get("metric") or {}).items() if value is not None}
        chunks.append(Chunk([require_decoded(plain_key(labels))] * len(points), values, times))
    return chunks


def _aws(document: dict[str, Any], options: Options) -> Iterator[Chunk]:
    """Each series in the order of time, which is not the order that CloudWatch gives."""
    series: dict[str, list[tuple[object, object]]] = {}
    results = document.get("MetricDataResults", [])
    ambiguous = len({(r.get("Id"), r.get("Label")) for r in results}) > len({r.get("Label") for r in results})
    for result in results:
        if len(result["Timestamps"]) != len(result["Values"]):
            raise InputError("has a result whose Timestamps and Values differ in length. Export it again.")
        name = result.get("Id") if ambiguous else result.get("Label") or result.get("Id")
        series.setdefault(str(name or "value"), []).extend(zip(result["Timestamps"], result["Values"], strict=True))
    points = [point | point.get("ExtendedStatistics", {}) for point in document.get("Datapoints", [])]
    names = options.value_column or [n for n in dict.fromkeys(chain(*points)) if n in _STATISTICS or n[1:2].isdigit()]
    for name in names if points else ():
        label = str(document.get("Label") or "value")
        series[label if len(names) == 1 else f"{label}/{name}"] = [(p["Timestamp"], p.get(name)) for p in points]
    for name, pairs in series.items():
        times = Times(options).read([_cell(time) for time, _ in pairs])
        order = np.argsort(times, kind="stable")
        yield Chunk(
            [require_decoded(key_text(name))] * len(pairs),
            np.array([_number(v) for _, v in pairs])[order],
            times[order],
        )

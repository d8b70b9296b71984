"""A file's columns as intervals."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from stopwise.arrays import Floats
from stopwise.errors import InputError
from stopwise.readers.columns import simplified
from stopwise.readers.files import joined, read
from stopwise.readers.reading import Chunk, Options, Remarks, shown
from stopwise_design.canary.config import Check, Config
from stopwise_design.canary.votes import Intervals

_LISTED = 8  # series, in a message


def read_intervals(path: str, config: Config, options: Options, remarks: Remarks) -> tuple[Intervals, Config]:
    """With them comes the config, in which counts have the file's columns of requests."""
    optional = [name for check in config.checks.values() for name in _request_columns(check).values()]
    chunk = joined(read(path, replace(options, wanted=(*config.reads, *optional)), remarks))
    rows = defaultdict(list)
    for row, key in enumerate(chunk.keys):
        rows[key].append(row)
    keys = list(rows)
    checks = {name: _with_requests(check, keys, remarks) for name, check in config.checks.items()}
    config = config.model_copy(update={"checks": checks})
    try:
        own = {name: rows[_key_of(name, keys, check)] for check in checks.values() for name in check.reads}
        return _aligned(chunk, own), config
    except InputError as error:
        raise InputError(f"{'standard input' if path == '-' else path}: {error}") from None


def _request_columns(check: Check) -> dict[str, str]:
    return {"canary_requests": f"{check.canary}_requests", "baseline_requests": f"{check.baseline}_requests"}


def _with_requests(check: Check, keys: list[str], remarks: Remarks) -> Check:
    columns = _request_columns(check)
    if check.canary_requests or not any(_keys_named(name, keys) for name in columns.values()):
        return check
    if check.counts:
        return check.model_copy(update=columns)
    remedy = check.remedy("give --counts", "give its check counts = true")
    remarks.add("unused_requests", f"its requests are not used. If {shown(check.canary)} counts events, {remedy}.")
    return check


def _keys_named(name: str, keys: list[str]) -> list[str]:
    """A column's key may begin with the row's own, such as its host."""
    if name in keys:
        return [name]
    parts = name.count("/") + 1
    return [key for key in keys if simplified("/".join(key.split("/")[-parts:])) == simplified(name)]


def _key_of(name: str, keys: list[str], check: Check) -> str:
    found = _keys_named(name, keys)
    is_side = name in (check.canary, check.baseline)
    flags = "with --canary and --baseline" if is_side else "with --canary-requests and --baseline-requests"
    where = check.remedy(flags, "in the check of the config file")
    if not found:
        raise InputError(f"has no column {shown(name)} of numbers. Name the columns {where}.")
    if len(found) > 1:
        listed = ", ".join(map(shown, found[:_LISTED]))
        raise InputError(f"has several series of {shown(name)}: {listed}. Name one {where}.")
    return found[0]


def _aligned(chunk: Chunk, rows: dict[str, list[int]]) -> Intervals:
    """Row by row if the series have the same times, or none, and else by their times."""
    values = np.asarray(chunk.values, float)
    times: Floats = np.full(len(values), np.nan) if chunk.times is None else chunk.times
    first = times[next(iter(rows.values()))]
    if all(np.array_equal(times[own], first, equal_nan=True) for own in rows.values()):
        return Intervals({name: values[own] for name, own in rows.items()}, first)
    if not all(np.isfinite(times[own]).all() and len(np.unique(times[own])) == len(own) for own in rows.values()):
        raise InputError(
            "its series cannot be paired. Give each a value in every row, or each value a time of its own."
        )
    every = np.unique(np.concatenate([times[own] for own in rows.values()]))
    columns = {name: np.full(len(every), np.nan) for name in rows}
    for name, own in rows.items():
        columns[name][np.searchsorted(every, times[own])] = values[own]
    return Intervals(columns, every)

"""Reading and writing the policy file, whose format is described in docs/policy-file.md.

The kernel indexes without bounds checks, so nothing leaves `read_contents` until every index is in range.
"""

import hashlib
import json
import math
import os
import shlex
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.atomic import atomic_write
from stopwise.errors import InputError
from stopwise.policy import adaptive, baselines
from stopwise.policy.problem import StoredProblem
from stopwise.policy.table import Contents, Encoding, Table

FORMAT_VERSION = 4
MAX_BYTES = 4 << 30

Arrays = dict[str, NDArray[Any]]

_LAYOUT = {
    "next": (np.int32, 2),
    "stop": (np.float64, 1),
    "decision": (np.int32, 1),
    "theta": (np.int32, 1),
    "log_z": (np.float64, 2),
    "start": (np.int32, 1),
    "lower": (np.float64, 3),
    "upper": (np.float64, 3),
}
_DOCUMENTS = ("model", "spec", "certificate")
_OWN = {*_LAYOUT, *_DOCUMENTS, "edges", "format_version", "hash"}


class _Damage(Exception):
    """What is wrong, starting with the field's name."""


def to_arrays(policy: Contents) -> Arrays:
    """Every array of the file but the hash."""
    encoding = policy.encoding
    model = {
        "hypotheses": policy.hypotheses,
        "normal": policy.normal,
        **{name: value for name, value in vars(encoding).items() if name != "edges"},
    }
    parts = {**policy.table._asdict(), "lower": policy.lower, "upper": policy.upper}
    arrays: Arrays = {name: np.ascontiguousarray(parts[name], kind) for name, (kind, _) in _LAYOUT.items()}
    for name, document in zip(_DOCUMENTS, (model, policy.spec, policy.certificate), strict=True):
        arrays[name] = np.array(json.dumps(document))
    if encoding.edges is not None:
        arrays["edges"] = np.ascontiguousarray(encoding.edges, np.float64)
    arrays = {**policy.extras, **(policy.problem.to_arrays() if policy.problem else {}), **arrays}
    return arrays | {"format_version": np.array(_version(arrays), np.int64)}


def _version(arrays: Mapping[str, NDArray[Any]]) -> int:
    """The lowest that has all of these arrays, so that a policy keeps its hash and older programs can read it."""
    if adaptive.is_of_format_4(arrays):
        return 4
    if any(name == "timing" or name.endswith("_choices") for name in arrays):
        return 3
    return 2 if adaptive.is_adaptive(arrays) else 1


def content_hash(arrays: Mapping[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}\n".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:16]


def write_contents(policy: Contents, digest: str, path: str | os.PathLike[str]) -> None:
    arrays = {**to_arrays(policy), "hash": np.array(digest)}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            # A fixed date makes equal policies equal files; the lightest compression is several times faster.
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED
            entry._compresslevel = 1  # type: ignore[attr-defined]
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_contents(path: str | os.PathLike[str]) -> tuple[Contents, str]:
    """The contents and their hash."""
    if not os.path.isfile(path):
        quoted = shlex.quote(os.fspath(path))
        raise InputError(f"{path}: no such policy file. Make one with `stopwise design SPEC.toml -o {quoted}`.")
    try:
        arrays = _read_arrays(path)
        version = arrays.get("format_version")
        _require(version is not None, "format_version", "is missing")
        assert version is not None
        _require(version.shape == () and version.dtype.kind == "i", "format_version", "is not a whole number")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: format_version is {version}, and this Stopwise reads up to {FORMAT_VERSION}. "
                "Upgrade Stopwise, or design the policy again with this version."
            )
        _require(version >= 1, "format_version", f"is {version}, which no Stopwise wrote")
        stored = str(arrays.pop("hash", ""))
        policy = _assemble(arrays)
        _require(stored == content_hash(arrays), "hash", "does not match the content")
    except _Damage as damage:
        raise InputError(
            f"{path}: not a sound policy file: {damage}. Copy the file again, or make it anew with `stopwise design`."
        ) from None
    return policy, stored


def _require(condition: object, name: str, problem: str) -> None:
    if not condition:
        raise _Damage(f"{name!r} {problem}")


def _read_arrays(path: str | os.PathLike[str]) -> Arrays:
    arrays: Arrays = {}
    name = ""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise _Damage(f"it unpacks to more than {MAX_BYTES >> 30} GiB")
            for entry in archive.infolist():
                name = entry.filename.removesuffix(".npy")
                with archive.open(entry) as member:
                    _require(np.lib.format.read_magic(member) == (1, 0), name, "has an unknown header")
                    shape, _, kind = np.lib.format.read_array_header_1_0(member)
                    size = math.prod(shape) * kind.itemsize
                    _require(size == entry.file_size - member.tell(), name, "is not of the size it states")
                    member.seek(0)
                    arrays[name] = np.asarray(np.lib.format.read_array(member, allow_pickle=False), order="C")
    except _Damage:
        raise
    except PermissionError:
        raise InputError(f"{path}: cannot be read. Check its permissions.") from None
    except Exception as error:  # zipfile, zlib and NumPy's header parser share no narrower base class
        where = f"{name!r} is unreadable" if name else "it is not a whole .npz archive"
        raise _Damage(f"{where} ({str(error)[:80]!r})") from None
    return arrays


def _assemble(arrays: Arrays) -> Contents:
    for name, (kind, dimensions) in _LAYOUT.items():
        _require(name in arrays, name, "is missing")
        sound = arrays[name].dtype == kind and arrays[name].ndim == dimensions and arrays[name].size
        _require(sound, name, f"must be a {dimensions}-dimensional array of {np.dtype(kind)}")
    model, spec, certificate = (_document(arrays, name) for name in _DOCUMENTS)
    names = model.get("hypotheses")
    normal = model.get("normal")
    named = isinstance(names, list) and names and all(isinstance(name, str) for name in names)
    _require(named, "model", "does not name the hypotheses")
    assert isinstance(names, list)
    _require(normal is None or _is_index(normal, len(names)), "model", "has a bad normal hypothesis")
    table = Table(*(arrays[name] for name in Table._fields))
    _check_table(table, len(names))
    lower, upper = arrays["lower"], arrays["upper"]
    _require(lower.shape[::2] == (len(names), table.next.shape[1]), "lower", "has the wrong shape")
    _require(upper.shape == lower.shape, "upper", "has the wrong shape")
    _require(len(table.start) % lower.shape[1] == 0, "lower", "does not match the values of theta")
    problem = StoredProblem.from_arrays(arrays, len(names))
    known = {*_OWN, *(problem.to_arrays() if problem else ())}
    extras = {name: array for name, array in arrays.items() if name not in known}
    try:
        baselines.from_arrays(extras)
    except (KeyError, TypeError, ValueError) as error:
        raise _Damage(f"'baseline_fitted' and its fellow arrays are not sound ({error})") from None
    try:
        adaptive.from_arrays(extras, len(names))
    except (KeyError, TypeError, ValueError) as error:
        raise _Damage(f"'adaptive_settings' and its fellow arrays are not sound ({error})") from None
    _require(normal is not None or not adaptive.is_adaptive(extras), "model", "is adaptive, yet watches nothing")
    encoding = _encoding(model, arrays.get("edges"), table)
    return Contents(table, encoding, tuple(names), lower, upper, spec, certificate, normal, extras, problem)


def _document(arrays: Arrays, name: str) -> dict[str, Any]:
    _require(name in arrays, name, "is missing")
    _require(arrays[name].dtype.kind == "U" and arrays[name].shape == (), name, "is not text")
    try:
        document = json.loads(str(arrays[name]))
    except (ValueError, RecursionError, SystemError):
        document = None
    _require(isinstance(document, dict), name, "is not a JSON object")
    return dict(document)


def _is_index(value: object, size: int) -> bool:
    return type(value) is int and 0 <= value < size


def _are_numbers(values: object) -> bool:
    return isinstance(values, list) and all(type(v) in (int, float) and abs(v) < 1e308 for v in values)


def _check_table(table: Table, hypotheses: int) -> None:
    states = len(table.next)
    for name in ("stop", "decision", "theta", "log_z"):
        _require(len(getattr(table, name)) == states, name, "does not have one entry for each state")
    sizes = {"next": states, "start": states, "decision": hypotheses, "theta": len(table.start)}
    for name, size in sizes.items():
        array = getattr(table, name)
        _require(array.min() >= 0 and array.max() < size, name, f"has entries outside 0 to {size - 1}")
    _require(np.all((table.stop >= 0) & (table.stop <= 1)), "stop", "has entries that are not probabilities")
    _require(not table.stop[table.start].any(), "stop", "is not 0 in the start states")


def _encoding(model: dict[str, Any], edges: NDArray[Any] | None, table: Table) -> Encoding:
    values = model.get("values")
    if edges is None:
        strings = isinstance(values, list) and all(isinstance(value, str) for value in values)
        _require(strings or _are_numbers(values), "edges", "is missing, and there is no alphabet")
        values = tuple(model["values"])
        _require(len(set(values)) == len(values), "model", "has a value twice")
    else:
        sound = values is None and edges.dtype == np.float64 and edges.ndim == 1
        _require(sound and np.isfinite(edges).all() and (edges[1:] > edges[:-1]).all(), "edges", "must rise")
    coefficients = model.get("coefficients")
    history = model.get("history")
    decay = model.get("decay")
    sound = _are_numbers(coefficients) and _are_numbers(history) and _are_numbers([decay])
    _require(sound and len(model["coefficients"]) == len(model["history"]), "model", "has a bad filter")
    _require(_is_index(model.get("initial_theta"), len(table.start)), "model", "has a bad initial theta")
    _require(_is_index(model.get("priming"), 1 << 31), "model", "has a bad priming length")
    _require(model.get("expected") is None or _are_numbers([model["expected"]]), "model", "has a bad expected level")
    encoding = Encoding(
        values,
        edges,
        tuple(model["coefficients"]),
        model["decay"],
        tuple(model["history"]),
        model["initial_theta"],
        model["priming"],
        model.get("expected"),
    )
    _require(encoding.symbols == table.next.shape[1], "next", "does not have one column for each symbol")
    return encoding

"""Parquet files and folders, and sorting what has no order."""

import subprocess
import sys
import uuid

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from stopwise import InputError
from stopwise.readers import sorting
from stopwise.readers.files import joined
from stopwise.readers.reading import Chunk

T = 1773446400  # 2026-03-14 00:00 UTC
SENSOR = uuid.UUID("f81d4fae-7dec-11d0-a765-00a0c91e6bf6")


@pytest.fixture
def write(tmp_path):
    """Writes the file that `rows` reads, or one in a folder of that name."""

    def writing(columns, part="", **options):
        path = tmp_path / "data" / part
        path.parent.mkdir(parents=True, exist_ok=True)
        pyarrow.parquet.write_table(pyarrow.table(columns), path, **options)
        return path

    return writing


def test_a_file(rows, write, monkeypatch):
    times = pyarrow.array([1000 * T, 1000 * T + 500], pyarrow.timestamp("ms", "Europe/Berlin"))
    write({"time": times, "host": ["a", "b"], "value": [1.234, 0.1 + 0.2]})
    assert rows() == ([("a", 1.234, T), ("b", 0.1 + 0.2, T + 0.5)], set())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"\[parquet\]"):
        rows()


def test_unused_binary_columns_are_passed_over(rows, write):
    traces = pyarrow.array([uuid.UUID(int=2**127 + n).bytes for n in range(30)], pyarrow.binary(16))
    if hasattr(pyarrow, "uuid"):
        traces = pyarrow.ExtensionArray.from_storage(pyarrow.uuid(), traces)
    write(
        {
            "trace": traces,
            "tenant": 30 * [SENSOR.bytes],
            "time": range(T, T + 30),
            "body": 30 * [b"\xff\0"],
            "text": 30 * [5000 * "x"],
            "load": 30 * [2],
        }
    )
    assert rows() == ([("load", 2, T + n) for n in range(30)], set())
    with pytest.raises(InputError, match=r"binary data.* in the column 'body'"):
        rows(key_column=("body",))


def test_binary_columns_may_be_keys(rows, write):
    write({"host": [b"web1"], "sensor": pyarrow.array([SENSOR.bytes], pyarrow.binary(16)), "value": [1]})
    assert rows()[0] == [(f"web1/{SENSOR}", 1, None)]


def test_a_folder_as_spark_writes_it(rows, write, tmp_path):
    seconds = np.random.default_rng(0).permutation(40)
    for pod in ("a%2Fb", "7"):
        for part, own in enumerate([seconds[:20], seconds[:0], seconds[20:]]):
            columns = {"time": (T + own).astype("datetime64[s]"), "load": own}
            write(columns, f"year=2026/pod={pod}/part-{part}.snappy.parquet", use_deprecated_int96_timestamps=True)
    write({"time": [T], "load": [-1]}, "_temporary/part-9.parquet")
    (tmp_path / "data" / "_SUCCESS").touch()
    (tmp_path / "data" / ".part-0.parquet.crc").write_text("crc")
    expected = [(pod, n, T + n) for n in range(40) for pod in ("7", "a/b")]
    assert rows(timezone="Asia/Tokyo") == (expected, {"guessed_keys"})


def test_parts_without_times_go_by_their_numbers_and_may_lack_columns(rows, write):
    write({"a": [1], "b": [2]}, "day=10/part.parquet")
    write({"a": [3]}, "day=9/part.parquet")
    assert (
        repr([(key, float(value)) for key, value, _ in rows()[0]]) == "[('a', 3.0), ('b', nan), ('a', 1.0), ('b', 2.0)]"
    )


def test_parts_of_several_series_with_nothing_to_tell_them_apart(rows, write):
    for part in ("a/part.parquet", "b/part.parquet"):
        write({"time": range(T, T + 9), "load": range(9)}, part)
    assert rows()[1] == {"merged_series"}


@pytest.mark.parametrize(
    ("name", "message"),
    [("part.csv", "no Parquet files"), ("_delta_log", "deleted rows"), ("cut.parquet", "cannot be read as Parquet")],
)
def test_folders_that_are_refused(rows, tmp_path, name, message):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / name).write_text("1\n")
    with pytest.raises(InputError, match=message):
        rows()


PEAK = """
import sys
from stopwise.readers.files import read
from stopwise.readers.reading import Options, Remarks
count = sum(len(chunk.keys) for chunk in read(sys.argv[1], Options(), Remarks()))
print(count, next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("kind", ["repeated text", "packed text", "wide"])
def test_a_small_file_of_a_huge_table_is_read_in_bounded_memory(write, kind):
    count = 20_000
    columns = {"time": np.arange(T, T + count), "a": np.full(count, 1.25)}
    if kind == "wide":
        columns |= {f"a{n}": columns["a"] for n in range(249)}
    else:
        columns["note"] = pyarrow.chunked_array(200 * [pyarrow.array(100 * [50_000 * "x"])])
    path = write(columns, compression="zstd", use_dictionary=kind != "packed text")
    read, kilobytes = map(int, subprocess.check_output([sys.executable, "-c", PEAK, path]).split())
    assert read == count * (250 if kind == "wide" else 1)
    assert path.stat().st_size < 1e6 and kilobytes < 300_000


@pytest.mark.parametrize("categories", [False, True])
def test_sorting_through_a_file_agrees_with_sorting_in_memory(monkeypatch, categories):
    monkeypatch.setattr(sorting, "_RUN", 100)
    monkeypatch.setattr(sorting, "_LEAST_READ", 7)
    random = np.random.default_rng(0)
    times = np.where(random.random(1000) < 0.05, np.nan, random.integers(40, size=1000))
    keys = [f"k{n}" for n in range(1000)]
    values = [[None, "ok", "k1"][n % 3] for n in range(1000)] if categories else random.normal(size=1000)
    found = joined(
        sorting.by_time(Chunk(keys[n : n + 30], values[n : n + 30], times[n : n + 30]) for n in range(0, 1000, 30))
    )
    order = np.argsort(times, kind="stable")
    assert found.keys == [keys[n] for n in order] and list(found.values) == [values[n] for n in order]
    np.testing.assert_array_equal(found.times, times[order])

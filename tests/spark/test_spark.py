"""On two executor processes, Spark decides exactly as `replay` does."""

import os
import runpy
import signal
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from running import wait_for
from stopwise.readers.files import joined, read
from stopwise.readers.reading import Options, Remarks
from stopwise_design import design, load_spec
from support import ROOT, designed, json_lines, moving_fleet, run

pytestmark = pytest.mark.spark
KEYS, STEPS, FILES, ORIGIN = 1000, 120, 4, 1.8e9
SETTINGS = {
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "8",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "1000",  # so that a bucket comes in several frames
}
MASTER = "local-cluster[2,1,1024]"
PATIENCE = 300  # seconds
MARKOV = {
    "memory": {"kind": "previous"},
    "hypotheses": {
        "sticky": {"pmf": [[0.8, 0.2], [0.2, 0.8]], "error_cost": 50},
        "loose": {"pmf": [0.5, 0.5], "error_cost": 50},
    },
}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Spark's own folder gets no files, and nothing listens beyond loopback."""
    import pyspark

    home = tmp_path_factory.mktemp("spark-home")
    for part in Path(pyspark.__file__).parent.iterdir():
        if part.name != "work":
            (home / part.name).symlink_to(part)
    loopback = dict.fromkeys(("SPARK_LOCAL_IP", "SPARK_LOCAL_HOSTNAME"), "127.0.0.1")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (loopback | {"PYSPARK_PYTHON": sys.executable, "SPARK_HOME": str(home)}).items():
            patch.setenv(name, value)
        yield home


class Case:
    """A policy, and its data in files whose rows are shuffled, within each file and across their borders."""

    def __init__(self, name, folder):
        self.folder, self.policy = folder, folder / "policy.npz"
        random = np.random.default_rng(0)
        values = random.normal(size=(STEPS, KEYS)) + 2 * np.sin(np.arange(STEPS)[:, None] / 15 + np.arange(KEYS))
        if name == "adaptive":
            policy, _, values = moving_fleet(KEYS, STEPS, interval=1, start=ORIGIN)
        else:
            policy = design(load_spec(MARKOV)) if name == "markov" else designed(name)
            values = values if name == "watch_shift" else (values > 0) * 1.0
        policy.save(self.policy)
        values[random.random(values.shape) < 0.01] = np.nan
        lines = np.array([f"k{key},{ORIGIN + step},{value}\n" for (step, key), value in np.ndenumerate(values)])
        (folder / "ordered.csv").write_text("key,time,value\n" + "".join(lines))
        arrival = np.argsort(np.arange(STEPS).repeat(KEYS) + random.uniform(0, 10, len(lines)))
        parts = [random.permutation(lines[part]) for part in np.array_split(arrival, FILES)]
        (folder / "in").mkdir()
        # The last row moves the watermark on, which releases the rows that were still waiting.
        for number, part in enumerate([*parts, [f"clock,{ORIGIN + 1000},0\n"]]):
            (path := folder / "in" / f"{number}.csv").write_text("key,time,value\n" + "".join(part))
            os.utime(path, (1e9 + number,) * 2)
        self.expected = ordered(json_lines(run("replay", self.policy, folder / "ordered.csv", "--json")))
        assert len(self.expected) > KEYS

    def job(self):
        paths = [ROOT / "deploy" / "spark" / "job.py", self.policy, self.folder / "in", self.folder / "out"]
        stream = ["--checkpoint", self.folder / "checkpoint", "--once", "--lateness", "12s", "--files-per-batch", "1"]
        return [str(part) for part in (*paths, *stream, "--format", "csv", "--publish", "all", "--buckets", "8")]

    def submit(self, home):
        """Starts the job in a Spark of its own. That has one JVM, since each takes many seconds to start."""
        options = [part for name, value in SETTINGS.items() for part in ("--conf", f"{name}={value}")]
        command = [home / "bin" / "spark-submit", "--master", "local[2]", *options, *self.job()]
        with (self.folder / "log").open("w") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder, start_new_session=True)

    def resume(self, spark):
        """Runs the job to its end on the executors of this session."""
        deadline = threading.Timer(PATIENCE, lambda: [query.stop() for query in spark.streams.active])
        deadline.start()
        try:
            with mock.patch.object(sys, "argv", self.job()):
                runpy.run_path(sys.argv[0], run_name="__main__")
        finally:
            deadline.cancel()


def kill(process):
    """The JVM and the job, which are the process group that the test started."""
    try:
        os.killpg(process.pid, signal.SIGKILL)
    except ProcessLookupError:
        return
    process.wait()


def ordered(decisions):
    return sorted(decisions, key=lambda decision: (decision["key"], decision["position"]))


def collected(frame):
    """`by` is null in a frame where JSON leaves it out."""
    rows = (row.asDict() for row in frame.collect())
    return ordered({name: value for name, value in row.items() if name != "by" or value} for row in rows)


@pytest.fixture(scope="module")
def spark(environment):
    from pyspark.sql import SparkSession

    session = SparkSession.builder.master(MASTER).config(map=SETTINGS).getOrCreate()
    yield session
    session.stop()


def test_a_family_is_decided_as_in_a_replay(spark):
    from pods import release, releases, rows_of
    from stopwise import Detector
    from stopwise.spark import detect
    from support import adapted

    random, history, live = np.random.default_rng(0), {}, {}
    for name in ("cart", 'a,pod=\\"b'):
        history |= releases(random, 0, 1000, 300, deployment=name)
        live |= release(random, "slow", 1000, 1400, 2, deployment=name)
        live |= release(random, "next", 1400, 1450, 2, deployment=name)
        live |= release(random, "fast", 1450, 1500, deployment=name)
    policy = adapted(history).policy
    keys, values, times = rows_of(live)
    expected = Detector(policy).update_many(keys, values, times).changes().as_dicts()
    rows = [(key, float(time), float(value)) for key, time, value in zip(keys, times, values, strict=True)]
    frame = spark.createDataFrame(rows[::-1], "key string, time double, value double")
    assert collected(detect(policy, frame, buckets=16)) == ordered(expected)
    assert {d["key"].split('"')[-2][:4] for d in expected} == {"slow", "fast"}


@pytest.mark.parametrize("name", ["watch_shift", "markov", "bernoulli_any_process", "adaptive"])
def test_batch_and_stream_and_a_sigkill_in_mid_batch(environment, spark, tmp_path, name):
    from stopwise import Policy
    from stopwise.spark import detect

    case = Case(name, tmp_path)
    rows = spark.read.csv(str(tmp_path / "in"), "key string, time double, value double", header=True)
    assert collected(detect(Policy.load(case.policy), rows, buckets=8)) == case.expected
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3  # the driver and two executors

    process, checkpoint = case.submit(environment), tmp_path / "checkpoint"
    try:
        # Some partition has stored the state of the third batch, and the batch is not yet committed.
        wait_for(lambda: list(checkpoint.glob("state/0/*/3*.delta")) or process.poll() is not None, PATIENCE)
    finally:
        kill(process)
    planned, committed = (len(list((checkpoint / part).glob("[0-9]"))) for part in ("offsets", "commits"))
    assert planned == 3 and committed == 2, (tmp_path / "log").read_text()[-3000:]
    case.resume(spark)
    assert collected(spark.read.parquet(str(tmp_path / "out"))) == case.expected


def test_without_idle_the_held_rows_of_a_stopped_key_are_released_and_times_may_be_milliseconds(spark, tmp_path):
    from stopwise.spark import detect
    from support import walk_policy

    (tmp_path / "in").mkdir()
    rows = [("stops", 1), ("stops", 2), ("stops", 3), ("goes on", 9000)]
    (tmp_path / "in" / "0.csv").write_text("".join(f"{key},{1000 * (ORIGIN + time)},1\n" for key, time in rows))
    source = spark.readStream.csv(str(tmp_path / "in"), "key string, time double, value double")
    writer = detect(walk_policy(), source, lateness="10m", idle=None, buckets=16).writeStream.trigger(availableNow=True)
    assert writer.start(str(tmp_path / "out"), checkpointLocation=str(tmp_path / "checkpoint")).awaitTermination(200)
    decisions = collected(spark.read.parquet(str(tmp_path / "out")))
    assert [(d["key"], d["decision"], d["time"]) for d in decisions] == [("stops", "high", ORIGIN + 3)]


def test_late_rows_idle_keys_and_another_policy(spark, tmp_path):
    from pyspark.errors import StreamingQueryException

    from stopwise.spark import detect
    from support import walk_policy

    (tmp_path / "in").mkdir()

    def feed(policy, *rows):
        lines = "".join(f"{key},{np.datetime64(int(ORIGIN + time), 's')}Z,{value}\n" for key, time, value in rows)
        (tmp_path / "in" / f"{len(os.listdir(tmp_path / 'in'))}.csv").write_text(lines)
        source = spark.readStream.csv(str(tmp_path / "in"), "host string, at timestamp, load double")
        writer = detect(policy, source, key="host", time="at", value="load", idle="1h", buckets=2).writeStream
        query = writer.trigger(availableNow=True).start(
            str(tmp_path / "out"), checkpointLocation=str(tmp_path / "checkpoint")
        )
        assert query.awaitTermination(200)
        return [(d["key"], d["decision"], d["position"]) for d in collected(spark.read.parquet(str(tmp_path / "out")))]

    assert feed(walk_policy(), ("a", 2, 1), ("a", 1, 1), ("a", 2, 1), ("b", 1, 1), ("b", 2, 1)) == []
    assert feed(walk_policy(), ("a", 0, 0), ("a", 2, 0), ("a", 9000, 1)) == [("a", "high", 3)]
    assert feed(walk_policy(), *(("b", 9001 + i, 0) for i in range(3)))[1:] == [("b", "low", 3)]
    with pytest.raises(StreamingQueryException, match=f"made with policy {walk_policy().hash}.*new checkpointLocation"):
        feed(walk_policy(4, 4), ("a", 9010, 1))


def test_the_example_in_the_docstring(spark):
    from stopwise.spark import detect
    from support import check_examples

    check_examples(detect, detect=detect, spark=spark)


def test_a_folder_that_spark_writes_is_read_in_the_order_of_time(spark, tmp_path):
    seconds = range(int(ORIGIN), int(ORIGIN) + 50)
    frame = spark.createDataFrame([(second, host) for second in seconds for host in "ab"], "second long, host string")
    frame = frame.selectExpr("timestamp_seconds(second) time", "host", "second % 7 load", "unhex(md5(host)) trace")
    frame.repartition(3).write.partitionBy("host").parquet(str(tmp_path / "out"))
    found = joined(read(str(tmp_path / "out"), Options(timezone="Asia/Tokyo"), Remarks()))
    assert list(zip(*found, strict=True)) == [(host, second % 7, second) for second in seconds for host in "ab"]

"""Spark's streaming rate with one executor and with two, at 100,000 and a million keys, beside the daemon's."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas
from measuring import daemon, designed, table
from pyspark.sql import DataFrame, SparkSession, functions

from stopwise import Client, Policy
from stopwise.spark import detect

ROWS, BATCHES = 2_000_000, 3  # the first batch, which starts the workers and meets the keys, is not timed
os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}


def batch(keys: int, number: int) -> pandas.DataFrame:
    rows, names = np.arange(ROWS) + number * ROWS, np.array([f"host-{key}" for key in range(keys)], object)
    return pandas.DataFrame(
        {
            "key": names[rows % keys],
            "time": 1.8e9 + rows // keys,
            "value": np.random.default_rng(number).normal(size=ROWS),
        }
    )


def idle_operator(rows: DataFrame) -> DataFrame:
    """What Spark alone does for `detect`: it shuffles and sorts the rows, and hands them to Python."""

    def drop(bucket: object, parts: Iterator[pandas.DataFrame], state: object) -> Iterator[pandas.DataFrame]:
        sum(map(len, parts))
        return iter(())

    bucketed = rows.withColumn("bucket", functions.pmod(functions.xxhash64("key"), functions.lit(64)))
    return bucketed.groupBy("bucket").applyInPandasWithState(drop, "key string", "state binary", "append", "NoTimeout")


def streamed(spark: SparkSession, policy: Path | None, source: Path) -> tuple[float, float]:
    """Rows a second, and the bytes of state."""
    rows = (
        spark.readStream.option("maxFilesPerTrigger", 1)
        .schema("key string, time double, value double")
        .parquet(str(source))
    )
    with tempfile.TemporaryDirectory() as checkpoint:
        result = detect(Policy.load(policy), rows, publish="changes", idle=None) if policy else idle_operator(rows)
        writer = result.writeStream.format("noop")
        query = writer.option("checkpointLocation", checkpoint).trigger(availableNow=True).start()
        query.awaitTermination()
    timed = query.recentProgress[1:BATCHES]
    seconds = sum(progress["durationMs"]["triggerExecution"] for progress in timed) / 1000
    return ROWS * len(timed) / seconds, timed[-1]["stateOperators"][0]["customMetrics"][
        "stateOnCurrentVersionSizeBytes"
    ]


def served(policy: Path, state: Path, frame: pandas.DataFrame) -> float:
    columns = [frame[name].tolist() for name in ("key", "value", "time")]
    with daemon(policy, state) as ready, Client(ready["router"]) as client:
        for _ in range(2):
            began = time.perf_counter()
            client.send_many(*columns)
            client.flush()
    return ROWS / (time.perf_counter() - began)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    policy, found = designed("watch_shift", folder), {100_000: [], 1_000_000: []}
    for keys, rates in found.items():
        (folder / str(keys)).mkdir()
        for number in range(BATCHES):
            batch(keys, number).to_parquet(folder / str(keys) / f"{number}.parquet", row_group_size=250_000)
        rates.append((served(policy, folder / f"state-{keys}", batch(keys, 0)), 0))
    for executors in (1, 2):
        settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "4", "spark.executor.memory": "2g"}
        spark = SparkSession.builder.master(f"local-cluster[{executors},1,2048]").config(map=settings).getOrCreate()
        spark.sparkContext.setLogLevel("ERROR")
        for keys, rates in found.items():
            rates.append(streamed(spark, policy, folder / str(keys)))
        ceiling = streamed(spark, None, folder / str(min(found)))[0]
        print(f"With {executors} executors, Spark hands {ceiling:,.0f} rows a second to a function that does nothing.")
        spark.stop()
    table(
        ("keys", "daemon, through `Client`", "one executor", "two executors", "bytes of state a key"),
        (
            (f"{keys:,}", *(f"{rate:,.0f}" for rate, _ in rates), f"{rates[-1][1] / keys:.0f}")
            for keys, rates in found.items()
        ),
    )

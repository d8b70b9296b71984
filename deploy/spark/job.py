"""A job for spark-submit: observations from files or Kafka, decisions to Parquet. See docs/spark.md."""

import argparse

from pyspark.sql import DataFrame, SparkSession, functions

from stopwise import InputError, Policy
from stopwise.spark import detect


def source(spark: SparkSession, arguments: argparse.Namespace, schema: str) -> DataFrame:
    if arguments.format == "kafka":
        options = {"kafka.bootstrap.servers": arguments.input, "subscribe": arguments.topic}
        # Without a limit, the first micro-batch is the whole topic, and each bucket's share must fit in memory.
        streaming = {"startingOffsets": "earliest", "maxOffsetsPerTrigger": arguments.rows_per_batch}
        reader = spark.read if arguments.batch else spark.readStream.options(**streaming)
        text = functions.col("value").cast("string")
        return (
            reader.format("kafka")
            .options(**options)
            .load()
            .select(functions.from_json(text, schema).alias("row"))
            .select("row.*")
        )
    reader = spark.read if arguments.batch else spark.readStream.option("maxFilesPerTrigger", arguments.files_per_batch)
    reader = reader.format(arguments.format).options(header=True, enforceSchema=False)
    if arguments.format == "parquet":  # its files carry their own types
        return reader.schema(spark.read.parquet(arguments.input).schema).load(arguments.input)
    return reader.schema(schema).load(arguments.input)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy")
    parser.add_argument("input", help="a folder of files with the columns key, time and value, or Kafka's servers")
    parser.add_argument("output", help="a folder for the decisions")
    parser.add_argument("--format", choices=["parquet", "csv", "json", "kafka"], default="parquet")
    parser.add_argument("--topic", default="observations")
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--checkpoint", help="run as a stream, with its state in this folder")
    mode.add_argument("--batch", action="store_true", help="run once over all the input, as a backtest")
    parser.add_argument("--once", action="store_true", help="stop the stream when it has caught up")
    parser.add_argument("--files-per-batch", type=int, default=1000)
    parser.add_argument("--rows-per-batch", type=int, default=2_000_000, help="from Kafka")
    parser.add_argument("--publish", choices=["all", "changes"], default="changes")
    parser.add_argument("--lateness", help="how long rows wait for earlier ones, such as 10m")
    parser.add_argument("--idle", default="30d")
    parser.add_argument("--buckets", type=int, default=64)
    arguments = parser.parse_args()
    try:
        policy = Policy.load(arguments.policy)
        spark = SparkSession.builder.appName("stopwise").getOrCreate()
        rows = source(spark, arguments, "key string, time string, value string")
        settings = {name: getattr(arguments, name) for name in ("publish", "lateness", "idle", "buckets")}
        decisions = detect(policy, rows, **settings)
    except InputError as error:
        parser.error(str(error))
    if arguments.batch:
        decisions.write.parquet(arguments.output)
        return
    writer = decisions.writeStream.format("parquet").option("checkpointLocation", arguments.checkpoint)
    (writer.trigger(availableNow=True) if arguments.once else writer).start(arguments.output).awaitTermination()


if __name__ == "__main__":
    main()

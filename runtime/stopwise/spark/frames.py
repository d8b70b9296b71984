"""From a DataFrame of observations to a DataFrame of decisions."""

import math
import operator
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

from stopwise.engine.engine import Engine
from stopwise.engine.values import EPOCH_LIMITS, EPOCH_UNITS
from stopwise.errors import InputError
from stopwise.policy import Policy, adaptive
from stopwise.series_keys import PAIR_PATTERN, spelt
from stopwise.settings import seconds, suggestion
from stopwise.spark.bucket import Bucket, Settings

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_COLUMNS = {
    "key": "string",
    "decision": "string",
    "position": "long",
    "observations": "long",
    "time": "double",
    "policy": "string",
}
_WATCH_COLUMNS = {"began_position": "long", "began_time": "double", "level": "double", "expected": "double"}
_engines: dict[tuple[str, int], Engine] = {}  # in each Python worker, which runs one task at a time


def detect(
    policy: Policy,
    frame: "DataFrame",
    *,
    key: str = "key",
    time: str = "time",
    value: str = "value",
    publish: str = "all",
    lateness: str | None = None,
    idle: str | None = "30d",
    buckets: int = 64,
    seed: int = 0,
) -> "DataFrame":
    """The decisions of a policy on each key's rows, taken in the order of time.

    Of a key's rows with the same time only that with the smallest value counts. In a stream, a row older than one that
    its key has used is dropped. A checkpoint fixes the policy, `buckets` and `seed`.

    Args:
        policy: The policy to run.
        frame: The observations, as a batch or a stream.
        key, time, value: The names of its columns. Times are timestamps or Unix times.
        publish: "all" decisions, or only "changes" from a key's last.
        lateness: How long rows of a stream wait for earlier ones, such as "10m".
        idle: How far behind the newest row a key is forgotten; None for never.
        buckets: The groups that keys are hashed into, which bounds the parallelism.
        seed: For randomised stopping.

    Example, with a SparkSession `spark`:
        >>> rows = spark.createDataFrame([("coin", n, 1) for n in range(20)], "key string, time long, value int")
        >>> detect(policy, rows).first().decision
        'loaded'
    """
    try:
        waiting, expiry = (seconds(given) if given else None for given in (lateness, idle))
    except ValueError as error:
        raise InputError(str(error)) from None
    if publish not in ("all", "changes") or buckets < 1 or (waiting or 0) >= (expiry or math.inf):
        raise InputError('publish must be "all" or "changes", buckets positive, and lateness shorter than idle.')
    settings = Settings(seed, buckets, publish == "changes", waiting or 0.0, expiry)
    rows = _rows(policy, frame, (key, time, value), buckets)
    columns = _COLUMNS | (_WATCH_COLUMNS if policy.normal is not None else {})
    if adaptive.is_adaptive(policy.extras):
        columns["by"] = "string"
    schema = ", ".join(f"{name} {kind}" for name, kind in columns.items())
    worker = _Worker(frame.sparkSession.sparkContext.broadcast(policy), policy.hash, settings, list(columns))
    if not frame.isStreaming:
        return rows.groupBy("bucket").applyInPandas(lambda group: worker.whole(group), schema)
    if expiry:
        rows = rows.withColumn("moment", _functions().timestamp_seconds("time")).withWatermark(
            "moment", f"{round(1000 * expiry)} milliseconds"
        )
    elif waiting:
        rows = rows.mapInArrow(partial(_with_clocks, buckets), rows.schema)
    timeout = "EventTimeTimeout" if expiry else "NoTimeout"
    return rows.groupBy("bucket").applyInPandasWithState(
        lambda _, parts, state: worker.part(parts, state), schema, "state binary", "append", timeout
    )


def _functions() -> Any:
    from pyspark.sql import functions

    return functions


def _rows(policy: Policy, frame: "DataFrame", names: tuple[str, str, str], buckets: int) -> "DataFrame":
    """The columns key, time, value and bucket, without the rows that lack one."""
    for name in names:
        if name not in frame.columns:
            raise InputError(f"the DataFrame has no column {name!r}. {suggestion(name, frame.columns)}")
    sql = _functions()
    key, time, value = (sql.col(f"`{name.replace('`', '``')}`") for name in names)
    kind = dict(frame.dtypes)[names[1]]
    stamped = (
        time.try_cast("timestamp").cast("double")
        if kind in ("string", "date") or kind.startswith("timestamp")
        else time
    )
    rows = frame.select(
        key.cast("string").alias("key"),
        sql.coalesce(*([time.try_cast("double")] if kind == "string" else []), stamped.cast("double")).alias("time"),
        value.try_cast("string" if policy.encoding.categories else "double").alias("value"),
    )
    unit = sql.lit(EPOCH_UNITS[0])
    for limit, larger in zip(EPOCH_LIMITS, EPOCH_UNITS[1:], strict=True):
        unit = sql.when(sql.abs("time") > limit, larger).otherwise(unit)
    rows = rows.withColumn("time", sql.col("time") / unit).dropna().where(sql.abs("time") <= EPOCH_LIMITS[0])
    return rows.withColumn("bucket", sql.pmod(sql.xxhash64(_lasting_part(policy)), sql.lit(buckets)))


def _lasting_part(policy: Policy) -> Any:
    """Of each key, what it has in common with its family, so that the members meet in one bucket."""
    sql = _functions()
    ephemeral = adaptive.ephemeral_in(policy.extras)
    if not ephemeral.labels:
        return sql.col("key")
    pairs = sql.regexp_extract_all("key", sql.lit(PAIR_PATTERN), 0)

    def has_one_of(pair: Any, labels: tuple[str, ...]) -> Any:
        return reduce(operator.or_, (pair.startswith(f"{spelt(label)}=") for label in labels))

    lasting = sql.array_sort(sql.filter(pairs, lambda pair: ~has_one_of(pair, ephemeral.labels + ephemeral.companions)))
    family = sql.concat_ws(",", sql.substring_index("key", "{", 1), lasting)
    is_member = sql.exists(pairs, lambda pair: has_one_of(pair, ephemeral.labels))
    return sql.when(is_member, family).otherwise(sql.col("key"))


def _with_clocks(buckets: int, batches: Iterable[Any]) -> Iterator[Any]:
    """Add a row without a key for every bucket, which tells it the newest time.

    Without `idle` there is no watermark to do so, and the last rows of a key that has stopped would be held for ever.
    """
    import pyarrow

    newest = -math.inf
    schema = None
    for batch in batches:
        newest = batch["time"].to_numpy().max(initial=newest)
        schema = batch.schema
        yield batch
    if newest > -math.inf:
        yield pyarrow.RecordBatch.from_pylist([{"time": newest, "bucket": each} for each in range(buckets)], schema)


class _Worker:
    """What runs on the executors."""

    def __init__(self, policy: Any, digest: str, settings: Settings, columns: list[str]) -> None:
        self._policy = policy
        self._digest = digest
        self._settings = settings
        self._columns = columns

    def _bucket(self, state: bytes | None, parts: Iterable[Any]) -> Bucket:
        name = self._digest, self._settings.seed
        if name not in _engines:
            _engines.clear()
            _engines[name] = Engine(self._policy.value, self._settings.seed)
        bucket = Bucket(_engines[name], self._settings, state)
        for part in parts:
            if self._settings.lateness and not self._settings.idle:
                bucket.newest = part["time"].to_numpy(float).max(initial=bucket.newest)
                part = part[part["key"].notna()]
            if len(part):
                bucket.add(part["key"].to_numpy(object), part["time"].to_numpy(float), part["value"].to_numpy())
        return bucket

    def _frame(self, decisions: list[dict[str, Any]]) -> Any:
        import pandas

        frame = pandas.DataFrame(decisions, columns=self._columns)
        return frame.astype({"by": "string"}) if "by" in self._columns else frame  # so that it is null, and not NaN

    def whole(self, group: Any) -> Any:
        return self._frame(self._bucket(None, [group]).release(math.inf))

    def part(self, parts: Iterable[Any], state: Any) -> Iterator[Any]:
        bucket = self._bucket(bytes(state.get[0]) if state.exists else None, parts)
        idle = self._settings.idle
        watermark = state.getCurrentWatermarkMs() if idle else 0
        decisions = bucket.release(watermark / 1000 + idle if idle and watermark else bucket.newest)
        if watermark:
            bucket.expire(watermark / 1000)
        if (saved := bucket.state()) is None:
            state.remove()
        else:
            state.update((saved,))
            if idle:
                state.setTimeoutTimestamp(max(math.floor(1000 * bucket.next_due(idle)), watermark + 1))
        if decisions:
            yield self._frame(decisions)

"""What a bucket does with time. None of this needs Spark."""

import numpy as np
import pytest

from stopwise import InputError
from stopwise.engine.engine import Engine
from stopwise.spark.bucket import Bucket, Settings
from support import walk_policy


def step(state, rows, newest=-np.inf, policy=None, **settings):
    settings = {"seed": 0, "buckets": 1, "changes": False, "lateness": 0.0, "idle": None} | settings
    bucket = Bucket(Engine(policy or walk_policy()), Settings(**settings), state)
    if rows:
        keys, times, values = zip(*rows, strict=True)
        bucket.add(np.array(keys, object), np.array(times, float), list(values))
    return [(d["key"], d["decision"], d["time"]) for d in bucket.release(newest)], bucket


def test_rows_wait_for_those_that_are_late():
    found, bucket = step(None, [("a", 3, 1), ("a", 1, 1), ("a", 9, 0)], lateness=7.0)
    assert found == [] and bucket.next_due(100) == 3 + 7 - 100
    assert step(bucket.state(), [("a", 2, 1)], newest=10, lateness=7.0)[0] == [("a", "high", 3)]


def test_late_and_repeated_rows_are_dropped():
    _, bucket = step(None, [("a", 1, 1), ("a", 2, 1), ("a", 2, 1), ("a", 3, None)])
    assert step(bucket.state(), [("a", 1, 0), ("a", 2, 0), ("a", 3, 1)])[0] == [("a", "high", 3)]


def test_idle_keys_expire_but_not_while_rows_wait():
    _, bucket = step(None, [("old", 1, 1), ("old", 9, 1), ("gone", 1, 1)], newest=7, lateness=5.0)
    bucket.expire(5)
    rows = [("gone", 20, 1), ("gone", 21, 1), ("old", 20, 1)]
    assert step(bucket.state(), rows)[0] == [("old", "high", 20)]


@pytest.mark.parametrize("change", [{"policy": walk_policy(4, 4)}, {"seed": 1}, {"buckets": 2}])
def test_another_querys_state_is_refused(change):
    with pytest.raises(InputError, match=f"made with {next(iter(change))} .*new checkpointLocation"):
        step(step(None, [("a", 1, 1)])[1].state(), [], **change)

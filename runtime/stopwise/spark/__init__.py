"""Policies on Spark, for streams and batches alike. Needs `pip install "stopwise[spark]"`; see docs/spark.md."""

from stopwise.spark.frames import detect

__all__ = ["detect"]

"""A policy and its file: all that the runtime knows of the designer."""

from stopwise.policy.policy import Encoding, Policy, Table

__all__ = ["Encoding", "Policy", "Table"]

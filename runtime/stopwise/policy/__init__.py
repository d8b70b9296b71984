"""A policy and its file: all that the runtime knows of the designer."""

from stopwise.policy.policy import Policy
from stopwise.policy.table import Encoding, Table

__all__ = ["Encoding", "Policy", "Table"]

"""The Stopwise runtime: load a certified policy and run it on keyed streams."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stopwise.client import Client
    from stopwise.detector import Detector
    from stopwise.engine.decisions import Decision
    from stopwise.errors import InputError, StopwiseError
    from stopwise.policy import Policy

__all__ = ["Client", "Decision", "Detector", "InputError", "Policy", "StopwiseError"]

# Imported on first use, so that commands which step no detector start without numba.
_HOMES = {
    "Client": "client",
    "StopwiseError": "errors",
    "Decision": "engine.decisions",
    "Detector": "detector",
    "InputError": "errors",
    "Policy": "policy",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'stopwise' has no attribute {name!r}")
    return getattr(import_module(f"stopwise.{_HOMES[name]}"), name)

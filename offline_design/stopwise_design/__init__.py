"""The Stopwise designer: from a spec to a certified policy, and the study of policies."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stopwise_design.designer import GapWarning, certify, design
    from stopwise_design.model.spec import Spec, load_spec
    from stopwise_design.study.analysis import Analysis
    from stopwise_design.study.simulation import simulate

__all__ = ["Analysis", "GapWarning", "Spec", "certify", "design", "load_spec", "simulate"]

# Imported on first use, so that the command line starts without SciPy.
_HOMES = {"Analysis": "study.analysis", "Spec": "model.spec", "load_spec": "model.spec", "simulate": "study.simulation"}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'stopwise_design' has no attribute {name!r}")
    return getattr(import_module(f"stopwise_design.{_HOMES.get(name, 'designer')}"), name)
